"""Trellis-coded quantisation of phases, which leaves 1 dB less error than rounding each by itself.

A machine of four states runs along the elements, driven by the parity of each one's cell. In states
2 and 3, the cells lie half a cell further on. The encoder finds the best run by Viterbi's method.
"""

import math

import numpy as np
from numpy.typing import NDArray

NEXT = (0, 2), (2, 0), (1, 3), (3, 1)  # By state and parity.


def phases(cells: NDArray, counts: NDArray) -> NDArray:
    """In radians, for elements whose turns are cut into so many cells."""
    state, halves = 0, []
    for cell in cells.tolist():
        halves.append(2 * cell + state // 2)
        state = NEXT[state][cell % 2]
    return math.pi * np.array(halves) / counts


def nearest(values: NDArray, counts: NDArray) -> NDArray:
    """The cells whose phases match these values best, on radii in proportion to `counts`."""
    # [elements, half a cell on or not, the cell below or above]
    turns = counts[:, None, None]
    exact = np.angle(values)[:, None, None] * turns / math.tau - [[0], [0.5]]
    cells = np.floor(exact) + [0, 1]
    matches = abs(values)[:, None, None] * turns * np.cos(math.tau * (exact - cells) / turns)
    totals, runs = [0.0, -math.inf, -math.inf, -math.inf], [()] * 4
    for options, worths in zip((cells % turns).astype(int).tolist(), matches.tolist()):
        reached, longer = [-math.inf] * 4, list[tuple](runs)
        for state, total in enumerate(totals):
            for cell, worth in zip(options[state // 2], worths[state // 2]):
                if total + worth > reached[after := NEXT[state][cell % 2]]:
                    reached[after], longer[after] = total + worth, (runs[state], cell)
        totals, runs = reached, longer
    run, found = runs[totals.index(max(totals))], list[int]()
    while run:
        run, cell = run
        found.append(cell)
    return np.array(found[::-1])
