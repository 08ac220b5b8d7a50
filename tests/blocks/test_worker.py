"""The thread that estimates beside the receiver, and the messages that it publishes."""

import threading

import numpy as np
import pmt
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.blocks import worker as workers
from gnuradio.rice.blocks.messages import from_pdu, pack, read_channel, to_pdu
from gnuradio.rice.blocks.worker import LIVE_QUEUE, MOST_TOGETHER, Worker
from graphs import pdu, wait_until
from hypothesis import given
from hypothesis import strategies as st


@given(st.lists(st.integers(0, 50), max_size=12), st.booleans())
def test_a_worker_for_a_file_handles_every_frame_in_order(sizes, together):
    handled, numbers = [], iter(range(1000))
    worker = Worker(handled.append, lambda: together, live=False)
    for size in sizes:
        worker.give([next(numbers) for _ in range(size)])
    worker.finish()
    assert [number for frames in handled for number in frames] == list(range(sum(sizes)))
    assert not worker.is_busy and (together or all(len(frames) == 1 for frames in handled))


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("patience", [0, 1e9])
def test_a_live_worker_takes_the_newest_only_once_it_is_too_slow(together, patience, monkeypatch):
    handled, gate = [], threading.Event()
    monkeypatch.setattr(workers, "PATIENCE_SECONDS", patience)
    worker = Worker(lambda frames: (handled.extend(frames), gate.wait()), lambda: together, True)
    worker.give([0])
    wait_until(lambda: handled)
    worker.give(list(range(1, 100)))
    assert worker.is_busy
    gate.set()
    worker.finish()
    kept = LIVE_QUEUE if patience else MOST_TOGETHER if together else 1
    assert handled == [0, *range(100 - kept, 100)] and worker.take_dropped() == 99 - kept


@given(st.binary(max_size=300))
def test_bytes_of_any_length_are_a_plain_pdu(data):
    assert bytes(pmt.u8vector_elements(pmt.cdr(to_pdu(data)))) == from_pdu(pdu(data)) == data


@pytest.mark.parametrize("link", [rice.Link((2, 2)), rice.Link((4, 4)), rice.Link()], ids=str)
def test_a_channel_of_any_length_is_a_plain_vector_in_its_message(link, rng):
    h = np.asfortranarray(truth.channel(link, truth.scene(rng, 2)))
    vector = pmt.dict_ref(pack({"channel": h}), pmt.intern("channel"), pmt.PMT_NIL)
    assert pmt.c64vector_elements(vector) == h.ravel().tolist()
    stock = pmt.init_c64vector(h.size, h.ravel().tolist())
    message = pmt.dict_add(pmt.make_dict(), pmt.intern("channel"), stock)
    assert np.array_equal(read_channel(link, message), h)
