"""Where in a window's residual another path may lie."""

import numpy as np
from numpy.typing import NDArray

from ...model.layers import fixed_pilots
from ...model.paths import energy, hermitian, steering
from ..plan import TINY
from .fit import Fit
from .window import Window

CELLS = 3  # Per element of an axis.
DOPPLER_CELLS = 2  # Per frame that the window spans.
# Departures are searched in only this many cells of arrival and Doppler, those that hold most.
SEARCHED = 8


def _grid(elements: int) -> NDArray:
    return np.linspace(0, 2 * np.pi, CELLS * elements if elements > 1 else 1, endpoint=False)


class Peaks:
    def __init__(self, window: Window) -> None:
        self._window, link = window, window.link
        self._omegas = [_grid(size) for size in link.elements]
        receive, self._along_x, self._along_y = map(steering, self._omegas, link.elements)
        # [layers, directions, cells]
        self._receive = (
            window.on_antennas(np.eye(len(window.directions))).swapaxes(0, 1) @ receive.conj()
        )
        # [looks, cells along y, cells along x]: what the pilots make of each departure.
        x, y = (
            energy((pilots @ vectors.conj()).reshape(window.count, -1, vectors.shape[1]), 1)
            for pilots, vectors in zip(window.along_axes, (self._along_x, self._along_y))
        )
        self._gains = y[:, :, None] * x[:, None] + TINY

    def _on_elements(self, rows: NDArray) -> NDArray:
        """[looks, directions, Mx*My]"""
        window = self._window
        by_pilot = window.by_look(rows).swapaxes(1, 2).reshape(-1, window.link.pilot_count)
        heard = by_pilot @ hermitian(fixed_pilots(window.link))
        return heard.reshape(window.count, rows.shape[1], -1) * window.ramps.conj()

    def _on_departures(self, on_elements: NDArray) -> NDArray:
        mx, my = self._window.link.tx
        return (
            self._along_y.T @ on_elements.reshape(*on_elements.shape[:-1], my, mx) @ self._along_x
        )

    def still_and_moving(self, fit: Fit) -> list[NDArray]:
        """The [4] omegas of the highest peak that stands still, and of the highest that moves."""
        window = self._window
        heard = self._on_elements(fit.white_residual)
        shape, heard = heard.shape[1:], heard.reshape(window.count, -1)
        gains, found = self._gains.sum(0), []
        for nus in np.zeros(1), *self._shifts():
            shifted = (np.exp(-1j * np.outer(nus, window.times)) @ heard).reshape(-1, *shape)
            covariances = shifted @ hermitian(shifted)
            powers = (
                (self._receive * (covariances[:, None] @ self._receive.conj())).sum((1, 2)).real
            )
            shift, arrival = np.unravel_index(np.argsort(-powers, None)[:SEARCHED], powers.shape)
            beams = self._receive.transpose(2, 0, 1)[arrival] @ shifted[shift]
            heights = energy(self._on_departures(beams), 1) / gains
            best, y, x = np.unravel_index(heights.argmax(), heights.shape)
            place = [omegas[cell] for omegas, cell in zip(self._omegas, (arrival[best], x, y))]
            found.append(np.array([*place, nus[shift[best]]]))
        return found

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
        heard = self._on_elements(self._window.data)
        departures = self._on_departures(heard) / np.sqrt(self._gains)[:, None]
        y, x = np.unravel_index(energy(departures, (0, 1)).argmax(), self._gains.shape[1:])
        by_arrival = departures[:, :, y, x] @ self._receive
        arrival = energy(by_arrival, (0, 1)).argmax()
        place = [omegas[cell] for omegas, cell in zip(self._omegas, (arrival, x, y))]
        by_look = by_arrival[..., arrival]
        return np.array([*place, 0]), np.angle(by_look[:, -1].conj() @ by_look)[:, None]
