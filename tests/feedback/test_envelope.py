import hmac
import json
import time

import numpy as np
import pytest
from gnuradio import rice
from gnuradio.rice.calibration import signatures
from gnuradio.rice.feedback.envelope import Envelope, Opener, Sealer, read_key
from hypothesis import given
from hypothesis import strategies as st

KEY, CODEC = b"0123456789abcdef", rice.FeedbackCodec(rice.Link())
PACKET = bytes.fromhex("ad0784a008b6a3e9800605aef820e353")


def cause(opener, data):
    with pytest.raises(rice.PacketError) as caught:
        CODEC.decode(opener.open(data)[1])
    return caught.value.cause


@pytest.mark.parametrize("index", range(3))
@pytest.mark.parametrize("version", [1, 2])
def test_golden_envelopes_are_sealed_and_opened(golden, monkeypatch, version, index):
    sample = json.loads((golden / f"envelope_v{version}.json").read_text())[index]
    monkeypatch.setattr(time, "time", lambda: sample["seconds"])
    monkeypatch.setattr(time, "time_ns", lambda: sample["seconds"] * 10**9)
    key, envelope = sample["key"].encode(), Envelope(*sample["fields"])
    if version > 1:
        envelope = envelope._replace(
            ack=bytes.fromhex(sample["ack"]), more_sinrs_db=(*sample["more"],)
        )
    packet, sealed = bytes.fromhex(sample["packet"]), bytes.fromhex(sample["sealed"])
    assert Opener(key).open(sealed) == (envelope, packet)
    assert Sealer(key).seal(envelope, packet) == sealed


def test_the_golden_envelope_with_signatures(golden):
    sample = json.loads((golden / "envelope_v3.json").read_text())
    envelope = Envelope(2, 10.0, ack=b"", signatures=bytes.fromhex(sample["signatures"]))
    assert Opener().open(bytes.fromhex(sample["sealed"])) == (envelope, PACKET)
    assert Sealer().seal(envelope, PACKET).hex() == sample["sealed"]
    rows = signatures.unpacked(envelope.signatures, 2)
    assert np.allclose(rows, [[127, -1 + 2j], [1j, -12.7]])


def test_a_packet_without_an_envelope_is_from_user_0():
    assert Opener().open(PACKET) == (Envelope(), PACKET)


@given(st.integers(0, 8 * 53 - 1), st.booleans(), st.sampled_from([None, b"", b"1234567"]))
def test_no_changed_bit_passes(bit, signed, ack):
    data = bytearray(Sealer(KEY * signed).seal(Envelope(3, 20.0, 7.0, None, ack, (4.0,)), PACKET))
    data[bit // 8 % len(data)] ^= 1 << bit % 8
    assert cause(Opener(KEY * signed), bytes(data)) == "unauthentic" or not signed


def test_the_signature_is_hmac_sha256_and_both_ends_need_the_same_key():
    signed = Sealer(KEY).seal(Envelope(), PACKET)
    assert signed[-16:] == hmac.new(KEY, signed[:-16], "sha256").digest()[:16]
    refused = (Opener(), signed), (Opener(KEY[::-1]), signed), (Opener(KEY), PACKET)
    assert {cause(*pair) for pair in refused} == {"unauthentic"}


def test_replays_are_refused_also_after_a_restart_but_a_restarted_mobile_is_not(monkeypatch):
    opener, sealer = Opener(KEY), Sealer(KEY)
    first, second = (sealer.seal(Envelope(1), PACKET) for _ in range(2))
    assert opener.open(second)[1] == PACKET
    assert cause(opener, first) == cause(opener, second) == "replayed"
    time.sleep(0.001)
    assert opener.open(Sealer(KEY).seal(Envelope(1), PACKET))[0].user == 1
    monkeypatch.setattr(time, "time", lambda now=time.time: now() + 11)
    assert cause(Opener(KEY), second) == "replayed"


def test_key_files(tmp_path):
    for name, data in {
        "crlf": KEY + b"\r\n",
        "bom": b"\xef\xbb\xbf" + KEY,
        "wide": KEY.decode().encode("utf-16"),
    }.items():
        (tmp_path / name).write_bytes(data)
        assert read_key(tmp_path / name) == KEY
    (tmp_path / "binary").write_bytes(binary := b"\n\xff" * 16)
    assert read_key(tmp_path / "binary") == binary
    (tmp_path / "short").write_text("secret\n")
    for name, words in ("short", "must have 16"), ("none", "cannot read"):
        with pytest.raises(ValueError, match=words):
            read_key(tmp_path / name)
