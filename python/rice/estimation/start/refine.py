"""Levenberg-Marquardt on the angles of one frame, with the gains solved for at every step."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy, hermitian
from ..plan import NOISE_FLOOR, Plan
from .atoms import Atoms, solve

MAX_STEPS = 40
# A descent is given up once this many steps like the next would not reach its target.
PATIENCE = 10
# However small the frame, a stated noise variance is believed as if measured on this many values.
NOISE_WEIGHT = 32


class Candidate(NamedTuple):
    """Paths, and how well they explain a frame of unit energy."""

    omegas: NDArray
    gain: NDArray
    atoms: Atoms
    residual: NDArray
    misfit: float

    @property
    def size(self) -> int:
        return len(self.gain)


class Refiner:
    def __init__(self, plan: Plan, frame: NDArray, noise_var: float) -> None:
        self._plan, self._frame = plan, frame
        self._noise_var = max(noise_var, NOISE_FLOOR / plan.frame_size)
        self._weight = 0 if noise_var < 0 else NOISE_WEIGHT
        self.work = 0.0  # In the units of Plan.budget.

    def cost(self, fit: Candidate, spare: float) -> float:
        """-log posterior.

        A misfit above the stated noise is taken for more noise, so a noise variance that is
        unknown or too low does no harm. The prior on the gains is Gaussian and as wide as the
        frame is strong, which rules out cancelling pairs of huge gains.
        """
        excess, weight = fit.misfit / self._noise_var - spare, max(spare, self._weight)
        prior = self._plan.mean_gain * energy(fit.gain)
        return spare + (weight * math.log1p(excess / weight) if excess > 0 else excess) + prior

    def evaluate(self, omegas: NDArray, misfit: float) -> Candidate:
        """Fit the gains at these angles. `misfit` is what the fit is expected to leave."""
        plan, count = self._plan, omegas.shape[1]
        self.work += count * (count + plan.frame_size / 16)
        atoms = Atoms(plan, omegas, plan.mean_gain * misfit / plan.spare_values(count))
        gain = atoms.gains(self._frame)
        residual = atoms.residual(self._frame, gain)
        return Candidate(omegas, gain, atoms, residual, max(energy(residual), 1e-15))

    def refine(
        self, omegas: NDArray, misfit: float, tolerance: float, target: float = math.inf
    ) -> Candidate:
        """Descend until a step gains less than `tolerance`, or `target` is out of reach."""
        fit = self.evaluate(omegas, misfit)
        if fit.size == 0:
            return fit
        spare = self._plan.spare_values(fit.size)
        now, damping, moved = self.cost(fit, spare), 1e-3, True
        for step in range(MAX_STEPS):
            if moved:
                jacobian = fit.atoms.jacobian(fit.gain)
                information = fit.atoms.information(jacobian)
                gradient = (hermitian(jacobian) @ fit.residual.ravel()).real
            change = solve(information + damping * np.diag(information.diagonal()), gradient)
            promise = change @ gradient / max(self._noise_var, fit.misfit / spare)
            if promise < tolerance or (step >= 2 and now - PATIENCE * promise > target):
                break
            # The arc tangent leaves small steps alone and bounds wild ones.
            trial = self.evaluate(fit.omegas + np.arctan(change).reshape(3, -1), fit.misfit)
            moved = self.cost(trial, spare) < now
            if moved:
                fit, now = trial, self.cost(trial, spare)
            damping = 0.2 * damping if moved else max(10 * damping, 0.05)
        return fit if moved else self.evaluate(fit.omegas, fit.misfit)
