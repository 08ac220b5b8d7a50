import gc
import threading

import numpy as np
import pmt
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.air.transmitter import Transmitter
from gnuradio.rice.blocks.base import BACKLOG, FLOOD
from graphs import JUNK, Graph, finish, message_of, paths_of, post, tag, usrp_time, wait_until

LINK = rice.Link((4, 3))
LENGTH = rice.frame_length(LINK)
PATHS = rice.Paths([0.5, -1.5], [1, -2], [-0.7, 1.9], [1, 0.6j])
H = truth.channel(LINK, PATHS)


def air(rng, frames, h=H, link=LINK):
    sent = np.vstack([Transmitter(link).frame(number) for number in range(frames)])
    return truth.over_the_air(rng, h, sent, 20, 0.003)


def run(block, samples, tags=(), chunk=0):
    graph = Graph()
    graph.feed(samples, block, tags, chunk)
    ports = ("estimate", "status")[: 1 + isinstance(block, rice.receiver)]
    stores = [graph.store(block, port) for port in ports]
    graph.run()
    return [store.all() for store in stores]


@pytest.mark.parametrize("chunk", [1, 7, 0])
def test_the_estimator_gathers_whatever_the_chunks_and_skips_nan(chunk):
    samples = np.tile(truth.snapshots(LINK, H), 6)[:, :-3]
    samples[1, 20] = np.nan
    (messages,) = run(block := rice.channel_estimator(LINK, paths=2), samples, chunk=chunk)
    assert [(m["frame"], m["sample"]) for m in messages] == [(n, 16 * n) for n in (0, 2, 3, 4)]
    assert truth.nmse(truth.channel(LINK, paths_of(messages[-1])), H) < 1e-10
    assert np.allclose(messages[-1]["channel"], H.ravel(), atol=1e-4)
    assert messages[-1]["expected_nmse_db"] < -60
    assert np.allclose(np.sin(np.radians(messages[0]["departure_x"])), -PATHS.omega_x / np.pi)
    assert block.counts["non_finite"] == 1


def test_the_estimator_follows_frame_tags():
    y = truth.snapshots(LINK, H)
    tags = [tag(at, "rice_frame", pmt.from_long(n)) for n, at in enumerate([0, 56, 61], 7)]
    (messages,) = run(rice.channel_estimator(LINK), np.hstack([y, np.ones((4, 45)), y]), tags)
    assert [(m["frame"], m["trusted"]) for m in messages] == [(7, True), (9, True)]


def test_method_and_count_change_while_running_and_a_bad_setting_is_ignored():
    graph, source = Graph(), rice.pilot_source(LINK, True, framing="snapshots")
    emulator, estimator = rice.channel_emulator(LINK, PATHS, 40), rice.channel_estimator(LINK)
    graph.connect(source, emulator)
    graph.bus(emulator, estimator, 4)
    store = graph.store(estimator, "estimate")
    graph.start()
    for done, (method, count) in enumerate([("ml", 0), ("rice", 1), ("music", 99)], 1):
        estimator.set_method(method), estimator.set_paths(count)
        post(source, "trigger", pmt.PMT_T)
        wait_until(lambda done=done: len(store) == done)
    finish(source)
    graph.wait()
    assert [(m["method"], len(m["gain"])) for m in store.all()] == [
        ("ml", 2),
        ("rice", 1),
        ("rice", 1),
    ]


@pytest.mark.parametrize("live", [False, True])
def test_a_whole_chain_of_unnamed_blocks_finishes_with_its_last_message(live):
    graph = Graph()

    def build():
        emulator, receiver = rice.channel_emulator(LINK, H, 20), rice.receiver(LINK, live=live)
        quantizer, decoder = rice.feedback_quantizer(LINK), rice.feedback_decoder(LINK)
        graph.connect(rice.pilot_source(LINK, frames=5), emulator)
        graph.bus(emulator, receiver, 4)
        graph.msg_connect(receiver, "estimate", quantizer, "estimate")
        graph.msg_connect(quantizer, "packet", decoder, "packet")
        return graph.store(decoder, "feedback")

    store = build()
    gc.collect()
    graph.run()
    assert [m["sequence"] for m in store.all()] == [0, 1, 2, 3, 4]
    assert truth.aligned_nmse(truth.channel(LINK, paths_of(store.all()[-1])), H) < 1e-3


@pytest.mark.parametrize(
    ("key", "value", "frames", "cause"),
    [
        ("rx_time", usrp_time(5 + 9000 / 2e6), [0, 1, 2, 3, 4], None),
        ("rx_freq", pmt.from_double(1e9), [0, 1, 2, 3, 4], None),
        ("rx_time", pmt.intern("soon"), [0, 1, 2, 3, 4], None),
        ("rx_time", usrp_time(5 + 9100 / 2e6), [0, 2, 3, 4], "overflow"),
        ("rx_freq", pmt.from_double(2e9), [0, 3, 4], "retune"),
    ],
    ids=["time repeated", "frequency repeated", "nonsense", "overflow", "retune"],
)
def test_usrp_tags(key, value, frames, cause, rng):
    first = {
        "rx_time": usrp_time(5.0),
        "rx_rate": pmt.from_double(2e6),
        "rx_freq": pmt.from_double(1e9),
    }
    tags = [tag(0, *item) for item in first.items()] + [tag(9000, key, value)]
    estimates, status = run(rice.receiver(LINK, settle=0.003), air(rng, 5), tags)
    assert [m["frame"] for m in estimates] == frames and all(m["trusted"] for m in estimates)
    assert [name for name in ("overflow", "retune") if status[-1][name]] == [cause] * bool(cause)


def test_emulated_faults_cost_only_their_own_frames():
    graph, faults = Graph(), rice.Impairments(offset=0.005, delay=1.5, fault_rate=0.3)
    emulator, receiver = (
        rice.channel_emulator(LINK, H, impairments=faults),
        rice.receiver(LINK, settle=0),
    )
    graph.connect(rice.pilot_source(LINK, frames=40), emulator)
    graph.bus(emulator, receiver, 4)
    store = graph.store(receiver, "estimate")
    graph.run()
    lost = [receiver.counts[cause] for cause in ("overflow", "retune", "non_finite")]
    assert min(lost) > 0 and len(store) == 40 - sum(lost)
    assert all(m["trusted"] for m in store.all())


@pytest.mark.parametrize("track", [True, False])
@pytest.mark.parametrize("framing", ["air", "snapshots"])
def test_a_hopping_link_is_tracked_unless_told_not_to(framing, track, rng):
    link, graph = rice.Link((8, 5), 2, hopping=True), Graph()
    air = rice.channel_emulator(link, h := truth.noise(rng, (2, 40)), 20)
    block = (rice.receiver if framing == "air" else rice.channel_estimator)(link, track=track)
    graph.connect(rice.pilot_source(link, frames=12, framing=framing), air)
    graph.bus(air, block, 2)
    store = graph.store(block, "estimate")
    graph.run()
    last = store.all()[-1]
    assert last.get("tracked_frames") == (12 if track else None) and ("doppler" in last) == track
    assert (truth.aligned_nmse(last["channel"], h.ravel()) < 0.01) == track


@pytest.mark.parametrize("spread", [0, 1, 3, 5])
@pytest.mark.parametrize("hopping", [True, False])
def test_the_expected_error_allows_for_paths_that_differ_in_delay(spread, hopping):
    link, graph = rice.Link((6, 6), 3, hopping=hopping), Graph()
    faults = rice.Impairments(delay_spread=spread)
    air = rice.channel_emulator(link, 3, 25, redraw=True, impairments=faults, hold=5)
    graph.connect(rice.pilot_source(link, frames=60), air)
    graph.bus(air, receiver := rice.receiver(link), 3)
    truths, estimates = graph.store(air, "truth"), graph.store(receiver, "estimate")
    graph.run()
    pairs = zip(estimates.all(), truths.all())
    gloom = [
        e["expected_nmse_db"] - truth.db(truth.aligned_nmse(e["channel"], t["channel"]))
        for e, t in pairs
    ]
    assert np.percentile(gloom, 15) > -6 and np.median(gloom) < (8 if spread else 5)


def test_states_and_flags(rng):
    assert {m["state"] for m in run(rice.receiver(LINK), truth.noise(rng, (4, 20000)))[1]} == {
        "searching"
    }
    assert run(rice.receiver(rice.Link((3, 4))), air(rng, 2))[1][-1]["state"] == "other_link"
    big = rice.Link()
    h = truth.channel(big, PATHS) * truth.port_errors(rng, 100)
    assert run(rice.receiver(big), air(rng, 6, h, big))[1][-1]["state"] == "uncalibrated"
    status = run(rice.receiver(big), air(rng, 6, truth.noise(rng, (4, 100)), big))[1][-1]
    assert (status["state"], status["doubt"]) == ("locked", "rich")
    estimates, status = run(rice.receiver(LINK), air(rng, 2).view("f4").clip(-2, 2).view("c8"))
    assert (estimates[0]["flags"], estimates[0]["trusted"], status[-1]["clipped"]) == (
        "clipped",
        False,
        2,
    )


@pytest.mark.parametrize("patience, most", [(0, 32), (1e9, 40)])
def test_a_live_receiver_drops_frames_only_when_it_is_too_slow(rng, monkeypatch, patience, most):
    monkeypatch.setattr("gnuradio.rice.blocks.worker.PATIENCE_SECONDS", patience)
    graph, receiver, gate = Graph(), rice.receiver(LINK, "rice", live=True), threading.Event()
    estimate = receiver._estimate
    receiver._estimate = lambda *args: gate.wait() and estimate(*args)
    graph.feed(air(rng, 40), receiver)
    store = graph.store(receiver, "estimate")
    graph.start()
    wait_until(lambda: receiver.counts["frames"] == 40)
    gate.set()
    graph.wait()
    assert len(store) == 40 - receiver.counts["busy"] <= most and store.all()[-1]["frame"] == 39
    assert (len(store) == 40) == bool(patience)


def test_a_file_loses_nothing_and_queues_stay_short():
    graph, depths = Graph(), []
    estimator, quantizer = rice.channel_estimator(LINK, "rice", 2), rice.feedback_quantizer(LINK)
    encode = quantizer._codec.encode

    def slowly(*args):
        depths.append(quantizer.nmsgs(pmt.intern("estimate")))
        return [encode(*args) for _ in range(8)][0]

    quantizer._codec.encode = slowly
    graph.feed(np.tile(truth.snapshots(LINK, H), 1500), estimator)
    graph.msg_connect(estimator, "estimate", quantizer, "estimate")
    store = graph.store(quantizer, "packet")
    graph.run()
    assert len(store) == 1500 and max(depths) <= 2 * BACKLOG


def pdu(data):
    return pmt.cons(pmt.PMT_NIL, pmt.init_u8vector(len(data), list(data)))


def deliver(block, port, messages, *outputs):
    graph = Graph()
    stores = [graph.store(block, output) for output in outputs]
    for message in messages:
        post(block, port, message)
    graph.start()
    wait_until(lambda: not block.nmsgs(pmt.intern(port)))
    finish(block)
    graph.wait()
    return stores


def test_junk_never_stops_the_quantizer_or_the_decoder():
    quantizer, decoder = rice.feedback_quantizer(LINK), rice.feedback_decoder(LINK)
    good = [message_of(PATHS[:0], frame=4), message_of(PATHS, frame=5)]
    empty, full = deliver(quantizer, "estimate", [*JUNK, *good], "packet")[0].raw()
    cut = pdu(pmt.u8vector_elements(pmt.cdr(full))[:-1])
    packets = [*JUNK, pdu(b""), pdu(b"hello there"), cut, empty, full, full]
    feedback, status = (
        store.all() for store in deliver(decoder, "packet", packets, "feedback", "status")
    )
    assert [(m["sequence"], len(m["gain"])) for m in feedback] == [(4, 0), (5, 2)]
    assert [m["cause"] for m in status] == ["cut", "foreign", "cut", "repeated"]
    assert quantizer.counts["bad_message"] == decoder.counts["bad_message"] == len(JUNK)


def test_a_flood_is_shed_and_counted():
    decoder, good = rice.feedback_decoder(LINK), pdu(rice.FeedbackCodec(LINK).encode(PATHS))
    (store,) = deliver(decoder, "packet", [pdu(b"noise")] * 2 * FLOOD + [good], "feedback")
    assert len(store) == 1 and decoder.counts["flooded"] > FLOOD


def test_blocks_refuse_bad_arguments_when_made(tmp_path):
    for make, words in [
        (lambda: rice.receiver("link"), "rice.Link"),
        (lambda: rice.receiver(LINK, paths=99), "1 to 6"),
        (lambda: rice.receiver(LINK, calibration=tmp_path / "absent"), "cannot read"),
        (lambda: rice.pilot_source(LINK, period=100), str(LENGTH)),
        (lambda: rice.pilot_source(LINK, amplitude=1.5), "amplitude"),
        (lambda: rice.pilot_source(LINK, ports=[12]), "0 to 11"),
        (lambda: rice.precoder(LINK), "payload"),
        (lambda: rice.channel_emulator(LINK, np.ones((4, 100))), r"\[drops, 4, 12\]"),
        (lambda: rice.calibrator(LINK, tmp_path), "regular file"),
    ]:
        with pytest.raises(ValueError, match=words):
            make()


@pytest.mark.parametrize("framing", ["snapshots", "air"])
def test_a_flowgraph_goes_on_after_a_restart(framing):
    graph, emulator = Graph(), rice.channel_emulator(LINK, PATHS, 30)
    sink = (
        rice.receiver(LINK, "ricer", 2)
        if framing == "air"
        else rice.channel_estimator(LINK, "ricer", 2)
    )
    graph.connect(rice.pilot_source(LINK, framing=framing, period=6000), emulator)
    graph.bus(emulator, sink, 4)
    for _ in range(3):
        before = sink.counts["frames"]
        graph.start()
        wait_until(lambda before=before: sink.counts["frames"] > before + 20)
        graph.stop(), graph.wait()
    assert sink.counts["frames"] > emulator.counts["frames"] - 75
    assert not (sink.counts["unsteady"] or sink.counts["mirrored"])
