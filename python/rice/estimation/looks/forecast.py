"""Tests a fit on a new look, whose pilots it has not seen."""

import math
from typing import NamedTuple

import numpy as np

from ...model.paths import energy
from ..plan import TINY
from .drift import Course
from .window import Look

# A look surprises if it misses its forecast by this factor more than it should, chance aside.
SURPRISE = 1.5
MOST_NOISE = 1.5  # Times the stated noise variance.


class Forecast(NamedTuple):
    """How a new look compares with what the earlier ones foretold."""

    phase: float = 0.0  # Of the look, against the forecast.
    surprised: bool = False
    excess: float = 1.0  # By what factor the forecast was surely worse than it said; at least 1.


def forecast(before: Course, look: Look) -> Forecast:
    window = before.fit.window
    link, channel = window.link, before.predict(look.time - window.looks[-1].time)
    foretold = link.snapshots(channel * link.hop(look.time).elements) / window.scale
    heard, noise = look.snapshots / window.scale, before.fit.judgement.noise_var
    phase, chance = float(np.angle(np.vdot(foretold, heard))), 1 / math.sqrt(heard.size)
    missed = energy(heard - foretold * np.exp(1j * phase)) / heard.size
    # A fit can take a changing channel for noise, and would then never be surprised.
    believed = min(noise, MOST_NOISE * (window.stated_noise or noise))
    surprised = missed > (believed + before.error * believed / noise) * (SURPRISE + 3 * chance)
    excess = (missed - noise * (1 + 2 * chance)) / (before.error + TINY)
    return Forecast(phase, bool(surprised), max(excess, 1.0))
