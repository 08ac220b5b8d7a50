"""Rounding to one step: what it costs in bits, and the search for the step that fills a packet."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.paths import hermitian
from . import fields
from .fields import LEVELS, MAX_EXPONENT, STEPS_PER_OCTAVE

# Roughly the bits of a packet's own fields, those of a level, and those that a place saves along an
# axis by lying near others.
FIXED_BITS, LEVEL_BITS, NEARNESS_BITS = 20, 2.0, 0.8
# A gain as large as its level counts as this many squared steps of error. Without that, waves that
# lie close together would cancel each other with gains that their fields cannot hold.
GAIN_PENALTY = 0.25
# The error of rounding n numbers seldom falls below its mean by more than LUCK / sqrt(n) of it.
LUCK = 2.0
NEGLIGIBLE = 0.02  # Of the error that the estimate has by itself. No bits are spent below that.
LEAST_POWER = 2.0**-120  # A weaker channel is sent as nothing.


class Encoded(NamedTuple):
    error: float  # Mean square per element, summed over the gains that a wave or tap has.
    fields: Any
    bits: str


def wave_bits(parts: int, spans: Sequence[int]) -> float:
    """Roughly those of a wave that is one step strong, with so many real numbers in its gains."""
    places = (math.log2(fields.cell_count(span, 0)) - NEARNESS_BITS for span in spans if span > 1)
    return LEVEL_BITS + parts * (2.1 - math.log2(parts) / 2) + sum(places)


def negligible(known_nmse: float) -> float:
    """The NMSE that is not worth any bits, beside an estimate's own."""
    return NEGLIGIBLE * max(known_nmse, 1e-9)


def finest_octave(error: float, numbers: NDArray | int) -> NDArray:
    """The log2 of the step at which rounding so many numbers adds half of this `error`."""
    return np.log2(6 * error / numbers) / 2


def levels_of(powers: NDArray, step: float) -> NDArray:
    return np.rint(np.log2(powers / step**2 + 1e-9)).clip(0, LEVELS - 1).astype(int)


def nearest_gains(gram: NDArray, matched: NDArray, levels: NDArray) -> tuple[NDArray, float]:
    """Whole gains, and the power that they explain, both in steps.

    Each gain allows for the rounding of those after it (Babai's method).
    """
    loaded = gram + np.diag(GAIN_PENALTY * 0.5**levels)
    lower = np.linalg.cholesky(loaded)
    upper = np.ascontiguousarray(hermitian(lower))  # See `inner`.
    wanted, gains = np.linalg.solve(lower, matched), np.zeros(matched.shape, complex)
    for wave in reversed(range(len(gram))):
        exact = (wanted[wave] - upper[wave] @ gains) / upper[wave, wave]
        most = fields.largest_gain(int(levels[wave]))
        gains[wave] = np.rint(exact.view(float)).clip(-most, most).view(complex)
    return gains, np.vdot(gains, 2 * matched - gram @ gains).real


def best_step(
    rounded: Callable[[float], Encoded],
    *,
    bits: int,
    numbers: int,
    octaves: tuple[float, float],
    strongest: float,
    left: float,
    per_octave: int = STEPS_PER_OCTAVE,
) -> Encoded | None:
    """The least error within `bits` that `rounded(log2 of a step)` gives, if any step fits.

    It rounds so many `numbers`, the `strongest` of which has this power, and even unrounded they
    leave the error `left`. `octaves` are the finest that is of use, and a guess at the best.
    """
    top = math.log2(strongest + 1e-300) / 2
    lowest = max(top - (LEVELS - 2) / 2, -MAX_EXPONENT / STEPS_PER_OCTAVE)
    limit = coarsest = math.ceil(per_octave * top)
    if coarsest < per_octave * lowest:
        return None
    finest = min(round(per_octave * max(lowest, octaves[0])), coarsest)
    index, fitting = round(per_octave * octaves[1]), {}
    while finest <= coarsest:
        index = min(max(index, finest), coarsest)
        found = rounded(index / per_octave)
        if (spare := bits - len(found.bits)) >= 0:
            fitting[index], coarsest = found, index - 1
        else:
            finest = index + 1
        change = per_octave * spare / numbers
        if fitting and 0 <= change < 0.8:
            break
        index -= math.floor(change)
    if not fitting:
        return None
    # A few numbers may happen to lie nearer to the points of a coarser grid.
    best, index = min(fitting.values(), key=error_of), min(fitting)
    least_share = max(1 - LUCK / math.sqrt(numbers), 0.25)
    for _ in range(STEPS_PER_OCTAVE):
        index += per_octave // STEPS_PER_OCTAVE
        hoped = left + least_share * numbers * 4 ** (index / per_octave) / 12
        if index > limit or hoped > best.error:
            break
        found = fitting.get(index) or rounded(index / per_octave)
        best = found if len(found.bits) <= bits and found.error < best.error else best
    return best


def error_of(encoded: Encoded) -> float:
    return encoded.error
