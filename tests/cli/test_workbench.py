"""From `transmit` through `emulate` to exports, and what is measured on the way."""

import json
import os
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sigmf
import truth
from gnuradio import rice
from gnuradio.rice.files import exports
from graphs import wait_until


@pytest.fixture
def ok(command):
    def run(line):
        status, out, err = command(line)
        assert status == 0, err
        return out, err

    return run


def errors_db(found="e.npz", name="rx.truth.npz"):
    found, true = np.load(found), np.load(name)
    channels = dict(zip(true["frame"], true["channel"]))
    pairs = zip(found["channel"], map(channels.get, found["frame"]))
    return truth.db([truth.aligned_nmse(*pair) for pair in pairs])


@pytest.mark.parametrize(
    "flags", ["--tx 5 --rx 3 --pilots 10", "--tx 3x3 --rx 1 --hopping --payload 99"]
)
def test_a_drop_for_each_frame_with_no_flags_after_the_first(ok, flags, rng):
    link = rice.Link((5, 1), 3, (10, 1)) if "10" in flags else rice.Link((3, 3), 1, hopping=True)
    np.save("h.npy", drops := truth.noise(rng, (3, link.rx, link.tx_count)))
    ok(f"transmit tx --frames 5 {flags}")
    ok("emulate tx rx --channels h.npy --snr 25 --offset 0.004 --delay 7.5 --clock-ppm 15")
    sigmf.fromfile("rx").validate()
    assert ok("estimate rx -o e.npz --no-track") == ("", "")
    ok("estimate rx -o e.mat --no-track")
    found, mat = np.load("e.npz"), scipy.io.loadmat("e.mat")
    assert np.allclose(np.load("rx.truth.npz")["channel"], drops[[0, 1, 2, 0, 1]], atol=1e-6)
    assert errors_db().max() < -33
    for number, snapshots in enumerate(found["snapshots"]):
        assert truth.aligned_nmse(snapshots, drops[number % 3] @ truth.pilots(link, number)) < 1e-4
    for key in "channel", "snapshots", "gain", "trusted", "expected_nmse_db":
        assert np.array_equal(mat[key].ravel(), found[key].ravel(), equal_nan=True)
    assert np.array_equal(np.isfinite(found["gain"]).sum(1), found["path_count"])
    for name in "e.npz", "e.mat":
        ok(f"estimate {name} -o again.npz --no-track --force")
        assert np.allclose(np.load("again.npz")["channel"], found["channel"])


def test_the_noise_is_as_stated_and_frames_may_be_back_to_back(ok, rng):
    link = rice.Link((2, 2), 2)
    np.save("h.npy", h := truth.noise(rng, (2, 4)))
    ok(f"transmit tx --tx 2x2 --rx 2 --frames 40 --period {rice.frame_length(link)}")
    ok("emulate tx rx --channels h.npy --snr 7")
    clean = sigmf.fromfile("tx").read_samples() @ h.T / 0.7
    noise = sigmf.fromfile("rx").read_samples()[: len(clean)] - clean
    wanted = np.mean(abs(truth.snapshots(link, h)) ** 2) / 10**0.7
    true = np.load("rx.truth.npz")
    assert np.var(noise) == pytest.approx(wanted, 0.02) == true["noise_var"][0]
    assert abs(true["sample"] - rice.frame_length(link) * np.arange(40)).max() <= 1


def test_overflows_and_retunes_reach_the_metadata(ok):
    ok("transmit tx --tx 2x2 --rx 2 --frames 12 --frequency 1e9")
    ok("emulate tx rx --fault-rate 0.5 --paths 1")
    err = ok("estimate rx -o e.npz")[1]
    assert "lost samples" in err and "retuned" in err and errors_db().max() < -35


def test_the_missing_step_is_named(ok, command):
    ok("transmit tx --tx 3x2 --frames 1"), ok("transmit square --tx 2 --rx 2 --frames 1")
    meta = json.loads(Path("tx.sigmf-meta").read_text())
    meta["global"] = {k: v for k, v in meta["global"].items() if not k.startswith("rice:")}
    Path("old.sigmf-meta").write_text(json.dumps(meta))
    os.link("tx.sigmf-data", "old.sigmf-data")
    for line in "estimate tx", "calibrate tx", "estimate old", "estimate square":
        assert "gr-rice emulate" in command(line)[2]
    ok("emulate old rx")
    for line, words in {
        "emulate rx again": "received already",
        "emulate tx tx --force": "file of its own",
        "emulate tx rx": "exists",
        "emulate tx x --tx 2x3": "not sent with",
        "emulate tx x --tx 4x4": "has 6 channels",
        "emulate tx x --room --paths 2": "choose one",
        "emulate tx x --rx-late 9:1": "from 0 to 3",
        "emulate tx x --rx-late 8": "PORT:VALUE",
    }.items():
        assert words in command(line)[2]
    assert not list(Path().glob("x.*")) + list(Path().glob(".*"))


@pytest.mark.parametrize("flags", ["--tx 6x6 --rx 4", "--tx 8x4 --rx 2 --hopping --repeats 2"])
def test_the_measured_error_is_within_1_db_of_the_true_one(ok, flags):
    ok(f"transmit tx {flags} --frames 12 --sounding-every 2")
    ok("emulate tx rx --room --redraw --snr 0 --offset -0.01 --delay 3.6 --dc 0.5")
    assert ok("estimate rx -o e.npz --no-track")[1] == ""
    found = np.load("e.npz")
    measured, floor = found["measured_nmse_db"], found["reference_floor_db"]
    assert list(found["frame"]) == [*range(12)] and np.isnan(measured[::2]).all()
    assert np.all(errors_db()[1::2] > floor[1::2] + 6)
    assert abs(measured - errors_db())[1::2].max() < 1


def test_near_the_floor_the_references_noise_is_taken_off(ok):
    ok("transmit tx --tx 10x10 --frames 6 --sounding-every 1")
    ok("emulate tx rx --paths 4 --snr 0 --redraw")
    ok("estimate rx -o e.npz --method ricer")
    found, true = np.load("e.npz"), np.load("rx.truth.npz")
    power = np.mean(abs(true["channel"]) ** 2, (1, 2))
    assert np.allclose(
        found["reference_floor_db"], truth.db(true["noise_var"] / 14400 / power), atol=0.5
    )
    above = errors_db() > found["reference_floor_db"]
    assert above.any() and abs(found["measured_nmse_db"] - errors_db())[above].max() < 1


RADIOS = "--tx-error-db 3 --rx-error-db 3 --seed 5"


def departures(out):
    return [(round(r["departure_x"][0]), r["trusted"]) for r in map(json.loads, out.splitlines())]


@pytest.mark.parametrize(("array", "can"), [("3x2 --hopping", True), ("6x6", False)])
def test_a_transmitter_without_the_calibration(ok, command, array, can):
    ok(f"transmit s --tx {array} --rx 2 --sounding --frames 2 --frequency 2.45e9")
    ok(f"emulate s heard {RADIOS} --snr 30 --distance 1.5 --departure-y 10 --rx-late 1:9")
    assert "9.0 samples late" in ok("calibrate heard -o cal --distance 1.5 --departure-y 10")[1]
    for name, flags in ("with", "--calibration cal"), ("without", ""):
        ok(f"transmit tx --tx {array} --rx 2 --frames 2 --sounding-every 1 --force {flags}")
        ok(f"emulate tx {name} {RADIOS} --departure-x 30 --rx-late 1:9")
    out, err = ok("estimate with --calibration cal --json")
    assert departures(out) == [(30, True)] * 2 and err == ""
    assert json.loads(out.splitlines()[0])["measured_nmse_db"] < -33
    out, err = ok("estimate without --calibration cal --json")
    if can:
        assert departures(out) == [(30, True)] * 2
        assert json.loads(out.splitlines()[0])["measured_nmse_db"] < -33
    else:
        assert "see only 16" in err and not any(trusted for _, trusted in departures(out))

    # A raw file does not tell which it was.
    Path("without.sigmf-data").rename("x.dat")
    line = f"estimate x.dat --tx {array} --rx 2 --calibration cal --json"
    assert "only the receive side" in ok(line)[1] and ok(f"{line} --no-correct-tx")[1] == ""
    status, out, err = command(f"{line} --correct-tx")
    assert departures(out) == [(30, True)] * 2 if can else status == 1 and "send again" in err


def test_calibrating_from_several_recordings_or_from_channels(ok, rng):
    angles = [-40, -25, -10, 5, 20, 35]
    ok("transmit s --tx 4 --rx 1 --sounding --frames 1")
    for x in angles:
        ok(f"emulate s at{x + 50} {RADIOS} --snr 40 --departure-x {x} --coupling-db -14")
    names, listed = " ".join(f"at{x + 50}" for x in angles), ",".join(map(str, angles))
    line = f"calibrate {names} --departure-x={listed} --json"
    assert json.loads(ok(line)[0])["misfit_db"] > -25
    assert json.loads(ok(f"{line} --coupling -o cal")[0])["misfit_db"] < -60
    assert "every port is sound" in ok("calibrate at55 --departure-x 5 --against cal")[0]

    link, gains = rice.Link((3, 2), 1, tx_spacing=0.6), truth.port_errors(rng, 6)
    x, y = rng.uniform(-40, 40, (2, 9))
    h = [gains * truth.channel(link, link.paths(0, *pair))[0] for pair in zip(x, y)]
    np.savez("m.npz", H=h, departure_x=x, departure_y=y, carrier_hz=6e10)
    ok("calibrate m.npz --tx 3x2 --rx 1 --tx-spacing 0.6 -o measured")
    made = rice.Calibration.load("measured")
    assert truth.aligned_nmse(made.tx_gain, gains) < 1e-8 and made.frequency == 6e10


@pytest.mark.long
def test_memory_is_flat_from_emulate_to_the_export(ok):
    peaks = []
    for frames in 40, 40, 400:
        ok(f"transmit tx --tx 4x2 --frames {frames} --force")
        for line in "emulate tx rx --force", "estimate rx --method rice -o e.npz --force":
            tracemalloc.start()
            ok(line)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[4] < 1.2 * peaks[2] and peaks[5] < 1.2 * peaks[3]


def test_a_mat_file_states_its_limit(ok, command, monkeypatch):
    ok("transmit tx --tx 2 --rx 2"), ok("emulate tx rx")
    monkeypatch.setattr(exports, "MAX_MAT_BYTES", 2000)
    assert "name a .npz file" in command("estimate rx -o e.mat")[2]
    assert not list(Path().glob("*e.mat"))


def test_the_golden_export_and_recording_open(ok, golden):
    ok(f"estimate {golden}/recorded_v1 -o e.npz")
    ok(f"estimate {golden}/export_v1.npz -o again.npz")
    stored = np.load(golden / "export_v1.npz")
    assert set(stored) <= set(np.load("e.npz")) and list(stored["frame"]) == [0]
    for name in "e.npz", "again.npz":
        assert np.allclose(np.load(name)["channel"], stored["channel"], atol=1e-3)
    assert np.load("e.npz")["measured_nmse_db"] == pytest.approx(stored["measured_nmse_db"], abs=1)


@pytest.mark.parametrize(
    ("line", "ending"),
    [("transmit x --tx 2 --frames 20000", signal.SIGTERM), ("bench memory", signal.SIGINT)],
)
def test_an_interrupted_command_leaves_nothing_and_says_nothing(tmp_path, line, ending):
    # It reports once it is under way, and never gets to its end.
    code = f"""
import signal, time
from gnuradio import gr
from gnuradio.rice.air.transmitter import Transmitter
from gnuradio.rice.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
start, render = gr.top_block.start, Transmitter.render
gr.top_block.start = lambda *args: (start(*args), open("begun", "w").close())
if "{line}".startswith("transmit"):
    Transmitter.render = lambda *args: (open("begun", "w").close(), time.sleep(60))
raise SystemExit(main("{line}".split()))"""
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=tmp_path, stderr=subprocess.PIPE
    ) as job:
        wait_until((tmp_path / "begun").exists)
        job.send_signal(ending)
        assert (job.stderr.read(), job.wait()) == (b"", 128 + ending)
    assert [path.name for path in tmp_path.iterdir()] == ["begun"]


def test_small_things(ok, command):
    assert json.loads(ok("plan --tx 4 --trials 1 --json")[0])["link"].startswith("tx 4x1")
    assert json.loads(ok("plan --trials 1 --json")[0])["far_field_m"] == pytest.approx(9.91, 0.01)
    for name in "transmit", "calibrate":
        assert "--method" not in command(f"{name} --help")[1]
    ok("transmit tx --tx 2 --frames 1 --method rice --paths 1 --backend numpy")
    assert Path(
        json.loads(command("doctor --json")[1])["examples"]["found"], "loopback.grc"
    ).exists()
    assert "x runs fastest" in " ".join(command("evaluate --help")[1].split())
