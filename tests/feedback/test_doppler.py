"""Feedback that lets the far end foretell the channel."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import truth
from gnuradio import rice
from graphs import Graph, message_of, post
from hypothesis import given
from hypothesis import strategies as st

LINK = rice.Link((6, 4), 2, payload=256, hopping=True)
PATHS = rice.Paths([2.2, 0.4, -1.3], [0.1, 1, -2], [2.8, -0.7, 1.9], [-0.5, 1, 0.8j])
DOPPLER = np.array([0.31, 0, -0.12])


def at(frames, paths=PATHS, doppler=DOPPLER):
    return truth.channel(
        LINK, rice.Paths(*paths.omegas, paths.gain * np.exp(2j * np.pi * doppler * frames))
    )


def tracked(paths=PATHS, doppler=DOPPLER):
    fields = {"channel": at(0, paths, doppler), "expected_nmse_db": -40, "trusted": True}
    return SimpleNamespace(paths=paths, doppler=doppler, **fields)


def test_the_far_end_foretells_across_the_wrap_of_the_sequence(backend):
    codec = rice.FeedbackCodec(LINK, 28, backend=backend)
    feedback = codec.decode(codec.encode(tracked(), 510))
    assert np.allclose(feedback.doppler, [0, -0.12, 0.31], atol=0.004)
    assert (
        truth.db(truth.nmse(feedback.predict(514), at(4)))
        < -22
        < truth.db(truth.nmse(at(0), at(4)))
    )


def test_it_also_tells_of_earlier_and_much_later_frames():
    codec, doppler = rice.FeedbackCodec(LINK, 40), np.array([0.25, 0, -0.125])
    feedback = codec.decode(codec.encode(tracked(doppler=doppler), 256))
    for frames in -3, 41:
        assert truth.nmse(feedback.predict(256 + frames), at(frames, doppler=doppler)) < 1e-3


def test_shifts_that_do_not_pay_take_no_room():
    codec = rice.FeedbackCodec(LINK)
    assert codec.encode(tracked(doppler=1e-4 * DOPPLER)) == codec.encode(
        tracked(doppler=0 * DOPPLER)
    )


@given(st.integers(8, 120), st.integers(1, 4), st.integers(0, 999))
def test_shifts_never_overrun_the_budget_or_spoil_the_forecast(size, count, seed):
    rng, codec = np.random.default_rng(seed), rice.FeedbackCodec(LINK, size)
    paths = rice.Paths(*truth.separated(rng, count).omegas, truth.noise(rng, count))
    doppler = rng.uniform(-0.5, 0.5, count) * rng.integers(2, size=count)
    packets = [codec.encode(tracked(paths, shifts)) for shifts in (doppler, 0 * doppler)]
    ours, still = (truth.nmse(codec.decode(p).predict(3), at(3, paths, doppler)) for p in packets)
    assert len(packets[0]) <= size and ours <= still + 1e-12


def test_the_golden_packet_keeps_its_meaning(golden):
    packet = bytes.fromhex(json.loads((golden / "hopping_v1.json").read_text())["packet"])
    assert truth.db(truth.nmse(rice.FeedbackCodec(LINK).decode(packet).predict(11), at(4))) < -22


@pytest.mark.parametrize("moving", [True, False])
def test_the_precoder_steers_along_the_forecast_while_no_packet_comes(moving):
    graph, precoder = Graph(), rice.precoder(LINK, frames=6)
    graph.connect(rice.qpsk_source(LINK), precoder)
    graph.record(precoder, LINK.tx_count)
    beams = graph.store(precoder, "beam")
    post(precoder, "feedback", message_of(PATHS, sequence=254, doppler=DOPPLER * moving))
    graph.run()
    losses = [
        truth.beam_loss_db(m["weights"].conj()[None], at(2 + m["frame"])) for m in beams.all()
    ]
    assert len(losses) == 6 and (max(losses) < 1e-3 if moving else max(losses) > 0.5)
