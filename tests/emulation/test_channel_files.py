"""Channels in the shapes and files that people have."""

import h5py
import numpy as np
import pytest
import scipy.io
import truth
from gnuradio import rice
from gnuradio.rice.emulation.drops import load_drops
from hypothesis import given
from hypothesis import strategies as st

LINK = rice.Link((5, 2), 3)
H = truth.noise(np.random.default_rng(0), (7, 3, 10))
GRID = H.reshape(7, 3, 2, 5)


def loaded(source, link=LINK, **settings):
    return np.array([drop.matrix for drop in load_drops(link, source, **settings)])


@pytest.mark.parametrize(
    "array",
    [
        H.transpose(1, 2, 0),
        H.transpose(0, 2, 1),
        H.T,
        GRID,
        GRID.transpose(1, 2, 3, 0),
        GRID.transpose(0, 1, 3, 2),
        GRID.T,
        H[:, None, :, None, :, None],
    ],
    ids=lambda array: str(array.shape),
)
def test_any_order_that_the_shape_tells(array):
    assert np.array_equal(loaded(array), H)


@pytest.mark.parametrize(
    "array", [H[:, 0], H[:, 0].T, GRID[:, 0], H[0, 0]], ids=lambda a: str(a.shape)
)
def test_one_antenna_needs_no_axis(array):
    assert np.array_equal(loaded(array, rice.Link((5, 2), 1)), H[: array.size // 10, :1])


def test_an_ambiguous_shape_is_asked_about_but_the_usual_one_is_not():
    link, h = rice.Link((2, 2), 4), truth.noise(np.random.default_rng(1), (9, 4, 4))
    assert np.array_equal(loaded(h, link), h)
    with pytest.raises(ValueError, match="ambiguous.*--axes.*rx,tx,drops or tx,rx,drops"):
        loaded(h.T, link)
    with pytest.raises(ValueError, match="axes must name"):
        loaded(h, link, axes="rx,rx")
    with pytest.raises(ValueError, match="has shape"):
        loaded(H, rice.Link((5, 1), 1))


@given(st.permutations(range(4)), st.integers(1, 3))
def test_stated_axes_settle_any_order(order, size):
    link, grid = (
        rice.Link((2, size), size),
        truth.noise(np.random.default_rng(2), (2, size, size, 2)),
    )
    axes = ",".join(["drops", "rx", "y", "x"][axis] for axis in order)
    assert np.array_equal(loaded(grid.transpose(order), link, axes=axes), grid.reshape(2, size, -1))


def test_a_file_of_several_arrays(tmp_path):
    scipy.io.savemat(name := tmp_path / "h.mat", {"csi": H, "fc": 2.4e9})
    assert np.array_equal(loaded(name), H)
    np.savez(name := tmp_path / "h.npz", up=H, down=2 * H)
    assert np.array_equal(loaded(name, variable="down"), 2 * H)
    with pytest.raises(ValueError, match="holds up, down.*--variable"):
        loaded(name)


def test_matlab_7_3(tmp_path):
    stored = np.rec.fromarrays(
        [part.transpose(1, 2, 0).T for part in (H.real, H.imag)], names="real,imag"
    )
    with h5py.File(name := tmp_path / "h.mat", "w", userblock_size=512) as file:
        file["Hs"], file["rate"] = stored, [[1.0]]
        file["H"] = h5py.ExternalLink("other.mat", "/H")
        file.create_group("#refs#")
    with name.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert np.array_equal(loaded(name), H)
    name.write_bytes(name.read_bytes()[:1500])
    with pytest.raises(ValueError, match="cut off"):
        loaded(name)
