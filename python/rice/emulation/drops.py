"""Channels that users bring: matrices or ray lists, a drop after another."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..files.arrays import MAX_BYTES, array_names, read_array
from ..files.layouts import as_drops
from ..model import checks
from ..model.link import Link
from ..model.paths import Paths
from ..model.ports import present_channels
from ..model.textfile import FilePath

EXAMPLE_FILE = Path(__file__).with_name("munich.npz")
EXAMPLE_RAYS = EXAMPLE_FILE.with_name("munich_rays.npz")
MAX_RAYS, MAX_DELAY = 4096, 8192
WIDE_SAMP_RATE = 23.04e6  # 360 kHz between the subcarriers of an FFT of 64.
_STEPS = ("omega_r", "omega_x", "omega_y")


class Truth(NamedTuple):
    matrix: NDArray  # H, of `link.channel_shape`.
    paths: Paths | None  # None for a channel that is not a sum of plane waves, or not known as one.


class Drops:
    """A list of channels, each of which is built when it is asked for."""

    def __init__(
        self, count: int, build: Callable[[int, float], Truth], moves: bool = False
    ) -> None:
        """`build` takes a drop's index and the metres that the mobile has gone, if it `moves`."""
        self._count, self.build, self.moves = count, build, moves

    def __len__(self) -> int:
        return self._count

    def only(self, index: int) -> "Drops":
        """A mobile that stays with this drop."""
        return Drops(1, lambda _, metres: self.build(index, metres), self.moves)

    def __iter__(self) -> Iterator[Truth]:
        return (self.build(index, 0.0) for index in range(self._count))


def with_holes(link: Link, truth: Truth) -> Truth:
    return (
        truth._replace(matrix=truth.matrix * present_channels(link)) if link.tx_missing else truth
    )


def at_spacing(link: Link, omegas: NDArray, gain: NDArray, delay: NDArray | None = None) -> Paths:
    """Paths from [3, K] phase steps that are given for half-wavelength spacing."""
    arrival, x, y = spacing_ratio(link) * omegas
    return Paths(arrival, x, y, gain, delay)


def spacing_ratio(link: Link) -> NDArray:
    """[3, 1]: the spacing along each axis, in half wavelengths."""
    return 2 * np.array([link.rx_spacing, *link.tx_spacing])[:, None]


def load_drops(
    link: Link,
    source: FilePath | NDArray,
    variable: str = "H",
    axes: str = "",
    samp_rate: float = WIDE_SAMP_RATE,
) -> Drops:
    """From an array of matrices, or from a file of them or of rays. `as_drops` explains `axes`.

    `samp_rate` turns the rays' delays into samples.
    """
    if not isinstance(source, str | os.PathLike):
        return _matrices(link, np.asarray(source), "the channel", axes)
    names = set(array_names(source))
    if variable == "H" and "omega_x" in names and not names & {"H", "channel"}:
        return _rays(link, source, names, samp_rate)
    return _matrices(link, read_array(source, variable), str(source), axes)


def _matrices(link: Link, array: NDArray, where: str, axes: str) -> Drops:
    if array.nbytes > MAX_BYTES:
        raise ValueError(f"{where} is over {MAX_BYTES} bytes; use fewer drops")
    matrices = checks.finite_array(where, as_drops(link, array, where, axes))
    return Drops(
        len(matrices), lambda index, metres: with_holes(link, Truth(matrices[index], None))
    )


def _rays(link: Link, path: FilePath, names: set[str], samp_rate: float) -> Drops:
    """Rays without gain are padding."""
    if link.subcarriers and "delay" not in names:
        raise ValueError(f"{path} has no `delay`, which subcarriers need; add it, in seconds")
    moves = "doppler" in names
    keys = *_STEPS, *["doppler"] * moves, *["delay"] * bool(link.subcarriers)
    columns = [
        checks.finite_array(f"{key} in {path}", read_array(path, key), float) for key in keys
    ]
    gain = checks.finite_array(f"gain in {path}", read_array(path, "gain"))
    if gain.ndim not in (2, 4) or not gain.size or any(c.shape != gain.shape[:2] for c in columns):
        raise ValueError(
            f"{path}: {', '.join(keys)} and gain must each be [drops, rays], and gain may add two "
            f"axes of polarisation; they are {[list(array.shape) for array in (*columns, gain)]}"
        )
    if gain.shape[1] > MAX_RAYS:
        raise ValueError(f"{path} has over {MAX_RAYS} rays in a drop; keep the strongest")
    (sent, heard), omegas = link.polarisations, np.stack(columns[:3], 1)
    if gain.ndim == 4 and (gain.shape[2] < heard or gain.shape[3] < sent):
        raise ValueError(f"{path} has fewer polarisations than {link}; use fewer")
    if gain.ndim == 4:
        gain = gain[..., :heard, :sent] if 2 in link.polarisations else gain[..., 0, 0]
    cycles_per_metre = columns[3] if moves else np.zeros(gain.shape[:2])
    delays = columns[-1] * samp_rate * bool(link.subcarriers)
    if np.ptp(delays) > MAX_DELAY:
        raise ValueError(f"{path} has delays of over {MAX_DELAY} samples; they must be in seconds")

    def build(index: int, metres: float) -> Truth:
        turned = (gain[index].T * np.exp(2j * np.pi * cycles_per_metre[index] * metres)).T
        paths = at_spacing(link, omegas[index], turned, delays[index])
        paths = paths[paths.magnitude > 0]
        return Truth(link.channel(paths), paths)

    return Drops(len(gain), build, moves)
