"""Where a beam leaves the array most strongly, on a grid and between its cells."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ...model.link import Link
from ...model.paths import energy, steering
from ..plan import TINY, Plan


@lru_cache(32)
def grid(elements: int, cells: int) -> NDArray:
    """[elements, n]: steering vectors all round an axis, with so many cells for each element."""
    size = cells * elements if elements > 1 else 1
    return steering(math.tau * np.arange(size) / size, elements).astype(np.complex64)


def pilot_gains(link: Link, steps: NDArray, cells: int) -> list[NDArray]:
    """[looks, n] along x and along y: what pilots with these [looks, 2] hops make of each cell."""
    gains = []
    for axis, pilots in enumerate((link.sx, link.sy)):
        hopped = steering(steps[:, axis], len(pilots)).T[:, None] * pilots.T
        heard = hopped.reshape(-1, len(pilots)) @ grid(len(pilots), cells).conj()
        gains.append(energy(heard.reshape(len(steps), pilots.shape[1], -1), 1))
    return gains


def vertex(lines: NDArray, cells: NDArray) -> NDArray:
    """In radians: where each line of heights, which spans a turn, peaks near its cell."""
    size, each = lines.shape[1], np.arange(len(lines))
    before, top, after = np.sqrt(lines[each, (cells + [[-1], [0], [1]]) % size], dtype=float)
    shift = (after - before) / (2 * (2 * top - before - after) + TINY) * (before * after > 0)
    return math.tau * (cells + np.minimum(np.maximum(shift, -0.5), 0.5)) / size


class Departures:
    """For pilots with these [looks, 2] hops. Heights are as if those had one gain everywhere."""

    def __init__(self, plan: Plan, steps: NDArray, cells: int) -> None:
        along_x, along_y = pilot_gains(plan.link, steps, cells)
        gains, self._tx = along_y.T @ along_x, plan.link.tx
        self._weights = (gains.mean() / (gains + 1e-6 * gains.mean())).astype(np.float32)
        self._x, self._y = (grid(size, cells) for size in self._tx)
        self._twin = plan.kernels and plan.kernels.Departures(self._tx, self._weights)

    def strongest(self, beams: NDArray) -> NDArray:
        """[n, 3] from [n, layers, Mx*My]: each beam's greatest height, its omega_x and omega_y."""
        if self._twin:
            return self._twin.strongest(beams)
        both = self._y.T @ beams.reshape(*beams.shape[:2], *self._tx[::-1]) @ self._x
        heights, each = energy(both, 1) * self._weights, np.arange(len(beams))
        y, x = np.unravel_index(heights.reshape(len(beams), -1).argmax(1), self._weights.shape)
        places = vertex(heights[each, y], x), vertex(heights[each, :, x], y)
        return np.stack([heights[each, y, x], *places], 1)
