"""Where in a window's residual another path may lie."""

import math

import numpy as np
from numpy.typing import NDArray

from ...model.layers import fixed_pilots
from ...model.paths import energy, hermitian
from ..plan import TINY
from .departures import Departures, grid, pilot_gains
from .fit import Fit
from .window import Window

CELLS = 3  # Per element of an axis.
DOPPLER_CELLS = 2  # Per frame that the window spans.
# Departures are searched in only this many cells of arrival and Doppler, those that hold most.
SEARCHED = 8


class Peaks:
    """It only has to find starts, so it works in single precision."""

    def __init__(self, window: Window) -> None:
        self._window, link = window, window.link
        self._departures = Departures(window.plan, window.steps[:, 0], CELLS)
        by_antenna = window.directions.reshape(link.layers, link.rx, -1)
        # [cells of arrival, layers, directions]
        self._receive = (hermitian(grid(link.rx, CELLS)) @ by_antenna).swapaxes(0, 1).astype("c8")
        # Their outer products, which turn a covariance of the directions into each cell's power.
        outer = self._receive.swapaxes(1, 2) @ self._receive.conj()
        self._to_powers = outer.reshape(len(outer), -1).T
        self._nus = np.concatenate([[0], *self._shifts()])
        self._turns = np.exp(-1j * np.outer(self._nus, window.times)).astype("c8")

    def _on_elements(self, rows: NDArray) -> NDArray:
        """[looks, directions, Mx*My]"""
        window = self._window
        by_pilot = window.by_look(rows).swapaxes(1, 2).reshape(-1, window.link.pilot_count)
        heard = by_pilot.astype("c8") @ hermitian(fixed_pilots(window.link)).astype("c8")
        return heard.reshape(window.count, rows.shape[1], -1) * window.unramp

    def still_and_moving(self, fit: Fit) -> list[NDArray]:
        """The [4] omegas of the highest peak that stands still, and of the highest that moves."""
        heard, cells = self._on_elements(fit.white_residual), len(self._receive)
        shifted = (self._turns @ heard.reshape(len(heard), -1)).reshape(-1, *heard.shape[1:])
        covariances = (shifted @ hermitian(shifted)).reshape(len(shifted), -1)
        powers = (covariances @ self._to_powers).real.ravel()
        still, moving = (np.argsort(-part)[:SEARCHED] for part in (powers[:cells], powers[cells:]))
        shift, arrival = np.divmod(np.concatenate([still, cells + moving]), cells)
        heights, x, y = self._departures.strongest(self._receive[arrival] @ shifted[shift]).T
        bests = [heights[: len(still)].argmax()]
        if len(moving):
            bests.append(len(still) + heights[len(still) :].argmax())
        return [
            np.array([math.tau * arrival[n] / cells, x[n], y[n], self._nus[shift[n]]])
            for n in bests
        ]

    def _shifts(self) -> list[NDArray]:
        """The Doppler shifts to try, unless there is one look. They are half a cell from 0."""
        times = self._window.times
        if len(times) == 1:
            return []
        gap = np.diff(times).min()
        cells = 2 * round(DOPPLER_CELLS * (1 - times[0] / gap) / 2)
        return [2 * np.pi / gap * ((np.arange(cells) + 0.5) / cells - 0.5)]

    def strongest(self) -> tuple[NDArray, NDArray]:
        """The [4] omegas of the strongest path and its phase in each look, with nothing known."""
        window, (mx, my) = self._window, self._window.link.tx
        heard = self._on_elements(window.data).reshape(window.count, -1, my, mx)
        along_x, along_y = pilot_gains(window.link, window.steps[:, 0], CELLS)
        gains = along_y[:, :, None] * along_x[:, None] + TINY
        departures = grid(my, CELLS).T @ heard @ grid(mx, CELLS) / np.sqrt(gains)[:, None]
        y, x = np.unravel_index(energy(departures, (0, 1)).argmax(), gains.shape[1:])
        by_arrival = self._receive @ departures[:, :, y, x].T
        by_look = by_arrival[arrival := energy(by_arrival, (1, 2)).argmax()]
        place = math.tau * np.array(
            [arrival / len(by_arrival), x / gains.shape[2], y / gains.shape[1], 0]
        )
        return place, np.angle(by_look[:, -1].conj() @ by_look)[:, None]
