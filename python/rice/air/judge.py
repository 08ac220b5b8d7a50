"""Whether the pilots of a frame can be believed.

Each test allows for noise, by several of its standard deviations.
"""

import cmath
import itertools
import math
import operator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.paths import energy
from .demodulate import BINS, EMPTY, IMAGE, OWN, Pilots
from .frame import TONE

_EMPTY_OF = operator.itemgetter(*EMPTY)

# Shares of the pilots' power beyond which a frame is flagged.
MIRROR_SHARE = 0.03
UNSTEADY_SHARE = 0.02
JAMMED_SHARE = 0.02  # Of a snapshot's power.
LEAST_AIMED = 1e-3  # The pilots' own phase noise and ringing come from their direction too.
# A path off the mean delay turns the two tones apart, by an angle whose cosine scales its gain. The
# NMSE of that is about this times the square of the share of the power that the tones' mean loses.
DISTORTION = 0.7
# The tones cannot tell a delay of 12 samples from a change of sign, whose NMSE is four times the
# share that is late. That share then fills (9/12)² of a stretch.
SPILL_NMSE, MOST_SPILL = 4 / (9 / 12) ** 2, 0.006
RINGING = 1e-3  # What the steps between slots spill by themselves.
MOST_NOISE_VALUES = 256  # The noise itself is known no better than from so many.
MOST_SKEW, SKEW_LEAVES = 2.5, 0.05  # Samples between two antennas, and a share of their misfit.


class Verdict(NamedTuple):
    noise_var: NDArray  # Of a snapshot, per antenna.
    mirrored: NDArray  # Per antenna.
    flags: tuple[str, ...]
    absent: bool  # The tones are not where they should be.
    distortion: float  # The NMSE to expect because the paths differ in delay.
    jammed: bool  # Noise from one direction is strong enough to pass for a path.


def judge(pilots: Pilots, repeats: int) -> Verdict:
    antennas, cells = len(pilots.power), len(pilots.cell_noise)
    # Plain numbers, which are quicker than arrays at this size.
    rows = pilots.power.tolist()
    near = [sum(row[OWN + 1 : IMAGE]) / 3 for row in rows]  # The noise on the tone's side,
    stray = [sum(row[IMAGE:BINS]) for row in rows]  # and all that is on the other side.
    slot_noise = [sum(_EMPTY_OF(row)) / len(EMPTY) for row in rows]
    twin_noise = sum(slot_noise) / (2 * antennas)
    tone_power = pilots.signal + pilots.mismatch + 1e-300
    # Noise from one direction adds up over the antennas, as a path does.
    by_chance = 2 * twin_noise * 3 / math.sqrt(12 * cells)
    aimed = pilots.shared > by_chance + LEAST_AIMED * tone_power
    slots = 2 * cells * (1 if aimed else antennas)
    spill = _spill([sum(column) for column in zip(*rows)][BINS:], slots) / (antennas * tone_power)
    by_chance, least = 4 * (1 + 5 / math.sqrt(cells)), MIRROR_SHARE * tone_power
    mirrored = [other > by_chance * own + least for own, other in zip(near, stray)]
    by_chance = twin_noise * (1 + 6 / math.sqrt(antennas * cells))
    at_full_scale = 0.99 <= pilots.peak <= 1.0001 and pilots.ties >= 3
    # At any other level, clipping leaves a tone larger than every sample of it.
    clips = at_full_scale or pilots.strongest > 1.06 * pilots.peak
    tests = {
        "clipped": clips,
        # A late port brings the other tone too, but not to all of the slot. So does clipping.
        "mirrored": any(mirrored) and spill <= MOST_SPILL and not clips,
        "unsteady": pilots.mismatch > by_chance + UNSTEADY_SHARE * pilots.signal,
        "misaligned": spill > MOST_SPILL or _skewed(pilots, twin_noise),
    }
    lost = pilots.signal - energy(pilots.snapshots) / pilots.snapshots.size
    lost = max(lost - twin_noise * (1 - 1 / (2 * repeats)), 0) / (pilots.signal + 1e-300)
    added = aimed * (antennas - 1) * pilots.shared
    return Verdict(
        noise_var=np.array([(noise + added) / (4 * repeats) for noise in slot_noise]),
        mirrored=np.array(mirrored) if tests["mirrored"] else np.zeros(antennas, bool),
        flags=tuple(flag for flag, raised in tests.items() if raised),
        absent=pilots.signal <= 2 * twin_noise and not any(mirrored),
        distortion=DISTORTION * float(lost) ** 2 + SPILL_NMSE * max(spill - RINGING, 0),
        jammed=bool(aimed and pilots.shared > 4 * repeats * JAMMED_SHARE * pilots.signal),
    )


def _spill(stretches: list[float], slots: int) -> float:
    """The power that the ends of the slots hold of their neighbours."""
    least = min(stretches)
    return sum(max(end - least * (1 + 7 / math.sqrt(slots)), 0) for end in stretches[::2])


def _skewed(pilots: Pilots, twin_noise: float) -> bool:
    """Whether the tones give two antennas different delays."""
    per_sample, pairs = 4 * math.pi * TONE, len(pilots.cell_noise) / 2
    heard = [apart for apart in pilots.apart.tolist() if abs(apart) > 2 * twin_noise]
    if all(abs(cmath.phase(apart)) < per_sample * MOST_SKEW / 2 for apart in heard):
        return False
    # Paths that differ in delay do so too, but then a delay per antenna leaves much unexplained.
    signal = (pilots.signal - twin_noise) * len(pilots.apart)
    left, before = signal - abs(pilots.apart).sum(), signal - abs(pilots.apart.sum())
    if left > SKEW_LEAVES * before + 4 * twin_noise * math.sqrt(len(pilots.apart) / pairs):
        return False
    return any(
        abs(cmath.phase(a / b))
        > per_sample * MOST_SKEW + 5 * math.sqrt(twin_noise * (1 / abs(a) + 1 / abs(b)) / pairs)
        for a, b in itertools.combinations(heard, 2)
    )


def _empty_power(pilots: Pilots) -> float:
    return sum(pilots.cell_noise.tolist()) / len(pilots.cell_noise)


def prominence(pilots: Pilots) -> float:
    """The power of the tones, mirrored or not, without what noise and interference add to it."""
    return pilots.tone_power - pilots.mismatch - _empty_power(pilots)


def tones_in_place(pilots: Pilots, margin: float) -> bool:
    """Whether the tones outweigh the empty bins by this factor."""
    return prominence(pilots) > margin * _empty_power(pilots)


def silent_antennas(snapshots: NDArray, noise_var: NDArray, antennas: int) -> list[int]:
    """The rows that hear too little for fading to be the cause.

    That is 30 dB below the strongest row of their polarisation, which has this many, or 13 dB if
    they hold nothing but their noise.
    """
    columns = snapshots.shape[1]
    power = (energy(snapshots, 1) / columns).tolist()
    if min(power) >= max(power) / 20:
        return []
    silent = []
    for row, (heard, noise) in enumerate(zip(power, noise_var.tolist())):
        strongest = max(power[row - row % antennas :][:antennas])
        by_chance = noise * (1 + 6 / math.sqrt(min(columns, MOST_NOISE_VALUES)))
        silent += [row] * (heard < strongest / 1000 or heard < min(strongest / 20, by_chance))
    return silent
