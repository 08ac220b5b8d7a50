"""Paths as whole numbers: a level each, and five fields whose widths follow from the levels.

The widths are found with integers alone, so that every host finds the same.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..model.paths import Paths, paths_of, wrap
from . import bits

LEVELS = 256
UNIT_LEVEL = LEVELS // 2  # That of a gain of 1.
FIELDS = 5  # omega_r, omega_x, omega_y, magnitude, phase
MAX_WIDTH = 24


class PathFields(NamedTuple):
    levels: tuple[int, ...] = ()  # Each path's gain in steps of 3 dB, never rising.
    widths: Sequence[int] = ()  # Of each field, path by path.
    values: Sequence[int] = ()
    sources: Sequence[int] = ()  # For the encoder alone: which of its paths each one is.

    def paths(self) -> Paths:
        steps = 2.0 ** np.array(self.widths).reshape(-1, FIELDS).T
        shares = np.array(self.values).reshape(-1, FIELDS).T / steps
        level = np.array(self.levels) - UNIT_LEVEL + shares[3] + 0.5 / steps[3]
        gain = 2 ** (level / 2) * np.exp(1j * math.tau * shares[4])
        return paths_of(wrap(math.tau * shares[:3]), gain)

    def write(self) -> str:
        """All but the first level, which each version of the packet writes in its own way."""
        drops = (before - level for before, level in zip(self.levels, self.levels[1:]))
        return "".join([*map(bits.unary, drops), *map(bits.fixed, self.values, self.widths)])


def drop_bits(levels: Sequence[int]) -> int:
    """What the levels after the first take."""
    return levels[0] - levels[-1] + len(levels) - 1 if levels else 0


def read_levels(reader: bits.Reader, first: int, count: int) -> tuple[int, ...]:
    levels = [bits.within(first, LEVELS - 1)]
    while len(levels) < count:
        levels.append(levels[-1] - reader.unary(levels[-1]))
    return tuple(levels[:count])


def allocate(elements: tuple[int, ...], levels: Sequence[int], total: int) -> tuple[int, ...]:
    """Deal out `total` bits, each to the field whose error it cuts most."""
    return _allocate(elements, tuple(levels[0] - level for level in levels), total)


@lru_cache(1024)
def _allocate(elements: tuple[int, ...], drops: tuple[int, ...], total: int) -> tuple[int, ...]:
    """A field's claim is the log2 of the rms channel error that it causes, in eighths.

    An axis of M elements turns a phase step's error into sqrt((M^2 - 1) / 12) times as much, and a
    level spans an eighteenth as much as a turn of phase.
    """
    axes = [((size**2 - 1) ** 4).bit_length() - 15 for size in elements]
    claims = (np.array([*axes, -33, 0]) - 4 * np.array(drops, int)[:, None]).ravel()
    places = np.flatnonzero(np.tile([*(size > 1 for size in elements), True, True], len(drops)))
    # One number for each bit that could be given. Lower comes first; on a tie, the earlier field.
    turns = ((8 * np.arange(MAX_WIDTH)[:, None] - claims[places]) * len(claims) + places).ravel()
    given = np.partition(turns, total)[:total] if total < len(turns) else turns
    return tuple(np.bincount(given % max(len(claims), 1), minlength=len(claims)).tolist())
