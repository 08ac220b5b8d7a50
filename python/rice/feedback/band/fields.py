"""The whole numbers of a packet, and how likely each is. docs/packets.md specifies them.

All gains are multiples of one step. A wave's level says how many steps it is strong, and so how
finely its place is given: each number then adds about the same error.
"""

import math
from functools import lru_cache, reduce
from operator import add
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.link import Link
from ...model.paths import Paths, wrap
from .arithmetic import Reader, Writer, bounds_of

MAX_WAVES, LEVELS = 400, 36
STEPS_PER_OCTAVE, MAX_EXPONENT = 4, 400
TURN = 1 << 30  # Places are compared in such parts of a turn.
COARSE_BITS = 7  # Of a number. The bits below those are all as likely.
DOPPLER_SPAN = 11  # A Doppler shift is as fine as a step along so many elements.
# The mixtures of two receive polarisations along which a channel can be sent.
COMBINERS = np.array(
    [(1, 0), (0, 1)]
    + [
        (math.cos(tilt * math.pi / 12), math.sin(tilt * math.pi / 12) * 1j ** (turn / 3))
        for tilt in range(1, 6)
        for turn in range(12)
    ]
)


class Waves(NamedTuple):
    exponent: int  # The step is 2^(exponent / STEPS_PER_OCTAVE).
    levels: NDArray  # [K], never rising: a wave is about 2^(level / 2) steps strong.
    cells: NDArray  # [K, 5]: arrival, departure x and y, delay and Doppler shift.
    gains: NDArray  # [K, 2 * layers] in steps, real and imaginary parts in turn.
    combiner: int | None = None  # Of COMBINERS, if only that mixture is sent.
    moving: bool = False


def has_combiner(link: Link) -> bool:
    return link.polarisations[1] == link.gain_shape[0] == 2


def spans(link: Link, moving: bool) -> tuple[int, ...]:
    """The elements along each of a wave's five axes."""
    return *link.elements, link.band_span, DOPPLER_SPAN if moving else 1


@lru_cache(4096)
def cell_count(span: int, level: int) -> int:
    """Into how many cells a turn is cut: 2 pi times the axis's rms length, times the strength."""
    return min(max(math.isqrt(((span**2 - 1) * 10 << level) // 3), span), TURN)


def cell_counts(axes: tuple[int, ...], levels: NDArray) -> NDArray:
    counts = [[cell_count(span, level) for span in axes] for level in levels.tolist()]
    return np.array(counts, int).reshape(-1, len(axes))


def largest_gain(level: int) -> int:
    return math.isqrt(4 << level) + 1


def _bell(away: NDArray, width: int) -> NDArray:
    """Cauchy's, with an area that does not depend on its width."""
    return (width << 20) // (width**2 + away**2)


@lru_cache(1024)
def _nearness(count: int, span: int) -> NDArray:
    """The weight of a cell by how far it lies after another, for two turns."""
    away, beam = (np.arange(count) + count // 2) % count - count // 2, max(count // span, 1)
    weights = _bell(away, beam) + _bell(away, max(beam // 4, 1))
    return np.tile(weights + weights.sum() // (4 * count) + 1, 2)


def code_place(coder: Reader | Writer, span: int, level: int, earlier: list[int], cell: int) -> int:
    """A wave is likely to lie near the `earlier` ones along an axis. It is added to them."""
    count = cell_count(span, level)
    if count == 1:
        return 0
    cell = _cell(coder, count, span, earlier, cell)
    earlier.append(-(-cell * TURN // count))
    return cell


def _cell(coder: Reader | Writer, count: int, span: int, earlier: list[int], cell: int) -> int:
    if not earlier:
        return coder.uniform(count, cell)
    shift = max(count.bit_length() - COARSE_BITS - span.bit_length() // 2, 0)
    coarse = -(-count >> shift)
    near = _nearness(coarse, span)
    starts = [
        coarse - ((place * count // TURN) >> shift) for place in earlier[:2] + earlier[2:][-6:]
    ]
    weights = reduce(add, (near[at : at + coarse] for at in starts))
    high = coder.weighted(bounds_of(weights), cell >> shift)
    return high << shift | coder.uniform(
        min(1 << shift, count - (high << shift)), cell % (1 << shift)
    )


@lru_cache(256)
def _gain_weights(level: int, parts: int) -> tuple[int, list[int]]:
    """The low bits, and the weights of the rest, from the most negative value on."""
    most = largest_gain(level)
    shift = max(most.bit_length() - COARSE_BITS, 0)
    values = np.arange(-(most >> shift) - 1, (most >> shift) + 1)
    spread = max((24 << level >> 2 * shift) // parts, 3)
    return shift, bounds_of(((spread << 10) // (spread + 4 * values**2)) ** 3 + 1)


def code_gain(coder: Reader | Writer, level: int, parts: int, value: int) -> int:
    shift, weights = _gain_weights(level, parts)
    high = coder.weighted(weights, (value >> shift) + len(weights) // 2) - len(weights) // 2
    return high << shift | coder.uniform(1 << shift, value % (1 << shift))


_COUNT_WEIGHTS = bounds_of(_bell(np.arange(MAX_WAVES + 1) - 2, 4) + 1)
_FIRST_LEVEL_WEIGHTS = bounds_of(_bell(np.arange(LEVELS) - 8, 4))
_EXPONENTS = np.arange(-MAX_EXPONENT, MAX_EXPONENT + 1)


def code_first_level(coder: Reader | Writer, level: int, exponent: int) -> tuple[int, int]:
    """And the exponent, which is likely to give the first wave a gain near 1."""
    level = coder.weighted(_FIRST_LEVEL_WEIGHTS, level)
    return level, coder.weighted(_exponent_weights(level), exponent + MAX_EXPONENT) - MAX_EXPONENT


def code_next_level(coder: Reader | Writer, before: int, count: int, level: int) -> int:
    return before - coder.weighted(_drop_weights(before, count), before - level)


def code(coder: Reader | Writer, link: Link, given: Waves | None = None) -> Waves:
    """Writes the `given` waves, or reads some."""
    count = coder.weighted(_COUNT_WEIGHTS, len(given.levels) if given else 0)
    given = given or Waves(
        0, np.zeros(count, int), np.zeros((count, 5), int), np.zeros((count, 2 * link.layers), int)
    )
    combiner = None
    if has_combiner(link) and coder.uniform(2, given.combiner is not None):
        combiner = coder.uniform(len(COMBINERS), given.combiner or 0)
    moving = bool(coder.weighted([0, 3, 4], int(given.moving)))
    axes = spans(link, moving)
    parts = 2 * (link.layers if combiner is None else link.polarisations[0])
    # Delays and Doppler shifts are likely to be small.
    earlier: list[list[int]] = [[], [], [], [0], [0]]
    levels: list[int] = []
    cells, gains, exponent = [], [], 0
    for level, place, gain in zip(
        given.levels.tolist(), given.cells.tolist(), given.gains.tolist()
    ):
        if levels:
            level = code_next_level(coder, levels[-1], count, level)
        else:
            level, exponent = code_first_level(coder, level, given.exponent)
        levels.append(level)
        along = zip(axes, earlier, place)
        cells.append([code_place(coder, span, level, known, cell) for span, known, cell in along])
        gains.append([code_gain(coder, level, parts, value) for value in gain[:parts]])
    found = (
        np.array(levels, int),
        np.array(cells, int).reshape(-1, 5),
        np.array(gains, int).reshape(-1, parts),
    )
    return Waves(exponent, *found, combiner, moving)


@lru_cache(LEVELS)
def _exponent_weights(level: int) -> list[int]:
    return bounds_of(_bell(_EXPONENTS + STEPS_PER_OCTAVE * level // 2, 8) + 1)


@lru_cache(1024)
def _drop_weights(level: int, count: int) -> list[int]:
    """The more waves there are, the closer are their levels."""
    return bounds_of((1 << 20) // (4 + count * np.arange(level + 1)) ** 2 + 1)


def places(link: Link, waves: Waves) -> NDArray:
    """[5, K] in radians per element, subcarrier or frame."""
    return wrap(math.tau * waves.cells / cell_counts(spans(link, waves.moving), waves.levels)).T


def as_paths(link: Link, waves: Waves) -> tuple[Paths, NDArray]:
    """And their Doppler shifts in cycles per frame."""
    gain = (2 ** (waves.exponent / STEPS_PER_OCTAVE) * waves.gains).view(complex)
    return paths_at(link, places(link, waves), gain, waves.combiner)


def paths_at(
    link: Link, omegas: NDArray, gain: NDArray, combiner: int | None
) -> tuple[Paths, NDArray]:
    """The same, from [5, K] places and from gains at the arrays' centres."""
    gain = gain * np.exp(-0.5j * (np.array(link.elements) - 1) * [1, -1, -1] @ omegas[:3])[:, None]
    if combiner is not None:
        gain = COMBINERS[combiner][:, None] * gain[:, None]
    gain = gain.reshape(len(gain), *link.gain_shape * (link.layers > 1))
    first, size = link.delay_window[0], link.fft_size
    delay = (omegas[3] * size / math.tau - first) % size + first if size else None
    return Paths(omegas[0], omegas[1], omegas[2], gain, delay), omegas[4] / math.tau
