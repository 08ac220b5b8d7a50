"""Learns a window's remainder, and with it the posterior of the channel, in rounds.

The remainder stays the same from frame to frame. It has a part at certain delays (`profile`) and a
floor at all of them (`levels`). Each round also weighs the paths again: one that the remainder
explains as well loses its gain.

Fixed pilots, and those of a narrowband window, measure the same modes on every subcarrier, and the
`Smoother` is then exact. Where they hop across the band it preconditions conjugate gradients, and
the variances are those of as many measurements taken at random (state evolution).
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy, inner
from ..plan import TINY
from .levels import Levels
from .profile import DelayProfile
from .smoother import Smoother
from .view import View

MOST_ROUNDS, GRADIENT_STEPS = 32, 8
SLIGHT = 6.0  # Two rounds do for a remainder that leaves under so many times the paths' own error.
GROWING_ROUNDS = 4  # Up to here, a new delay is a reason to go on.
# Gradient steps end once they promise under this share of the values that the remainder takes.
ENOUGH = 0.03
SETTLED = 0.04  # Rounds end once two of them change the expected error by less than this share.
# The first profile has this many times the power of the floor that paths leave, since they have
# taken part of it, and the floor keeps this share.
SEED_POWER, SEED_FLOOR = 3.0, 0.2
LEAST_PRIOR = 0.03  # Of a gain's variance under the noise. From there, a path can come back.


class Rounds:
    """Estimates are held as their difference from the fitted paths, in the `View`'s coordinates.

    gain:       [layers, K], and the `information` and the `covariance` of those.
    determined: [K]: how many of each path's gains the looks decide, and not its prior.
    variance:   the expected energy of the channel's error.
    """

    def __init__(self, view: View) -> None:
        self._view, window, fit = view, view.window, view.fit
        self._fitted, (self._layers, size) = fit.gain.ravel(), fit.gain.shape
        self._change, self.determined = 0 * self._fitted, np.full(size, float(self._layers))
        self._are_free = size > 0 and not fit.start.moving  # The remainder cannot follow paths.
        # The complex values that a path takes from the looks, for each of its gains.
        self._values = window.plan.parameters / 2 / self._layers
        self._profile = DelayProfile(window.offsets, view.measured.shape[1])
        self._miss, self._is_wide = view.measured, len(view.measured) > 1
        self.levels = view.levels(self._miss, self._values * fit.gain.size / window.data.size)
        noise_var, floor = self.levels
        if self._is_wide and floor.any():
            self._profile.seed(view.matched_data(), floor * (SEED_POWER if size else 1))
            self.levels = Levels(noise_var, SEED_FLOOR * floor)
        elif self._is_wide:
            direct = self._first_direct(self._prepare())
            self._profile.learn(self._smoother, self._smoother.whiten(direct))

    @property
    def has_remainder(self) -> bool:
        return bool(self.levels.floor.any() or self._profile.powers.any())

    @property
    def gain(self) -> NDArray:
        return (self._fitted + self._change).reshape(self._view.fit.gain.shape)

    def run(self) -> None:
        unknown = self._prepare()
        direct, variances = self._first_direct(unknown), [math.inf] * 2
        while True:
            self._solve(direct)
            variances.append(self.variance)
            grew = self._is_wide and self._profile.learn(self._smoother, self._whitened)
            is_settled = np.ptp(variances[-2 - self._is_wide :]) < SETTLED * self.variance
            is_growing = grew and len(variances) < GROWING_ROUNDS + 2
            is_slight = self.variance < SLIGHT * self._view.fit.variance and len(variances) > 3
            is_over = len(variances) == MOST_ROUNDS + 2 or is_slight or not self.has_remainder
            if is_over or is_settled and not is_growing:
                return
            before = self._smoother.noise
            self.levels = self._view.levels(self._miss, self._leverage(unknown))
            unknown = self._prepare()
            direct = self._estimate + np.minimum(self._smoother.noise, before) * self._whitened
            direct = direct if self._view.scrambles else self._first_direct(unknown)

    def remainder(self) -> tuple[NDArray, NDArray]:
        """[subcarriers, layers * Mr, Mx*My], and what is then left of `View.measured`."""
        left = self._miss * self.levels.noise_var / self._level
        smooth = self._estimate - self._view.atoms.times(self._change)
        return self._view.to_antennas(smooth, self._miss - left), left

    def _prepare(self) -> NDArray:
        """Makes the smoother for the present profile. Returns `View.direct_noise`'s variance."""
        view, shares = self._view, self._profile.shares
        self._level = self.levels.noise_var + self.levels.floor[:, None] * view.gains
        basis, values = self._profile.subspace(1e-3 * (self._level / view.gains).min())
        noise, unknown = view.direct_noise(self._level, values[:, None, None] * shares[:, None])
        self._smoother = Smoother(view.atoms, basis, values, shares, noise)
        return unknown

    def _first_direct(self, unknown: NDArray) -> NDArray:
        view = self._view
        if not view.scrambles:
            return view.measured / view.roots
        weights = (self._smoother.noise + unknown) / (self._level + unknown * view.gains)
        return view.back(view.measured * weights)

    def _solve(self, direct: NDArray) -> None:
        view, smoother = self._view, self._smoother
        self._whitened = smoother.whiten(direct)
        self._weigh_paths()
        if self._are_free:
            self._whitened = smoother.whiten(direct - view.atoms.times(self._change))
        self._estimate = direct - smoother.noise * self._whitened
        self._miss = view.measured - view.forward(self._estimate)
        if view.scrambles:
            self._descend()
        self.variance = self._variance()

    def _weigh_paths(self) -> None:
        """Each gain's prior variance is learnt too, which takes a path's values off its worth."""
        smoother = self._smoother
        self.information = smoother.gram(1 / smoother.noise, smoother.precision)
        own, pull = self.information.diagonal().real + TINY, smoother.atoms.matched(self._whitened)
        for _ in range(1 + self._are_free):
            prior = np.tile(energy(self.gain, 0) / (self.determined * self._values), self._layers)
            prior = np.maximum(prior, LEAST_PRIOR / own)
            self.covariance = np.linalg.inv(self.information + np.diag(1 / prior + 1e-13 * own))
            if self._are_free:
                self._change = self.covariance @ (pull - self._fitted / prior)
                decided = np.maximum(1 - self.covariance.diagonal().real / prior, 1e-9)
                self.determined = decided.reshape(self._layers, -1).sum(0)

    def _descend(self) -> None:
        """Conjugate gradients on the exact posterior, whose prior pulls by `_whitened`."""
        view, smoother, noise = self._view, self._smoother, self._smoother.noise
        slope = view.back(self._miss / self._level) - self._whitened
        enough = 1 + ENOUGH * (smoother.prior * smoother.precision).sum() * smoother.repeats
        directions: list[Any] = [0, 0, 0]
        before = math.inf
        for _ in range(GRADIENT_STEPS):
            whitened, gain = smoother.whiten(noise * slope), 0 * self._change
            if self._are_free:
                gain = self.covariance @ view.atoms.matched(whitened)
                whitened = smoother.whiten(noise * slope - view.atoms.times(gain))
            smoothed = noise * (slope - whitened)
            if not (promise := inner(slope, smoothed).real) > enough:
                return
            steps = zip((smoothed, whitened, gain), directions)
            directions, before = [new + promise / before * old for new, old in steps], promise
            heard = view.forward(directions[0])
            bent = directions[1] + view.back(heard / self._level)
            size = promise / inner(directions[0], bent).real
            self._estimate, self._whitened, self._change = (
                now + size * step
                for now, step in zip((self._estimate, self._whitened, self._change), directions)
            )
            self._miss, slope = self._miss - size * heard, slope - size * bent

    def _leverage(self, unknown: NDArray) -> NDArray:
        """[directions, modes]: the share of the noise that the estimate has taken."""
        view, of_paths = self._view, self._values * self.determined.sum()
        left = self._level / (self._level + unknown * view.gains)
        values = left.sum() * len(self._miss) + view.outside_values
        return 1 - left * (1 - of_paths / max(values, of_paths + 1))

    def _variance(self) -> float:
        view, smoother, (noise_var, floor) = self._view, self._smoother, self.levels
        elements, modes = view.window.link.tx_count, len(view.gains)
        # The share of an error that is left on each mode once the floor has made up for it.
        kept = noise_var / self._level
        left = 1 - (1 - kept**2).sum(1, keepdims=True) / elements if view.scrambles else kept**2
        shrunk = smoother.noise * smoother.precision
        of_profile = (smoother.prior * shrunk * left).sum() * smoother.repeats
        of_profile += view.unseen * smoother.prior.sum()
        of_floor = len(self._miss) * floor @ (elements - modes + kept.sum(1))
        of_gains = inner(self.covariance, smoother.gram(left, left * shrunk**2) + view.unseen_gram)
        # The phase steps add as much to the gains' error as they do in the fit.
        of_paths = of_gains.real * view.fit.variance / (view.fit.of_gains + TINY)
        return of_profile + of_floor + of_paths + TINY
