"""Tests of a fit against data that it was not made from, or not from alone."""

import math
from typing import NamedTuple

import numpy as np

from ...model.paths import energy, nmse_up_to_factor
from ..plan import TINY
from .descent import descend
from .outcome import Outcome
from .window import Look

# A look surprises if it misses its forecast by this factor more than it should, chance aside.
SURPRISE = 1.5


class Forecast(NamedTuple):
    """How a new look compares with what the earlier ones foretold. Its pilots are new to them."""

    phase: float  # Of the look, against the forecast.
    surprised: bool
    excess: float  # By what factor the forecast was surely worse than it said; at least 1.


def forecast(before: Outcome, look: Look) -> Forecast:
    window = before.fit.window
    link, channel = window.link, before.predict(look.time - window.looks[-1].time)
    foretold = link.snapshots(channel * link.hop(look.time).elements) / window.scale
    heard, noise = look.snapshots / window.scale, before.fit.judgement.noise_var
    phase, chance = float(np.angle(np.vdot(foretold, heard))), 1 / math.sqrt(heard.size)
    missed = energy(heard - foretold * np.exp(1j * phase)) / heard.size
    surprised = missed > (noise + before.error) * (SURPRISE + 3 * chance)
    excess = (missed - noise * (1 + 2 * chance)) / (before.error + TINY)
    return Forecast(phase, bool(surprised), max(excess, 1.0))


class Halving(NamedTuple):
    """What the newer half of a window says by itself."""

    outcome: Outcome
    # How far that lies from the whole window's channel: as an NMSE beyond what its own noise
    # explains, and as a multiple of that noise.
    drift: float
    ratio: float


def halve(whole: Outcome) -> Halving:
    half, slopes = descend(whole.fit.on_newest((whole.fit.window.count + 1) // 2), 2)
    shorter = Outcome(half, slopes)
    apart = nmse_up_to_factor(shorter.channel, whole.channel)
    noise = max(shorter.error - whole.error, whole.error / 2) + TINY
    return Halving(shorter, max(apart - noise, 0.0), apart / noise)
