"""The conjugate-flipped pilots of one axis."""

from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

PHASE_STEPS = 256


@cache
def _phase_table() -> dict[str, str]:
    text = Path(__file__).with_name("pilot_phases.txt").read_text(encoding="ascii")
    return dict(line.split(":") for line in text.splitlines() if not line.startswith("#"))


def default_symbols(elements: int, pilots: int) -> NDArray:
    """The designed symbols of an axis. They come from integers, so all hosts agree on them."""
    if elements == 1:
        return np.ones(1, complex)
    steps = np.array(_phase_table()[f"{elements} {pilots}"].split(), int)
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
