"""Channels that users bring: matrices or ray lists, a drop after another."""

import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..files import simulators
from ..files.arrays import MAX_BYTES, SUFFIXES, array_names, read_array, read_complex
from ..files.grids import placed
from ..files.layouts import WrongShape, as_drops
from ..model import checks
from ..model.band import MAX_SUBCARRIERS
from ..model.link import Link
from ..model.paths import Paths
from ..model.ports import present_channels
from ..model.position import seen_from_array
from ..model.textfile import FilePath

EXAMPLE_FILE = Path(__file__).with_name("munich.npz")
EXAMPLE_RAYS = EXAMPLE_FILE.with_name("munich_rays.npz")
MAX_RAYS, MAX_DELAY, MAX_FILES = 4096, 8192, 100_000
WIDE_SAMP_RATE = 23.04e6  # 360 kHz between the subcarriers of an FFT of 64.
_STEPS = ("omega_r", "omega_x", "omega_y")
_GEOMETRY = ("ue_pos", "bs_pos", "bs_azimuth")


class Truth(NamedTuple):
    matrix: NDArray  # H, of `link.channel_shape`.
    paths: Paths | None  # None for a channel that is not a sum of plane waves, or not known as one.
    position: NDArray | None = None  # The mobile's, as in `model.position`; NaN where unknown.


class Drops:
    """A list of channels, each of which is built when it is asked for."""

    def __init__(
        self,
        count: int,
        build: Callable[[int, float], Truth],
        moves: bool = False,
        is_heard: Any = None,
    ) -> None:
        """`build` takes a drop's index and the metres that the mobile has gone, if it `moves`."""
        self._count, self.build, self.moves = count, build, moves
        self._is_heard = np.ones(count, bool) if is_heard is None else is_heard

    def __len__(self) -> int:
        return self._count

    def heard(self) -> NDArray:
        """The indices of those that are not empty."""
        return np.flatnonzero(self._is_heard)

    def without_empty(self, where: str) -> "Drops":
        if not 0 < len(heard := self.heard()) < self._count:
            return self
        warnings.warn(
            f"left out {self._count - len(heard)} drops of {where} that are all zeros", stacklevel=2
        )
        return Drops(len(heard), lambda index, metres: self.build(heard[index], metres), self.moves)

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
    return load_any_grid(link, source, variable, axes, samp_rate, None)[1]


def load_any_grid(
    link: Link,
    source: FilePath | NDArray,
    variable: str,
    axes: str,
    samp_rate: float,
    grid: str | None,
) -> tuple[Link, Drops]:
    """The same, and unless `grid` is None the link as it is on the file's own subcarriers."""
    if not isinstance(source, str | os.PathLike):
        return _matrices(link, [np.asarray(source)], "the channel", axes, grid)
    if os.path.isdir(source):
        return _of_folder(link, Path(source), variable, axes, samp_rate, grid)
    if not (drops := _of_paths(link, source, variable, samp_rate)):
        link, drops = _matrices(link, [read_complex(source, variable)], str(source), axes, grid)
    return link, _with_positions(drops, source)


def _with_positions(drops: Drops, path: FilePath) -> Drops:
    """Only a map needs them, so a file whose geometry is of another kind is taken without."""
    if not {*_GEOMETRY} <= {*array_names(path)}:
        return drops
    try:
        mobiles, array, azimuth = (np.asarray(read_array(path, key), float) for key in _GEOMETRY)
        places = seen_from_array(mobiles, array.ravel(), azimuth.item()).reshape(len(drops), 3)
    except (ValueError, IndexError):
        return drops
    build = drops.build
    drops.build = lambda index, metres: build(index, metres)._replace(position=places[index])
    return drops


def _of_folder(
    link: Link, folder: Path, variable: str, axes: str, samp_rate: float, grid: str | None
) -> tuple[Link, Drops]:
    """Its files are taken in the order of the numbers in their names."""
    files = [p for p in folder.iterdir() if p.suffix.lower() in SUFFIXES and p.name[0] != "."]
    if not 0 < len(files) <= MAX_FILES or sum(p.stat().st_size for p in files) > MAX_BYTES:
        raise ValueError(
            f"{folder} must hold 1 to {MAX_FILES} {', '.join(SUFFIXES)} files, "
            f"with {MAX_BYTES} bytes at most"
        )
    files.sort(key=lambda path: re.sub(r"\d+", lambda found: found[0].zfill(20), path.name))
    parts = [drops for path in files if (drops := _of_paths(link, path, variable, samp_rate))]
    if len(parts) < len(files):
        return _matrices(
            link, [read_complex(path, variable) for path in files], str(folder), axes, grid
        )
    places = [(part, index) for part in parts for index in range(len(part))]
    is_heard = np.concatenate([np.isin(range(len(part)), part.heard()) for part in parts])
    return link, Drops(
        len(places),
        lambda n, metres: places[n][0].build(places[n][1], metres),
        all(part.moves for part in parts),
        is_heard,
    )


def _of_paths(link: Link, path: FilePath, variable: str, samp_rate: float) -> Drops | None:
    names, read = set(array_names(path)), partial(read_array, path)
    if variable != "H" or names & {"H", "channel"}:
        return None
    if "omega_x" in names:
        return _rays(link, path, names, read, samp_rate)
    if rays := simulators.deepmimo_rays(names, read):
        return _rays(link, path, set(rays), rays.__getitem__, samp_rate)
    if not (responses := simulators.impulse_responses(link, names, read, str(path))):
        return None
    gain, delay = responses
    hertz = link.subcarrier_offsets[:, None, None, None] * samp_rate / (link.fft_size or 1)

    def build(index: int, metres: float) -> Truth:
        matrix = (gain[index] * np.exp(-2j * np.pi * hertz * delay[index])).sum(-1)
        return with_holes(link, Truth(matrix.reshape(link.channel_shape), None))

    return Drops(len(gain), build, is_heard=gain.any((1, 2, 3)))


def _as_read(link: Link, array: NDArray, where: str, axes: str, any_grid: bool) -> NDArray:
    """With NaN in the unused ones, an array may have more bins than the link has subcarriers."""
    try:
        return as_drops(link, array, where, axes)
    except WrongShape:
        has_holes = any_grid and array.dtype.kind in "fc" and np.isnan(array).any()
        for bins in sorted(
            n for n in array.shape if has_holes and link.subcarriers < n <= MAX_SUBCARRIERS
        ):
            with suppress(WrongShape):
                return as_drops(
                    replace(link, subcarriers=bins, fft_size=0, prefix=0), array, where, axes
                )
        raise


def _matrices(
    link: Link, arrays: list[NDArray], where: str, axes: str, grid: str | None
) -> tuple[Link, Drops]:
    if sum(array.nbytes for array in arrays) > MAX_BYTES:
        raise ValueError(f"{where} is over {MAX_BYTES} bytes; use fewer drops")
    any_grid = bool(grid and link.subcarriers)
    found = np.concatenate([_as_read(link, array, where, axes, any_grid) for array in arrays])
    if grid and link.subcarriers and found.dtype.kind in "fc":
        link, found = placed(link, found, grid, where)
    if grid and found.dtype.kind in "fc":
        found[np.isnan(found).reshape(len(found), -1).all(1)] = 0
    matrices = checks.finite_array(where, found)
    is_heard = matrices.reshape(len(matrices), -1).any(1)
    return link, Drops(
        len(matrices),
        lambda index, metres: with_holes(link, Truth(matrices[index], None)),
        is_heard=is_heard,
    )


def _rays(
    link: Link, path: FilePath, names: set[str], read: simulators.Reader, samp_rate: float
) -> Drops:
    """Rays without gain are padding."""
    if link.subcarriers and "delay" not in names:
        raise ValueError(f"{path} has no `delay`, which subcarriers need; add it, in seconds")
    moves = "doppler" in names
    keys = *_STEPS, *["doppler"] * moves, *["delay"] * bool(link.subcarriers)
    columns = [checks.finite_array(f"{key} in {path}", read(key), float) for key in keys]
    gain = checks.finite_array(f"gain in {path}", read("gain"))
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

    return Drops(len(gain), build, moves, gain.reshape(len(gain), -1).any(1))
