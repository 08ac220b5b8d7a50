"""Reads arrays of channels or snapshots from NumPy's and MATLAB's files, never by unpickling."""

import zipfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.textfile import FilePath

SUFFIXES = (".npy", ".npz", ".mat")
MAX_BYTES = 1 << 30  # For what must be read whole; a .npy file is mapped, and may be any size.


def read_array(path: FilePath, name: str) -> NDArray:
    """The array in a .npy file; from a .npz or .mat file, the one called `name`.

    For the usual names, H and Y, a file's only array serves too.
    """
    try:
        with open(path, "rb") as file:
            start = file.read(6)
        if start == b"\x93NUMPY":
            return np.load(path, mmap_mode="r")
        return (
            _read_mat(path, name) if Path(path).suffix.lower() == ".mat" else _read_npz(path, name)
        )
    except NotImplementedError:
        raise ValueError(f"{path} is a MATLAB 7.3 file; save it with -v7") from None
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or 'it is cut off'}") from None
    except _Unfit as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:  # The readers raise whatever a damaged file leads them to.
        raise ValueError(
            f"{path} is cut off, or not a .npy, .npz or .mat file of numbers ({error})"
        ) from None


def array_names(path: FilePath) -> list[str]:
    """Those in a .npz file; none for any other file, of which `read_array` says what is wrong."""
    try:
        return list(_npz_sizes(path))
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return []


class _Unfit(Exception):
    pass


def _choose(sizes: dict[str, int], name: str) -> str:
    name = next(iter(sizes)) if len(sizes) == 1 and name in ("H", "Y") else name
    if name not in sizes:
        raise _Unfit(f"it holds {', '.join(sizes) or 'nothing'}, but no array called {name}")
    if sizes[name] > MAX_BYTES:
        raise _Unfit(f"{name} is over {MAX_BYTES} bytes; save it as .npy")
    return name


def _npz_sizes(path: FilePath) -> dict[str, int]:
    with zipfile.ZipFile(path) as archive:
        return {m.filename.removesuffix(".npy"): m.file_size for m in archive.infolist()}


def _read_npz(path: FilePath, name: str) -> NDArray:
    sizes = _npz_sizes(path)
    with np.load(path) as arrays:
        return np.asarray(arrays[_choose(sizes, name)])


def _read_mat(path: FilePath, name: str) -> NDArray:
    from scipy.io import loadmat, whosmat

    name = _choose({key: 16 * int(np.prod(shape)) for key, shape, _ in whosmat(path)}, name)
    return np.asarray(loadmat(path, variable_names=[name])[name])


def read_snapshots(link: Link, path: FilePath, name: str) -> NDArray:
    """[frames, Mr, Nx*Ny], from a file that has the frames first or, as in MATLAB, last."""
    array, shape = read_array(path, name), (link.rx, link.pilot_count)
    if array.dtype.kind != "c":
        what = "real-valued data" if array.dtype.kind in "iuf" else "no plain numbers"
        raise ValueError(f"{path} holds {what}; snapshots are one complex array")
    layouts = [array, np.moveaxis(array, -1, 0)] if array.ndim == 3 else [array[None]]
    for frames in layouts[:: -1 if Path(path).suffix.lower() == ".mat" else 1]:
        if frames.shape[1:] == shape and len(frames):
            return frames
    raise ValueError(
        f"{path} has shape {list(array.shape)}, but {link} needs frames of {shape[0]} channels by "
        f"{shape[1]} snapshots; set --rx and --pilots"
    )
