import pmt
import pytest
from gnuradio.rice.blocks import messages


@pytest.mark.parametrize("sample", [0, 2**31 - 1, 2**31, 2**50])
def test_sample_counts_outlast_a_long_of_32_bits(sample, monkeypatch):
    monkeypatch.setattr(messages, "_MOST_LONG", 2**31 - 1)
    message = messages.pack({"sample": sample})
    value = pmt.dict_ref(message, pmt.intern("sample"), pmt.PMT_NIL)
    assert pmt.is_uint64(value) == (sample >= 2**31)
    assert messages.field(message, "sample") == pmt.to_python(message)["sample"] == sample
