"""The conjugate-flipped pilots of one axis, and how they hop."""

import math
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

PHASE_STEPS = 256
FRAME_NUMBERS = 1 << 16  # Frame numbers wrap here.
# With hopping, each frame adds this many 65536ths of a turn to the phase step from one symbol to
# the next, along x and along y. So any run of frames sees the array as well as any other, across
# the wrap too. tools/design_hops.py found them.
HOPS = 17967, 25117
# By the number of transmit polarisations: the sign of each one's pilots, in each round of them.
MIXERS = {1: np.ones((1, 1)), 2: np.array([[1.0, 1.0], [1.0, -1.0]])}


@cache
def _phase_table(name: str = "pilot_phases.txt") -> dict[str, str]:
    text = Path(__file__).with_name(name).read_text(encoding="ascii")
    return dict(line.split(":") for line in text.splitlines() if not line.startswith("#"))


def default_symbols(elements: int, pilots: int) -> NDArray:
    """The designed symbols of an axis. They come from integers, so all hosts agree on them."""
    if elements == 1:
        return np.ones(1, complex)
    row = _phase_table().get(f"{elements} {pilots}")
    steps = np.array((row or _phase_table("pilot_phases_long.txt")[f"{elements} any"]).split(), int)
    return np.exp(2j * np.pi * steps / PHASE_STEPS)


def conjugate_flipped(symbols: NDArray, pilots: int) -> NDArray:
    """S of one axis, [elements, pilots].

    The first half of the columns are ever longer heads of `symbols`; the second half are the same
    heads reversed and conjugated. The symbols are first turned so that the last is 1, which the
    paper's gain formula needs.
    """
    elements, pairs = len(symbols), pilots // 2
    if elements == 1:
        return np.ones((1, 1), complex)
    symbols = symbols / symbols[-1]
    matrix = np.zeros((elements, pilots), complex)
    for column, used in enumerate(range(elements - pairs + 1, elements + 1)):
        matrix[:used, column] = symbols[:used]
        matrix[:used, pairs + column] = symbols[:used][::-1].conj()
    return matrix


class Hop(NamedTuple):
    """One frame's pilots are `elements[:, None] * S * columns`, where S are those of frame 0.

    With subcarriers, each field has a leading axis for them.
    """

    steps: NDArray  # [2]: what is added to the symbols' phase steps along x and y.
    elements: NDArray  # [Mx*My]
    columns: NDArray  # [Nx*Ny]


def hop_steps(tx: tuple[int, int], numbers: NDArray) -> NDArray:
    """[..., 2]: `Hop.steps` for each of these numbers."""
    parts = np.multiply.outer(numbers, [HOPS[0] * (tx[0] > 1), HOPS[1] * (tx[1] > 1)])
    return parts % FRAME_NUMBERS * (math.tau / FRAME_NUMBERS)


@lru_cache(16)
def _shifts(tx: tuple[int, int], pilots: tuple[int, int]) -> tuple[NDArray, NDArray]:
    """[2, n]: how many steps along x and y turn each element, and each column."""
    columns = [
        np.r_[np.full(count - count // 2, 1 - size), np.arange(count // 2)[::-1]]
        for size, count in zip(tx, pilots)
    ]
    of_elements, of_columns = np.meshgrid(*map(np.arange, tx)), np.meshgrid(*columns)
    return np.reshape(of_elements, (2, -1)), np.reshape(of_columns, (2, -1))


def hops(tx: tuple[int, int], pilots: tuple[int, int], numbers: NDArray) -> Hop:
    """A phase ramp on the symbols comes out of `conjugate_flipped` as these two factors."""
    steps, (of_elements, of_columns) = hop_steps(tx, numbers), _shifts(tx, pilots)
    return Hop(steps, np.exp(1j * (steps @ of_elements)), np.exp(1j * (steps @ of_columns)))


@lru_cache(256)
def hop(tx: tuple[int, int], pilots: tuple[int, int], number: int) -> Hop:
    return hops(tx, pilots, np.array(number))
