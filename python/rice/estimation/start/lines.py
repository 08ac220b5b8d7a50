"""New starts for paths that differ along one transmit axis only, as a ray and its ground echo do.

The frame holds just Nx or Ny values that tell such paths apart. Quite different pairs of
directions fit those almost equally well, and no move of a single path leads from one to another.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy, hermitian
from ..plan import TINY, Plan
from .peaks import Grid
from .refine import Candidate

ALIKE = 0.8  # Paths are in line when their responses on the other two axes correlate this well.
LEAST_SHARE = 0.02  # Of the paths' power, which a line must hold beside its strongest.
PAIRS = 3  # Starts for each line.


def line_starts(plan: Plan, grid: Grid, fit: Candidate) -> Iterator[NDArray]:
    """[3, K] phase steps: the fit's, with one line's paths replaced by a pair that suits them."""
    power, responses = abs(fit.gain) ** 2, fit.atoms.responses
    units = [r / np.sqrt(energy(r, 0) + TINY) for r in responses]
    likeness = [abs(hermitian(unit) @ unit) ** 2 for unit in units]
    for axis in 1, 2:
        if plan.elements[axis] <= plan.samples[axis]:
            continue
        for leader in range(fit.size):
            line = likeness[0][leader] * likeness[3 - axis][leader] > ALIKE
            beside = power[line].sum() - power[leader]
            if beside <= LEAST_SHARE * power.sum() or power[line].max() > power[leader]:
                continue
            heard = fit.residual.ravel() + fit.atoms.columns[:, line] @ fit.gain[line]
            along = np.einsum(
                "ryx,r,y->x" if axis == 1 else "ryx,r,x->y",
                heard.reshape(plan.samples[0], plan.samples[2], plan.samples[1]),
                units[0][:, leader].conj(),
                units[3 - axis][:, leader].conj(),
            )
            for pair in grid.pairs(axis, along, PAIRS):
                placed = fit.omegas[:, [leader, leader]]
                placed[axis] = pair
                yield np.hstack([fit.omegas[:, ~line], placed])
