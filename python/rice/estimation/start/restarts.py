"""Maximum likelihood for one frame: refine the algebraic angles, and restart while the fit is poor.

Costs are in nats of log-likelihood. The restarts draw from a fixed sequence and count their work,
so the same frame always gives the same answer.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..algebraic.factorise import Spectrum, tail_variance
from ..plan import NOISE_FLOOR, TINY, Plan
from .ghosts import without_ghosts
from .lines import line_starts
from .peaks import Grid
from .refine import Candidate, Refiner
from .rivals import rival_error

LOOSE, TIGHT = 0.2, 1e-4  # Where descents stop: while searching, and at the end.
PROGRESS = 0.5  # A smaller gain is the same minimum found again.
MIN_RESTARTS, MAX_IDLE = 8, 100
# A restart drops this many paths and adds them again, and may then match all departures anew.
FIRST_MOVE = (0, True)
MOVES = ((1, True), (2, False), (2, True), (3, True))
# Restarts without progress. A residual that looks like noise gets about the usual number, and e
# times more for each standard deviation above that. One path has few ways to be wrong.
USUAL_IDLE, MAX_LONE_IDLE = 4, 8


class Restarts:
    def __init__(
        self, plan: Plan, grid: Grid, frame: NDArray, noise_var: float, spectrum: Spectrum
    ) -> None:
        self._plan, self._grid, self._frame = plan, grid, frame
        self._noise_var, self._spectrum = noise_var, spectrum
        self._refiner = Refiner(plan, frame, noise_var)
        self._random = 1
        self._met: list[Candidate] = []

    def run(self, starts: list[NDArray], count: int) -> tuple[Candidate, float]:
        """The best fit found from these [3, K] phase steps, once they are filled up to `count`.

        Also the NMSE to expect from the other fits that it met, should one of them be the truth.
        """
        plan = self._plan
        best = whole = self._untangle(self._walk(self._start(starts, count)))
        if not plan.paths:
            best = without_ghosts(plan, self._frame, self._noise_var, whole, self._smaller(whole))
        # Rivals that were full of ghosts say nothing about a fit without them.
        rivals = ((-self._advantage(fit, best), fit) for fit in self._met if best is whole)
        return self._refiner.refine(best.omegas, best.misfit, TIGHT), rival_error(
            plan, best, rivals
        )

    def _walk(self, best: Candidate) -> Candidate:
        """Restart while that seems worth it.

        The longer nothing improves, the worse a fit the walk will accept, which lets it leave a
        basin that no single move escapes.
        """
        current, restarts, idle = best, 0, 0
        self._met = [best]
        while idle < self._patience(best):
            if restarts >= MIN_RESTARTS and self._refiner.work > self._plan.budget:
                break
            slack = 0.5 * idle
            trial = self._shake(current, idle, self._cost_to_beat(best, current.size) + slack)
            change = self._advantage(trial, current)
            if not self._plan.paths and change > -self._plan.path_cost and abs(change) > PROGRESS:
                trial = self._settle_count(trial)
            self._met.append(trial)
            gain = self._advantage(trial, best)
            restarts, idle = restarts + 1, 0 if gain > PROGRESS else idle + 1
            best = trial if gain > 0 else best
            current = trial if gain > -slack else current
        return best

    def _untangle(self, best: Candidate) -> Candidate:
        """Try other pairs of directions for the paths that lie in line."""
        for omegas in list(line_starts(self._plan, self._grid, best)):
            trial = self._grow(self._refiner.refine(omegas, best.misfit, LOOSE), self._plan.paths)
            self._met.append(trial)
            best = trial if self._advantage(trial, best) > 0 else best
        return best

    def _grow(self, fit: Candidate, count: int) -> Candidate:
        """Fill a fit up to `count` paths; then settle the count, if that is to be found."""
        while fit.size < count:
            fit = self._refiner.refine(self._with_new_path(fit), fit.misfit, LOOSE)
        return fit if self._plan.paths else self._settle_count(fit)

    def _smaller(self, whole: Candidate) -> list[Candidate]:
        """Fits with fewer paths that leave little more of the frame, at most one per count.

        Ghosts may have displaced a real path, so the fits are also built up from nothing.
        """
        prior, fits = self._plan.prior, [whole]
        if whole.size < 2 or whole.atoms.worth(whole.gain).min() > prior.ghost_worth:
            return []
        limit = whole.misfit + prior.ghost_share
        while fits[-1].size > 1:
            fit = self._refiner.refine(_without_weakest(fits[-1]), fits[-1].misfit, LOOSE)
            if fit.misfit > limit:
                break
            fits.append(fit)
        found = {fit.size: fit for fit in fits[1:]}
        fit = self._refiner.evaluate(whole.omegas[:, :0], 1)
        for size in range(1, whole.size):
            fit = self._refiner.refine(self._with_new_path(fit), whole.misfit, LOOSE)
            if fit.misfit < (found[size].misfit if size in found else limit):
                found[size] = fit
        return list(found.values())

    def _start(self, starts: list[NDArray], count: int) -> Candidate:
        fit, *rivals = (self._refiner.evaluate(omegas, 1e-3) for omegas in starts)
        for rival in rivals:
            fit = rival if self._advantage(rival, fit) > 0 else fit
        fit = self._grow(self._refiner.refine(fit.omegas, fit.misfit, LOOSE), count)
        return fit if self._plan.paths else self._if_better(fit.omegas[:, :0], fit) or fit

    def _shake(self, fit: Candidate, idle: int, target: float) -> Candidate:
        dropped, rematched = MOVES[(idle - 1) % len(MOVES)] if idle else FIRST_MOVE
        omegas, dropped = fit.omegas, min(dropped, fit.size)
        for _ in range(dropped):
            omegas = _without(omegas, self._draw(omegas.shape[1]))
        for added in range(dropped):
            fit = self._refiner.evaluate(omegas, fit.misfit)
            omegas = self._with_new_path(fit, 0 if added else self._draw(4))
        if rematched:
            omegas = self._grid.rematch(self._frame, omegas, 1 + self._draw(2))
        return self._refiner.refine(omegas, fit.misfit, LOOSE, target)

    def _settle_count(self, fit: Candidate) -> Candidate:
        """Add paths while they pay their penalty, then remove those that do not."""
        while fit.size < self._plan.capacity and (
            larger := self._if_better(self._with_new_path(fit), fit)
        ):
            fit = larger
        fit = self._refiner.evaluate(fit.omegas, fit.misfit)
        while fit.size and (smaller := self._if_better(_without_weakest(fit), fit)):
            fit = smaller
        return fit

    def _if_better(self, omegas: NDArray, rival: Candidate) -> Candidate | None:
        target = self._cost_to_beat(rival, omegas.shape[1])
        fit = self._refiner.refine(omegas, rival.misfit, LOOSE, target)
        return fit if self._advantage(fit, rival) > 0 else None

    def _with_new_path(self, fit: Candidate, rank: int = 0) -> NDArray:
        self._refiner.work += self._plan.peak_work
        peaks = self._grid.peaks(fit.residual, 0.4 if rank else 1)
        return np.column_stack([fit.omegas, peaks[:, rank % peaks.shape[1]]])

    def _patience(self, best: Candidate) -> float:
        """How many fruitless restarts to allow: the more, the less the residual looks like noise.

        The score is the residual's excess over the noise, in standard deviations. An unknown
        noise is read from the small singular values, which no local minimum affects.
        """
        if best.size == 0 or best.misfit < 10 * NOISE_FLOOR:
            return 0
        spare = self._plan.spare_values(best.size)
        level, tail = best.misfit / spare, min(self._plan.tail_size(best.size), spare / 2.5)
        if self._noise_var >= 0:
            score = math.log(level / (self._noise_var + TINY)) * math.sqrt(spare)
        elif tail:
            seen = tail_variance(self._plan, self._spectrum, best.size)
            score = math.log(level / seen) / math.sqrt(1 / tail - 1 / spare)
        else:
            return MAX_IDLE
        # With the count free, a spare path can hide a wrong one.
        score += not self._plan.paths
        most = MAX_LONE_IDLE if best.size == 1 else MAX_IDLE
        return min(1 + USUAL_IDLE * math.exp(min(score, math.log(most))), most)

    def _penalty(self, count: int) -> float:
        return self._plan.first_path_cost + (count - 1) * self._plan.path_cost if count else 0

    def _advantage(self, fit: Candidate, rival: Candidate) -> float:
        spare = self._plan.spare_values(max(fit.size, rival.size))
        ours, theirs = (self._refiner.cost(f, spare) + self._penalty(f.size) for f in (fit, rival))
        return theirs - ours

    def _cost_to_beat(self, rival: Candidate, count: int) -> float:
        cost = self._refiner.cost(rival, self._plan.spare_values(count))
        return cost + self._penalty(rival.size) - self._penalty(count)

    def _draw(self, count: int) -> int:
        """A number below `count`, from the linear congruential generator that the kernels use."""
        self._random = (self._random * 1664525 + 1013904223) % 2**32
        return (self._random >> 16) % count


def _without_weakest(fit: Candidate) -> NDArray:
    return _without(fit.omegas, int(fit.atoms.worth(fit.gain).argmin()))


def _without(omegas: NDArray, path: int) -> NDArray:
    """The last path takes the place of the one removed."""
    omegas = omegas.copy()
    omegas[:, path] = omegas[:, -1]
    return omegas[:, :-1]
