"""How far from the best fit the others lie that explain the frame nearly as well."""

import math
from collections.abc import Iterable

from numpy.typing import NDArray

from ...model.paths import energy, steering
from ..plan import TINY, Plan
from .atoms import outer
from .refine import Candidate


def rival_error(plan: Plan, best: Candidate, rivals: Iterable[tuple[float, Candidate]]) -> float:
    """The NMSE to expect from the worst of the `rivals`, each given with its excess cost."""

    def channel(fit: Candidate) -> NDArray:
        signed = zip((1, -1, -1), fit.omegas, plan.elements)
        return outer(*(steering(sign * omega, size) for sign, omega, size in signed)) @ fit.gain

    ours, worst = channel(best), 0.0
    for excess, rival in rivals:
        chance = (1 - math.tanh(excess / plan.prior.search_temper / 2)) / 2
        if chance > plan.prior.least_rival:
            worst = max(worst, chance * energy(channel(rival) - ours))
    return worst / (energy(ours) + TINY)
