"""The frames that are fitted together. A look is one subcarrier of one of them."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.layers import fixed_pilots
from ...model.link import Link
from ...model.paths import energy, hermitian, khatri_rao, steering
from ...model.pilots import FRAME_NUMBERS, hop_steps
from ..estimate import Observed
from ..plan import Plan

NOISE_FLOOR = 1e-10  # Of the mean power, so that rounding errors do not count as paths.
NOISE_WEIGHT = 32.0  # A stated noise variance counts as if it were measured on this many values.
SUSPECT_NOISE = 1.05  # From so many times the stated noise on, there may be more to it.
FLOOR_PENALTY = 4.0  # In nats, for each row of the channel that has a floor.
MANY_LOOKS = 16  # From so many hopping looks on, the pilots see all directions nearly alike.
LARGE = 1 << 16  # Stacked pilots with more values have modes of over 2 MB, so few are cached.


class Modes(NamedTuple):
    """The singular value decomposition of all the pilots that a window has on one subcarrier."""

    over_pilots: NDArray  # [modes, frames * pilots], orthonormal.
    gains: NDArray  # [modes]: the squared singular values.
    over_elements: NDArray  # [modes, Mx*My], orthonormal. For the pilots before they hop.

    def of(self, snapshots: NDArray) -> NDArray:
        """[..., modes] from [..., frames * pilots]."""
        flat = snapshots.reshape(-1, snapshots.shape[-1]).conj() @ self.over_pilots.T
        return flat.conj().reshape(*snapshots.shape[:-1], -1)


class Window:
    """`data` is [frames, subcarriers, layers * Mr, pilots], oldest first, of mean power 1."""

    def __init__(self, plan: Plan, frames: Sequence[Observed]) -> None:
        self.plan, self.link, self.frames = plan, plan.link, frames
        link, newest = plan.link, frames[-1].time
        self._times = tuple(frame.time - newest for frame in frames)
        self.times, self.offsets = np.array(self._times), link.subcarrier_offsets
        # [frames, subcarriers, 2]: how far each look's pilots have hopped along x and y.
        self.hops = _hops(link, newest % FRAME_NUMBERS + self.times)
        data = np.array([frame.snapshots for frame in frames])
        self.scale = math.sqrt(energy(data) / data.size)
        self.data = data.reshape(*self.hops.shape[:2], -1, link.pilot_count) * (1 / self.scale)
        self.stated_noise = -1.0
        if stated := [frame.noise_var for frame in frames if frame.noise_var >= 0]:
            mean = sum(stated) / len(stated) / self.scale / self.scale
            self.stated_noise = min(max(mean, NOISE_FLOOR), 1e6)

    @property
    def looks(self) -> int:
        return len(self.frames) * len(self.offsets)

    @property
    def weighed_values(self) -> float:
        return self.data.size + NOISE_WEIGHT * (self.stated_noise > 0)

    @property
    def sees_evenly(self) -> bool:
        return self.link.hopping and self.looks >= MANY_LOOKS

    def divided(self, factors: NDArray) -> "Window":
        """With each look divided by its own of these [frames, subcarriers, 1, 1] factors."""
        pairs = zip(self.frames, factors)
        return Window(self.plan, [f._replace(snapshots=f.snapshots / by) for f, by in pairs])

    def may_change(self, noise_var: float) -> bool:
        """Whether what a fit takes for this much noise may be a channel that changes.

        Where no noise is stated, pilots that see most of the array can hide that in few paths.
        """
        if len(self.frames) == 1:
            return False
        if self.stated_noise < 0:
            return self.plan.unseen <= 0.5
        chance = 3 / math.sqrt(self.data.size)
        return noise_var > (SUSPECT_NOISE + chance) * self.stated_noise

    def noise_var(self, misfit: Any, taken: float = 0.0) -> Any:
        """The noise variance that a misfit shows, once a fit has taken so many complex values."""
        weight = NOISE_WEIGHT * (self.stated_noise > 0)
        spare = max(self.data.size - taken, 0.5) + weight
        return np.maximum((misfit + weight * self.stated_noise) / spare, NOISE_FLOOR)

    def cost(self, misfit: Any) -> Any:
        """-log likelihood of a misfit, up to a constant. A floor adds its `volume` for each row."""
        return self.weighed_values * np.log(self.noise_var(misfit))

    def volume(self, strength: Any) -> Any:
        if not np.any(strength):
            return 0.0
        logs = np.log1p(np.multiply.outer(strength, self.modes.gains))
        return FLOOR_PENALTY * (strength > 0) + logs.sum(-1)

    @cached_property
    def directions(self) -> tuple[NDArray, NDArray]:
        """The energies that orthogonal mixtures of the rows hear, highest first, and those."""
        rows = self.data.swapaxes(0, 2).reshape(self.data.shape[2], -1)
        powers, mixtures = np.linalg.eigh(rows @ hermitian(rows))
        return powers[::-1], mixtures[:, ::-1].copy()

    def pooled(self, energies: NDArray, noise_var: float) -> NDArray:
        """[directions, ...] energies, with the mean of those that noise alone could have made so
        strong in place of each. Were they judged singly, the strongest would pass for a floor.
        """
        powers, stated = self.directions[0], self.stated_noise if self.stated_noise > 0 else np.inf
        edge = (math.sqrt(len(powers)) + math.sqrt(self.data.size / len(powers))) ** 2
        if np.count_nonzero(alike := powers < min(noise_var, stated) * edge) > 1:
            energies[alike] = energies[alike].mean(0)
        return energies

    @cached_property
    def modes(self) -> Modes:
        """A subcarrier's are those of the others, times its `ramps`."""
        size = len(self.frames) * self.link.pilot_count * self.link.tx_count
        return (_few_modes if size > LARGE else _many_modes)(self.link, self._times)

    @property
    def modes_of_newest(self) -> Modes:
        return _many_modes(self.link, (0,))

    @cached_property
    def ramps(self) -> NDArray:
        """[subcarriers, Mx*My]: `Hop.elements` of the newest frame."""
        return self.link.hop(self.frames[-1].time).elements.reshape(len(self.offsets), -1)

    def unseen_part(self, channel: NDArray) -> NDArray:
        """What no pilot shows of a channel that is [subcarriers, rows, Mx*My]."""
        ramps, modes = self.ramps[:, None], self.modes.over_elements
        return channel - (channel * ramps) @ hermitian(modes) @ modes * ramps.conj()


def is_in_range(frame: Observed) -> bool:
    """Whether it is neither silent nor so large that its squares overflow."""
    if not math.isfinite(peak := abs(frame.snapshots).max()):
        raise ValueError("a frame holds NaN or infinity; drop it")
    return 1e-100 < peak < 1e100


def _hops(link: Link, frames: NDArray) -> NDArray:
    numbers = frames[:, None] * link.hops_per_frame + link.subcarrier_offsets
    return hop_steps(link.tx, numbers * link.hopping)


def _modes(link: Link, times: tuple[int, ...]) -> Modes:
    """They depend only on how far apart the frames are, so a steady stream finds them cached."""
    hops = _hops(link, np.array(times))[:, 0]
    along_x, along_y = map(steering, (hops - hops[-1]).T, link.tx)
    ramps = khatri_rao(along_y, along_x)
    pilots = (ramps[:, :, None] * fixed_pilots(link)[:, None]).reshape(link.tx_count, -1)
    is_wide = pilots.shape[1] > link.tx_count
    square = pilots @ hermitian(pilots) if is_wide else hermitian(pilots) @ pilots
    gains, vectors = np.linalg.eigh(square)
    gains, vectors = gains[seen := gains > 1e-9 * gains[-1]], vectors[:, seen]
    right = hermitian(pilots) @ vectors / np.sqrt(gains) if is_wide else vectors
    return Modes(hermitian(right).copy(), gains, hermitian(pilots @ right / np.sqrt(gains)).copy())


_many_modes, _few_modes = lru_cache(48)(_modes), lru_cache(4)(_modes)
