"""The looks that are fitted together, stacked into one tall matrix."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.link import Link
from ...model.paths import energy, hermitian, khatri_rao

# Noise is held above this share of the mean power, so that rounding errors do not count as paths.
NOISE_FLOOR = 1e-10
LARGE = 1 << 16  # Stacked pilots with more values have modes of over 2 MB, so few are cached.


class Look(NamedTuple):
    """One frame."""

    time: int  # Its number, counted on past the wrap.
    snapshots: NDArray  # As `layers.unmixed` gives them.
    noise_var: float  # Negative if it is not known.


class Window:
    """Rows run over frames, oldest first, then their pilots, then subcarriers.

    Its columns are not antennas and layers but `directions`, those from which the looks hear most,
    since a remainder is often much stronger in some of them. `data` has a mean power of 1.
    """

    def __init__(self, link: Link, looks: Sequence[Look]) -> None:
        self.link, self.looks, self.count = link, looks, len(looks)
        self.offsets, self.width = link.subcarrier_offsets, len(link.subcarrier_offsets)
        self.times = np.array([look.time - looks[-1].time for look in looks], float)
        self.row_times = self.times.repeat(link.pilot_count * self.width)
        # How a frame's phase, and with subcarriers its timing, turn each of its rows.
        levers = [np.ones(self.width), self.offsets][: 1 + bool(link.subcarriers)]
        self.levers = np.tile(levers, link.pilot_count)
        # [frames, subcarriers, Mx*My]
        self.ramps = np.array([link.hop(look.time).elements for look in looks]).reshape(
            self.count, self.width, -1
        )
        # Each look's pilots along one axis, [frames * pilots * subcarriers, elements].
        self.along_x = _ramped(self.ramps[..., : link.tx[0]], link.sx)
        self.along_y = _ramped(self.ramps[..., :: link.tx[0]], link.sy)

        frames = np.array([look.snapshots for look in looks])
        data = frames.reshape(self.count, -1, link.pilot_count).swapaxes(1, 2)
        data = data.reshape(-1, frames.shape[-2])
        peak = abs(data).max()
        self.scale = peak * math.sqrt(energy(data / peak) / data.size)
        data = data / self.scale
        self.directions = np.linalg.eigh(data.T @ data.conj())[1][:, ::-1]
        self.data = data @ self.directions.conj()
        stated = [look.noise_var / self.scale**2 for look in looks if look.noise_var >= 0]
        self.stated_noise = min(max(float(np.mean(stated)), NOISE_FLOOR), 1e6) if stated else None
        # What a remainder of unit power gives: a variance along each of some orthonormal modes.
        # They are the same on every subcarrier.
        size = self.count * link.pilot_count * link.tx_count
        cached = _few_modes if size > LARGE else _many_modes
        self.modes, self.modes_adjoint, self.variances = cached(link, tuple(map(int, self.times)))

    def newest(self, count: int) -> "Window":
        return Window(self.link, self.looks[-count:])

    @cached_property
    def pilots(self) -> NDArray:
        """[frames * pilots, Mx*My], on the first subcarrier."""
        return _stacked(self.link, self.ramps[:, 0])

    def on_modes(self, columns: NDArray) -> NDArray:
        """[modes, subcarriers, n] from [rows, n]."""
        along = self.modes_adjoint @ columns.reshape(len(self.modes), -1)
        return along.reshape(len(along), self.width, columns.shape[1])

    def whiten(self, columns: NDArray, strength: float | NDArray) -> NDArray:
        """Weigh columns down where a remainder could explain them.

        `strength` is its power on an element over the noise's; one for all columns, or one each.
        """
        if not np.any(strength):
            return columns
        taken = (1 - 1 / (1 + self.variances[:, None, None] * strength)) * self.on_modes(columns)
        return columns - (self.modes @ taken.reshape(len(taken), -1)).reshape(columns.shape)

    def by_look(self, rows: NDArray) -> NDArray:
        """[frames, rows of a frame, n]"""
        return rows.reshape(self.count, len(rows) // self.count, rows.shape[1])

    def on_antennas(self, values: NDArray) -> NDArray:
        """[..., layers, Mr] from [..., directions]."""
        return (values @ self.directions.T).reshape(
            *values.shape[:-1], self.link.layers, self.link.rx
        )

    def from_antennas(self, gain: NDArray, arrivals: NDArray) -> NDArray:
        """[directions, K]: the [Mr, K] arrivals, with their [layers, K] gains."""
        return hermitian(self.directions) @ khatri_rao(gain, arrivals)


def _ramped(ramps: NDArray, pilots: NDArray) -> NDArray:
    return (ramps[:, None] * pilots.T[:, None]).reshape(-1, len(pilots))


def _stacked(link: Link, ramps: NDArray) -> NDArray:
    return (ramps[:, None] * np.kron(link.sy, link.sx).T).reshape(-1, link.tx_count)


def _modes(link: Link, times: tuple[int, ...]) -> tuple[NDArray, NDArray, NDArray]:
    """They depend only on how far apart the looks are, so a steady stream finds them cached."""
    ramps = [link.hop(time - times[0]).elements.reshape(-1, link.tx_count)[0] for time in times]
    pilots = _stacked(link, np.array(ramps))
    wide = len(pilots) < link.tx_count
    values, vectors = np.linalg.eigh(
        pilots @ hermitian(pilots) if wide else hermitian(pilots) @ pilots
    )
    seen = values > 1e-9 * values[-1]
    values, vectors = values[seen], vectors[:, seen]
    modes = np.ascontiguousarray(vectors if wide else pilots @ vectors / np.sqrt(values))
    return modes, np.ascontiguousarray(hermitian(modes)), values


_many_modes, _few_modes = lru_cache(48)(_modes), lru_cache(4)(_modes)
