"""What a fit over looks says of the channel: now, later, and how wrong that may be."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ...model.paths import energy, hermitian, khatri_rao
from ..plan import TINY, lone_twins
from ..quality import twinned
from .fit import Fit
from .guess import NU
from .judgement import cost_of_noise
from .remainder import across_band
from .slopes import Slopes, lever

# The chance that a weak fit is made of noise falls by e with this many nats of lead. It is more
# than one because the search has picked the fit from very many.
LEAD = 5.0
# Paths come at all strengths. For each that is found within this factor of the least worth, about
# so many times that worth is lost in others. A little is lost even where none is faint.
FAINT, LOST_PER_FAINT, LOST_ANYWAY = 4.0, 1.0, 0.25
# Several looks part departures well, so those of an uncalibrated receiver all but coincide.
SUSPECT_TWINS = [(0.995, 2)]


class Outcome:
    """In the units of the snapshots, at the time and the phase of the newest look.

    Channels are by layer, as `layers.to_layers` gives them. `error` is the NMSE to expect, and
    `remainder_share` the part of it that more looks would take from the remainder.
    """

    def __init__(self, fit: Fit, slopes: Slopes | None = None) -> None:
        """`slopes` may be those of a fit one small step away."""
        self.fit, window, (_, a_x, a_y) = fit, fit.window, fit.vectors
        self.omegas, self.gain = fit.guess.omegas, window.scale * fit.gain
        self.departures, self.slopes = khatri_rao(a_y, a_x), slopes or Slopes(fit)
        self.rest = self._of_band() if window.link.subcarriers else self._of_carrier()
        self._remainder = window.scale * window.directions @ self.rest.remainder
        self.channel = self.predict(0)

        free = self.slopes.free[: self.slopes.first_phase]
        count = np.count_nonzero(free)
        covariance = self.slopes.inverse[:count, :count] * (fit.judgement.noise_var / 2)
        variance = max(np.vdot(covariance, self.rest.spread[free][:, free]), 0)
        variance += self.rest.variance + TINY
        self.remainder_share = self.rest.variance / variance
        error = variance / (energy(self.channel) / window.scale**2 + variance)
        only_noise = expit((fit.judgement.cost - cost_of_noise(window, fit.size)) / LEAD)
        self.error = error + (1 - error) * only_noise
        deviations = np.sqrt(abs(covariance.diagonal()[self.slopes.first_omega :]))
        self.std_errors = deviations[: 3 * fit.size].reshape(3, -1)

    def predict(self, frames: float) -> NDArray:
        """The channel this many frames later."""
        fit, gain = self.fit, self.gain * np.exp(1j * self.omegas[NU] * frames)
        heard = khatri_rao(gain, fit.vectors[0]) * fit.turns[-1][:, None]
        paths = heard.reshape(len(heard) * heard.shape[1], fit.size) @ self.departures.T
        return paths.reshape(self._remainder.shape) + self._remainder

    @cached_property
    def twinned(self) -> bool:
        """Whether the strongest paths look like the work of an uncalibrated receiver."""
        fit, power = self.fit, energy(self.gain, 0)
        kept = np.argsort(-power)[: fit.plan.capacity]
        grams = (hermitian(v) @ v for v in (fit.vectors[0][:, kept], fit.transmit[:, kept]))
        suspects = SUSPECT_TWINS + lone_twins(fit.window.link)
        return bool(fit.size and twinned(suspects, next(grams), next(grams), np.sqrt(power[kept])))

    @cached_property
    def sides(self) -> tuple[NDArray, NDArray]:
        """[Mx*My, sides] each: a narrowband fit's transmit slopes on the elements, and as much of
        them as the remainder gives back. Those by Doppler shift are still to be times j t.
        """
        window, (_, a_x, a_y) = self.fit.window, self.fit.vectors
        by_x, by_y = (
            khatri_rao(a_y, -lever(len(a_x)) * a_x),
            khatri_rao(-lever(len(a_y)) * a_y, a_x),
        )
        own = np.hstack([self.departures, by_x, by_y, self.departures][: 3 + (window.count > 1)])
        if not (strength := self.slopes.fit.guess.strength):
            return own, 0 * own
        shrunk = self.slopes.on_modes() * (strength / (1 + strength * window.variances))[:, None]
        return own, hermitian(window.seeing) @ shrunk

    def _of_carrier(self) -> "Rest":
        fit, window, slopes = self.fit, self.fit.window, self.slopes
        _, noise_var, _, strengths = fit.judgement
        kept = 1 / (1 + np.outer(window.variances, strengths))
        remainder = (fit.residual_on_modes()[:, 0] * (strengths * kept)).T @ window.seeing.conj()
        own, given_back = self.sides
        moves = -given_back
        moves[:, : 3 * fit.size] += own[:, : 3 * fit.size]
        # What only scales or turns the whole channel is no error.
        channel = fit.receive @ self.departures.T + remainder
        along = ((channel.conj() @ moves)[:, slopes.columns] * slopes.receive).sum(0)
        common = np.outer(along.conj(), along).real / (energy(channel) + TINY)
        left = window.link.tx_count - len(window.variances) + kept.sum(0)
        variance = noise_var * strengths @ left * (1 - 1 / channel.size)
        variance += _too_weak(fit) * (window.link.layers > 1)
        return Rest(remainder, variance, slopes.products(hermitian(moves) @ moves) - common)

    def _of_band(self) -> "Rest":
        fit, window = self.fit, self.fit.window
        (_, a_x, a_y), turns = fit.vectors, fit.turns[-1]
        still = [0 * a_x] * (window.count > 1)
        sides = (
            [a_x, -lever(len(a_x)) * a_x, a_x, *still, a_x],
            [a_y, a_y, -lever(len(a_y)) * a_y, *[a_y] * len(still), a_y],
            [*[turns] * (3 + len(still)), -1j * window.offsets[:, None] * turns],
        )
        x, y, band = (hermitian(side) @ side for side in map(np.hstack, sides))
        found = across_band(fit)
        spread = found.relief * self.slopes.products(x * y * band)
        return Rest(found.remainder, found.variance + _too_weak(fit), spread)


class Rest(NamedTuple):
    remainder: NDArray  # [directions, Mx*My], with any subcarriers first.
    variance: float  # What it leaves unknown, over all of the channel.
    spread: NDArray  # The inner products of what each of the paths' parameters does to the channel.


def _too_weak(fit: Fit) -> float:
    """The energy in the channel of the paths that could not be found, where no remainder shows."""
    least, window = fit.plan.weak_path_cost, fit.window
    nats = least * (LOST_ANYWAY + LOST_PER_FAINT * np.count_nonzero(fit.worth() < FAINT * least))
    return nats * fit.judgement.noise_var * window.link.tx_count / window.variances.sum()
