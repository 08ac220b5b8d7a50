import json

import numpy as np
import pytest
import truth
import wide
from gnuradio import rice
from gnuradio.rice.emulation.drops import load_any_grid, load_drops
from scipy.io import savemat

LINK, RATE = rice.Link((3, 2), 2, subcarriers=16), 6.4e6  # So subcarriers are 100 kHz apart.
OFFSETS = wide.offsets(LINK)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def matrices(source, variable="H", axes=""):
    return np.array([drop.matrix for drop in load_drops(LINK, source, variable, axes, RATE)])


def response(gain, delay, offsets=OFFSETS):
    """From [rx, tx, paths] and [paths], with delays from the first path on."""
    return (
        gain * np.exp(-2j * np.pi * 1e5 * offsets[:, None, None, None] * (delay - delay.min()))
    ).sum(-1)


@pytest.mark.parametrize("has_batch", [True, False])
def test_sionna_s_paths(rng, tmp_path, has_batch):
    a, tau = truth.noise(rng, (1, 3, 2, 1, 6, 5, 4)), rng.uniform(1e-6, 2e-6, (1, 3, 1, 5))
    a[..., 4, :], tau[..., 4] = 0, -1
    np.savez(tmp_path / "s.npz", a=a if has_batch else a[0], tau=tau if has_batch else tau[0])
    with pytest.warns(UserWarning, match="first of 4 time steps"):
        found = matrices(tmp_path / "s.npz")
    assert np.allclose(
        found, [response(a[0, n, :, 0, :, :4, 0], tau[0, n, 0, :4]) for n in range(3)]
    )


def test_a_matlab_struct_is_named(tmp_path):
    savemat(tmp_path / "s.mat", {"H": {"inner": np.ones(LINK.channel_shape)}})
    with pytest.raises(ValueError, match="a struct or a cell"):
        matrices(tmp_path / "s.mat")


@pytest.mark.parametrize("own_delays", [True, False])
def test_quadriga_s_seven_taps_by_ten_snapshots(rng, tmp_path, own_delays):
    coeff, delay = truth.noise(rng, (2, 6, 7, 10)), rng.uniform(0, 1e-6, (7, 10))
    savemat(
        tmp_path / "q.mat",
        {"coeff": coeff, "delay": np.tile(delay, (2, 6, 1, 1)) if own_delays else delay},
    )
    assert np.allclose(
        matrices(tmp_path / "q.mat"), [response(coeff[..., n], delay[:, n]) for n in range(10)]
    )
    with pytest.warns(UserWarning, match="several axes are taken for drops"):
        load_drops(rice.Link((3, 2), 2), coeff)


def test_deepmimo_s_paths_with_a_user_who_has_none(tmp_path):
    given = {
        "aod_az": 30,
        "aod_el": 60,
        "aoa_az": -20,
        "aoa_el": 90,
        "delay": 1e-6,
        "power": -120,
        "phase": 90,
    }
    np.savez(
        tmp_path / "d.npz", **{key: [[np.nan] * 2, [value, np.nan]] for key, value in given.items()}
    )
    drops = load_drops(LINK, tmp_path / "d.npz")
    z, y = (index.ravel() for index in np.indices((2, 3)))
    sent = np.exp(1j * np.pi * (y * np.sin(np.pi / 3) / 2 + z / 2))
    heard = np.exp(1j * np.pi * np.arange(2) * np.sin(np.radians(-20)))
    assert drops.heard().tolist() == [1]
    assert np.allclose(1e6 * drops.build(1, 0).matrix, 1j * np.outer(heard, sent))


def test_axes_of_drops_and_time_parts_and_folders(rng, tmp_path):
    h = truth.noise(rng, (12, 16, 2, 6))
    sionna = np.stack([h, -h, h], -1).reshape(3, 4, 1, 16, 2, 6, 3).transpose(0, 1, 4, 2, 5, 6, 3)
    assert np.array_equal(matrices(sionna), h)
    assert np.array_equal(matrices(sionna, axes="drops,rx,tx,time,subcarriers"), h)
    np.savez(tmp_path / "parts.npz", H_real=h.real, H_imag=h.imag, u=h.imag)
    assert np.array_equal(matrices(tmp_path / "parts.npz"), h)
    assert np.array_equal(matrices(tmp_path / "parts.npz", "H_real,u"), h)
    (folder := tmp_path / "drops").mkdir()
    for number, drop in enumerate(h):
        np.save(folder / f"drop{number}.npy", drop)
    assert np.array_equal(matrices(folder), h)


@pytest.mark.parametrize(
    ("offsets", "bins", "flags"),
    [
        (np.r_[-16:16], 32, "--subcarriers 32"),
        (np.r_[-16:0, 1:17], 0, "--subcarriers 32"),
        (np.r_[-29:-9, -8:-1, 2:13, 14:30], 64, "--subcarriers 58 --fft-size 64"),
    ],
)
def test_any_grid_scores_as_ours_does(rng, command, offsets, bins, flags):
    paths, plain = truth.separated(rng, 3), rice.Link((3, 2), 2)
    gain = np.stack([truth.channel(plain, paths[k]) for k in range(3)], -1)
    h = response(gain, np.array([0, 0.41e-6, 1.23e-6]), offsets)
    if bins:
        h, used = np.full((bins, 2, 6), np.nan + 0j), h
        h[offsets + bins // 2] = used
    np.save("h.npy", [h, 0 * h])
    report = json.loads(
        command(f"evaluate h.npy --tx 3x2 --rx 2 --hopping --frames 0 --json {flags}")[1]
    )
    errors = {row["method"]: row["nmse_db"] for row in report["methods"]}
    assert report["drops"] == 1 and errors["ml"] < -35 and errors["linear, over the band"] < -25
    if bins == 64:
        link = rice.Link((3, 2), 2, subcarriers=64)
        found = load_any_grid(link, np.fft.ifftshift(h, 0), "H", "", RATE, "auto")[0]
        assert found.subcarrier_offsets.tolist() == offsets.tolist()
