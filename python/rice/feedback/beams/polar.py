"""A beam as whole numbers: for each element, a ring and a cell on that ring.

The ports of an array differ less in magnitude than in phase, so rings cost fewer bits than real and
imaginary parts. Ring j has `cells + gap * j` cells and a radius in proportion. A gap of 6 makes
every cell about square. The innermost ring is the point 0.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy
from ..band.arithmetic import Reader, Writer, bounds_of
from . import trellis

MAX_CELLS = 4096
SQUARE_GAP = 6
REACH = 4  # The outermost ring has about so many times the radius of ring 0.
SPREADS = np.array([1, 2, 4, 6, 8, 11, 15, 22])  # The magnitudes' deviation, in 32nds of ring 0's.
TRIES = 4  # Of numbers of cells, for many rings.
# A beam has one ring, or two with a gap of 1 to 8, or many with the square gap. Those have the odds
# of a bell with one of SPREADS, around ring 0 or around the middle of rings 0 and 1.
ONE_RING, MANY_RINGS = 0, 9
_LAYOUT_WEIGHTS = bounds_of(np.array([12] + [2] * (MANY_RINGS - 1) + [1] * 2 * len(SPREADS)))
_PHASE_ERROR = 0.8 * math.pi**2 / 3  # With the trellis, over the square of a ring's cells.


class Polar(NamedTuple):
    cells: int  # Of ring 0.
    layout: int
    rings: NDArray  # [M]
    turns: NDArray  # [M], in cells of each element's ring.

    @property
    def radii(self) -> NDArray:
        return np.maximum(self.cells + _gap(self.layout) * self.rings, 0)

    def vector(self) -> NDArray:
        """[M], with a mean power of 1 unless all are 0."""
        radii = self.radii
        values = radii * np.exp(1j * trellis.phases(self.turns, np.maximum(radii, 1)))
        return values * math.sqrt(len(values) / max(energy(radii), 1))


def _gap(layout: int) -> int:
    return layout if layout < MANY_RINGS else SQUARE_GAP


def _innermost(cells: int) -> int:
    return -cells // SQUARE_GAP


def _ring_weights(cells: int) -> NDArray:
    """[layouts of many rings, rings], from the innermost ring on."""
    rings = np.arange(_innermost(cells), (REACH - 1) * cells // SQUARE_GAP + 3)
    away = (36 * (2 * rings - np.array([[0], [1]]))) ** 2
    widths = (cells * SPREADS[:, None, None]) ** 2
    bells = ((widths + away.min(1, keepdims=True)) << 10) // (widths + away)
    return (bells**5 >> 38).reshape(-1, len(rings)) + 1


@lru_cache(256)
def _ring_bits(cells: int) -> NDArray:
    """The same as the bits of an element on each ring, with those of its cell."""
    weights = _ring_weights(cells)
    counts = cells + SQUARE_GAP * (_innermost(cells) + np.arange(weights.shape[1]))
    return np.log2(np.maximum(counts, 1) * weights.sum(1, keepdims=True) / weights, dtype="f4")


@lru_cache(256)
def _ring_bounds(cells: int, layout: int) -> tuple[int, list[int]]:
    """The first ring, and the odds of the rings from there on."""
    if layout < MANY_RINGS:
        return 0, [0, 1] if layout == ONE_RING else [0, 1, 2]
    return _innermost(cells), bounds_of(_ring_weights(cells)[layout - MANY_RINGS])


@lru_cache(64)
def _cell_bounds(level: int, size: int) -> list[int]:
    """The odds of 1, 2, ... cells: a bell around those that make a cell one step long."""
    usual = min(math.isqrt((32 << level) // size) + 1, MAX_CELLS)
    return bounds_of(
        (usual**2 << 16) // (usual**2 + 9 * (np.arange(MAX_CELLS) - usual + 1) ** 2) + 1
    )


def code(coder: Reader | Writer, size: int, level: int, given: Polar | None) -> Polar:
    """Writes the `given` beam of `size` elements, or reads one. Its tap has this level."""
    given = given or Polar(1, ONE_RING, np.zeros(size, int), np.zeros(size, int))
    cells = coder.weighted(_cell_bounds(level, size), given.cells - 1) + 1
    layout = coder.weighted(_LAYOUT_WEIGHTS, given.layout)
    (first, bounds), gap = _ring_bounds(cells, layout), _gap(layout)
    rings, turns = [], []
    for ring, turn in zip(given.rings.tolist(), given.turns.tolist()):
        rings.append(coder.weighted(bounds, ring - first) + first)
        turns.append(coder.uniform(max(cells + gap * rings[-1], 1), turn))
    return Polar(cells, layout, np.array(rings), np.array(turns))


def bits_at_one_step(beam: NDArray) -> float:
    """Roughly those of an element of `beam`, whose mean power is 1, in cells of size 1."""
    mean = min(abs(beam).sum() / len(beam), 0.993)
    return math.log2(math.tau * mean * 3.5 * math.sqrt(1 - mean**2) + 1)


def nearest(beam: NDArray, bits: float) -> Polar:
    """The best rounding of `beam`, whose mean power is 1, for which its elements take `bits`."""
    sizes, each = abs(beam), min(bits / len(beam), 40)
    sizes = sizes / (max(sizes.sum() / len(sizes), sizes.max() / REACH) + 1e-300)
    guess = math.tau * 2 ** ((each - bits_at_one_step(beam)) / 2)
    zeros = np.zeros(len(beam), int)
    found = [Polar(min(int(2**each), MAX_CELLS), ONE_RING, zeros, zeros), _two_rings(sizes, each)]
    found += [_many_rings(sizes, offset, guess, each) for offset in (0, SQUARE_GAP // 2)]

    def match(polar: Polar) -> float:
        radii = polar.radii
        kept = radii * np.exp(-_PHASE_ERROR / 2 / np.maximum(radii, 1) ** 2)
        return kept @ sizes / math.sqrt(max(radii @ radii, 1))

    best = max(filter(None, found), key=match)
    return best._replace(turns=trellis.nearest(beam, np.maximum(best.radii, 1)))


def _two_rings(sizes: NDArray, bits: float) -> Polar | None:
    """In so many bits an element. The rings lie near the means of the small and the large sizes."""
    rings = (sizes > 1).astype(int)
    if not 0 < (share := rings.sum() / len(rings)) < 1 or not 2 < bits < 9:
        return None
    outer, inner = sizes @ rings / rings.sum(), sizes @ (1 - rings) / (1 - rings).sum() + 1e-9
    gap = 2 ** (bits - 1) * (outer - inner) / (outer**share * inner ** (1 - share))
    gap, cells = min(max(round(gap), 1), MANY_RINGS - 1), np.arange(1, int(2 ** (bits - 1)) + 1)
    fitting = np.count_nonzero(cells ** (1 - share) * (cells + gap) ** share <= 2 ** (bits - 1))
    return Polar(int(fitting), gap, rings, rings) if fitting else None


def _many_rings(sizes: NDArray, offset: int, guess: float, bits: float) -> Polar | None:
    """With the most cells near `guess` that fit. A size of 1 lies `offset` cells outside ring 0."""
    found, least, most = None, 1, MAX_CELLS
    for _ in range(TRIES):
        cells = min(max(round(guess - offset), least), most)
        rings = np.rint((sizes * (cells + offset) - cells) / SQUARE_GAP).astype(int)
        table, first = _ring_bits(cells), _innermost(cells)
        rings = np.minimum(rings, first + table.shape[1] - 1)
        taken = table[:, rings - first].sum(1) / len(sizes)
        bell = int(taken.argmin())
        guess = (cells + offset) * 2 ** ((bits - float(taken[bell])) / 2) - 0.5
        if taken[bell] > bits:
            most = cells - 1
        else:
            found, least = Polar(cells, MANY_RINGS + bell, rings, rings), cells + 1
        if least > most or found and guess - offset < 1.02 * cells:
            break
    return found
