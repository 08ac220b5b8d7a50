"""Paths at given angles on a window of looks: their gains, the remainder, and what they cost."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import i0e

from ...model.link import Link
from ...model.paths import Paths, energy, hermitian, steering
from ..plan import Plan
from .window import NOISE_FLOOR, Window

# Prices are in nats. A path pays this beyond what the laws of probability charge for it.
PATH_PRICE, REMAINDER_PRICE = 1.5, 1.5
# Free Doppler shifts beside free phases would wreck a still channel, so the first path that moves
# pays most.
FIRST_DOPPLER_PRICE, DOPPLER_PRICE = 6.0, 2.0
# A stated noise variance is believed as if it were measured on this many values, or at a price
# is taken for far too low.
NOISE_WEIGHT, DISBELIEF_PRICE = 32.0, 12.0
# The remainder's received power over the noise's, as it is tried.
_STRENGTHS = np.r_[0, 2.0 ** np.arange(-9, 36)]


def price_of_moving(count: int) -> float:
    return FIRST_DOPPLER_PRICE + (count - 1) * DOPPLER_PRICE if count > 0 else 0.0


@dataclass(frozen=True)
class Guess:
    """All that a fit does not solve for directly."""

    # [4, K]: omega_r, omega_x, omega_y, and nu in radians per frame. With subcarriers there is a
    # fifth row: tau, in radians per subcarrier.
    omegas: NDArray
    moving: NDArray  # [K]: the others keep a nu of 0.
    phases: NDArray  # [frames, 1]: phi. With subcarriers, theta too.
    strength: float = 0.0  # Of the remainder, as `Window.whiten` takes it.
    noise_var: float = 1e-2

    def keeping(self, paths: NDArray | slice) -> "Guess":
        return replace(self, omegas=self.omegas[:, paths], moving=self.moving[paths])

    def moved(self, moving: NDArray) -> "Guess":
        omegas = self.omegas.copy()
        omegas[3] *= moving
        return replace(self, omegas=omegas, moving=moving)

    def followed(self, newest: NDArray, count: int) -> "Guess":
        """For the last `count` frames, once one has come with these phases against the others."""
        omegas = self.omegas.copy()
        omegas[4:] -= newest[1:, None]
        phases = np.vstack([self.phases - newest, 0 * newest])
        return replace(self, omegas=omegas, phases=phases[-count:])

    def adding(self, omegas: NDArray) -> "Guess":
        """With one more path, or with a column for each of several."""
        moving = np.append(self.moving, omegas[3] != 0)
        return replace(self, omegas=np.column_stack([self.omegas, omegas]), moving=moving)


def omegas_of(link: Link, paths: Paths) -> NDArray:
    """Of paths that stand still."""
    delays = [math.tau * paths.delay / link.fft_size] if link.subcarriers else []
    return np.vstack([*paths.omegas, np.zeros(len(paths)), *delays])


def no_paths(window: Window) -> Guess:
    levers = len(window.levers)
    return Guess(np.zeros((3 + levers, 0)), np.zeros(0, bool), np.zeros((window.count, levers)))


class Judgement(NamedTuple):
    cost: float  # -log evidence, up to a constant for each value of the window.
    noise_var: float
    strength: float  # The best single one.
    strengths: NDArray  # The best for each of the window's directions.


class Fit:
    def __init__(self, plan: Plan, window: Window, guess: Guess) -> None:
        self.plan, self.window, self.guess, self.size = plan, window, guess, len(guess.moving)
        self.data = window.data
        if window.count > 1:
            self.data = self.data * np.exp(-1j * guess.phases @ window.levers).reshape(-1, 1)
        signed = zip((1, -1, -1), guess.omegas, plan.elements)
        self.vectors = [steering(sign * omega, size) for sign, omega, size in signed]
        # [frames, subcarriers, K]: how each path's gains turn from look to look.
        self.turns = np.exp(1j * window.times[:, None, None] * guess.omegas[3])
        if window.link.subcarriers:
            self.turns = self.turns * np.exp(-1j * np.outer(window.offsets, guess.omegas[4]))
        self.arrivals, self.transmit = self.vectors[0], self.heard(*self.vectors[1:])

        # Gains have a Gaussian prior as wide as the channel is strong.
        self.ridge = guess.noise_var * plan.mean_gain / plan.frame_size
        white = hermitian(window.whiten(self.transmit, guess.strength))
        gram = (white @ self.transmit) * (hermitian(self.arrivals) @ self.arrivals)
        self._inverse = np.linalg.inv(gram + np.diag(self.ridge + 1e-13 * gram.diagonal().real))
        matched = window.on_antennas(white @ self.data) @ self.arrivals.T.conj()[..., None]
        self.gain = (self._inverse @ matched[..., 0]).T  # [layers, K]
        self.receive = window.from_antennas(self.gain, self.arrivals)
        self.residual = self.data - self.transmit @ self.receive.T
        self.white_residual = window.whiten(self.residual, guess.strength)
        self.misfit = np.vdot(self.residual, self.white_residual).real
        self.misfit += self.ridge * energy(self.gain)

    def heard(self, along_x: NDArray, along_y: NDArray) -> NDArray:
        """[rows, K]: what the pilots make of these [elements, K] vectors, as the paths turn."""
        window, (nx, ny) = self.window, self.window.link.pilots
        x = (window.along_x @ along_x).reshape(window.count, 1, nx, window.width, self.size)
        y = (window.along_y @ along_y).reshape(window.count, ny, 1, window.width, self.size)
        return (x * (y * self.turns[:, None, None])).reshape(len(window.data), self.size)

    def worth(self) -> NDArray:
        """How many nats the misfit would grow if each path were dropped and the others refitted."""
        return energy(self.gain, 0) / self._inverse.diagonal().real / self.judgement.noise_var

    def worth_keeping(self, least: float, most_paths: int) -> NDArray:
        """The paths that are left once the weakest has been dropped, again and again."""
        gain, inverse, kept = self.gain, self._inverse, np.ones(self.size, bool)
        while kept.any():
            worth = energy(gain[:, kept], 0) / abs(inverse.diagonal()[kept])
            if worth.min() >= least * self.judgement.noise_var and len(worth) <= most_paths:
                break
            kept[weakest := np.flatnonzero(kept)[worth.argmin()]] = False
            share = inverse[:, weakest] / inverse[weakest, weakest]
            gain = gain - np.outer(gain[:, weakest], share)
            inverse = inverse - np.outer(share, inverse[weakest])
        return kept

    def settled(self) -> "Fit":
        """Fitted again under the remainder and the noise that this fit shows."""
        _, noise_var, strength, _ = self.judgement
        if strength == self.guess.strength and 0.5 < noise_var / self.guess.noise_var < 2:
            return self
        return self.at(replace(self.guess, strength=strength, noise_var=noise_var))

    def on_newest(self, count: int) -> "Fit":
        """The same angles on fewer looks, under the same noise and remainder."""
        window = self.window.newest(count)
        moving = self.guess.moving & (count > 1)
        noise_var = self.guess.noise_var * (self.window.scale / window.scale) ** 2
        phases = self.guess.phases[-count:]
        return Fit(
            self.plan,
            window,
            replace(self.guess, moving=moving, phases=phases, noise_var=noise_var),
        )

    def at(self, guess: Guess) -> "Fit":
        return Fit(self.plan, self.window, guess)

    @cached_property
    def judgement(self) -> Judgement:
        plan, window, rx = self.plan, self.window, self.data.shape[1]
        strengths = _STRENGTHS * len(window.modes) / window.variances.sum()
        kept = 1 / (1 + np.outer(strengths, window.variances))

        def weighed(columns: NDArray) -> NDArray:
            """[strengths, columns]: their energy once whitened."""
            along = energy(window.on_modes(columns), 1)
            return np.maximum(energy(columns, 0) - along.sum(0), 0) + kept @ along

        misfits = weighed(self.residual)
        volumes = (REMAINDER_PRICE + math.log(window.width)) * (strengths > 0)
        volumes -= window.width * np.log(kept).sum(1)
        # A path's parameters must be stated the more finely, the further it stands out.
        heights = weighed(self.transmit) * energy(self.receive, 0)
        prices = self.size * (plan.direction_cost + PATH_PRICE) - math.lgamma(self.size + 1)
        prices += price_of_moving(self.guess.moving.sum())

        costs, noise_vars = self._noise_cost(misfits.sum(1))
        detail = plan.parameters / 2 * np.log1p(heights / noise_vars[:, None]).sum(1)
        best = (costs + rx * volumes + detail).argmin()
        each = (misfits / noise_vars[best] + (volumes + detail / rx)[:, None]).argmin(0)
        cost, noise_var = self._noise_cost(misfit := misfits[each, range(rx)].sum())
        cost = cost + self._price_of_phases(misfit, float(noise_var))
        cost += volumes[each].sum() + detail[each].mean() + prices
        cost += 2 * self.data.size * math.log(window.scale)
        return Judgement(float(cost), float(noise_var), strengths[best], strengths[each])

    def lead(self) -> float:
        """By how many nats this explains the looks better than noise alone does."""
        size = self.data.size
        of_noise = self._noise_cost(np.array(size))[0]
        return float(of_noise) + 2 * size * math.log(self.window.scale) - self.judgement.cost

    def _price_of_phases(self, misfit: float, noise_var: float) -> float:
        """Phases that are free can line noise up with any path. This takes back what that gains."""
        looks = self.window.count
        strength = 2 * max(self.data.size - misfit, 0) / looks / noise_var
        return -(looks - 1) * math.log(i0e(strength))

    def _noise_cost(self, misfit: NDArray) -> tuple[NDArray, NDArray]:
        """-log likelihood of a whitened misfit, and the noise variance that it shows."""
        cost, noise_var = self._believing(misfit, 0.0, 1.0)
        if (stated := self.window.stated_noise) is None:
            return cost, noise_var
        stated_cost, stated_var = self._believing(misfit, NOISE_WEIGHT, stated)
        too_low = (cost + DISBELIEF_PRICE < stated_cost) & (noise_var > stated)
        return np.where(too_low, cost + DISBELIEF_PRICE, stated_cost), np.where(
            too_low, noise_var, stated_var
        )

    def _believing(self, misfit: NDArray, weight: float, stated: float) -> tuple[NDArray, NDArray]:
        values, total = self.data.size + weight, misfit + weight * stated
        used = (self.plan.parameters * self.size + self.guess.phases[1:].size) / 2
        noise_var = np.maximum(total / (max(self.data.size - used, 0.5) + weight), NOISE_FLOOR)
        return values * np.log(noise_var) + total / noise_var - weight * (
            math.log(stated) + 1
        ), noise_var
