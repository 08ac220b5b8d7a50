"""Reads arrays of channels or snapshots from NumPy's and MATLAB's files, never by unpickling."""

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.textfile import FilePath

SUFFIXES = (".npy", ".npz", ".mat")
MAX_BYTES = 1 << 30  # For what must be read whole; a .npy file is mapped, and may be any size.
# What our own exports call the arrays that are usually H and Y.
_EXPORTED = {"H": "channel", "Y": "snapshots"}
_PARTS = ("re", "im"), ("real", "imag"), ("r", "i")
_SMALL = 16  # The bytes of a single number, which a file may hold beside its one array.


def read_array(path: FilePath, name: str) -> NDArray:
    """The array in a .npy file; from a .npz or .mat file, the one called `name`.

    For the usual names, H and Y, a file's only array serves too.
    """
    try:
        kind = _kind(path)
        if kind == "npy":
            return np.load(path, mmap_mode="r")
        return _READERS[kind](path, _choose(_LISTERS[kind](path), name))
    except ModuleNotFoundError:
        raise ValueError(
            f"{path} is a MATLAB 7.3 file; install h5py, or save it with -v7"
        ) from None
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or 'it is cut off'}") from None
    except _Unfit as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:  # The readers raise whatever a damaged file leads them to.
        raise ValueError(
            f"{path} is cut off, or not a .npy, .npz or .mat file of numbers ({error})"
        ) from None


def read_complex(path: FilePath, name: str) -> NDArray:
    """The same, or from two arrays of real and imaginary parts, which "A,B" may name."""
    names = {known.lower(): known for known in array_names(path)}
    usual = (
        [form.format(name.lower(), part) for part in parts]
        for form in ("{}_{}", "{}{}", "{1}")
        for parts in _PARTS
    )
    pair = name.split(",")
    if name.lower() not in names:
        pair = next(
            ([names[key] for key in keys] for keys in usual if {*keys} <= names.keys()), pair
        )
    if len(pair) != 2:
        return read_array(path, name)
    real, imaginary = (read_array(path, key) for key in pair)
    if real.shape != imaginary.shape or {real.dtype.kind, imaginary.dtype.kind} - {*"iuf"}:
        raise ValueError(f"{path}: {' and '.join(pair)} must be real numbers of one shape")
    return real + 1j * imaginary


def array_names(path: FilePath) -> list[str]:
    """Those in a .npz or .mat file; none for another, of which `read_array` tells the fault."""
    try:
        return list(_LISTERS[_kind(path)](path))
    except Exception:
        return []


class _Unfit(Exception):
    pass


def _kind(path: FilePath) -> str:
    with open(path, "rb") as file:
        start = file.read(520)
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if b"\x89HDF" in (start[:4], start[512:516]):
        return "hdf5"
    return "mat" if Path(path).suffix.lower() == ".mat" else "npz"


def _choose(sizes: dict[str, int], name: str) -> str:
    if name not in sizes and name in _EXPORTED:
        arrays = [key for key, size in sizes.items() if size > _SMALL] or list(sizes)
        only = arrays[0] if len(arrays) == 1 else name
        name = _EXPORTED[name] if _EXPORTED[name] in sizes else only
    if name not in sizes:
        raise _Unfit(
            f"it holds {', '.join(sizes) or 'nothing'}, but no array called {name}; choose one "
            "with --variable"
        )
    if sizes[name] > MAX_BYTES:
        raise _Unfit(f"{name} is over {MAX_BYTES} bytes; save it as .npy")
    return name


def _npz_sizes(path: FilePath) -> dict[str, int]:
    with zipfile.ZipFile(path) as archive:
        # Each member begins with a header of 128 bytes.
        return {m.filename.removesuffix(".npy"): m.file_size - 128 for m in archive.infolist()}


def _read_npz(path: FilePath, name: str) -> NDArray:
    with np.load(path) as arrays:
        return np.asarray(arrays[name])


def _mat_sizes(path: FilePath) -> dict[str, int]:
    from scipy.io import whosmat

    return {key: 16 * math.prod(shape) for key, shape, _ in whosmat(path)}


def _read_mat(path: FilePath, name: str) -> NDArray:
    from scipy.io import loadmat

    array = np.asarray(loadmat(path, variable_names=[name])[name])
    if array.dtype.hasobject:
        raise _Unfit(f"{name} is a struct or a cell; save the channels as one plain array")
    return array


def _hdf5_sizes(path: FilePath) -> dict[str, int]:
    import h5py

    def is_own_array(file: Any, key: str) -> bool:
        """HDF5 can also point into other files, which a channel file has no need to."""
        if not isinstance(file.get(key, getlink=True), h5py.HardLink):
            return False
        found = file[key]
        return isinstance(found, h5py.Dataset) and not (found.external or found.is_virtual)

    with h5py.File(path, "r") as file:
        sizes = {key: file[key] for key in file if is_own_array(file, key)}
        return {key: found.size * max(found.dtype.itemsize, 16) for key, found in sizes.items()}


def _read_hdf5(path: FilePath, name: str) -> NDArray:
    """MATLAB 7.3 stores the axes in reverse, and a complex number as two fields."""
    import h5py

    with h5py.File(path, "r") as file:
        array = np.asarray(file[name][()]).T
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


_LISTERS = {"npz": _npz_sizes, "mat": _mat_sizes, "hdf5": _hdf5_sizes}
_READERS = {"npz": _read_npz, "mat": _read_mat, "hdf5": _read_hdf5}


def as_snapshots(link: Link, array: NDArray, path: FilePath, frames_first: bool) -> NDArray:
    """[frames, ...] snapshots, from an array that has the frames first or, as in MATLAB, last.

    `frames_first` settles a shape that could be either.
    """
    shape = link.frame_shape
    if array.dtype.kind != "c":
        what = "real-valued data" if array.dtype.kind in "iuf" else "no plain numbers"
        raise ValueError(f"{path} holds {what}; snapshots are one complex array")
    layouts = [array, np.moveaxis(array, -1, 0)] if array.ndim == len(shape) + 1 else [array[None]]
    for frames in layouts[:: 1 if frames_first else -1]:
        if frames.shape[1:] == shape and len(frames):
            return frames
    band = f"{link.subcarriers} subcarriers by " * bool(link.subcarriers)
    raise ValueError(
        f"{path} has shape {list(array.shape)}, but {link} needs frames of {band}{shape[-2]} "
        f"channels by {shape[-1]} snapshots; set --rx and --pilots"
    )
