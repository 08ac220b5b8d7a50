"""Finds the paths of a window: descend, add the residual's peaks, and drop what does not pay.

Costs and worths are in nats of log-likelihood. All loops are counted, so the work is bounded and
the same window always gives the same answer.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy
from . import holes
from .descent import descend
from .model import Model
from .paths import BAND, TIME, Fit, Start
from .peaks import Peaks
from .window import SUSPECT_NOISE, Window

TRIAL_STEPS, MOTION_STEPS, LAST_PRUNINGS, HOLE_STAGES = 3, 4, 3, 8
# A round adds a peak for every few looks, since few looks give high side lobes.
LOOKS_PER_PEAK, MOST_PEAKS = 4, 12
GRID_LOSS = 0.66  # The share of its worth that a path nearly always shows as a peak on the grid.
MIDDLING = 10.0  # Times the worth that noise seldom gives a path.
SAFE_WORTH = 15.0  # A weaker narrowband path is also weighed against a floor.
# On a small array, a faint path can live on holding the others a little off their places. So among
# few paths on a band, one with under this share of the strongest's worth is tried without.
FEW, FAINT_SHARE, SETTLING_STEPS = 8, 0.01, 24
# Penalties beyond what the laws of probability charge: for a path; for Doppler shifts at all, and
# for each; and for each frame whose free phase can line noise up with a lone path.
PATH_PENALTY, MOTION_PENALTY, DOPPLER_PENALTY, PHASE_PENALTY = 1.5, 4.0, 2.0, 2.0


class Effort(NamedTuple):
    """The bounds on one search."""

    steps: int  # Of each descent.
    rounds: int = 0  # Of adding and dropping paths.
    most: int = 0  # Paths.
    exactly: int = 0  # So many paths are kept whatever they are worth.
    aligns: bool = True  # Whether the frames' phases are fitted too.
    tests_motion: bool = False  # Whether the paths are also tried with Doppler shifts, or without.


def search(window: Window, start: Start, effort: Effort) -> Fit:
    """The best fit that this effort finds from this start, by the plan's back end."""
    if window.link.tx_missing:
        return _around_holes(window, start, effort)
    if not (kernel := window.plan.looks_kernel):
        return Search(window, effort).run(start)
    may_have_floor = start.strength or effort.rounds or effort.tests_motion
    modes, gains, _ = (
        window.modes if may_have_floor and not window.link.subcarriers else (np.zeros(0),) * 3
    )
    looks = window.data, window.times, window.hops, window.stated_noise
    found, *rest = kernel.search(*looks, modes, gains, start, effort)
    return Fit(Start(*found), *rest)


def _around_holes(window: Window, start: Start, effort: Effort) -> Fit:
    """Unfilled holes pass for many weak paths, so paths are added a few at a time."""
    settling = effort._replace(rounds=0, tests_motion=False)
    fit = holes.settled(window, start, settling, search)
    for _ in range(HOLE_STAGES if effort.rounds else int(effort.tests_motion)):
        most, last = min(2 * fit.gain.shape[1] + 1, effort.most), fit
        stage = effort._replace(most=most, exactly=min(effort.exactly, most))
        fit = holes.settled(window, holes.refitted(window, fit, stage, search), settling, search)
        if fit.gain.shape == last.gain.shape and fit.cost > last.cost - window.plan.path_cost:
            break
    if effort.rounds and not window.link.subcarriers and fit.gain.shape[1] > max(effort.exactly, 1):
        # A false path can live on its own filling, so the weakest is tried without it.
        omegas = np.delete(fit.start.omegas, energy(fit.gain, 0).argmin(), 1)
        fewer = holes.settled(window, fit.start._replace(omegas=omegas), settling, search)
        fewer = holes.refitted(window, fewer, effort._replace(most=omegas.shape[1]), search)
        fit = min(fit, holes.settled(window, fewer, settling, search), key=lambda fit: fit.cost)
    return fit


class Search:
    """In NumPy."""

    def __init__(self, window: Window, effort: Effort) -> None:
        self._window, self._plan, self._effort = window, window.plan, effort
        self._is_narrow = not window.link.subcarriers

    def run(self, start: Start) -> Fit:
        effort, frames = self._effort, len(self._window.frames)
        if effort.rounds and self._is_narrow:
            start = self._with_floor(self._descend(start, 0)).start
        model = self._descend(start, effort.steps)
        model = self._with_floor(model) if effort.rounds else model
        if effort.tests_motion and frames > 1 and model.size > 1:
            model = min(model, self._other_motion(model), key=self._cost)
        if effort.rounds:
            model = self._trimmed(self._grown(model))
        cost, model = self._cost(model), Model(self._window, self._settled(model))
        return Fit(model.start, model.gain, model.residual, _worth(model), *model.bound(), cost)

    @cached_property
    def _peaks(self) -> Peaks:
        return Peaks(self._window)

    def _descend(self, start: Start, steps: int) -> Model:
        return descend(self._window, start, steps, self._effort.aligns)

    def _cost(self, model: Model) -> float:
        plan, size, start = self._plan, model.size, model.start
        heights = abs(model.gram.diagonal()) * energy(model.gain, 0)
        cost = self._window.cost(model.misfit) - model.unevenness
        cost += self._window.data.shape[2] * self._window.volume(start.strength)
        # A path's parameters must be stated the more finely, the further it stands out.
        cost += plan.parameters / 2 * np.log1p(heights / self._window.noise_var(model.misfit)).sum()
        cost += size * (plan.direction_cost + PATH_PENALTY) - math.lgamma(size + 1)
        return float(cost + start.moving * (MOTION_PENALTY + DOPPLER_PENALTY * size))

    def _with_floor(self, model: Model) -> Model:
        """Fitted again under the floor that it leaves."""
        start, suspect = model.start, SUSPECT_NOISE * self._window.stated_noise
        if not self._is_narrow or not start.strength and start.noise_var < suspect:
            return model
        strength, unevenness = model.likeliest_floor()
        if strength != start.strength:
            model = self._descend(start._replace(strength=strength), 0)
        model.unevenness = unevenness
        return model

    def _other_motion(self, model: Model) -> Model:
        omegas, moving = model.start.omegas.copy(), not model.start.moving
        omegas[TIME] = 0
        start = model.start._replace(omegas=omegas, moving=moving)
        return self._with_floor(self._descend(start, MOTION_STEPS if moving else 1))

    def _grown(self, model: Model) -> Model:
        window, effort = self._window, self._effort
        different = window.looks if window.link.hopping else len(window.offsets)
        batch = min(max(different // LOOKS_PER_PEAK, 1), MOST_PEAKS)
        for _ in range(effort.rounds):
            start = model.start
            least = self._least_worth(model)
            is_forced = model.size < effort.exactly
            if model.size >= effort.most:
                break
            found = self._peaks.find(
                model, -1 if is_forced else GRID_LOSS * least * start.noise_var
            )
            if not found.size:
                break
            start = start._replace(omegas=np.hstack([start.omegas, found[:, :batch]]))
            trial = self._pruned(self._with_floor(self._descend(start, TRIAL_STEPS)), least, 0)
            is_larger, gained = trial.size > model.size, self._cost(model) - self._cost(trial)
            # Across a band, a false path does as little harm as a lost one. Elsewhere it displaces
            # a floor.
            if gained <= 0 and not (
                is_larger and (is_forced or not model.size or not self._is_narrow)
            ):
                break
            model = trial
            if not is_larger and gained <= least:
                break
        return model

    def _trimmed(self, model: Model) -> Model:
        """After a full descent, some paths turn out to have only made up for others' errors."""
        steps = self._effort.steps
        model = self._with_floor(self._descend(model.start, steps))
        for _ in range(LAST_PRUNINGS):
            model = self._pruned(model, self._least_worth(model), steps)
        for _ in range(LAST_PRUNINGS if self._is_narrow else FEW):
            if not (fewer := self._shrunk(model)):
                break
            model = fewer
        return model

    def _shrunk(self, model: Model) -> Model | None:
        """Without the weakest path, if a floor does as well, or the others once they have moved."""
        if model.size <= max(self._effort.exactly, 1):
            return None
        worth = _worth(model)
        safe = SAFE_WORTH if self._is_narrow else FAINT_SHARE * worth.max() * (len(worth) <= FEW)
        if worth.min() > safe:
            return None
        start = model.start._replace(omegas=np.delete(model.start.omegas, worth.argmin(), 1))
        trial = self._with_floor(self._descend(start, 2 if self._is_narrow else SETTLING_STEPS))
        if self._is_narrow:
            return trial if self._cost(trial) < self._cost(model) else None
        grown = (trial.misfit - model.misfit) / model.start.noise_var
        return trial if grown < self._least_worth(model) else None

    def _least_worth(self, model: Model) -> float:
        """Noise makes a faint path in most windows. One is believed among paths of all sizes."""
        plan, worth = self._plan, _worth(model)
        middling = np.count_nonzero((worth > plan.path_cost) & (worth < MIDDLING * plan.path_cost))
        of_doppler = model.start.moving * math.log(len(self._window.frames))
        return (plan.weak_path_cost if middling > 1 else plan.path_cost) + of_doppler

    def _pruned(self, model: Model, least: float, steps: int) -> Model:
        """Drops the weakest path again and again, and descends if any went."""
        gain, inverse, kept = model.gain, model.inverse, np.arange(model.size)
        lone = self._plan.first_path_cost + PHASE_PENALTY * (len(self._window.frames) - 1)
        while len(kept) > self._effort.exactly:
            worth = energy(gain[:, kept], 0) / abs(inverse[kept, kept]) / model.start.noise_var
            if worth.min() >= (least if len(kept) > 1 else lone) and len(kept) <= self._effort.most:
                break
            weakest, kept = kept[worth.argmin()], np.delete(kept, worth.argmin())
            share = inverse[:, weakest] / inverse[weakest, weakest]
            gain = gain - np.outer(gain[:, weakest], share)
            inverse = inverse - np.outer(share, inverse[weakest])
        if len(kept) == model.size:
            return model
        start = model.start._replace(omegas=model.start.omegas[:, kept])
        return self._with_floor(self._descend(start, steps))

    def _settled(self, model: Model) -> Start:
        """A phase and a timing that all frames share belong to the paths, and a Doppler shift that
        all paths share to the frames. The newest frame gets none, and the strongest path is still.
        """
        start, omegas = model.start, model.start.omegas.copy()
        is_free = model.size and self._effort.aligns and not start.strength
        shared = omegas[TIME, energy(model.gain, 0).argmax()] if is_free else 0
        omegas[[TIME, BAND]] -= [[shared], [start.phases[-1, 1]]]
        phases = start.phases - start.phases[-1] + np.outer(self._window.times, [shared, 0])
        return start._replace(omegas=omegas, phases=phases)


def _worth(model: Model) -> NDArray:
    """How much the misfit would grow if each path were dropped and the others refitted."""
    return energy(model.gain, 0) / model.inverse.diagonal().real / model.start.noise_var
