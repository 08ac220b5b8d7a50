"""Takes back the paths that the search made out of a radio's faults.

Small errors of the ports, coupling or phase noise leave a residual far above the noise, and more
paths always explain some of it. A fault explains it better, unless the paths are real.
"""

import math

from numpy.typing import NDArray

from ..plan import Plan
from ..posterior.evidence import Evidence
from .refine import Candidate


def explanation_cost(
    plan: Plan, frame: NDArray, noise_var: float, fit: Candidate, whole: bool
) -> float:
    """-log evidence for all of `fit`'s paths beside a fault; if it is `whole`, or beside none."""
    hypotheses = Evidence(plan, frame, noise_var, fit.omegas, fit.gain[None]).weigh(
        plan.prior.faults
    )
    fitting = (h.cost for h in hypotheses if h.paths == fit.size and (whole or h.strength))
    return next(fitting, math.inf) + (
        plan.prior.ghost_penalty + plan.prior.ghost_share_penalty * fit.misfit
    ) * (not whole)


def without_ghosts(
    plan: Plan, frame: NDArray, noise_var: float, fit: Candidate, smaller: list[Candidate]
) -> Candidate:
    """`fit`, or whichever of the `smaller` fits explains the frame better."""
    if not smaller:
        return fit
    return min(fit, *smaller, key=lambda f: explanation_cost(plan, frame, noise_var, f, f is fit))
