"""Picks the paths that are worth their bits, and rounds them so that the channel suffers least.

Gains here are at the centres of both arrays, where a small change of angle leaves them alone.
Errors are mean squares per element of the channel.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from operator import mul
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.paths import Paths, energy, hermitian
from .path_fields import FIELDS, LEVELS, UNIT_LEVEL, PathFields, allocate

LARGEST, SMALLEST = 2.0**63, 2.0**-64
_REFIT_SWEEPS = 2
_FEWEST_BITS = 6  # No path is worth sending in fewer.


def check_paths(link: Link, paths: Paths) -> None:
    if len(paths) > link.max_paths:
        raise ValueError(f"{link} has at most {link.max_paths} paths, not {len(paths)}")
    check_size(paths.gain)


def check_size(values: NDArray) -> None:
    # The energy is quick to find, and nearly always settles it.
    if (
        not energy(values) < LARGEST**2
        and abs(np.ravel(values).view(float)).max(initial=0) >= LARGEST
    ):
        raise ValueError("gains must be below 2**63; scale the channel down")


class Selection(NamedTuple):
    order: NDArray  # Which paths, strongest first.
    gain: NDArray
    levels: tuple[int, ...]
    lost: float  # The error that is left before rounding.


class Rounder:
    """For `paths` that are to rebuild `channel`, or else the channel that they make themselves."""

    def __init__(self, link: Link, paths: Paths, channel: NDArray | None = None) -> None:
        self._sizes, self._channel = link.elements, channel
        self._centres = [sign * (size - 1) / 2 for sign, size in zip((1, -1, -1), link.elements)]
        # The error of each field at width 0, relative to the path's power.
        ranges = [(size**2 - 1) / 12 * math.tau**2 for size in link.elements]
        self._errors = np.array([*ranges, math.log(2) ** 2 / 4, math.tau**2]) / 12
        self._omegas, self._gain, self._sources = self._strongest_first(paths)
        self.count = len(self._gain)

        # Column k holds the gains, and the error, of the first k + 1 paths alone.
        self._overlaps, wanted = (
            self._overlap(self._omegas, self._omegas),
            self._wanted(self._omegas),
        )
        kept = np.tri(self.count).T
        self._gains = _refit(self._overlaps, wanted[:, None], self._gain[:, None] * kept, kept)
        if channel is None and self.count:
            self._gains[:, -1] = self._gain
        left = 2 * wanted[:, None] - self._overlaps @ self._gains
        explained = (self._gains.conj() * left).real.sum(0)
        power = explained[-1:] if channel is None else energy(channel) / channel.size
        self.lost = np.maximum(power - explained, 0)

    def select(self, count: int) -> Selection:
        """The `count` strongest paths, with gains that stand in for the others."""
        gains = self._gains[:count, count - 1].tolist() if count else []
        order = sorted(range(count), key=lambda k: -abs(gains[k]))
        levels = (min(max(math.floor(_level(gains[k])), 0), LEVELS - 1) for k in order)
        lost = self.lost[count - 1] if count else math.inf
        return Selection(np.array(order, int), np.array(gains)[order], tuple(levels), lost)

    def rounding_error(self, selection: Selection, widths: Sequence[int]) -> float:
        shares = 0.25 ** np.array(widths).reshape(-1, FIELDS) @ self._errors
        return abs(selection.gain) ** 2 @ np.minimum(shares, 2)

    def fill(self, room: Callable[[Sequence[int]], int]) -> PathFields:
        """The best use of `room(levels)` bits, which is what paths of those levels leave to fields.

        The weakest is dropped for as long as the bits it frees save more error than it leaves.
        """
        best, least = None, math.inf
        most = max(room([UNIT_LEVEL]) // _FEWEST_BITS, 1)
        for count in range(min(self.count, most), 0, -1):
            selection = self.select(count)
            if (total := room(selection.levels)) < 0:
                continue
            widths = allocate(self._sizes, selection.levels, total)
            if (error := selection.lost + self.rounding_error(selection, widths)) < least:
                best, least = (selection, widths), error
            if selection.lost + self._own_power(count - 1) > least:
                break
        return self.round(*best) if best else PathFields()

    def round(self, selection: Selection, widths: Sequence[int]) -> PathFields:
        """The angles are rounded first, so that the gains can make up for that."""
        steps = 2.0 ** np.array(widths).reshape(-1, FIELDS).T
        cells = np.rint(self._omegas[:, selection.order] * steps[:3] / math.tau)
        omegas = cells * math.tau / steps[:3]
        gain = _refit(self._overlap(omegas, omegas), self._wanted(omegas), selection.gain)
        above = np.array([_level(value) for value in gain.tolist()]) - selection.levels
        magnitude = np.minimum(np.maximum(np.floor(above * steps[3]), 0), steps[3] - 1)
        turns = (np.angle(gain) - sum(map(mul, self._centres, omegas))) / math.tau
        values = np.array([*cells, magnitude, np.rint(turns * steps[4])]) % steps
        return PathFields(
            selection.levels,
            widths,
            values.T.astype(int).ravel().tolist(),
            self._sources[selection.order].tolist(),
        )

    def _strongest_first(self, paths: Paths) -> tuple[NDArray, NDArray, NDArray]:
        found, columns = [], (column.tolist() for column in (*paths.omegas, paths.gain))
        for index, (*steps, gain) in enumerate(zip(*columns)):
            if abs(gain) >= SMALLEST:
                omegas = [math.remainder(step, math.tau) for step in steps]
                centred = gain * cmath.rect(1, sum(map(mul, self._centres, omegas)))
                found.append([*omegas, centred, index])
        table = np.array(sorted(found, key=lambda row: -abs(row[3])), complex).reshape(-1, 5).T
        return table[:3].real, table[3].copy(), table[4].real.astype(int)

    def _overlap(self, ours: NDArray, theirs: NDArray) -> NDArray:
        """The inner products of paths at unit gain. About the arrays' centres they are real."""
        sizes, half = np.array(self._sizes)[:, None, None], (ours[..., None] - theirs[:, None]) / 2
        sine, alike = sizes * np.sin(half), np.cos((sizes - 1) * half)
        return np.divide(np.sin(sizes * half), sine, out=alike, where=abs(sine) > 1e-6).prod(0)

    def _wanted(self, omegas: NDArray) -> NDArray:
        """The inner product of the channel with each of these paths at unit gain."""
        if self._channel is None:
            return self._overlap(omegas, self._omegas) @ self._gain
        receive, along_x, along_y = (
            np.exp(np.outer(1j * (np.arange(size) - (size - 1) / 2), omega))
            for size, omega in zip(self._sizes, omegas)
        )
        rows = (hermitian(receive) @ self._channel).reshape(-1, len(along_y), len(along_x))
        return np.einsum("kyx,xk,yk->k", rows, along_x, along_y) / self._channel.size

    def _own_power(self, path: int) -> float:
        """About the least of a path's power that the stronger ones could not stand in for."""
        shared = self._overlaps[path, :path] @ self._overlaps[path, :path]
        return abs(self._gain[path]) ** 2 * max(1 - 2 * shared, 0)


def _refit(overlaps: NDArray, wanted: NDArray, gain: NDArray, kept: NDArray | int = 1) -> NDArray:
    """Gains that rebuild the channel better; with `kept`, a column for each leading few paths.

    Gauss-Seidel never does worse than the gains it starts from, even where paths coincide.
    """
    sweep = np.linalg.inv(overlaps * np.tri(len(overlaps)))
    for _ in range(_REFIT_SWEEPS):
        gain = gain + sweep @ (wanted - overlaps @ gain) * kept
    return gain


def _level(gain: complex) -> float:
    return 2 * math.log2(abs(gain) + 1e-300) + UNIT_LEVEL
