"""Tests a fit on a new look, whose pilots it has not seen."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import layers
from ...model.band import best_turn
from ...model.paths import energy
from ..plan import TINY
from .drift import Course
from .window import Look

# A look surprises if it misses its forecast by this factor more than it should, chance aside.
SURPRISE = 1.5
MOST_NOISE = 1.5  # Times the stated noise variance.


class Forecast(NamedTuple):
    """How a new look compares with what the earlier ones foretold."""

    phases: NDArray  # Of the look against the forecast, as a row of `Guess.phases`.
    surprised: bool = False
    excess: float = 1.0  # By what factor the forecast was surely worse than it said; at least 1.
    explained: float = 1.0  # The share of the look, beside its noise, that was foretold.


def forecast(before: Course, look: Look) -> Forecast:
    window = before.fit.window
    link, channel = window.link, before.predict(look.time - before.looks[-1].time)
    foretold = layers.heard(link, channel, look.time) / window.scale
    heard, noisier = look.snapshots / window.scale, window.noise_factor(look)
    noise = noisier * before.fit.judgement.noise_var
    products, chance = (foretold.conj() * heard).sum((-2, -1)), 1 / math.sqrt(heard.size)
    if link.subcarriers:
        phases = best_turn(products, window.offsets)
        turns = np.exp(1j * (phases[0] + phases[1] * window.offsets))[:, None, None]
    else:
        phases = np.angle([products])
        turns = np.exp(1j * phases)
    missed = energy(heard - foretold * turns) / heard.size
    # A fit can take a changing channel for noise, and would then never be surprised.
    believed = min(noise, MOST_NOISE * (noisier * (window.stated_noise or 0) or noise))
    surprised = missed > (believed + before.error * believed / noise) * (SURPRISE + 3 * chance)
    excess = (missed - noise * (1 + 2 * chance)) / (before.error + TINY)
    power = energy(heard) / heard.size
    explained = (power - missed) / max(power - noise, TINY)
    return Forecast(phases, bool(surprised), max(excess, 1.0), explained)
