"""The looks that are fitted together, stacked into one tall matrix."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.layers import fixed_pilots
from ...model.link import Link
from ...model.paths import energy, hermitian, khatri_rao, steering
from ...model.pilots import FRAME_NUMBERS, hop_steps
from ..plan import Plan
from .prices import PRICES

# The remainder's received power over the noise's, as it is tried.
_STRENGTHS = np.r_[0, 2.0 ** np.arange(-9, 36)]
_MOST_NOISIER = 10.0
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
    `twin` is the same window in the kernels, if they serve.
    """

    def __init__(self, plan: Plan, looks: Sequence[Look]) -> None:
        self.plan, self.link, self.looks, self.count = plan, plan.link, looks, len(looks)
        link, times = plan.link, tuple(int(look.time - looks[-1].time) for look in looks)
        self.offsets, self.width = link.subcarrier_offsets, len(link.subcarrier_offsets)
        self.times = np.array(times, float)
        # [frames, subcarriers, 2]: how far each look's pilots have hopped.
        self.steps = _steps(link, int(looks[-1].time) % FRAME_NUMBERS + np.array(times))

        frames = np.array([look.snapshots for look in looks])
        data = frames.reshape(self.count, -1, link.pilot_count).swapaxes(1, 2)
        data = data.reshape(-1, frames.shape[-2])
        self.scale = math.sqrt(energy(data) / data.size)
        data = data / self.scale
        self.directions = np.linalg.eigh(data.T @ data.conj())[1][:, ::-1]
        self.data = data @ self.directions.conj()
        self.stated_noise = None
        if stated := [look.noise_var for look in looks if look.noise_var >= 0]:
            mean = float(sum(stated) / len(stated) / self.scale**2)
            self.stated_noise = min(max(mean, PRICES.noise_floor), 1e6)
        # Gains have a Gaussian prior as wide as the channel is strong.
        self.ridge_per_noise = plan.mean_gain / plan.frame_size
        # What a remainder of unit power gives: a variance along each of some orthonormal modes.
        # They are the same on every subcarrier.
        size = self.count * link.pilot_count * link.tx_count
        cached = _few_modes if size > LARGE else _many_modes
        self.modes_adjoint, self.variances, self._seeing = cached(link, times)
        self.strengths = _STRENGTHS * (self.count * link.pilot_count / self.variances.sum())
        self.twin = plan.kernels and plan.kernels.Window(self, PRICES)

    def noise_factor(self, look: Look) -> float:
        """How much more noise another look states than these do."""
        if self.stated_noise is None or look.noise_var <= 0:
            return 1.0
        return min(
            max(look.noise_var / self.scale**2 / self.stated_noise, 1 / _MOST_NOISIER),
            _MOST_NOISIER,
        )

    def newest(self, count: int) -> "Window":
        return Window(self.plan, self.looks[-count:])

    @cached_property
    def modes(self) -> NDArray:
        return hermitian(self.modes_adjoint)

    @cached_property
    def levers(self) -> NDArray:
        """How a frame's phase, and with subcarriers its timing, turn each of its rows."""
        levers = [np.ones(self.width), self.offsets][: 1 + bool(self.link.subcarriers)]
        return np.tile(levers, self.link.pilot_count)

    @cached_property
    def unramp(self) -> NDArray:
        """[frames, subcarriers, Mx*My]: the conjugate of `Hop.elements`, in single precision."""
        return _ramps(self.link, -self.steps).astype(np.complex64)

    @cached_property
    def along_axes(self) -> list[NDArray]:
        """Each look's pilots along x and along y, [frames * pilots * subcarriers, elements]."""
        found = []
        for axis, pilots in enumerate((self.link.sx, self.link.sy)):
            ramps = steering(self.steps[..., axis], len(pilots)).swapaxes(1, 2)
            found.append((ramps[:, None] * pilots.T[:, None]).reshape(-1, len(pilots)))
        return found

    @cached_property
    def seeing(self) -> NDArray:
        """[modes, Mx*My]: how each mode sees the elements, on the first subcarrier."""
        return self._seeing * _ramps(self.link, self.steps[:1, :1])[0]

    def on_modes(self, columns: NDArray) -> NDArray:
        """[modes, subcarriers, n] from [rows, n]."""
        along = self.modes_adjoint @ columns.reshape(len(self.modes), -1)
        return along.reshape(len(along), self.width, columns.shape[1])

    def whiten(self, columns: NDArray, strength: float) -> NDArray:
        """Weigh columns down where a remainder could explain them.

        `strength` is its power on an element over the noise's.
        """
        if not strength:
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


def _steps(link: Link, frames: NDArray) -> NDArray:
    numbers = frames[:, None] * link.hops_per_frame + link.subcarrier_offsets
    return hop_steps(link.tx, numbers * link.hopping)


def _ramps(link: Link, steps: NDArray) -> NDArray:
    along_x, along_y = (steering(steps[..., axis], link.tx[axis]) for axis in (0, 1))
    return khatri_rao(along_y, along_x).swapaxes(1, 2)


def _modes(link: Link, times: tuple[int, ...]) -> tuple[NDArray, NDArray, NDArray]:
    """They depend only on how far apart the looks are, so a steady stream finds them cached."""
    steps = _steps(link, np.array(times))[:, :1]
    pilots = (_ramps(link, steps - steps[0]) * fixed_pilots(link).T).reshape(-1, link.tx_count)
    wide = len(pilots) < link.tx_count
    values, vectors = np.linalg.eigh(
        pilots @ hermitian(pilots) if wide else hermitian(pilots) @ pilots
    )
    seen = values > 1e-9 * values[-1]
    values, vectors = values[seen], vectors[:, seen]
    adjoint = hermitian(vectors if wide else pilots @ vectors / np.sqrt(values))
    return np.ascontiguousarray(adjoint), values, adjoint @ pilots


_many_modes, _few_modes = lru_cache(48)(_modes), lru_cache(4)(_modes)
