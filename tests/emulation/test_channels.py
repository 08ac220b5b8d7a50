"""Rooms and ray lists."""

import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.emulation import room
from gnuradio.rice.emulation.channels import Channels
from gnuradio.rice.emulation.drops import load_drops
from graphs import Graph


def drops(link, source, count, seed=0, **options):
    channels = Channels(link, source, np.random.default_rng(seed), **options)
    return np.array([next(channels).matrix for _ in range(count)])


def test_the_direct_path_leaves_towards_the_mobile(monkeypatch, rng):
    monkeypatch.setattr(room, "REFLECTION", 0.0)
    monkeypatch.setattr(room, "SCATTERING", 0.0)
    link = rice.Link((3, 3), 1, tx_spacing=(0.4, 0.3))
    for _ in range(5):
        furnished = room.FurnishedRoom(rice.Room(distance=(5, 5), carrier=6e10), link, rng)
        x, y, _ = furnished._antennas[0] / np.linalg.norm(furnished._antennas[0])
        wave = link.channel(link.paths(0, *np.degrees(np.arcsin([x, y]))))
        assert truth.aligned_nmse(furnished.channel(), wave) < 1e-4


def test_the_floor_mirrors_the_mobile(rng):
    furnished = room.FurnishedRoom(rice.Room(), rice.Link((2, 1), 1), rng)
    (mobile,) = furnished._antennas
    images = (furnished._mirrors * mobile + furnished._shifts)[furnished._losses == -0.45]
    # Five walls: the sixth is behind the array.
    assert len(images) == 5 and ((images == mobile).sum(1) == 2).all()
    assert np.isclose(images[:, 1], -2 * 1.4 - mobile[1]).sum() == 1


def test_blocking_the_direct_path_leaves_a_rich_channel():
    link, shares = rice.Link((4, 4), 4), []
    for blocked in False, True:
        h = drops(link, rice.Room(blocked), 60, redraw=True)
        assert np.allclose(np.mean(abs(h) ** 2, (1, 2)), 1)
        shares.append(np.median(np.linalg.norm(h, 2, (1, 2)) ** 2) / 64)
    assert shares[0] > 0.78 and shares[1] < 0.7


def test_a_room_stays_or_is_walked_in_or_is_drawn_anew():
    link, source = rice.Link((2, 2), 2), rice.Room(True)
    assert not np.diff(drops(link, source, 3), axis=0).any()
    assert truth.nmse(*drops(link, source, 2, redraw=True)) > 0.3
    # A hundredth of a wavelength turns a wave by at most 2 pi / 100.
    assert 1e-4 < truth.nmse(*drops(link, source, 2, motion=0.1)) < 6e-3


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"distance": 3}, "least, most"),
        ({"distance": (4, 2)}, "from 4 to 5"),
        ({"carrier": 2.45}, "in Hz"),
        ({"carrier": 1e8}, "do not fit"),
    ],
)
def test_impossible_rooms_are_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        drops(rice.Link(), rice.Room(**settings), 1)


@pytest.fixture
def rays(rng):
    gain = truth.noise(rng, (3, 5, 2, 2))
    gain[1, 2:] = 0
    return {f"omega_{a}": rng.uniform(-2, 2, (3, 5)) for a in "rxy"} | {"gain": gain}


def test_a_ray_list_serves_any_array_and_spacing(rays, tmp_path):
    np.savez(tmp_path / "rays", **rays)
    link = rice.Link((3, 5), 2, tx_spacing=(0.25, 0.5), rx_spacing=0.7)
    found = list(load_drops(link, tmp_path / "rays.npz"))
    assert [len(drop.paths) for drop in found] == [5, 2, 5]
    for index, drop in enumerate(found):
        omegas = (rays[f"omega_{a}"][index] * ratio for a, ratio in zip("rxy", (1.4, 0.5, 1)))
        paths = rice.Paths(*omegas, rays["gain"][index, :, 0, 0])
        assert np.allclose(drop.matrix, truth.channel(link, paths))


@pytest.mark.parametrize(("hold", "drops"), [(3, [0, 0, 0, 1]), (0, [0, 0, 0, 0])])
def test_rays_turn_by_their_doppler_as_the_samples_go_by(hold, drops, rays, tmp_path, rng):
    np.savez(tmp_path / "rays", **rays, doppler=(doppler := rng.uniform(-12, 12, (3, 5))))
    link, graph = rice.Link((2, 2), 1, hopping=True), Graph()
    air = rice.channel_emulator(link, tmp_path / "rays.npz", samp_rate=4e6, speed=8, hold=hold)
    graph.connect(rice.pilot_source(link, frames=4, period=8000), air)
    graph.record(air, 1)
    store = graph.store(air, "truth")
    graph.run()
    for frame, drop in enumerate(drops):
        gain = rays["gain"][drop, :, 0, 0] * np.exp(2j * np.pi * doppler[drop] * 8 * 0.002 * frame)
        assert np.allclose(store.all()[frame]["gain"], gain[gain != 0])
    with pytest.raises(ValueError, match="needs a room, or a ray list"):
        rice.channel_emulator(link, 3, speed=1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"omega_y": None}, "no array called omega_y"),
        ({"omega_r": np.zeros((3, 4))}, "drops, rays"),
        ({"gain": np.full((3, 5), np.nan)}, "finite"),
        ({"omega_x": np.ones((3, 5)) * 1j}, "float numbers"),
    ],
)
def test_a_faulty_ray_list_is_explained(rays, change, words, tmp_path):
    np.savez(tmp_path / "rays", **{k: v for k, v in (rays | change).items() if v is not None})
    with pytest.raises(ValueError, match=words):
        load_drops(rice.Link(), tmp_path / "rays.npz")
