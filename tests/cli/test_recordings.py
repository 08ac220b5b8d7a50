import csv
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sigmf
import truth
from gnuradio import rice
from gnuradio.rice.air.transmitter import Transmitter
from recordings import FLAGS, LINK, PERIOD, TYPES, H, estimate, pack, write


@pytest.mark.parametrize("datatype", TYPES)
def test_every_sample_type(command, samples, datatype):
    write(samples, datatype)
    records, err = estimate(command, "r.sigmf-meta")
    assert [record["sample"] for record in records] == [100 + n * PERIOD for n in range(4)]
    assert np.hypot(*records[0]["gain"][0]) == pytest.approx(0.07, 0.02) and err == ""


@pytest.mark.parametrize(
    "name",
    ["r.sigmf-data", "r", "r.sigmf-data r.sigmf-meta", "a.sigmf", "a.sigmf.gz", "a.sigmf.zip"],
)
def test_either_file_of_the_pair_and_archives(command, samples, name):
    write(samples)
    if name.startswith("a"):
        sigmf.fromfile("r.sigmf-meta").tofile(name)
    assert estimate(command, name)[1] == ""


def test_the_golden_recording(command, golden):
    estimate(command, golden / "frame_v1.sigmf-meta", [258])


@pytest.mark.parametrize(("name", "datatype"), [("fc32", "cf32_le"), ("sc16", "ci16_le")])
def test_one_raw_file_per_channel(command, samples, name, datatype):
    for index, row in enumerate(samples):
        Path(f"{index}.dat").write_bytes(pack(row[None], datatype))
    estimate(command, f"0.dat 1.dat --format {name}")
    assert "one raw file per channel" in command(f"estimate 0.dat {FLAGS}")[2]


@pytest.mark.parametrize(
    ("second", "frames", "words"),
    [
        ({"global_index": 9000}, [0, 1, 2, 3], ""),
        ({"global_index": 9900}, [0, 2, 3], "lost samples"),
        ({"frequency": 2e9}, [0, 2, 3], "retuned"),
    ],
)
def test_a_new_capture_breaks_a_frame_only_if_the_stream_broke(
    command, samples, second, frames, words
):
    captures = [{"sample_start": 0, "frequency": 1e9}, {"sample_start": 9000, **second}]
    write(samples, captures=captures, sample_rate=1e5)
    assert words in estimate(command, "r.sigmf-meta", frames)[1]


def test_headers_and_trailers_are_skipped(command, samples):
    captures = [{"sample_start": 0, "header_bytes": 3}, {"sample_start": 9000, "header_bytes": 5}]
    write(samples, captures=captures, dataset="r.bin", trailing_bytes=2)
    head, tail = (pack(part, "cf32_le") for part in np.split(samples, [9000], 1))
    Path("r.bin").write_bytes(b"abc" + head + b"defgh" + tail + b"ij")
    assert estimate(command, "r.sigmf-meta")[1] == ""


@pytest.mark.parametrize(
    "size", [16 * (2 * PERIOD + 4000), 16 * (2 * PERIOD + 2000), 16 * 2 * PERIOD + 5]
)
def test_whole_frames_before_a_cut_are_kept(command, samples, size):
    write(samples)
    Path("r.sigmf-data").write_bytes(Path("r.sigmf-data").read_bytes()[:size])
    assert "cut off" in estimate(command, "r.sigmf-meta", [0, 1])[1]


def test_each_mistake_is_named(command, samples):
    def refusal(flags=FLAGS, name="r.sigmf-meta"):
        status, out, err = command(f"estimate {name} --json {flags}")
        assert (status, out) == (1, "")
        return err

    write(samples)
    assert "has 2 channels, but the link has 4" in refusal("--tx 3x2")
    assert "different link" in refusal("--tx 2x3 --rx 2")
    assert "not a file" in refusal(name="absent.dat")
    write(samples, "rf32_le")
    assert "real-valued" in refusal()
    write(samples, num_channels="two")
    assert "core:num_channels" in refusal()
    write(0 * samples)
    assert "no frame found" in refusal()
    Path("r.sigmf-meta").write_text('{"global": ')
    assert "not SigMF metadata" in refusal()
    Path("a.sigmf").write_bytes(b"x" * 700)
    assert "cut off or damaged" in refusal(name="a.sigmf")


def test_arrays_of_snapshots(command, rng):
    frames = np.array([truth.observe(rng, LINK, H, 50)[0] for _ in range(4)])
    np.save("y.npy", frames)
    scipy.io.savemat("y.mat", {"Y": np.moveaxis(frames, 0, -1), "other": 1})
    estimate(command, "y.npy"), estimate(command, "y.mat")
    frames[1, 0, 0] = np.nan
    np.save("y.npy", frames)
    assert "skipped 1" in estimate(command, "y.npy", [0, 2, 3])[1]
    for array, words in (
        (frames.real, "real-valued"),
        (frames[:, :1], "2 channels"),
        ([{}], "numbers"),
    ):
        np.save("y.npy", array)
        assert words in command(f"estimate y.npy {FLAGS}")[2]


def test_table_csv_and_plot_and_nothing_is_overwritten_unasked(command, samples):
    write(samples)
    line = f"estimate r.sigmf-meta {FLAGS} --paths 2 -o paths.csv --plot paths.png"
    assert command(line)[:2] == (0, "") and Path("paths.png").read_bytes()[:4] == b"\x89PNG"
    rows = list(csv.DictReader(Path("paths.csv").read_text().splitlines()))
    degrees = np.degrees(np.arcsin(-1 / np.pi))
    assert len(rows) == 8 and float(rows[0]["departure_x"]) == pytest.approx(degrees, abs=0.2)
    assert "frame 3 at sample 18532" in command(f"estimate r.sigmf-meta {FLAGS}")[1]
    assert "exists" in command(line)[2] and command(f"{line} --force")[0] == 0
    assert "exists" in command("transmit sent.sigmf-data")[2]
    assert command(f"estimate r.sigmf-meta {FLAGS} -o r.sigmf-data --force")[0] == 1
    assert not list(Path().glob(".*"))


def test_memory_does_not_grow_with_the_recording(command, samples):
    peaks = []
    for copies in 6, 6, 60:
        write(np.tile(samples, copies))
        tracemalloc.start()
        assert command(f"estimate r.sigmf-meta {FLAGS} --method rice -o out.jsonl --force")[0] == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_calibrate_from_a_recording_then_use_it(command, rng):
    errors = np.outer(truth.port_errors(rng, 2), truth.port_errors(rng, 6))
    sounding = np.vstack([Transmitter(LINK, "sounding").frame(n) for n in range(2)])
    write(
        truth.over_the_air(rng, errors, sounding, 30),
        captures=[{"sample_start": 0, "frequency": 1e9}],
    )
    assert command(f"calibrate r.sigmf-meta -o cal.txt {FLAGS}")[0] == 0
    assert command(f"calibrate r.sigmf-meta -o r.sigmf-data --force {FLAGS}")[0] == 1
    assert rice.Calibration.load("cal.txt").frequency == 1e9
    write(truth.over_the_air(rng, errors * [1, 1, 1, 1, -1, 1], sounding, 30))
    status, out, _ = command(f"calibrate r.sigmf-meta --against cal.txt {FLAGS}")
    assert status == 1 and "tx port 4 jumped" in out
    command(f"transmit sent --frames 4 --calibration cal.txt {FLAGS}")
    write(truth.over_the_air(rng, H * errors, sigmf.fromfile("sent").read_samples(), 30))
    estimate(command, "r.sigmf-meta --calibration cal.txt")
