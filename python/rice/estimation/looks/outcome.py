"""What a fit over looks says of the channel: now, later, and how wrong that may be."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ...model.paths import energy, hermitian, khatri_rao
from ..plan import TINY
from .descent import NU, Slopes, lever
from .fit import Fit
from .remainder import across_band

# The chance that a weak fit is made of noise falls by e with this many nats of lead. It is more
# than one because the search has picked the fit from very many.
LEAD = 5.0
# Paths come at all strengths. For each that is found within this factor of the least worth, about
# so many times that worth is lost in others. A little is lost even where none is faint.
FAINT, LOST_PER_FAINT, LOST_ANYWAY = 4.0, 1.0, 0.25


class Outcome:
    """In the units of the snapshots, at the time and the phase of the newest look.

    Channels are by layer, as `layers.to_layers` gives them.
    """

    def __init__(self, fit: Fit, slopes: Slopes | None = None) -> None:
        """`slopes` may be those of a fit one small step away."""
        self.fit, window, (_, a_x, a_y) = fit, fit.window, fit.vectors
        self.omegas, self.gain = fit.guess.omegas, window.scale * fit.gain
        self._departures, slopes = khatri_rao(a_y, a_x), slopes or Slopes(fit)
        rest = (_of_band if window.link.subcarriers else _of_carrier)(fit, slopes)
        self._remainder = window.scale * window.directions @ rest.remainder
        self.channel = self.predict(0)

        covariance = np.zeros_like(slopes.information)
        covariance[np.ix_(slopes.free, slopes.free)] = np.linalg.inv(slopes.among_free())
        covariance *= fit.judgement.noise_var / 2
        paths = slice(len(slopes.columns))
        variance = max(np.vdot(covariance[paths, paths], rest.spread), 0) + rest.variance + TINY
        error = variance / (energy(self.channel / window.scale) + variance)
        only_noise = expit(-fit.lead() / LEAD)
        self.error = error + (1 - error) * only_noise  # The NMSE to expect.
        deviations = np.sqrt(abs(covariance.diagonal()[slopes.first_omega :]))
        self.std_errors = deviations[: 3 * fit.size].reshape(3, -1)

    def predict(self, frames: float) -> NDArray:
        """The channel this many frames later."""
        fit, gain = self.fit, self.gain * np.exp(1j * self.omegas[NU] * frames)
        heard = khatri_rao(gain, fit.arrivals) * fit.turns[-1][:, None]
        paths = heard.reshape(len(heard) * heard.shape[1], fit.size) @ self._departures.T
        return paths.reshape(self._remainder.shape) + self._remainder


class _Rest(NamedTuple):
    remainder: NDArray  # [directions, Mx*My], with any subcarriers first.
    variance: float  # What it leaves unknown, over all of the channel.
    spread: NDArray  # The inner products of what each of the paths' parameters does to the channel.


def _of_carrier(fit: Fit, slopes: Slopes) -> _Rest:
    window, (_, a_x, a_y), (_, noise_var, _, strengths) = fit.window, fit.vectors, fit.judgement
    matched, departures = hermitian(window.pilots), khatri_rao(a_y, a_x)
    remainder = (strengths * (matched @ window.whiten(fit.residual, strengths))).T
    # A slope moves the channel by its own shape, less what the remainder gives back of that.
    by_x, by_y = khatri_rao(a_y, -lever(len(a_x)) * a_x), khatri_rao(-lever(len(a_y)) * a_y, a_x)
    moves = np.hstack([departures, by_x, by_y, 0 * by_x])[:, : slopes.white.shape[1]]
    moves -= fit.guess.strength * matched @ slopes.white
    # What only scales or turns the whole channel is no error.
    channel = fit.receive @ departures.T + remainder
    along = ((channel.conj() @ moves)[:, slopes.columns] * slopes.receive).sum(0)
    common = np.outer(along.conj(), along).real / (energy(channel) + TINY)
    unseen = window.link.tx_count - len(window.variances)
    left = unseen + (1 / (1 + np.outer(strengths, window.variances))).sum(1)
    variance = noise_var * strengths @ left * (1 - 1 / channel.size)
    variance += _too_weak(fit) * (window.link.layers > 1)
    return _Rest(remainder, variance, slopes.products(hermitian(moves) @ moves) - common)


def _of_band(fit: Fit, slopes: Slopes) -> _Rest:
    window, (_, a_x, a_y), turns = fit.window, fit.vectors, fit.turns[-1]
    still = [0 * a_x] * (window.count > 1)
    sides = (
        [a_x, -lever(len(a_x)) * a_x, a_x, *still, a_x],
        [a_y, a_y, -lever(len(a_y)) * a_y, *[a_y] * len(still), a_y],
        [*[turns] * (3 + len(still)), -1j * window.offsets[:, None] * turns],
    )
    x, y, band = (hermitian(side) @ side for side in map(np.hstack, sides))
    found = across_band(fit)
    return _Rest(
        found.remainder,
        found.variance + _too_weak(fit),
        found.relief * slopes.products(x * y * band),
    )


def _too_weak(fit: Fit) -> float:
    """The energy in the channel of the paths that could not be found, where no remainder shows."""
    least, window = fit.plan.weak_path_cost, fit.window
    nats = least * (LOST_ANYWAY + LOST_PER_FAINT * np.count_nonzero(fit.worth() < FAINT * least))
    return nats * fit.judgement.noise_var * window.link.tx_count / window.variances.sum()
