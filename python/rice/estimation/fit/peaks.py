"""Where in a window's residual more paths may lie.

A matched filter takes the looks to cells of Doppler shift and delay. Each arrival of the loudest
cells is a beam, and the loudest beams are searched for a departure.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...model.layers import fixed_pilots
from ...model.paths import energy, hermitian, khatri_rao, steering, wrap
from ..plan import TINY
from .model import Model
from .paths import BAND, RECEIVE
from .window import Window

# How many cells and beams are searched: at first, and if no peak is CLEAR times what is asked for.
# A narrowband window has fewer places in which a path could hide, by NARROWING.
WIDTHS, CLEAR, NARROWING = ((10, 24), (32, 128)), 2.5, 2
CELLS_PER_LOOK, MOST_VALUES = 1.5, 1 << 22
SIDE_LOBES = 0.1  # They stay below this share of the highest peak.
# A weak path hardly raises its cell's energy, but it seldom comes far from the others. So cells and
# beams within NEAR_CELLS of a path's delay are ranked higher, by these standard deviations.
NEAR_CELLS, CELL_BONUS, BEAM_BONUS = 2, 3, 2


def _turn(cells: int) -> NDArray:
    return math.tau * np.arange(cells) / cells


class Peaks:
    def __init__(self, window: Window) -> None:
        self._window, link = window, window.link
        # Few pilots make far-apart departures look alike, so their grid must lose less.
        fineness = 2, *[2 if window.sees_evenly else 3 if link.hopping else 5] * 2
        self._grids = [
            steering(_turn(size * cells if size > 1 else 1), size)
            for size, cells in zip(link.elements, fineness)
        ]
        span = CELLS_PER_LOOK * (np.ptp(window.offsets) + 1)
        self._delays = 2 ** math.ceil(math.log2(span)) if link.subcarriers else 1
        self._gap = np.diff(window.times).min() if len(window.times) > 1 else 1
        shifts = math.ceil(CELLS_PER_LOOK * (1 - window.times[0] / self._gap))
        values = shifts * self._delays * link.layers * link.rx_line * link.tx_count
        self._shifts = shifts if len(window.times) > 1 and values <= MOST_VALUES else 1
        self._weights = 1 / (window.looks * (self._gains() + 1e-6 * window.plan.mean_gain))

    def _gains(self) -> NDArray:
        """[y, x]: the energy that a path of unit gain gives in one look, in the mean."""
        window, gains = self._window, []
        if window.sees_evenly:
            return np.full([grid.shape[1] for grid in self._grids[:0:-1]], window.plan.mean_gain)
        hops = window.hops.reshape(-1, 2)[: None if window.link.hopping else 1]
        for hop, pilots, grid in zip(hops.T, window.plan.pilots[1:], self._grids[1:]):
            hopped = steering(hop, len(pilots)).T[:, None] * pilots.T
            gains.append(energy(hopped @ grid.conj(), 1))
        return window.link.rx_line * gains[1].T @ gains[0] / len(hops)

    def _cells(self, model: Model) -> NDArray:
        """[shifts, delays, layers, Mr, Mx*My]"""
        window, link, strength = self._window, self._window.link, model.start.strength
        along_x, along_y = (steering(-window.hops[..., n], size) for n, size in enumerate(link.tx))
        unhop = khatri_rao(along_y, along_x).swapaxes(1, 2)[:, :, None]
        looks = model.whitened @ hermitian(fixed_pilots(link)) * unhop
        shifts = wrap(_turn(self._shifts if model.start.moving else 1)) / self._gap
        turns = np.exp(-1j * np.outer(shifts, window.times))
        if strength:
            # A floor takes its share of what lies in the modes, as all of a still path does.
            (count, rows), gains = window.modes.over_pilots.shape, window.modes.gains
            still = abs(turns.mean(1, keepdims=True)) ** 2
            inside = still + (1 - still) * count / rows
            turns /= np.sqrt(
                1 - inside + inside * (gains / (1 + strength * gains)).sum() / gains.sum()
            )
        cells = np.zeros((len(shifts), self._delays, *looks.shape[2:]), complex)
        cells[:, window.offsets] = np.tensordot(turns, looks, 1)
        cells = fft.ifft(cells, axis=1, norm="forward")
        return cells.reshape(*cells.shape[:2], link.layers, link.rx_line, -1)

    def find(self, model: Model, least: float) -> NDArray:
        """[5, n] phase steps, highest first, of paths that would explain over `least` energy."""
        cells, omegas = self._cells(model), model.start.omegas
        flat, arrivals = cells.reshape(-1, *cells.shape[2:]), hermitian(self._grids[0])

        def within(omega: NDArray, count: int, most: float) -> NDArray:
            return abs(wrap(_turn(count)[:, None] - omega)) <= math.tau * most / count

        near = np.tile(within(omegas[BAND], self._delays, NEAR_CELLS), (len(cells), 1))
        beside, scores = within(omegas[RECEIVE], len(arrivals), 1), energy(flat, (1, 2, 3))
        scores += CELL_BONUS * near.any(1) * scores.mean() / math.sqrt(flat[0].size)
        order = np.argsort(-scores, kind="stable")
        found: dict[tuple[int, int], tuple[float, NDArray]] = {}
        for most_cells, most_beams in np.array(WIDTHS) // (1 if self._delays > 1 else NARROWING):
            opened = order[:most_cells]
            beams = arrivals @ flat[opened]
            bonus = BEAM_BONUS * (near[opened] @ beside.T) / math.sqrt(beams[0, :, 0].size)
            ranked = np.argsort(-energy(beams, (1, 3)) * (1 + bonus), None, kind="stable")
            places = [(opened[n // len(arrivals)], n % len(arrivals)) for n in ranked]
            for cell, arrival in [p for p in places if p not in found][: most_beams - len(found)]:
                shift, delay = divmod(cell, self._delays)
                found[cell, arrival] = self._strongest(cells, shift, delay, arrival)
            if (top := max(height for height, _ in found.values())) > max(CLEAR * least, least):
                break
        peaks = sorted(found.values(), key=lambda peak: -peak[0])
        kept = [omega for height, omega in peaks if height > least and height >= SIDE_LOBES * top]
        return np.reshape(kept, (-1, 5)).T

    def _strongest(
        self, cells: NDArray, shift: int, delay: int, arrival: int
    ) -> tuple[float, NDArray]:
        """A beam's highest peak. Its height is 0 if a neighbouring cell or arrival is higher."""
        arrivals, along_x, along_y = self._grids
        beam = (arrivals[:, arrival].conj() @ cells[shift, delay]).reshape(
            -1, len(along_y), len(along_x)
        )
        heights = energy(along_y.T @ beam @ along_x, 0) * self._weights
        y, x = np.unravel_index(heights.argmax(), heights.shape)
        departure, top = np.outer(along_y[:, y], along_x[:, x]).ravel(), heights[y, x]
        peak = [arrival, x, y, shift, delay]
        sizes = arrivals.shape[1], *heights.shape[::-1], *cells.shape[:2]

        def height_beside(axis: int, step: int) -> float:
            r, x, y, shift, delay = (
                (n + step * (a == axis)) % sizes[a] for a, n in enumerate(peak)
            )
            if axis in (1, 2):
                return heights[y, x]
            return (
                energy(cells[shift, delay] @ departure @ arrivals[:, r].conj())
                * self._weights[y, x]
            )

        around = np.array([[height_beside(axis, step) for axis in range(5)] for step in (-1, 1)])
        # A parabola through three amplitudes tells where between the cells it lies.
        (before, after), middle = np.sqrt(around), math.sqrt(top)
        between = np.clip(
            (after - before) / (2 * abs(2 * middle - before - after) + TINY), -0.5, 0.5
        )
        omegas = wrap(math.tau * (peak + between) / sizes) / (1, 1, 1, self._gap, 1)
        return top * (around.max() <= top * (1 + 1e-9)), omegas
