"""Takes back the paths that a search made out of a wideband radio's distortion.

An amplifier that compresses gives each look a factor of its own, nearly the same on all ports. That
ripple repeats every path at all other delays. A free factor for each look explains such repeats
better than paths do, unless they are real.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy, hermitian, wrap
from ..fit.paths import BAND, Fit, turns_of, vectors
from ..fit.search import Effort, search
from ..fit.window import Window
from ..plan import TINY

SAME_DIRECTION = 0.9  # A path repeats a stronger one if their array responses correlate this well.
# Ripple is looked for if a repeat has a delay that no echo can have, or if the residual shows
# factors by this many standard deviations.
SUSPECT = 3.0
TAKEN_NATS = 7.0  # Of the evidence for factors, which a repeat takes out of the residual.
TURNS, STEPS = 3, 3  # Of fitting the factors and the paths in turn, and of each descent.
MOST_NOISE = 1.2  # Times the posterior's noise variance: what paths beside a ripple may leave.
# A single repeat proves nothing either way, so one that is this much weaker is not believed.
FAINT_REPEAT = 1e-3
# Repeats must explain the looks this many nats better than factors do, or they are not believed.
REPEAT_LEAD = 15.0


class Believed(NamedTuple):
    fit: Fit  # In the units of the window.
    paths: NDArray  # Which of its paths.
    ripple: float  # The distortion's NMSE.


def without_ripple(window: Window, fit: Fit, noise_var: float) -> Believed:
    link, omegas, power = window.link, fit.start.omegas, energy(fit.gain, 0)
    if not link.subcarriers or window.plan.paths or not len(power):
        return Believed(fit, np.ones(len(power), bool), 0.0)
    stronger = _strongest_alike(window, fit)
    repeats = stronger > power
    late = wrap(omegas[BAND] - omegas[BAND, power.argmax()]) * link.fft_size / math.tau
    is_suspect = _shows_factors(window, fit, TAKEN_NATS * min(repeats.sum(), 2))
    if is_suspect or (repeats & (abs(late) > link.prefix)).any():
        found, cost = _beside_factors(window, fit, ~repeats)
        # Factors also take a little of any other remainder, but then leave far more of it.
        is_clean = found.fit.start.noise_var < MOST_NOISE * noise_var + found.ripple
        if cost < fit.cost + REPEAT_LEAD and is_clean:
            return found
    return Believed(fit, power >= FAINT_REPEAT * stronger, 0.0)


def _strongest_alike(window: Window, fit: Fit) -> NDArray:
    """[K]: the highest power among the paths with each one's direction, itself included."""
    link, (_, arrivals, departures) = window.link, vectors(window.link, fit.start.omegas)
    alike = abs((hermitian(arrivals) @ arrivals) * (hermitian(departures) @ departures))
    is_same = alike > SAME_DIRECTION * link.rx_line * link.tx_count
    return (is_same * energy(fit.gain, 0)).max(1, initial=0)


def _along_paths(window: Window, fit: Fit) -> tuple[NDArray, NDArray]:
    """[frames, F, 1, 1]: each look's residual as a factor on the paths, and their energy."""
    paths = window.data / turns_of(window, fit.start.phases) - fit.residual
    strength = energy(paths, (2, 3))[..., None, None] + TINY
    return (paths.conj() * fit.residual).sum((2, 3), keepdims=True) / strength, strength


def _shows_factors(window: Window, fit: Fit, taken: float) -> bool:
    change, strength = _along_paths(window, fit)
    nats = (abs(change) ** 2 * strength).sum() / fit.start.noise_var
    return nats + taken > window.looks + SUSPECT * math.sqrt(window.looks)


def _beside_factors(window: Window, fit: Fit, leaders: NDArray) -> tuple[Believed, float]:
    """These paths on looks that are rid of their factors, and the cost of that."""
    start, factors = fit.start._replace(omegas=fit.start.omegas[:, leaders]), np.ones((1, 1, 1, 1))
    level, effort = window, Effort(STEPS, 1, int(leaders.sum()), aligns=False)
    for _ in range(TURNS):
        fit = search(level, start, effort._replace(rounds=0))
        (change, strength), start = _along_paths(level, fit), fit.start
        factors = factors * (1 + change * (abs(change) < 0.5))
        level = window.divided(factors)
    fit = search(level, start, effort)
    if (repeats := _strongest_alike(window, fit) > energy(fit.gain, 0)).any():
        start = fit.start._replace(omegas=fit.start.omegas[:, ~repeats])
        fit = search(level, start, effort._replace(rounds=0))
    noise, values = fit.start.noise_var / strength.mean(), window.data.size
    ripple = max(float(np.var(factors)) - noise, 0.0)
    cost = fit.cost + factors.size * (1 + math.log1p(ripple / noise))
    cost += 2 * values * (math.log(level.scale / window.scale) + np.log(abs(factors)).mean())
    # What is not the same on all ports is weaker still, and makes paths in other directions.
    power, gain = energy(fit.gain, 0), fit.gain * level.scale / window.scale
    return Believed(fit._replace(gain=gain), power > ripple * power.max(initial=0), ripple), cost
