"""Samples with no metadata: raw files, and arrays as NumPy and MATLAB save them."""

import io
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .dataset import Dataset, component_type

# UHD's and SoapySDR's names for sample types, and SigMF's, which serve too.
ALIASES = {
    "fc32": "cf32",
    "fc64": "cf64",
    "sc16": "ci16",
    "sc8": "ci8",
    "cs16": "ci16",
    "cs8": "ci8",
}
LAYOUTS = ("interleaved", "sequential")


def raw_type(name: str) -> np.dtype:
    return component_type(ALIASES.get(name.lower(), name))


def _type_by_suffix(path: Path) -> np.dtype:
    try:
        return raw_type(path.suffix[1:])
    except ValueError:
        return raw_type("fc32")


def open_raw(
    path: Path, channels: int, name: str | None, layout: str, stack: ExitStack
) -> list[Dataset]:
    """Without the `name` of its type, a suffix such as `.cu8` tells it, or else it is fc32."""
    component = raw_type(name) if name else _type_by_suffix(path)
    return _split(path, 0, path.stat().st_size, component, channels, layout, stack)


def _split(
    path: Path,
    first: int,
    size: int,
    component: np.dtype,
    channels: int,
    layout: str,
    stack: ExitStack,
) -> list[Dataset]:
    parts = channels if layout == "sequential" else 1
    if parts > 1 and size % (parts * 2 * component.itemsize):
        raise ValueError(
            f"{path} does not part into {parts} channels of one length; check --rx and --format"
        )
    datasets = []
    for part in range(parts):
        file = stack.enter_context(path.open("rb"))
        file.seek(first + part * size // parts)
        datasets.append(Dataset(path, file, size // parts, component, channels // parts))
    return datasets


def open_array(path: Path, array: NDArray, stack: ExitStack) -> list[Dataset]:
    """From [channels, samples], its transpose, or one channel's samples."""
    rows = np.atleast_2d(array)
    rows = rows if len(rows) <= rows.shape[1] else rows.T
    if rows.ndim != 2 or rows.dtype.kind != "c" or rows.itemsize > 16:
        raise ValueError(
            f"{path} holds {array.dtype} values of shape {list(array.shape)}; samples are complex, "
            "and [channels, samples]"
        )
    component = np.dtype(f"{rows.dtype.byteorder}f{rows.itemsize // 2}")
    if not isinstance(array, np.memmap):
        return [Dataset(path, io.BytesIO(rows.T.tobytes()), rows.nbytes, component, len(rows))]
    # Read as a stream, since what is mapped would stay in memory.
    layout = LAYOUTS[not rows.flags.f_contiguous]
    return _split(path, array.offset, rows.nbytes, component, len(rows), layout, stack)
