import csv
import json
import re
import time

import numpy as np
import pytest
import truth
import wide
from gnuradio import rice
from gnuradio.rice.plugins import guard
from gnuradio.rice.plugins.codec import OwnCodec
from gnuradio.rice.plugins.estimator import OwnEstimator
from gnuradio.rice.study import codebooks
from graphs import Graph, bytes_of
from hypothesis import given, settings
from hypothesis import strategies as st

LINK = rice.Link((4, 2), 2, hopping=True, payload=1500)


def least_squares(link, y, noise_var, frame):
    return y @ np.linalg.pinv(link.pilot_matrix(frame))


def as_paths(link, y, noise_var, frame):
    return rice.Estimator(link)(y, noise_var, frame=frame).paths


def as_estimate(link, y, noise_var, frame):
    return rice.Estimator(link)(y, noise_var, frame=frame)


class Plain:
    def __init__(self, link):
        self.shape = link.channel_shape

    def encode(self, channel):
        return channel.astype("F").tobytes()

    def decode(self, data):
        return 5j * np.frombuffer(data, "F").reshape(self.shape)


def loop(rng, estimator=None, codec=None, frames=14, far_codec=...):
    station = rice.base_station(
        LINK, 2, max_lead=1, frames=frames, codec=codec if far_codec is ... else far_codec
    )
    graph, mobiles, stores = Graph(), [], []
    sent = [[rng.bytes(80) for _ in range(3)] for _ in range(2)]
    for user, x in enumerate((-30, 25)):
        air = rice.channel_emulator(LINK, LINK.paths([10, -40], [x, x + 15], [5, 0], [1, 0.3]), 30)
        mobiles.append(mobile := rice.mobile(LINK, user, estimator=estimator, codec=codec))
        graph.connect(station, air)
        graph.bus(air, mobile, 2)
        graph.msg_connect(mobile, "feedback", station, "feedback")
        stores.append(graph.store(mobile, "data"))
        for packet in sent[user]:
            station.send(packet, user)
    graph.run()
    return [*map(bytes_of, stores)] == sent, mobiles[0].counts


@pytest.mark.parametrize(
    ("estimator", "codec"),
    [
        (least_squares, None),
        (as_paths, Plain),
        (as_estimate, rice.rivals.EnhancedTypeTwo),
        (rice.rivals.linear, rice.rivals.TypeOne),
        ("beam_search.py:beam_search", "pca_codec.py:Pca"),
    ],
)
def test_packets_are_delivered_through_any_plug_ins(rng, root, monkeypatch, estimator, codec):
    monkeypatch.chdir(root / "examples/plugins")
    is_whole, counts = loop(rng, estimator, codec)
    assert is_whole and not counts["plugin_failed"]


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda h: 1 / 0, "raised ZeroDivisionError"),
        (lambda h: h * np.nan, "returned NaN"),
        (lambda h: h.T, "returned the shape [8, 2], not [2, 8]"),
        (lambda h: "text", "returned str"),
    ],
)
def test_a_fault_is_named_and_counted_and_the_link_goes_on(rng, caplog, spoil, said):
    def flaky(link, y, noise_var, frame):
        h = least_squares(link, y, noise_var, frame)
        return spoil(h) if frame % 4 == 1 else h

    is_whole, counts = loop(rng, flaky)
    assert (
        is_whole and counts["plugin_failed"] == 4 and f"the estimator flaky {said}" in caplog.text
    )


def test_a_codec_that_fails_is_named_too(rng, caplog):
    class Wordy(Plain):
        def encode(self, channel):
            return "no bytes"

    is_whole, counts = loop(rng, None, Wordy, 4)
    assert (
        not is_whole and counts["plugin_failed"] == 4 and "codec Wordy returned str" in caplog.text
    )


def test_least_squares_owns_up_to_what_the_pilots_do_not_see(rng):
    link = rice.Link((8, 4), 2, hopping=True)
    channel = truth.noise(rng, link.channel_shape)
    y = link.snapshots(channel, 5)
    plain = OwnEstimator(link, lambda link, y, _, n: y @ np.linalg.pinv(link.pilot_matrix(n)))
    assert plain(y, 1e-4, 5).expected_nmse_db == pytest.approx(-3, abs=0.1)
    assert OwnEstimator(link, lambda *_: channel)(y, 1e-4, 5).expected_nmse_db < -40


def test_a_codec_that_is_given_a_budget_must_keep_within_it():
    class Greedy:
        def __init__(self, link, max_bytes):
            self.encode, self.decode = lambda _: bytes(max_bytes + 1), bytes

    with pytest.raises(guard.PluginError, match="17 bytes, and 16 are the most"):
        OwnCodec(link := rice.Link(), Greedy, 16).there_and_back(np.ones(link.channel_shape))


def test_feedback_that_never_steers_is_named(rng, caplog):
    is_whole, _ = loop(rng, lambda link, *_: np.zeros(link.channel_shape), None, 16)
    assert not is_whole and re.search("user [01]'s feedback is too rough to steer by", caplog.text)


def test_one_that_hangs_is_given_up(monkeypatch):
    (
        monkeypatch.setattr(guard, "HUNG_SECONDS", 0.05),
        monkeypatch.setattr(guard, "SLOW_SECONDS", 0.01),
    )
    slow = []
    guarded = guard.Guard("it", slow.append)
    with pytest.raises(ValueError, match="has not returned"):
        guarded(time.sleep, 30)
    with pytest.raises(ValueError, match="still not returned"):
        guarded(abs, 1)
    assert len(slow) == 1


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"estimator": "none.py:f"}, "no Python file"),
        ({"estimator": "f"}, "FILE.py:NAME"),
        ({"method": least_squares}, "`estimator`"),
        ({"codec": str}, "needs the methods"),
    ],
)
def test_what_is_no_plug_in_is_refused_at_once(settings, said):
    with pytest.raises(ValueError, match=said):
        rice.mobile(LINK, **settings)


def test_the_golden_packet_of_version_5(golden):
    packet, codec = bytes.fromhex((golden / "packet_v5.txt").read_text()), OwnCodec(LINK, Plain)
    got = codec.decode(packet)
    assert (got.sequence, got.expected_nmse_db) == (7, -12) and (got.channel == 5j).all()
    for spoilt in packet + b"\0", packet[:-1], packet[:9] + b"x" + packet[10:]:
        with pytest.raises(rice.PacketError):
            codec.decode(spoilt)
    with pytest.raises(rice.PacketError, match="codec of your own"):
        rice.FeedbackCodec(LINK).decode(packet)


@settings(max_examples=12)
@given(st.sampled_from([(0, 1), (26, 1), (26, 2)]), st.integers(14, 90), st.integers(0, 10**6))
def test_the_codebooks_bytes_give_their_beams(kind, size, seed):
    link = rice.Link((4, 2), 2, subcarriers=kind[0], polarisations=(kind[1], 1))
    h = wide.channel(link, wide.scene(np.random.default_rng(seed), link, 3))
    wanted, matches = codebooks.subband_beams(h), []
    for codec in rice.rivals.TypeOne(link), rice.rivals.EnhancedTypeTwo(link, size):
        data = codec.encode(h)
        got = type(codec)(link).decode(data)
        matches.append(codebooks.sgcs(codebooks.subband_beams(got), wanted))
    assert matches[0] == pytest.approx(
        codebooks.sgcs(codebooks.type_one(link, wanted).beams, wanted)
    )
    best = codebooks.best_type_two(link, wanted, 8 * size - 48)
    assert len(data) <= size and matches[1] > codebooks.sgcs(best.beams, wanted) - 0.03


@pytest.mark.parametrize(
    ("name", "subcarriers", "most_db"),
    [("omp", 0, -20), ("linear", 0, -30), ("linear_band", 24, -30)],
)
def test_the_rival_estimators_follow_hopping_pilots(rng, name, subcarriers, most_db):
    link = rice.Link((4, 2), 2, hopping=True, subcarriers=subcarriers)
    h = wide.channel(link, wide.scene(rng, link, 1))
    assert np.allclose(link.pilot_matrix(77), wide.pilots(link, 77))
    found = getattr(rice.rivals, name)(link, *wide.observe(rng, link, h, 40, 77), 77)
    assert truth.db(truth.nmse(link.channel(found) if name == "omp" else found, h)) < most_db


@pytest.mark.parametrize("subcarriers", [0, 16])
def test_our_codec_finds_the_waves_in_a_matrix(rng, subcarriers):
    link = rice.Link((8, 8), 2, subcarriers=subcarriers)
    h, codec = wide.channel(link, wide.scene(rng, link, 3)), rice.FeedbackCodec(link, 32)
    got = codec.decode(codec.encode(h))
    assert truth.db(truth.nmse(got.channel, h)) < -25 and not got.trusted


def test_a_sweep_is_tidy_and_follows_from_its_seed(command, root, tmp_path):
    plugins = root / "examples/plugins"
    line = (
        f"evaluate {root}/python/rice/emulation/munich_rays.npz --tx 4x2 --rx 2 --drops 4 "
        f"--snr 0,20 --bytes 12,32 --users 1,2 --estimator {plugins}/beam_search.py:beam_search "
        f"--codec {plugins}/pca_codec.py:Pca"
    )
    assert command(f"{line} --csv a.csv --plot a.pdf")[0] == 0
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    again = json.loads(command(f"{line} --json")[1])["rows"]
    assert [float(row["value"]) for row in rows] == [row["value"] for row in again]
    assert all(row["ci_low"] <= row["value"] <= row["ci_high"] for row in again)
    found = {tuple(row.values())[:6]: row["value"] for row in again}
    assert (
        found["beam_search", "Pca", 20, 32, 2, "sum_rate"]
        > found["beam_search", "Pca", 0, 32, 2, "sum_rate"]
    )
    assert found["ml", "none", 20, 0, 1, "nmse_db"] < found["ml", "none", 0, 0, 1, "nmse_db"] - 10
    assert found["ml", "Pca", 20, 12, 1, "bytes_used"] == 12 and (tmp_path / "a.pdf").stat().st_size


@pytest.mark.parametrize("kind", ["--users 2 --codec etype2", "--closed-loop --estimator linear"])
def test_a_demo_follows_from_its_seed(command, kind):
    runs = [json.loads(command(f"demo --tx 4x2 --rx 2 --frames 12 --json {kind}")[1]) for _ in "ab"]
    key = "sum_rate" if "users" in kind else "median_evm_db"
    assert runs[0][key] == runs[1][key] and abs(runs[0][key]) > 3
