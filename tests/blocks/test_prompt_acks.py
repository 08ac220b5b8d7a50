"""A live mobile tells of a lost block at once, however slow its estimator is."""

import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.air.transmitter import Transmitter
from gnuradio.rice.feedback.envelope import Envelope
from graphs import Graph, wait_until

LINK = rice.Link((2, 2), 2, payload=3000)
H = LINK.channel(LINK.paths([10], [20], [-5], [1]))


def sent_by(base, frames, lost):
    station, transmitter, sent = base.sender.station, Transmitter(LINK), []
    station.update(Envelope(0, 30, ack=b""), 0, lambda number: H, -30)
    for number in range(frames):
        base.send(bytes([number]) * 50)
        transmitter.begin(number)
        served = station.next_frame(number, 0.01)
        transmitter.load_grid(served.grid, served.weights)
        transmitter.render(0, samples := np.empty((transmitter.length, 4), "F"))
        sent.append(samples * (number not in lost))
    return np.vstack(sent)


@pytest.mark.parametrize("is_signed", [False, True])
@pytest.mark.parametrize("lost", [(), (5,), (3, 4, 8)])
def test_only_what_was_lost_is_sent_again_without_a_new_estimate(rng, tmp_path, lost, is_signed):
    (key := tmp_path / "key").write_bytes(rng.bytes(32))
    base, signed = rice.base_station(LINK, 1, "qpsk", max_age=99), {"key": key} if is_signed else {}
    mobile, decoder = (
        rice.mobile(LINK, live=True, **signed),
        rice.feedback_decoder(LINK, **signed),
    )
    receiver, estimate, received = (
        mobile.receiver,
        mobile.receiver._estimate,
        mobile.receiver._decode,
    )

    def in_turn(frames):
        received(frames)
        wait_until(lambda: decoder.counts["accepted"])

    receiver._decode = in_turn
    receiver._estimate = lambda frame, draft: frame.number or estimate(frame, draft)
    graph = Graph()
    graph.feed(truth.over_the_air(rng, H, sent_by(base, 11, lost), 30), mobile)
    graph.msg_connect(mobile, "feedback", decoder, "packet")
    store = graph.store(decoder, "feedback")
    graph.run()

    runs = sum(number - 1 not in lost for number in lost)
    assert [bool(m.get("repeated")) for m in store.all()] == [False] + [True] * runs
    user = base.sender.station.users[0]
    for message in store.raw()[1:]:
        base.sender.read_answer(message).use()
    assert user.outbox.resent == len(lost) and user.age == 11
