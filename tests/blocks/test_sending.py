import subprocess
import sys

import numpy as np
import pmt
import pytest
import truth
from gnuradio import blocks, rice
from gnuradio.rice.air.transmitter import Transmitter
from gnuradio.rice.blocks.schedule import Schedule
from graphs import JUNK, Graph, finish, message_of, paths_of, post, samples_of, tags_of, wait_until

LINK = rice.Link((3, 2), 2)
LENGTH = rice.frame_length(LINK)


def sent_by(source, width=6):
    graph = Graph()
    sink = graph.record(source, width)
    graph.run()
    return sink


def test_snapshots_are_the_kronecker_pilots_on_a_vector_or_on_ports():
    settings = {"framing": "snapshots", "period": 20, "frames": 3, "amplitude": 1}
    expected = np.tile(np.pad(np.kron(LINK.sy, LINK.sx).T, ((0, 4), (0, 0))), (3, 1))
    sink = sent_by(rice.pilot_source(LINK, **settings))
    assert np.allclose(samples_of(sink, 6), expected, atol=1e-6)
    assert {at: pmt.to_long(n) for at, n in tags_of(sink, "rice_frame").items()} == {
        0: 0,
        20: 1,
        40: 2,
    }
    graph, source = Graph(), rice.pilot_source(LINK, vector=False, **settings)
    sinks = [graph.record((source, port), 1) for port in range(6)]
    graph.run()
    assert np.allclose(np.transpose([sink.data() for sink in sinks]), expected, atol=1e-6)


def test_one_frame_per_trigger_of_any_kind():
    graph, source = Graph(), rice.pilot_source(LINK, triggered=True)
    sink = graph.record(source, 6)
    graph.start()
    for message in JUNK[:3]:
        post(source, "trigger", message), post(source, "calibration", message)
    wait_until(lambda: source.counts["frames"] == 3)
    finish(source)
    graph.wait()
    assert len(samples_of(sink, 6)) == 3 * LENGTH


def test_bursts_are_whole_and_tagged_from_the_very_first_sample():
    sink = sent_by(rice.pilot_source(LINK, timing="burst", period=9000, frames=2, length_tag=""))
    burst, frames = 512 + LENGTH, samples_of(sent_by(rice.pilot_source(LINK, frames=2)), 6)
    assert list(tags_of(sink, "tx_sob")) == [0, burst]
    assert list(tags_of(sink, "tx_eob")) == [burst - 1, 2 * burst - 1]
    assert list(tags_of(sink, "rice_frame")) == [512, burst + 512]
    bursts = samples_of(sink, 6).reshape(2, burst, 6)
    assert not bursts[:, :512].any() and (bursts[:, 512:].reshape(-1, 6) == frames).all()
    assert not tags_of(sink, "tx_time") and not samples_of(sink, 6)[-16:].any()
    sink = sent_by(
        rice.pilot_source(LINK, timing="timed", period=10_000, frames=3, start_time=0.2, lead_in=0)
    )
    lengths, numbers = tags_of(sink, "packet_len"), tags_of(sink, "rice_frame")
    assert {at: pmt.to_long(n) for at, n in lengths.items()} == dict.fromkeys(
        range(0, 3 * LENGTH, LENGTH), LENGTH
    )
    for at, when in tags_of(sink, "tx_time").items():
        assert sum(pmt.to_python(when)) == pytest.approx(pmt.to_long(numbers[at]) / 100)
    assert len(tags_of(sink, "tx_time")) == 3 and pmt.to_long(numbers[0]) >= 20


def test_a_timed_burst_is_handed_over_before_the_next_is_made(monkeypatch):
    """A sender that is behind would otherwise make both late."""
    monkeypatch.setattr(Schedule, "take", lambda *_: 7)
    source, made = rice.pilot_source(LINK, timing="timed", period=10_000, frames=5, lead_in=0), []
    send = source.send
    source.send = lambda outputs: made.append(send(outputs)) or made[-1]
    sent_by(source)
    assert [count for count in made if count > 0] == [LENGTH] * 5


def test_the_schedule_waits_skips_late_slots_and_keeps_exact_time(monkeypatch):
    now, schedule = [0.0], Schedule(3e6, 30_000, 0, 0.05)
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    schedule.clock.set(lambda: 1.8e9 + 0.001 + now[0])
    assert schedule.take(1) is None
    now[0] = 0.01
    first = schedule.take(1)
    assert schedule.time_of(first) == (1_800_000_000, 0.06) and schedule.take(1) is None
    now[0] = 0.2
    assert schedule.take(1) is None and schedule.skipped == 19


def test_two_processes_together_send_what_one_does(tmp_path):
    link = rice.Link((3, 2), tx_ports=(5, 4, 3, 0, 1, 2))
    link.save(tmp_path / "link")
    host = (
        "import sys; from gnuradio import blocks, gr, rice; graph = gr.top_block(); "
        "first = int(sys.argv[1]); ports = range(first, first + 3); "
        "link = rice.Link.load('link'); "
        "source = rice.pilot_source(link, frames=3, period=6000, ports=ports); "
        "graph.connect(source, sink := blocks.file_sink(24, sys.argv[1])); "
        "graph.run(); sink.close()"
    )
    for first in "03":
        subprocess.run([sys.executable, "-c", host, first], cwd=tmp_path, check=True)
    halves = [np.fromfile(tmp_path / first, np.complex64).reshape(-1, 3) for first in "03"]
    whole = samples_of(sent_by(rice.pilot_source(link, frames=3, period=6000)), 6)
    assert np.array_equal(np.hstack(halves), whole)


@pytest.mark.parametrize("tagged", [True, False])
def test_the_emulator_uses_each_drop_in_turn_and_publishes_it(tagged, tmp_path, rng):
    np.save(tmp_path / "h.npy", drops := truth.noise(rng, (2, 2, 6)))
    graph, emulator = Graph(), rice.channel_emulator(LINK, tmp_path / "h.npy", None)
    sent = np.array([Transmitter(LINK).frame(number) for number in range(3)])
    source = (
        rice.pilot_source(LINK, frames=3)
        if tagged
        else blocks.vector_source_c(sent.ravel(), False, 6)
    )
    graph.connect(source, emulator)
    sinks, store = (
        [graph.record((emulator, port), 1) for port in (0, 1)],
        graph.store(emulator, "truth"),
    )
    graph.run()
    expected = np.hstack([drops[n % 2] @ sent[n].T / 0.7 for n in range(3)])
    assert np.allclose([sink.data() for sink in sinks], expected, atol=1e-4)
    assert np.allclose([m["channel"] for m in store.all()], drops[[0, 1, 0]].reshape(3, -1))


def test_the_precoder_steers_whole_frames_through_the_calibration(rng):
    link, paths = rice.Link((3, 2), 2, payload=100), truth.separated(rng, 2)
    errors, data = truth.port_errors(rng, 6), np.exp(7j * rng.random((2, 350)))
    calibration = rice.Calibration(errors, tx=link.tx)
    graph, precoder = Graph(), rice.precoder(link, "zf", 2, 0, 2, "mute", calibration=calibration)
    graph.feed(data, precoder, chunk=33)
    sink, beams = graph.record(precoder, 6), graph.store(precoder, "beam")
    for message in *JUNK, message_of(paths):
        post(precoder, "feedback", message)
    graph.run()
    frames = samples_of(sink, 6).reshape(3, -1, 6)
    assert [m["state"] for m in beams.all()] == ["steered", "steered", "old"]
    received = truth.channel(link, paths) * errors @ np.vstack(frames[:2, -116:-16]).T
    assert truth.aligned_nmse(received, data[:, :200]) < 1e-9
    assert abs(frames).max() <= 0.7 and not frames[2, -116:].any()


@pytest.mark.parametrize("snr_db", [0, 10])
def test_the_meter_reads_the_error_rate_of_theory(snr_db):
    link = rice.Link((2, 1), 1, payload=16000)
    h, graph, precoder = np.array([[1, 0]]), Graph(), rice.precoder(link, frames=2)
    faults = rice.Impairments(offset=0.004)
    emulator, meter = (
        rice.channel_emulator(link, h, snr_db, impairments=faults),
        rice.qpsk_meter(link),
    )
    graph.connect(rice.qpsk_source(link), precoder, emulator, meter)
    store = graph.store(meter, "measurement")
    graph.run()
    # Two samples of each symbol are used, and at 3 dB QPSK loses 7.9% of its bits.
    assert [m["evm_db"] for m in store.all()] == pytest.approx([-snr_db - 3] * 2, abs=0.5)
    assert store.all()[0]["ber"] == pytest.approx(0.0786 * (snr_db == 0), abs=0.012)


def test_both_arrays_are_calibrated_in_the_running_flowgraph(tmp_path):
    link, faults = rice.Link((4, 3)), rice.Impairments(0.002, 3.3, tx_error_db=3, rx_error_db=3)
    graph, source = Graph(), rice.pilot_source(link, framing="sounding")
    emulator = rice.channel_emulator(link, link.paths(10, -20, 5), 30, impairments=faults)
    calibrator = rice.calibrator(link, tmp_path / "cal", "both", 3, 10, -20, 5, 2e9)
    receiver = rice.receiver(link, paths=1)
    graph.connect(source, emulator)
    for listener, user in (receiver, source), (calibrator, receiver):
        graph.bus(emulator, listener, 4)
        graph.msg_connect(calibrator, "calibration", user, "calibration")
    store = graph.store(receiver, "estimate")
    graph.start()
    wait_until(lambda: len(store) > 30)
    graph.stop(), graph.wait()
    last = store.all()[-1]
    assert last["residual"] < 1e-3 and np.allclose(
        link.angles(paths_of(last))[0][:3], [10, -20, 5], atol=0.1
    )
    assert (
        rice.Calibration.load(tmp_path / "cal").frequency == 2e9
        and calibrator.counts["calibrated"] == 1
    )
