"""What a fit over looks says of the channel: now, later, and how wrong that may be."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ...model.paths import energy, hermitian, khatri_rao
from ..plan import TINY
from .descent import PARAMETERS, Slopes, lever
from .fit import Fit

# The chance that a weak fit is made of noise falls by e with this many nats of lead. It is more
# than one because the search has picked the fit from very many.
LEAD = 5.0


class Outcome:
    """In the units of the snapshots, at the time and the phase of the newest look."""

    def __init__(self, fit: Fit, slopes: Slopes | None = None) -> None:
        """`slopes` may be those of a fit one small step away."""
        self.fit, window, (a_r, a_x, a_y) = fit, fit.window, fit.vectors
        _, noise_var, _, strengths = fit.judgement
        self.omegas, self.gain = fit.guess.omegas, window.scale * fit.gain
        self._arrivals, self._departures = a_r, khatri_rao(a_y, a_x)
        matched = hermitian(window.pilots)
        remainder = strengths * (matched @ window.whiten(fit.residual, strengths))
        self._remainder = window.scale * window.directions @ remainder.T
        self.channel = self.predict(0)

        # A slope moves the channel by its own shape, less what the remainder gives back of that.
        slopes, size = slopes or Slopes(fit), fit.size
        by_x, by_y = (
            khatri_rao(a_y, -lever(len(a_x)) * a_x),
            khatri_rao(-lever(len(a_y)) * a_y, a_x),
        )
        moves = np.hstack([self._departures, by_x, by_y, 0 * by_x])
        moves -= fit.guess.strength * matched @ slopes.white
        # What only scales or turns the whole channel is no error.
        unit = hermitian(window.directions) @ self.channel / window.scale
        power = energy(unit)
        along = ((unit.conj() @ moves)[:, slopes.columns] * slopes.receive).sum(0)
        spread = slopes.products(hermitian(moves) @ moves) - np.outer(along.conj(), along).real / (
            power + TINY
        )
        covariance = np.zeros_like(slopes.information)
        covariance[np.ix_(slopes.free, slopes.free)] = (
            noise_var / 2 * np.linalg.inv(slopes.among_free())
        )
        paths = slice(PARAMETERS * size)
        variance = max(np.vdot(covariance[paths, paths], spread), 0)

        unseen = window.link.tx_count - len(window.variances)
        left = unseen + (1 / (1 + np.outer(strengths, window.variances))).sum(1)
        variance += noise_var * strengths @ left * (1 - 1 / unit.size)
        error, only_noise = (variance + TINY) / (power + variance + TINY), expit(-fit.lead() / LEAD)
        self.error = error + (1 - error) * only_noise  # The NMSE to expect.
        self.std_errors = np.sqrt(abs(covariance.diagonal()[2 * size : 5 * size])).reshape(3, -1)

    def predict(self, frames: float) -> NDArray:
        """The channel this many frames later."""
        gain = self.gain * np.exp(1j * self.omegas[3] * frames)
        return (self._arrivals * gain) @ self._departures.T + self._remainder
