"""The channel as paths plus a remainder: its posterior mean, and how wrong that may be."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from ...model.paths import energy
from ..plan import Plan
from ..start.atoms import outer
from .evidence import Evidence, Hypothesis, along_axes
from .lookalikes import lookalike_variance


def posterior(
    plan: Plan, frame: NDArray, noise_var: float, omegas: NDArray, gain: NDArray
) -> tuple[NDArray, float, float]:
    """The mean channel, its error's expected energy, and the energy by which the paths differ.

    `gain` is [layers, K]. The likeliest hypotheses are averaged. Where they disagree, that counts
    as error.
    """
    evidence = Evidence(plan, frame, noise_var, omegas, gain)
    hypotheses, margin = _hypotheses(plan, evidence)
    most = plan.prior.most_without_noise if noise_var < 0 else plan.prior.most_hypotheses
    likeliest = hypotheses[:most]
    weights = np.exp([likeliest[0].cost - hypothesis.cost for hypothesis in likeliest])
    weights = weights[weights >= plan.prior.least_weight]
    likeliest = likeliest[: len(weights)]
    means, variances = zip(*(_moments(plan, evidence, hypothesis) for hypothesis in likeliest))
    noise_shares = plan.frame_size * np.array([hypothesis.noise_var for hypothesis in likeliest])
    leaning = np.exp(-plan.prior.unknown_noise_penalty * noise_shares.clip(0, 1) * (noise_var < 0))
    channel = np.average(means, 0, weights * leaning)
    variance = margin * np.average(variances + energy(means - channel, 1), 0, weights)
    neutral = next(h for h in hypotheses if plan.prior.shapes[h.shape].neutral)
    # Where the pilots see the array, the remainder makes up for a path that points the wrong way.
    misplaced = lookalike_variance(plan, evidence, neutral)
    gap = energy(channel - evidence.paths_channel) + (1 - plan.unseen) * misplaced
    return channel, variance + plan.unseen * misplaced, gap


def _hypotheses(plan: Plan, evidence: Evidence) -> tuple[list[Hypothesis], float]:
    """Those that matter, and a factor on their variance for any that were not tried.

    Most of the work is saved where a few shapes show that the paths leave nothing but noise.
    """
    prior = plan.prior
    if prior.probes and len(evidence.gain):
        best, second, *_ = evidence.weigh(prior.probes, prior.probed_strengths)
        lead, is_plain = second.cost - best.cost, not best.strength
        if is_plain and best.paths == len(evidence.gain) and lead > prior.clear_lead:
            return [best], math.exp(prior.lead_margin * max(prior.usual_lead - lead, 0))
    return evidence.weigh(prior.shapes), 1.0


def _moments(plan: Plan, evidence: Evidence, hypothesis: Hypothesis) -> tuple[NDArray, float]:
    """The mean of the channel under one hypothesis, and the sum of its elements' variances."""
    basis, strength = evidence.basis(plan.prior.shapes[hypothesis.shape]), hypothesis.strength
    weights, used = 1 / (1 + strength * basis.variances), plan.parameters * hypothesis.paths

    # The linear estimate of the remainder from the frame, and from each parameter's slope.
    columns = np.column_stack([basis.frame, basis.jacobian[:, :used]])
    remainders = along_axes(basis.cross, strength * weights[:, None] * columns)
    seen = outer(*(energy(cross, 0)[:, None] for cross in basis.cross))[:, 0]
    mean, variance = remainders[:, 0], max(strength * (basis.power - strength * weights @ seen), 0)
    if used:
        # What a parameter adds to the channel, the remainder gives back as far as it had taken it.
        jacobian = outer(*(factor[:, :used] for factor in evidence.factors)) - remainders[:, 1:]
        (factor,), (solved,), _ = evidence.factorise(basis, weights[None])
        errors = solve_triangular(factor[:used, :used], jacobian.T, lower=True, check_finite=False)
        mean, variance = mean + solved[:used] @ errors, variance + energy(errors) / 2
    # The paths were chosen on the frame that now judges them, which makes it too hopeful.
    margin = (plan.frame_size / plan.spare_values(max(hypothesis.paths - 1, 0))) ** 2
    return mean, hypothesis.noise_var * variance * margin
