"""The looks that are fitted together, stacked into one tall matrix."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.link import Link
from ...model.paths import energy, hermitian

# Noise is held above this share of the mean power, so that rounding errors do not count as paths.
NOISE_FLOOR = 1e-10
LARGE = 1 << 16  # Stacked pilots with more values have modes of over 2 MB, so few are cached.


class Look(NamedTuple):
    time: int  # The frame's number, counted on past the wrap.
    snapshots: NDArray  # [Mr, Nx*Ny], without the phases that hopping gives its columns.
    noise_var: float  # Negative if it is not known.


class Window:
    """Rows run over looks, oldest first, and their pilots. `data` has a mean power of 1.

    Its columns are not antennas but `directions`, those from which the looks hear most, since a
    remainder is often much stronger in some of them.
    """

    def __init__(self, link: Link, looks: Sequence[Look]) -> None:
        self.link, self.looks, self.count = link, looks, len(looks)
        self.times = np.array([look.time - looks[-1].time for look in looks], float)
        self.row_times = self.times.repeat(link.pilot_count)
        ramps = np.array([link.hop(look.time).elements for look in looks])
        # Each look's pilots along one axis, [looks * pilots, elements].
        self.along_x = (ramps[:, None, : link.tx[0]] * link.sx.T).reshape(-1, link.tx[0])
        self.along_y = (ramps[:, None, :: link.tx[0]] * link.sy.T).reshape(-1, link.tx[1])
        self._ramps = ramps

        data = np.vstack([look.snapshots.T for look in looks])
        peak = abs(data).max()
        self.scale = peak * math.sqrt(energy(data / peak) / data.size)
        data = data / self.scale
        self.directions = np.linalg.eigh(data.T @ data.conj())[1][:, ::-1]
        self.data = data @ self.directions.conj()
        stated = [look.noise_var / self.scale**2 for look in looks if look.noise_var >= 0]
        self.stated_noise = min(max(float(np.mean(stated)), NOISE_FLOOR), 1e6) if stated else None
        # What a remainder of unit power gives: a variance along each of some orthonormal modes.
        cached = _few_modes if len(data) * link.tx_count > LARGE else _many_modes
        self.modes, self.modes_adjoint, self.variances = cached(link, tuple(map(int, self.times)))

    def newest(self, count: int) -> "Window":
        return Window(self.link, self.looks[-count:])

    @cached_property
    def pilots(self) -> NDArray:
        """[rows, Mx*My]"""
        return _stacked(self.link, self._ramps)

    def whiten(self, columns: NDArray, strength: float | NDArray) -> NDArray:
        """Weigh columns down where a remainder could explain them.

        `strength` is its power on an element over the noise's; one for all columns, or one each.
        """
        if not np.any(strength):
            return columns
        taken = 1 - 1 / (1 + self.variances[:, None] * strength)
        return columns - self.modes @ (taken * (self.modes_adjoint @ columns))

    def by_look(self, rows: NDArray) -> NDArray:
        return rows.reshape(self.count, self.link.pilot_count, -1)


def _stacked(link: Link, ramps: NDArray) -> NDArray:
    return (ramps[:, None] * np.kron(link.sy, link.sx).T).reshape(-1, link.tx_count)


def _modes(link: Link, times: tuple[int, ...]) -> tuple[NDArray, NDArray, NDArray]:
    """They depend only on how far apart the looks are, so a steady stream finds them cached."""
    pilots = _stacked(link, np.array([link.hop(time - times[0]).elements for time in times]))
    wide = len(pilots) < link.tx_count
    values, vectors = np.linalg.eigh(
        pilots @ hermitian(pilots) if wide else hermitian(pilots) @ pilots
    )
    seen = values > 1e-9 * values[-1]
    values, vectors = values[seen], vectors[:, seen]
    modes = np.ascontiguousarray(vectors if wide else pilots @ vectors / np.sqrt(values))
    return modes, np.ascontiguousarray(hermitian(modes)), values


_many_modes, _few_modes = lru_cache(48)(_modes), lru_cache(4)(_modes)
