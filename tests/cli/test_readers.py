"""Recordings as other tools write them."""

import hashlib
import json
import tarfile
from pathlib import Path

import numpy as np
import pmt
import pytest
import scipy.io
import sigmf
from gnuradio import blocks
from graphs import Graph, tag, usrp_time
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from recordings import FLAGS, PERIOD, TYPES, estimate, pack, write


def one_file_each(samples, first=({},), second=({},), **fields):
    for name, row, captures in zip("ab", samples, (first, second)):
        captures = [{"sample_start": 0} | capture for capture in captures]
        write(row[None], captures=captures, stem=name, **fields)


def collect(old_style=False):
    pairs = [(n, hashlib.sha512(Path(f"{n}.sigmf-meta").read_bytes()).hexdigest()) for n in "ab"]
    streams = pairs if old_style else [{"name": name, "hash": digest} for name, digest in pairs]
    Path("all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))


@pytest.mark.parametrize("old_style", [False, True])
def test_a_collection_and_its_archive(command, samples, old_style):
    one_file_each(samples)
    collect(old_style)
    assert estimate(command, "all.sigmf-collection")[1] == ""
    with tarfile.open("all.sigmf.gz", "w:gz") as archive:
        for name in "ba":
            for part in "data", "meta":
                archive.add(f"{name}.sigmf-{part}", f"{name}/{name}.sigmf-{part}")
        archive.add("all.sigmf-collection")
    assert estimate(command, "all.sigmf.gz")[1] == ""
    one_file_each(samples, author="another")
    assert "changed after its collection" in estimate(command, "all.sigmf-collection")[1]
    Path("b.sigmf-data").unlink()
    assert "b.sigmf-data does not exist" in command(f"estimate all.sigmf-collection {FLAGS}")[2]


def test_a_collection_that_the_sigmf_package_made(command, samples):
    one_file_each(samples)
    sigmf.SigMFCollection(["a.sigmf-meta", "b.sigmf-meta"]).tofile("made")
    estimate(command, "made.sigmf-collection")


@pytest.mark.parametrize("start", [0, 10**12])
def test_files_are_aligned_by_their_places_in_the_stream(command, samples, start):
    one_file_each(
        [samples[0], samples[1, 12:]], [{"global_index": start}], [{"global_index": start + 12}]
    )
    estimate(command, "a b")
    write(samples[:1, 30:], stem="a", offset=start + 30, captures=[{"sample_start": start + 30}])
    estimate(command, "a b")


@pytest.mark.parametrize("lost_in_both", [False, True])
def test_an_overflow_that_only_the_second_file_marks(command, samples, lost_in_both):
    cut = np.delete(samples, slice(9000, 9500), 1)
    marks = {"global_index": 0}, {"sample_start": 9000, "global_index": 9500}
    one_file_each([(cut if lost_in_both else samples)[0], cut[1]], second=marks)
    assert "lost samples" in estimate(command, "a b", [0, 2, 3])[1]


@pytest.mark.parametrize("counts_from", [0, 5000])
@pytest.mark.parametrize("first", [{}, {"global_index": 5000}])
def test_an_offset_is_no_overflow(command, samples, counts_from, first):
    second = {"sample_start": counts_from + 9000, "global_index": 14000}
    write(samples, captures=[{"sample_start": counts_from} | first, second], offset=5000)
    assert estimate(command, "r")[1] == ""


def test_files_that_were_not_recorded_together_are_refused(command, samples):
    def refusal():
        status, _, err = command(f"estimate a b {FLAGS}")
        assert status == 1
        return err

    one_file_each(samples, [{"frequency": 1e9}], [{"frequency": 2e9}])
    assert "carrier of 1000000000 Hz" in refusal()
    one_file_each(samples, [{"global_index": 0}], [{"global_index": 10**9}])
    assert "no sample in common" in refusal()
    one_file_each(samples, sample_rate=1e6)
    write(samples[1:], stem="b", sample_rate=2e6)
    assert "sample rate of 1000000 Hz" in refusal()


def test_whole_numbers_may_have_a_point(command, samples):
    write(samples, captures=[{"sample_start": 0.0, "global_index": 7.0}], num_channels=2.0)
    Path("link").write_text("format = gr-rice link\nversion = 1\ntx = 3.0x2\nrx = 2.0\n")
    estimate(command, "r --link link")


@pytest.mark.parametrize("datatype", TYPES)
def test_one_raw_file_in_either_layout(command, samples, datatype):
    Path("x.dat").write_bytes(pack(samples, datatype))
    estimate(command, f"x.dat --format {datatype}")
    Path(f"x.{datatype}").write_bytes(b"".join(pack(row[None], datatype) for row in samples))
    estimate(command, f"x.{datatype} --layout sequential")
    assert "set --layout" in command(f"estimate x.{datatype} {FLAGS}")[2]


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<c8", ">c16"])
def test_arrays_of_samples(command, samples, order, dtype):
    for array in samples, samples.T:
        np.save("x.npy", array.astype(dtype, order))
        estimate(command, "x.npy")
    np.save("0.npy", samples[0]), np.save("1.npy", samples[1])
    estimate(command, "0.npy 1.npy")
    scipy.io.savemat("x.mat", {"iq": samples.astype(dtype), "rate": 1e6})
    estimate(command, "x.mat")


def meta_sink(samples, detached=False, tags=(), close=True):
    graph, sinks = Graph(), []
    for port, row in enumerate(samples):
        settings = 1e6, 1, blocks.GR_FILE_FLOAT, True, 5000, pmt.make_dict(), detached
        sinks.append(blocks.file_meta_sink(8, f"{port}.dat", *settings))
        sinks[-1].set_unbuffered(True)
        graph.connect(blocks.vector_source_c(row, False, 1, list(tags)), sinks[-1])
    graph.run()
    for sink in sinks * close:
        sink.close()
    return sinks


@pytest.mark.parametrize("detached", [False, True])
def test_file_meta_sink(command, samples, detached):
    meta_sink(samples, detached)
    assert estimate(command, "0.dat 1.dat")[1] == ""
    tags = [tag(0, "rx_time", usrp_time(1.8e9)), tag(0, "rx_freq", pmt.from_double(1e9))]
    tags += [
        tag(
            9000, "rx_time", pmt.make_tuple(pmt.from_uint64(1_800_000_000), pmt.from_double(0.0095))
        )
    ]
    meta_sink(np.delete(samples, slice(9000, 9500), 1), detached, tags)
    records, err = estimate(command, " ".join(sorted(map(str, Path().glob("?.dat*")))), [0, 2, 3])
    assert "lost samples" in err and records[1]["sample"] == 100 + 2 * PERIOD - 500


def test_a_meta_sink_that_was_never_closed(command, samples):
    still_open = meta_sink(samples[:, : 3 * PERIOD + 4500], close=False)
    estimate(command, "0.dat 1.dat", [0, 1, 2])
    assert still_open


@settings(max_examples=25, suppress_health_check=list(HealthCheck))
@given(st.integers(0, 160), st.binary(min_size=1, max_size=8))
def test_a_damaged_header_gives_frames_or_an_error(command, samples, at, junk):
    meta_sink(samples)
    data = Path("0.dat").read_bytes()
    Path("0.dat").write_bytes(data[:at] + junk + data[at + len(junk) :])
    status, out, err = command(f"estimate 0.dat 1.dat {FLAGS} --method rice")
    assert out if status == 0 else status == 1 and err.startswith("gr-rice: ")


def test_a_tag_in_a_meta_sink_is_no_restart(command, samples):
    tags = [tag(0, "rx_time", usrp_time(1.5))]
    meta_sink(samples, tags=tags + [tag(n, "burst", pmt.PMT_T) for n in range(2000, 20000, 3000)])
    assert estimate(command, "0.dat 1.dat")[1] == ""


def test_an_extension_that_is_needed_and_unknown_is_refused(command):
    command("transmit s --tx 2x1 --rx 2 --frames 1")
    meta = json.loads(Path("s.sigmf-meta").read_text())
    meta["global"]["core:extensions"].append({"name": "odd", "version": "1", "optional": False})
    Path("s.sigmf-meta").write_text(json.dumps(meta))
    status, _, said = command("estimate s")
    assert status and "extension 'odd'" in said
