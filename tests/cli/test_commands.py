import json
import subprocess
import sys

import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice import native
from gnuradio.rice.cli import doctor


def test_demo_prints_json_alone_with_a_frame_per_drop(tmp_path, rng):
    link = rice.Link((4, 4), 3)
    np.savez(tmp_path / "h", H=[truth.channel(link, truth.scene(rng, 2)) for _ in range(9)], los=1)
    flags = ["--tx", "4x4", "--rx", "3", "--snr", "30", "--json", "--channels", tmp_path / "h.npz"]
    summary = json.loads(
        subprocess.check_output([sys.executable, "-m", "gnuradio.rice", "demo", *flags])
    )
    assert summary["frames"] == 9 and summary["median_nmse_db"] < -45
    assert summary["backend"] == ("numpy" if native.problem() else "native")


def test_the_default_demo_tracks_each_of_the_example_s_drops_for_a_while(command):
    assert json.loads(command("demo --json")[1])["frames"] == 28 * 16


def test_demo_shows_paths_error_size_and_gain(command):
    status, out, _ = command("demo --frames 3")
    assert status == 0
    for words in (
        "true paths",
        "estimated",
        "NMSE",
        "24 bytes",
        "perfect knowledge",
        "OpenStreetMap",
    ):
        assert words in out


def test_the_closed_loop_steers_qpsk(command):
    summary = json.loads(
        command("demo --closed-loop --json --tx 4x4 --paths 2 --frames 150 --motion 0.02")[1]
    )
    gain = summary["beamforming_gain_db"]
    assert summary["steered"] > 75 and summary["median_evm_db"] < -10
    assert gain["perfect"] >= gain["feedback"] > gain["no_feedback"] + 4


@pytest.mark.parametrize("flags", ["--room --tx 2x1 --rx 2", "--blocked --tx 3x2 --rx 1"])
def test_the_closed_loop_steers_in_a_room(command, flags):
    summary = json.loads(command(f"demo --closed-loop --json --snr 10 {flags}")[1])
    gain = summary["beamforming_gain_db"]
    assert summary["steered"] >= 95 and gain["feedback"] > gain["perfect"] - 0.5


def test_demo_takes_each_frequency_of_each_place_as_a_drop(command, rng):
    np.savez("h", other=truth.noise(rng, (3, 5, 1, 4)), H=[1])
    line = "demo --channels h.npz --variable other --tx 2x2 --rx 1"
    summary = json.loads(command(f"{line} --json")[1])
    assert summary["frames"] == 15 and summary["median_feedback_nmse_db"] < -35
    assert "the matrix, with no paths" in command(line)[1]


def test_the_plain_demo_hops_and_drops_do_so_only_when_told(command, rng):
    np.save("h", truth.noise(rng, (2, 1, 8)))
    drops = "--channels h.npy --tx 8x1 --rx 1"
    plain, fixed, hopping = (
        json.loads(command(f"demo --json {flags}")[1])
        for flags in ("--frames 6", drops, f"{drops} --hopping")
    )
    assert plain["median_tracked_frames"] > 1 and (fixed["frames"], hopping["frames"]) == (2, 32)
    assert hopping["median_nmse_db"] < -35 < fixed["median_nmse_db"]


def test_estimate_tracks_a_hopping_link_from_a_stated_frame(command, rng):
    link, h = rice.Link((5, 5), 2, hopping=True), truth.noise(rng, (2, 25))
    np.save("y", [h @ truth.pilots(link, number) for number in range(65533, 65541)])
    line = "estimate y.npy --tx 5x5 --rx 2 --hopping --first-frame 65533 --json"
    tracked, alone = (
        json.loads(command(line + more)[1].splitlines()[-1]) for more in ("", " --no-track")
    )
    assert truth.aligned_nmse(np.array(tracked["channel"]) @ [1, 1j], h) < 1e-6
    assert tracked["tracked_frames"] == 8 and "tracked_frames" not in alone


def test_plan_forecasts_and_saves_a_link_that_commands_read(command):
    plan = json.loads(
        command("plan --tx 8x1 --rx 2 --paths 1 --trials 20 --json --save link.txt")[1]
    )
    assert [choice["pilots"] for choice in plan["choices"]] == ["4x1", "6x1", "8x1"]
    assert plan["choices"][0]["overhead_%"] == 50 and -35 < plan["choices"][0]["bound_db"] < -20
    assert rice.Link.load("link.txt") == rice.Link((8, 1), 2, hopping=True)
    assert json.loads(command("transmit out --link link.txt --json")[1])["channels"] == 8
    assert "Port map" in command("plan --link link.txt --tx 2x2 --trials 1")[1]


@pytest.mark.long
def test_bench_runs_every_part(command, tmp_path):
    (tmp_path / "stick.py").write_text("rice = ricer = lambda y, sx, sy, k: y.sum()\n")
    status, out, _ = command(
        "bench estimators tracker growth stream memory --frames 10 --json --yardstick stick.py"
    )
    parts = json.loads(out)
    assert status == 0 and {"ml, numpy", "OMP", "yardstick rice"} <= {
        r["call"] for r in parts["estimators"]
    }
    assert all(row["p99_us"] >= row["median_us"] > 0 for row in parts["estimators"])
    assert all(row["most_ms"] >= row["mean_ms"] > 0 for row in parts["tracker"])
    assert parts["stream"][0]["packets"] == 11 and parts["memory"][-1]["frames"] == 10
    assert len(parts["growth"]) == 6
    tracked = json.loads(command("bench memory --hopping --tx 2x2 --frames 20 --json")[1])["memory"]
    assert [row["frames"] for row in tracked] == [*range(2, 21, 2)]


@pytest.mark.long
def test_bench_times_both_ends_of_the_data_link(command):
    rows = json.loads(command("bench data --frames 8 --json")[1])["data"]
    assert all(row["Mbit/s"] > 0 for row in rows) and rows[-1]["users"] == 4
    assert all(row["feedback/s"] > 0 for row in rows if row["end"] == "mobile")


def test_doctor_reports_and_gives_the_remedy(command, monkeypatch):
    report = json.loads(command("doctor --json")[1])
    assert "3.10" in report["GNU Radio"]["found"] and report["UHD"]["remedy"] is None
    monkeypatch.setenv("GRC_BLOCKS_PATH", "")
    monkeypatch.setattr(native, "_load", lambda: "the kernels were not built")
    status, out, _ = command("doctor")
    assert status == 1 and "export GRC_BLOCKS_PATH=" in out and "not built" in out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("demo --pilots 5x4", "even"),
        ("demo --tx ten", "whole numbers"),
        ("demo --paths 9", "1 to 8"),
        ("demo --snr nan", "finite"),
        ("demo --snr -30 --frames 2", "no frame was found"),
        ("demo --channels absent.npz", "absent.npz"),
        ("demo --room --channels absent.npz", "not allowed with"),
        ("demo --room --rx 64", "do not fit into a room"),
        ("demo --link absent.txt", "absent.txt"),
        ("transmit out --frames 1000000000", "are free"),
        ("transmit absent/out", "does not exist"),
        ("reproduce everything", "choose from"),
    ],
)
def test_mistakes_get_one_clear_message(command, line, words):
    status, out, err = command(line)
    assert status and not out and words in err


@pytest.mark.parametrize(
    ("kind", "remedy"), [("venv", "-m pip install"), ("conda", "conda install"), ("system", "apt")]
)
def test_doctor_keeps_pip_out_of_the_systems_python(kind, remedy, monkeypatch, tmp_path):
    (tmp_path / ("conda-meta" if kind == "conda" else "lib")).mkdir()
    monkeypatch.setattr("sys.prefix", str(tmp_path))
    monkeypatch.setattr("sys.base_prefix", "/usr" if kind == "venv" else str(tmp_path))
    said = doctor._how_to_install("sigmf h5py")
    assert remedy in said and ("pip" in said) == (kind == "venv") and "sigmf" in said


def test_the_commands_need_nothing_that_only_unix_has():
    code = (
        "import signal, sys; sys.modules['resource'] = None; del signal.SIGHUP; "
        "from gnuradio.rice import cli; sys.exit(cli.main('plan --tx 2x2 --trials 2'.split()))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
