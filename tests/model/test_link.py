import dataclasses
import hashlib
import zlib

import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.emulation.drops import EXAMPLE_FILE
from gnuradio.rice.model import pilots
from gnuradio.rice.model.labels import PathLabels
from hypothesis import given
from hypothesis import strategies as st


@given(st.integers(2, 64), st.data())
def test_pilots_are_conjugate_flipped_heads_of_unit_symbols(size, data):
    pairs = data.draw(st.integers(2, size))
    sx = rice.Link((size, 2), pilots=(2 * pairs, 4)).sx
    assert np.allclose(abs(sx[:, pairs - 1]), 1)
    for column in range(pairs):
        head = sx[: size - pairs + 1 + column, pairs - 1]
        padding = (0, size - len(head))
        assert np.array_equal(sx[:, column], np.pad(head, padding))
        assert np.array_equal(sx[:, pairs + column], np.pad(head[::-1].conj(), padding))


def test_the_table_of_pilots_never_changes():
    table = pilots._phase_table()
    assert len(table) == 496
    assert zlib.crc32(" ".join(f"{k}:{v}" for k, v in table.items()).encode()) == 0xCCAB02F3


def test_designed_symbols_have_a_low_bound(rng):
    link, bounds = rice.Link(), []
    for _ in range(300):
        paths = truth.scene(rng, 4)
        variance = truth.observe(rng, link, truth.channel(link, paths), 20)[1]
        bounds.append(truth.bound(link, paths, variance))
    assert truth.db(np.median(bounds)) <= -23.8


def test_channel_and_snapshots_follow_the_model_on_a_non_square_array(rng):
    link, paths = rice.Link((5, 3), 2, (6, 4)), truth.scene(rng, 3)
    h = truth.channel(link, paths)
    assert np.allclose(link.channel(paths), h)
    assert np.allclose(link.snapshots(h), truth.snapshots(link, h))


@pytest.mark.parametrize(
    ("size", "rx", "most"), [(2, 4, 4), (3, 4, 6), (4, 4, 8), (10, 4, 8), (10, 3, 4)]
)
def test_path_limit_of_theorem_2(size, rx, most):
    assert rice.Link((size, size), rx).max_paths == most


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"tx": (65, 2)}, "1 to 64"),
        ({"tx": (64, 17)}, "at most 1024"),
        ({"tx": (2, 2), "tx_missing": (0, 1, 2)}, "leave half"),
        ({"tx_missing": (100,)}, "tx_missing"),
        ({"rx_array": "round"}, "rx_array"),
        ({"tx": (1, 1)}, "at least 2"),
        ({"tx": 10}, "pair"),
        ({"rx": 10**9}, "1 to 64"),
        ({"rx": 2.5}, "whole number"),
        ({"pilots": (5, 4)}, "even"),
        ({"pilots": (2, 4)}, "4 to 20"),
        ({"tx_spacing": float("nan")}, "finite"),
        ({"rx_ports": (0, 1, 1, 2)}, "twice"),
        ({"symbols": ([2] * 10, [1] * 10)}, "modulus 1"),
    ],
)
def test_bad_links_are_refused_with_the_limit(settings, words):
    with pytest.raises(ValueError, match=words):
        rice.Link(**settings)


def test_line_of_sight_departures_match_the_ray_traced_geometry():
    drops, link = np.load(EXAMPLE_FILE), rice.Link(pilots=(12, 12))
    facing, misses = float(drops["bs_azimuth"]), []
    for h, place in zip(drops["H"][drops["los"]], drops["ue_pos"][drops["los"]]):
        ray = (place - drops["bs_pos"]) / np.linalg.norm(place - drops["bs_pos"])
        expected = [ray @ [-np.sin(facing), np.cos(facing), 0], ray[2]]
        angles = link.angles(rice.Estimator(link, paths=4)(link.snapshots(h)).paths)
        found = np.sin(np.radians([(a.departure_x, a.departure_y) for a in angles]))
        misses.append(np.pi * abs(found - expected).max(1).min())
    assert len(misses) > 10 and np.median(misses) < 0.01


def test_angles_are_physical_flagged_or_absent():
    link = rice.Link(tx_spacing=(0.25, 0.5))
    real, unreal = link.angles(rice.Paths([np.pi / 2, 0], [-np.pi / 4, 3], [np.pi / 2, 3], [1, 1]))
    assert np.allclose(real[:5], [30, 30, -30, -45, 45]) and real.visible
    assert np.isfinite(unreal[:5]).all() and not unreal.visible
    line = rice.Link((8, 1), 1)
    assert line.pilots == (4, 1)
    assert line.angles(line.paths(5, 30, 5))[0][:5] == (None, pytest.approx(30), None, None, None)


def test_a_path_keeps_its_label_when_it_moves_fades_and_changes_rank():
    link = rice.Link()
    labels = PathLabels(link)
    assert labels.assign(link.paths([0, 30], [10, -40], [0, 20])) == [0, 1]
    assert labels.assign(link.paths([31], [-41], [20])) == [1]
    assert labels.assign(link.paths([], [], [])) == []
    assert labels.assign(link.paths([-50, 32, 1], [60, -41, 11], [0, 21, 0])) == [2, 1, 0]


def test_ports_that_were_not_mapped_follow_a_replaced_array():
    link = rice.Link((4, 2), 2)
    assert dataclasses.replace(link, tx=(4, 4), rx=3) == rice.Link((4, 4), 3)
    with pytest.raises(ValueError, match="rx_ports"):
        dataclasses.replace(rice.Link((4, 2), 2, rx_ports=(1, 0)), rx=3)


def test_the_table_for_long_lines_never_changes(root):
    rows = (root / "python/rice/model/pilot_phases_long.txt").read_text().splitlines()[2:]
    digest = hashlib.sha256("".join("".join(rows).split()).encode()).hexdigest()
    assert digest == "6a0f134f3603ab3641e7f08361741b2f7965b6f117cf3c04c4cb1fd07b1fa9db"
