"""The thread that estimates beside the receiver, and the messages that it publishes."""

import threading

import numpy as np
import pmt
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.blocks.messages import pack, read_channel
from gnuradio.rice.blocks.worker import LIVE_QUEUE, Worker
from graphs import wait_until
from hypothesis import given
from hypothesis import strategies as st


@given(st.lists(st.integers(0, 50), max_size=12), st.booleans())
def test_a_worker_for_a_file_handles_every_frame_in_order(sizes, together):
    handled, numbers = [], iter(range(1000))
    worker = Worker(handled.append, lambda: together, live=False)
    assert not any(worker.give([next(numbers) for _ in range(size)]) for size in sizes)
    worker.finish()
    assert [number for frames in handled for number in frames] == list(range(sum(sizes)))
    assert not worker.is_busy and (together or all(len(frames) == 1 for frames in handled))


@pytest.mark.parametrize("together", [False, True])
def test_a_live_worker_that_is_stuck_keeps_the_newest_frames(together):
    handled, gate = [], threading.Event()
    worker = Worker(lambda frames: (handled.extend(frames), gate.wait()), lambda: together, True)
    dropped = worker.give([0, 1, 2, 3, 4])
    wait_until(lambda: handled)
    held = len(handled)
    dropped += worker.give(list(range(5, 40)))
    assert worker.is_busy
    gate.set()
    worker.finish()
    assert len(handled) == 40 - dropped == LIVE_QUEUE + 1
    assert handled == [*range(held), *range(held + dropped, 40)]


@pytest.mark.parametrize("link", [rice.Link((2, 2)), rice.Link((4, 4)), rice.Link()], ids=str)
def test_a_channel_of_any_length_is_a_plain_vector_in_its_message(link, rng):
    h = np.asfortranarray(truth.channel(link, truth.scene(rng, 2)))
    vector = pmt.dict_ref(pack({"channel": h}), pmt.intern("channel"), pmt.PMT_NIL)
    assert pmt.c64vector_elements(vector) == h.ravel().tolist()
    stock = pmt.init_c64vector(h.size, h.ravel().tolist())
    message = pmt.dict_add(pmt.make_dict(), pmt.intern("channel"), stock)
    assert np.array_equal(read_channel(link, message), h)
