"""The channel of a window of looks, as paths plus a remainder, and how wrong that may be.

Two hypotheses are weighed: the fitted paths beside whatever remainder they leave, and on a wideband
link a remainder alone, which is the linear estimate.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy, hermitian, khatri_rao
from ..fit.paths import Fit, channel_of, turns_of, vectors
from ..fit.window import Window
from ..plan import TINY
from .crowding import window_margin
from .rounds import Rounds
from .view import View

# Paths come at all strengths. For each that is found within this factor of the least worth, about
# that worth is lost in others.
FAINT = 4.0
HIDDEN_WORTH = 0.25  # A band hides this share of it even where no path is faint.
# Paths are chosen on the looks that then judge them, so their posterior is this much too sure.
SELECTION_MARGIN = 1.25
# The linear estimate is tried if its least error is under this share of the paths' error. It gets
# all the weight where it is RIVALRY times better, and none where it is that much worse.
WORTH_TRYING, RIVALRY = 0.9, 2.0


class Posterior(NamedTuple):
    """In the units of `Window.data`, at the time and the phase of the newest frame."""

    channel: NDArray  # [subcarriers, layers * Mr, Mx*My]
    variance: float  # The expected energy of its error.
    lost: float  # The part of that which lies in paths too weak to be found.
    changing: float  # And that which is due to changes from frame to frame.
    gain: NDArray  # [layers, K]
    worth: NDArray  # [K]: the nats by which each path stands out of the noise and the remainder.
    clutter: NDArray | None  # [K]: the variance of those two together, if there is a remainder.
    noise_var: float


def posterior(window: Window, fit: Fit) -> Posterior:
    ours = _around(window, fit)
    if not fit.gain.size:
        return ours
    margin = window_margin(window, fit, max(1 - fit.variance / ours.variance, 0))
    # A margin is set for the errors' long tail, so the likely error is less.
    likely = SELECTION_MARGIN * ours.variance * math.sqrt(margin)
    ours = ours._replace(variance=SELECTION_MARGIN * margin * ours.variance)
    if not window.link.subcarriers or _least_linear(window, fit, ours) > WORTH_TRYING * likely:
        return ours
    linear = _around(window, _without_paths(window, fit))
    share = min(max(0.5 + math.log(likely / linear.variance, RIVALRY) / 2, 0), 1)
    fields = "channel", "variance", "changing"
    mixed = {key: (1 - share) * getattr(ours, key) + share * getattr(linear, key) for key in fields}
    return ours._replace(**mixed)


def _around(window: Window, fit: Fit) -> Posterior:
    # A narrowband search has looked for a floor itself.
    is_steady = not window.may_change(fit.start.noise_var)
    if not window.link.subcarriers and not fit.start.strength and is_steady:
        return _paths_alone(window, fit)
    rounds = Rounds(view := View(window, fit))
    if is_steady and not rounds.has_remainder:
        return _paths_alone(window, fit)
    rounds.run()
    (remainder, left), gain = rounds.remainder(), rounds.gain
    changed, changing, noise_var = view.changes(left, rounds.levels.noise_var)
    if not (fit.gain.size or rounds.has_remainder or changing):
        return _paths_alone(window, fit)
    own, spread = (
        matrix.diagonal().real.reshape(gain.shape).mean(0) + TINY
        for matrix in (rounds.information, rounds.covariance)
    )
    power, share = energy(gain, 0), rounds.determined / len(gain)
    lost = _lost(window, (power / spread)[share > 0.5], noise_var)
    return Posterior(
        channel=channel_of(window.link, fit.start.omegas, gain) + remainder + changed,
        variance=rounds.variance + lost + changing,
        lost=lost,
        changing=changing,
        gain=gain,
        worth=power * own / np.maximum(share, 0.5) ** 2,
        clutter=window.looks * window.plan.mean_gain / own if rounds.has_remainder else None,
        noise_var=noise_var,
    )


def _paths_alone(window: Window, fit: Fit) -> Posterior:
    channel, noise_var = channel_of(window.link, fit.start.omegas, fit.gain), fit.start.noise_var
    lost = _lost(window, fit.worth, noise_var)
    hidden = HIDDEN_WORTH * window.plan.weak_path_cost * _noise_per_value(window, noise_var)
    variance = fit.variance + lost + hidden * bool(window.link.subcarriers and fit.gain.size) + TINY
    return Posterior(channel, variance, lost, 0.0, fit.gain, fit.worth, None, noise_var)


def _noise_per_value(window: Window, noise_var: float) -> float:
    """The energy in the channel of the error in any one complex value that is fitted to it."""
    return noise_var * math.prod(window.link.elements) / len(window.frames) / window.plan.mean_gain


def _lost(window: Window, worth: NDArray, noise_var: float) -> float:
    least = window.plan.weak_path_cost
    return least * np.count_nonzero(worth < FAINT * least) * _noise_per_value(window, noise_var)


def _least_linear(window: Window, fit: Fit, found: Posterior) -> float:
    """A linear estimate has the noise of every element, at each delay and arrival of the paths."""
    band, arrivals, _ = vectors(window.link, fit.start.omegas)
    sides, noise = khatri_rao(found.gain, arrivals), _noise_per_value(window, found.noise_var)
    powers = np.linalg.eigvalsh((hermitian(band) @ band) * (hermitian(sides) @ sides)).clip(0)
    unseen = window.plan.unseen * (not window.link.hopping) * energy(found.channel)
    return window.link.tx_count * (powers * noise / (powers + noise)).sum() + unseen


def _without_paths(window: Window, fit: Fit) -> Fit:
    start = fit.start._replace(omegas=fit.start.omegas[:, :0], moving=False)
    data = window.data / turns_of(window, start.phases)
    return Fit(start, fit.gain[:, :0], data, fit.worth[:0], start.omegas, 0.0, 0.0, math.inf)
