"""The recorder, the logger, and what the receiver publishes beside its estimates."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pmt
import pytest
import sigmf
import truth
from gnuradio import rice
from gnuradio.rice.air.transmitter import Transmitter
from graphs import JUNK, Graph, post, tag, usrp_time

LINK = rice.Link((3, 2), 2, hopping=True, rx_spacing=0.4)
LENGTH = rice.frame_length(LINK)
H = 0.1 * truth.channel(LINK, LINK.paths([20, -30], [-25, 10], [10, 40], [1, 0.5]))


@pytest.fixture
def samples(rng, command):
    sent = np.vstack([Transmitter(LINK).frame(number) for number in range(6)])
    return truth.over_the_air(rng, H, sent, 20, 0.003)


def radio(at, seconds, hz=2.4e9, rate=1e6):
    values = usrp_time(seconds), pmt.from_double(hz), pmt.from_double(rate)
    return [tag(at, *pair) for pair in zip(("rx_time", "rx_freq", "rx_rate"), values)]


def record(samples, tags=(), **settings):
    graph, block = Graph(), rice.recorder(LINK, "r", **settings)
    graph.feed(samples, block, tags)
    graph.run()
    return block


def frames(command, name="r"):
    status, out, err = command(f"estimate {name} --json")
    assert status == 0, err
    return [json.loads(line) for line in out.splitlines()], err


def test_a_recording_keeps_times_overflows_retunes_and_the_link(command, samples):
    lost, retune, start = LENGTH + 3000, 3 * LENGTH - 508, 1_800_000_000
    samples = np.delete(samples, slice(lost, lost + 500), 1)
    tags = radio(0, start + 0.25) + radio(lost, start + 0.25 + (lost + 500) / 1e6)
    record(samples, tags + radio(retune, start + 0.25 + (retune + 500) / 1e6, 2.5e9))
    (made := sigmf.fromfile("r")).validate()
    assert np.array_equal(made.read_samples().T, samples)
    keys = "sample_start", "global_index", "frequency"
    assert [[capture[f"core:{key}"] for key in keys] for capture in made.get_captures()] == [
        [0, 0, 2.4e9],
        [lost, lost + 500, 2.4e9],
        [retune, retune + 500, 2.5e9],
    ]
    assert made.get_captures()[0]["core:datetime"] == "2027-01-15T08:00:00.250000Z"
    found, err = frames(command)
    assert [r["frame"] for r in found] == [0, 2, 4, 5] and "lost" in err and "retuned" in err
    assert found[-1]["arrival"][0] == pytest.approx(20, abs=0.5)
    with pytest.raises(ValueError, match="exists"):
        rice.recorder(LINK, "r")


def test_a_restart_voids_a_calibration_in_the_recording_too(command, samples):
    record(samples, radio(0, 100) + radio(3 * LENGTH - 8, 1))
    rice.Calibration(rx_gain=np.ones(2)).save("cal")
    found, err = frames(command, "r --calibration cal")
    assert [r["trusted"] for r in found] == [True] * 3 + [False] * 3 and "restarted" in err


def test_a_new_rate_begins_a_new_recording_and_a_time_limit_ends_one(command, samples):
    record(samples, radio(0, 0, rate=2e6) + radio(2 * LENGTH, 1, rate=1e6), max_seconds=0.012)
    assert [len(frames(command, name)[0]) for name in ("r", "r-2")] == [2, 2]
    assert [sigmf.fromfile(n).get_global_field("core:sample_rate") for n in ("r", "r-2")] == [
        2e6,
        1e6,
    ]


def test_the_name_can_change_and_a_bad_one_loses_nothing(command, samples):
    graph, block = Graph(), rice.recorder(LINK)
    block.set_path("first"), block.set_path("absent/second")
    graph.feed(samples, block, [tag(5, "rx_time", junk) for junk in JUNK])
    graph.run()
    assert len(frames(command, "first")[0]) == 6 and block.counts["bad_setting"] == 1


@pytest.mark.parametrize("name", ["log.csv", "log.jsonl"])
def test_the_logger_writes_what_estimate_does(command, samples, name):
    graph, receiver, block = Graph(), rice.receiver(LINK, warm_start=False), rice.logger(LINK, name)
    graph.feed(samples, receiver)
    graph.msg_connect(receiver, "estimate", block, "estimate")
    for junk in JUNK:
        post(block, "estimate", junk)
    graph.run()
    record(samples)
    command(f"estimate r -o other.{name}")
    read = csv.DictReader if name.endswith("csv") else lambda lines: map(json.loads, lines)
    ours, theirs = ([*read(Path(n).read_text().splitlines())] for n in (name, f"other.{name}"))
    assert len(ours) == len(theirs) >= 6 and block.counts["bad_message"] == len(JUNK)
    assert all(b.items() <= a.items() for a, b in zip(ours, theirs))


def test_words_stay_text_in_a_spreadsheet(command):
    block = rice.logger(LINK, "log.csv")
    numbers = dict.fromkeys(["omega_r", "omega_x", "omega_y"], np.ones(1)) | {
        "gain": np.ones(1, complex)
    }
    words = dict.fromkeys(["frame", "sample", "trusted", "snr_db", "residual", "flags"], "=1+1")
    block._on_estimate(pmt.to_pmt(numbers | words | {"std_error": np.ones(3)}))
    (row,) = csv.DictReader(Path("log.csv").read_text().splitlines())
    assert {row[key] for key in words} == {"'=1+1"}


@pytest.mark.parametrize("ending", ["crash", "full disk"])
def test_what_was_written_can_be_read(command, ending):
    code = f"""
import os, resource, signal, time
from gnuradio import gr, rice
link, graph = rice.Link((2, 2), 2), gr.top_block()
air, receiver = rice.channel_emulator(link, 1), rice.receiver(link, "rice")
recorder, logger = rice.recorder(link, "r"), rice.logger(link, "log.jsonl")
graph.connect(rice.pilot_source(link), air)
for port in range(2):
    graph.connect((air, port), (receiver, port)), graph.connect((air, port), (recorder, port))
graph.msg_connect(receiver, "estimate", logger, "estimate")
full = {ending == "full disk"}
if full:
    resource.setrlimit(resource.RLIMIT_FSIZE, (300_001, 300_001))
graph.start()
def enough():
    return min(logger.counts["frames"], recorder.counts["samples"] / 1e4) > 5
while not (logger.counts["disk"] if full else enough()):
    time.sleep(0.01)
seen = receiver.counts["frames"]
while receiver.counts["frames"] == seen:
    time.sleep(0.01)
os.kill(os.getpid(), signal.SIGKILL)"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == -9 and done.stderr.count("ends here") == 2 * (ending == "full disk")
    assert len(frames(command)[0]) >= 2
    assert [json.loads(line)["frame"] for line in Path("log.jsonl").read_text().splitlines()][
        :3
    ] == [0, 1, 2]


def test_snapshots_are_published_for_other_estimators(samples):
    graph, receiver = Graph(), rice.receiver(LINK)
    graph.feed(samples, receiver)
    store = graph.store(receiver, "snapshots")
    graph.run()
    assert [m["frame"] for m in store.all()] == [*range(6)]
    for message in store.all():
        clean = 0.7 * H @ truth.pilots(LINK, message["frame"])
        error = truth.aligned_nmse(message["snapshots"], clean.ravel())
        assert error == pytest.approx(message["noise_var"] / np.mean(abs(clean) ** 2), 0.6)


@pytest.mark.parametrize("kind", ["pilot_source", "precoder"])
def test_references_measure_estimates_and_are_no_sounding_for_a_calibrator(kind):
    link, graph = rice.Link((6, 6), 2, payload=256), Graph()
    source = getattr(rice, kind)(link, frames=9, sounding_every=3)
    air = rice.channel_emulator(
        link, rice.Room(), 5, redraw=True, impairments=rice.Impairments(0.01, 2.5)
    )
    receiver, calibrator = rice.receiver(link), rice.calibrator(link, frames=1)
    graph.connect(*[rice.qpsk_source(link)] * (kind == "precoder"), source, air)
    graph.bus(air, receiver, 2), graph.bus(air, calibrator, 2)
    ports = (receiver, "accuracy"), (receiver, "estimate"), (air, "truth"), (calibrator, "status")
    stores = [graph.store(*port) for port in ports]
    graph.run()
    measured, estimates, truths, calibrated = (store.all() for store in stores)
    assert [m["frame"] for m in measured] == [2, 5, 8] and len(estimates) == 9 and not calibrated
    for message in measured:
        error = truth.aligned_nmse(*(m[message["frame"]]["channel"] for m in (estimates, truths)))
        assert message["measured_nmse_db"] == pytest.approx(truth.db(error), abs=0.5)
    assert receiver.counts["other_kind"] == receiver.counts["missed"] == 0
    with pytest.raises(ValueError, match="period"):
        rice.pilot_source(link, period=rice.frame_length(link), sounding_every=3)
