"""A window of looks with its fit and its posterior, and the result that users get from it."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, i0e

from ..model import layers
from ..model.link import Link
from ..model.paths import Paths, energy, khatri_rao, paths_of, wrap
from .estimate import Observed, Result
from .fit.paths import BAND, TIME, Fit, Start, channel_of, vectors
from .fit.window import Window
from .plan import TINY, Plan, lone_twins
from .posterior import trust
from .posterior.looks import posterior
from .posterior.merge import Merged, merged
from .posterior.ripple import without_ripple

# Beside a remainder, a path is believed while it keeps this share of the least worth.
REAL_SHARE = 0.8
# The chance that a weak fit is made of noise falls by e with this many nats of lead. It is more
# than one because the search has picked the fit from very many.
NOISE_LEAD = 5.0
# Several looks part departures well, so those of an uncalibrated receiver all but coincide.
SUSPECT_TWINS = [(0.995, 2)]
# Paths have one delay if they are so alike across the band, and count from this share of the power.
SAME_DELAY, NOTABLE = 0.8, 1e-3


class Solution:
    """`channel` is by layer, [subcarriers, layers * Mr, Mx*My], in the units of the snapshots, at
    the time and the phase of the newest frame. `error` is its expected NMSE.
    """

    def __init__(self, window: Window, fit: Fit) -> None:
        self.window, self.fit, self.posterior = window, fit, posterior(window, fit)
        found, plan = self.posterior, window.plan
        self.channel, self.has_remainder = window.scale * found.channel, found.clutter is not None
        self.error = found.variance / (energy(found.channel) + found.variance)
        self.error += (1 - self.error) * _chance_of_noise(window, fit)
        # The part of it that more frames of a steady channel would lower.
        self.steady_error = self.error * (1 - found.changing / found.variance)
        self._sides: tuple[NDArray, NDArray] | None = None  # Of the paths' channel, for forecasts.
        # A remainder alone may describe a small array as well, but users want the strongest path.
        power = energy(fit.gain, 0)
        least = REAL_SHARE * plan.weak_path_cost * self.has_remainder
        self._real = (found.worth >= least) | (power == power.max(initial=0))

    def remainder_share(self) -> float:
        """Of the channel's energy, what is not in its paths."""
        found = self.posterior
        of_paths = channel_of(self.window.link, self.fit.start.omegas, found.gain)
        return energy(found.channel - of_paths) / (energy(found.channel) + TINY)

    def start(self) -> Start:
        """For the next fit, without the paths that the remainder explains as well."""
        return self.fit.start._replace(omegas=self.fit.start.omegas[:, self._real])

    def predict(self, frames: float) -> NDArray:
        """The channel this many frames after the newest."""
        start = self.fit.start
        if not (start.moving and frames):
            return self.channel
        if self._sides is None:
            band, arrivals, departures = vectors(self.window.link, start.omegas)
            rows = khatri_rao(band, khatri_rao(self.window.scale * self.posterior.gain, arrivals))
            self._sides = rows, departures.T
        change = self._sides[0] * (np.exp(1j * frames * start.omegas[TIME]) - 1) @ self._sides[1]
        return self.channel + change.reshape(self.channel.shape)

    def mean_frame(self) -> Observed:
        """For fixed pilots: the newest frame, with the noise of the mean of all."""
        window, residual = self.window, self.fit.residual
        newest = window.frames[-1]
        snapshots = window.scale * (window.data[-1] - residual[-1] + residual.mean(0))
        noise_var = window.scale**2 * self.posterior.noise_var / len(residual)
        return Observed(snapshots.reshape(newest.snapshots.shape), noise_var, newest.time)

    def _reported(self) -> tuple[Merged, float]:
        """The paths that are really there, and the NMSE of any distortion that looked like more."""
        plan, found = self.window.plan, self.posterior
        fit, kept, ripple = without_ripple(self.window, self.fit, found.noise_var)
        gain, errors = fit.gain, fit.std_error
        if found.clutter is not None and fit is self.fit:
            errors = errors * np.sqrt(np.maximum(found.clutter / fit.start.noise_var, 1))
            if not plan.paths:
                # The strongest path keeps its gain, even if the remainder has taken most of it.
                stands_out = found.worth > REAL_SHARE * plan.weak_path_cost
                gain, kept = np.where(stands_out, found.gain, gain), kept & self._real
        paths = merged(plan, wrap(fit.start.omegas[:, kept]), gain[:, kept], errors[:, kept])
        return paths, ripple

    def result(self, method: str, channel: NDArray, error: float) -> tuple[Result, NDArray]:
        """With this channel and NMSE in place of its own. Also each path's nu."""
        window, link, (_, stated, time) = self.window, self.window.link, self.window.frames[-1]
        found, ripple = self._reported()
        is_suspect = _is_twinned(link, found) or _is_overfull(window.plan, found)
        views = len(window.frames) * max(link.subcarriers, 1) if link.hopping else 1
        is_suspect |= views < window.plan.least_views
        error += ripple
        found = found._replace(
            **{key: getattr(found, key)[:, : window.plan.capacity] for key in Merged._fields[:3]}
        )
        of_paths = channel_of(link, found.omegas, found.gain)
        whole = energy(self.posterior.channel) + self.posterior.variance
        gap = max(energy(of_paths - channel / window.scale) / whole, found.gap)
        newest = window.data[-1]
        noise_var = self.posterior.noise_var if stated < 0 else max(stated / window.scale**2, 1e-30)
        snr = max(energy(newest) / newest.size / noise_var - 1, 0.0)
        matrix = layers.from_layers(link, channel).reshape(link.channel_shape)
        matrix.flags.writeable = False
        result = Result(
            method=method,
            channel=matrix,
            expected_nmse=trust.capped(error, snr),
            trusted=found.gain.size > 0
            and not is_suspect
            and trust.is_trusted(error, gap, found.gap),
            paths=_paths(link, found.omegas, window.scale * found.gain),
            std_error=found.covering(link, gap + self.posterior.lost / whole),
            residual=float(
                energy(newest - layers.heard(link, of_paths, time)) / (energy(newest) + TINY)
            ),
            snr=float(snr),
            noise_var=float(noise_var * window.scale**2 * link.polarisations[0]),
        )
        return result, found.omegas[TIME]


def _chance_of_noise(window: Window, fit: Fit) -> float:
    """That a narrowband window holds nothing else. Phases that are free can line noise up."""
    frames, values = len(window.frames), window.data.size
    if window.link.subcarriers:
        return 0.0
    lined_up = 2 * values * max(1 / fit.start.noise_var - 1, 0) / frames
    cost = fit.cost - (frames - 1) * math.log(i0e(lined_up))
    return float(expit((cost - window.cost(values)) / NOISE_LEAD))


def _is_twinned(link: Link, found: Merged) -> bool:
    """Whether the paths look like the work of an uncalibrated receiver."""
    transmit, magnitude = found.transmit * found.band, np.sqrt(energy(found.gain, 0))
    if np.count_nonzero(abs(transmit) ** 2 > SUSPECT_TWINS[0][0]) <= len(magnitude):
        return False
    return bool(trust.twinned(SUSPECT_TWINS + lone_twins(link), found.receive, transmit, magnitude))


def _is_overfull(plan: Plan, found: Merged) -> bool:
    """Whether the paths at one delay have more unknowns than the channel has values there."""
    link, power = plan.link, energy(found.gain, 0)
    most = 2 * link.layers * math.prod(link.elements) / (plan.parameters - 1)
    if not link.subcarriers or len(power) <= most:
        return False
    together = (abs(found.band) ** 2 > SAME_DELAY) & (power > NOTABLE * power.max())
    return bool(together.sum(1).max() > most)


def _paths(link: Link, omegas: NDArray, gain: NDArray) -> Paths:
    gain = gain[0] if link.layers == 1 else gain.T.reshape(-1, *link.gain_shape)
    if not link.subcarriers:
        return paths_of(omegas[:3], gain)
    first = link.delay_window[0]
    delay = (omegas[BAND] * link.fft_size / math.tau - first) % link.fft_size + first
    delay.flags.writeable = False
    return paths_of(omegas[:3], gain, delay)
