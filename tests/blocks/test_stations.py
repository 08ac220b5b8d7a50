import json
import queue
import socket

import numpy as np
import pmt
import pytest
import truth
import wide
from gnuradio import blocks, gr, rice
from graphs import JUNK, Graph, bytes_of, free_port, pdu, post, samples_of, tags_of, wait_until

RADIOS = rice.Impairments(offset=0.003, delay=2.4, clock_ppm=10, dc=0.2)
NARROW = rice.Link((4, 2), 2, payload=3000)
WIDE = rice.Link((3, 2), 1, hopping=True, subcarriers=30, payload=1200, polarisations=(2, 2))


def connect(link, channels, snr_db=30, mobile=(), impairments=RADIOS, **settings):
    graph, station = Graph(), rice.base_station(link, len(channels), max_lead=2, **settings)
    mobiles = [rice.mobile(link, user, **dict(mobile)) for user in range(len(channels))]
    for user, channel in enumerate(channels):
        air = rice.channel_emulator(link, channel, snr_db, impairments=impairments, seed=user)
        graph.connect(station, air)
        graph.bus(air, mobiles[user], link.rx_channels)
        if not settings.get("feedback_port"):
            graph.msg_connect(mobiles[user], "feedback", station, "feedback")
    return graph, station, mobiles, [graph.store(each, "data") for each in mobiles]


def apart(link):
    pairs = np.array([[1, 0.2], [0.1j, 0.5]]) if link.layers > 1 else 1
    gains = [pairs, 0.3 * pairs]
    return [link.paths([10, -40], [d, d + 9], [d / 2, 0], gains, [0, 3]) for d in (-30, 25)]


@pytest.mark.parametrize("modulation", ["auto", "qpsk", "16qam", "64qam"])
@pytest.mark.parametrize("link", [NARROW, WIDE], ids=["narrow", "wide"])
def test_each_user_gets_its_own_packets_within_full_scale(rng, link, modulation):
    graph, station, mobiles, stores = connect(
        link, apart(link), 35, {"max_bytes": 120}, frames=16, modulation=modulation, amplitude=1
    )
    sent = [[rng.bytes(size) for size in (0, 1, 700, 90)] for _ in range(2)]
    for packet, other in zip(*sent):
        post(station.sender, "data0", pdu(packet))
        post(station.sender, "data", pdu(other, pmt.to_pmt({"user": 1})))
    for message in *JUNK, pdu(b"x", pmt.to_pmt({"user": 7})):
        post(station.sender, "data", message), post(station.sender, "feedback", message)
    sink, measured = graph.record(station, link.tx_channels), graph.store(mobiles[1], "measurement")
    graph.run()
    assert [*map(bytes_of, stores)] == sent and station.counts["packets"] == 8
    assert abs(samples_of(sink, link.tx_channels)).max() <= 1
    fastest = max(measurement["mode"] for measurement in measured.all())
    assert fastest in {"qpsk": [0], "16qam": [2], "64qam": [3]}.get(modulation, [7, 8, 9])
    assert abs(measured.all()[-1]["sinr_db"] + measured.all()[-1]["evm_db"]) < 3


@pytest.mark.long
def test_a_megabyte_from_a_source_that_ends_arrives_unchanged(rng):
    from gnuradio import pdu as stock

    link, data = rice.Link((2, 2), 1, subcarriers=200, payload=60_000), rng.bytes(1 << 20)
    graph, station, _, (store,) = connect(link, [link.paths(0, 20, 0)], 40, frames=45)
    cutter = stock.tagged_stream_to_pdu(gr.types.byte_t, "packet_len")
    tagger = blocks.stream_to_tagged_stream(1, 1, 4096, "packet_len")
    graph.connect(blocks.vector_source_b(list(data)), tagger, cutter)
    graph.msg_connect(cutter, "pdus", station, "data0")
    graph.run()
    assert b"".join(bytes_of(store)) == data


def test_damaged_packets_are_counted_and_never_delivered(rng):
    faults = rice.Impairments(phase_noise=0.03)
    graph, station, (mobile,), (store,) = connect(
        NARROW,
        apart(NARROW)[:1],
        impairments=faults,
        frames=24,
        modulation="16qam",
        queue_bytes=20_000,
        resend=False,
    )
    sent = [rng.bytes(150) for _ in range(200)]
    for packet in sent:
        post(station.sender, "data", pdu(packet))
    graph.run()
    assert 0 < len(store) < station.counts["packets"] and {*bytes_of(store)} < {*sent}
    assert mobile.counts["damaged"] and mobile.counts["lost"] and station.counts["dropped"] > 90


def test_signed_feedback_goes_by_udp_and_forged_feedback_is_refused(tmp_path, rng):
    (key := tmp_path / "key").write_bytes(rng.bytes(32))
    udp = {"feedback_port": free_port(socket.SOCK_DGRAM), "key": key}
    graph, station, _, (store,) = connect(NARROW, apart(NARROW)[:1], mobile=udp, **udp)
    post(station.sender, "data", pdu(b"hello"))
    with pytest.raises(ValueError, match="no other base station"):
        rice.base_station(NARROW, **udp)
    graph.start()
    with socket.socket(type=socket.SOCK_DGRAM) as forger:
        forger.sendto(
            rice.FeedbackCodec(NARROW).encode(apart(NARROW)[1]), ("127.0.0.1", udp["feedback_port"])
        )
    wait_until(lambda: len(store) and station.counts["unauthentic"])
    graph.stop(), graph.wait()
    assert bytes_of(store) == [b"hello"]


def test_listening_beyond_loopback_without_a_key_warns(tmp_path, caplog):
    (key := tmp_path / "key").write_text("x" * 20)
    for host, given in ("127.0.0.1", ""), ("::1", ""), ("localhost", ""), ("0.0.0.0", key):
        rice.feedback_decoder(NARROW, given, host)
    assert not caplog.text
    rice.feedback_decoder(NARROW, listens_on="0.0.0.0")
    assert "without a key" in caplog.text


class Tap(gr.sync_block):
    """A source that gives what it is handed, and ends at None."""

    def __init__(self):
        super().__init__("tap", None, [np.complex64])
        self.pieces = queue.Queue()

    def work(self, inputs, outputs):
        try:
            piece = self.pieces.get(timeout=0.01)
        except queue.Empty:
            return 0
        if piece is None:
            return -1
        outputs[0][: len(piece)] = piece
        return len(piece)


def test_pilots_go_on_while_the_data_pauses_and_clipping_is_counted():
    link, graph, tap = rice.Link((2, 1), 1, payload=100), Graph(), Tap()
    precoder, throttle = rice.precoder(link), blocks.throttle(16, 2e5)
    graph.connect(tap, precoder, throttle)
    sink = graph.record(throttle, 2)
    tap.pieces.put(np.full(150, 0.5))
    graph.start()
    wait_until(lambda: precoder.counts["without_data"] > 5)
    tap.pieces.put(np.full(50, 3.0))
    wait_until(lambda: precoder.counts["clipped"] == 50)
    tap.pieces.put(None)
    graph.wait()
    payloads = abs(samples_of(sink, 2)[:, 0]).reshape(-1, rice.frame_length(link))[:, -116:-16]
    assert np.allclose(payloads[payloads.any(1)].ravel(), [0.35] * 150 + [0.7] * 50)


def test_a_lock_lapses_when_no_samples_come(rng):
    link, graph, tap = rice.Link((2, 1), 1), Graph(), Tap()
    graph.connect(tap, receiver := rice.receiver(link))
    store, source = graph.store(receiver, "status"), Graph()
    sink = source.record(rice.pilot_source(link, frames=2), 2)
    source.run()
    for piece in np.array_split(
        truth.over_the_air(rng, np.ones((1, 2)), samples_of(sink, 2), 20)[0], 9
    ):
        tap.pieces.put(piece)
    graph.start()
    wait_until(lambda: [s["state"] for s in store.all() if s["frames"]][-1:] == ["searching"])
    graph.stop(), graph.wait()
    assert "locked" in [status["state"] for status in store.all()]


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("subcarriers", [0, 24])
def test_the_receiver_hands_over_each_payload_for_another_modem(rng, subcarriers, live):
    link, graph = rice.Link((4, 2), 3, subcarriers=subcarriers, payload=960), Graph()
    data = np.exp(0.5j * np.pi * rng.integers(4, size=3 * 960))
    precoder, receiver = rice.precoder(link), rice.receiver(link, live=live, payload_streams=1)
    paths = link.paths(25, 10, -10)
    post(precoder, "feedback", pmt.to_pmt({"channel": wide.channel(link, paths).ravel()}))
    air = rice.channel_emulator(link, paths, 30, impairments=rice.Impairments(0.004, 9, dc=1))
    graph.connect(blocks.vector_source_c(np.r_[data, data[:960]]), precoder, air)
    graph.bus(air, receiver, 3)
    sink = graph.record(receiver, 1)
    graph.run()
    assert [*map(pmt.to_long, tags_of(sink, "rice_frame").values())][:3] == [0, 1, 2]
    assert [*tags_of(sink, "packet_len")][:3] == [0, 960, 1920]
    shape = 3, -1, subcarriers or 1
    for got, sent in zip(samples_of(sink, 1)[: len(data)].reshape(shape), data.reshape(shape)):
        assert truth.db(wide.free_nmse(link, got.T[..., None], sent.T[..., None])) < -28


@pytest.mark.parametrize(
    "flags, share, turns",
    [
        ("--users 4 --frames 16", 0.9, 2),
        ("--users 2 --room --tx 4x2 --rx 2 --subcarriers 24 --frames 12", 0.85, 1.4),
    ],
)
def test_the_demo_compares_the_sum_rate(command, flags, share, turns):
    report = json.loads(command(f"demo {flags} --json")[1])
    assert report["sum_rate"] > max(
        share * report["perfect_sum_rate"], turns * report["one_at_a_time_sum_rate"]
    )
    # A mobile measures no SINR much above 30 dB, whatever the beams allow.
    assert 0.78 < report["measured_sum_rate"] / report["sum_rate"] < 1.1
    # The scheduler is fair, not greedy, so the true channel is no bound on a rival that is as good.
    assert report["etype_two_sum_rate"] < 1.05 * report["perfect_sum_rate"]
    assert report["type_one_sum_rate"] < min(report["etype_two_sum_rate"], report["sum_rate"])
    assert report["type_one_bits"] < report["etype_two_bits"] <= 8 * 48
    assert not report["standard_codebooks"]
    assert all(
        user["packets_received"] >= 0.9 * user["packets_sent"] > 0 for user in report["users"]
    )


@pytest.mark.parametrize("by_udp", [False, True])
def test_a_base_station_that_nobody_answers_ends_with_its_last_frame(by_udp):
    graph, port = Graph(), free_port(socket.SOCK_DGRAM) * by_udp
    sink = graph.record(rice.base_station(NARROW, feedback_port=port, frames=3), 8)
    graph.run()
    assert len(samples_of(sink, 8)) == 3 * rice.frame_length(NARROW)


def test_two_receive_polarisations_in_a_room_are_served_together(command):
    line = "demo --users 2 --tx 4x2 --rx 1 --polarisations 2x2 --room --frames 16 --json"
    report = json.loads(command(line)[1])
    assert report["sum_rate"] > 0.85 * report["perfect_sum_rate"]


def test_send_takes_only_bytes_for_a_user_who_can_be_there():
    for packet, user in ("text", 0), (5, 0), (b"", 1), (bytes(65001), 0):
        with pytest.raises(ValueError):
            rice.base_station(NARROW).send(packet, user)
