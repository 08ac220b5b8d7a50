"""How likely it is that a path really leaves in another direction, which the pilots show alike.

Few pilots on a long axis give far-apart departures nearly the same response. The fit then has a
rival that its standard errors know nothing of.
"""

import numpy as np
from numpy.typing import NDArray

from ..plan import TINY, Plan
from ..start.atoms import outer, response
from .evidence import Basis, Evidence, Hypothesis


def lookalike_variance(plan: Plan, evidence: Evidence, hypothesis: Hypothesis) -> float:
    """The error energy to expect from those of the hypothesis's paths that have a close rival."""
    basis, count = evidence.basis(plan.prior.shapes[hypothesis.shape]), hypothesis.paths
    weights = 1 / (1 + hypothesis.strength * basis.variances) / hypothesis.noise_var
    responses = [t @ s.T @ v for t, s, v in zip(basis.turns, plan.pilots, evidence.vectors)]
    heard = outer(*responses)[:, :count] * evidence.gain[:count]
    residual, variance = basis.frame - heard.sum(1), 0.0
    for path in range(count):
        own = [r[:, [path]] for r in responses]
        alone = residual + heard[:, path]
        odds = sum(
            _rival_odds(plan, basis, weights, alone, own, axis, evidence.vectors[axis][1, path])
            for axis in (1, 2)
            if plan.elements[axis] > 1
        )
        if (chance := odds / (1 + odds)) > plan.prior.least_rival:
            # The path would be missing in one direction, and too much in the other.
            variance += 2 * chance * abs(evidence.gain[path]) ** 2 * np.prod(plan.elements)
    return variance


def _rival_odds(
    plan: Plan,
    basis: Basis,
    weights: NDArray,
    alone: NDArray,
    own: list[NDArray],
    axis: int,
    step: complex,
) -> float:
    """The likelihood of the peaks along `axis` that lie over a beamwidth from the path's own.

    `alone` is the frame less the other paths, and `own` the path's response on each axis.
    """
    others = outer(*(np.ones_like(r) if a == axis else r for a, r in enumerate(own)))[:, 0]
    cube, summed = (plan.samples[0], plan.samples[2], plan.samples[1]), (0, axis)
    matched = (weights * others.conj() * alone).reshape(cube).sum(summed)
    spread = (weights * abs(others) ** 2).reshape(cube).sum(summed)

    cells = plan.prior.rival_cells * plan.elements[axis]
    omegas = 2 * np.pi * np.arange(cells) / cells
    tried = np.hstack([basis.turns[axis] @ response(plan, axis, omegas), own[axis]])
    *scores, own_score = abs(matched @ tried.conj()) ** 2 / (spread @ abs(tried) ** 2 + TINY)
    before, here, after = (np.roll(scores, shift) for shift in (1, 0, -1))
    # A parabola through three cells gives the height between them.
    heights = here + (after - before) ** 2 / (8 * (2 * here - before - after) + TINY)
    is_peak = (here > before) & (here >= after)
    far = (np.exp(1j * omegas) * step).real < np.cos(np.pi / plan.elements[axis])
    best = heights[is_peak & ~far].max(initial=own_score)
    return np.exp(np.minimum(heights[is_peak & far] - best, 20)).sum()
