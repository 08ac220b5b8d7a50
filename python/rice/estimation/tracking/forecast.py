"""Tests a track on a new frame, whose pilots it has not seen."""

import math
from typing import NamedTuple

from numpy.typing import NDArray

from ...model import layers
from ...model.paths import energy, inner
from ..estimate import Observed
from ..fit.paths import turns_of
from ..fit.starts import turn_against
from ..plan import TINY
from .drift import Track

# A frame surprises if it misses its forecast by this factor more than it should, chance aside.
SURPRISE = 1.5
SLACK, FADE = 3.0, 0.25  # A forecast may have so many times its error, and be this share too large.
MOST_NOISE = 1.5  # Times the stated noise variance.


class Forecast(NamedTuple):
    """How a new frame compares with what the earlier ones foretold."""

    channel: NDArray  # As foretold, by layer, in the frame's own phase.
    phases: NDArray  # Of the frame against the forecast, as a row of `Start.phases`.
    surprised: bool
    excess: float  # By what factor the forecast was surely worse than it said; at least 1.
    strain: float  # By how many standard deviations it missed, beyond SLACK and FADE.
    deviation: float  # That standard deviation, as an NMSE.
    explained: float  # The share of the frame, beside its noise, that was foretold.


def forecast(track: Track, frame: Observed) -> Forecast:
    window = track.whole.window
    channel = track.predict(frame.time - window.frames[-1].time) / window.scale
    foretold, heard = layers.heard(window.link, channel, frame.time), frame.snapshots / window.scale
    phases = turn_against(window, foretold, heard)
    turns = turns_of(window, phases[None])[0]
    missed = energy(heard - foretold * turns) / heard.size
    noise, stated = track.whole.posterior.noise_var, window.stated_noise
    believed = noise
    if stated > 0 and frame.noise_var > 0:
        noisier = min(max(frame.noise_var / window.scale**2 / stated, 0.1), 10)
        # A fit can take a changing channel for noise, and would then never be surprised.
        noise, believed = noisier * noise, noisier * min(noise, MOST_NOISE * stated)
    chance, power = 1 / math.sqrt(heard.size), energy(heard) / heard.size
    surprised = missed > (believed + track.error * believed / noise) * (SURPRISE + 3 * chance)
    excess = (missed - noise * (1 + 2 * chance)) / (track.error + TINY)
    deviation = chance * (noise + SLACK * track.error)
    # A weak signal that fades hardly raises the miss, but the frame then holds too little of it.
    size = energy(foretold) + TINY
    shortfall = 1 - inner(foretold * turns, heard).real / size - FADE - SLACK * track.error
    of_fade = shortfall * math.sqrt(2 * size / noise)
    strain = max((missed - noise - SLACK * track.error) / deviation, of_fade)
    explained = (power - missed) / max(power - noise, TINY)
    channel, excess = channel * (window.scale * turns), max(excess, 1.0)
    return Forecast(channel, phases, bool(surprised), excess, strain, deviation, explained)
