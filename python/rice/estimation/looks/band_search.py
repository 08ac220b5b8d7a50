"""Finds the paths of wideband looks. They lie far apart, so it adds several at a time."""

import math

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy
from .band_peaks import peaks
from .descent import descend, paths_that_need_to_move
from .drift import Course
from .fit import Fit
from .forecast import Forecast
from .outcome import Outcome

MOST_ROUNDS = 16
LEAST_EXPLAINED = 0.3  # Of a new frame, by its forecast.
MIDDLING = 10.0  # Times the worth that noise seldom gives a path.
STEPS, LAST_STEPS = 2, 8


def gathered(fit: Fit, most: int, rounds: int = MOST_ROUNDS) -> Fit:
    """Adds the residual's peaks while they pay, and removes the paths that do not."""
    for _ in range(rounds):
        least = _least_worth(fit)
        found = peaks(fit, least if fit.size else fit.plan.first_path_cost)[:, : most - fit.size]
        if not found.size:
            break
        trial = _pruned(descend(fit.at(fit.guess.adding(found)), STEPS)[0].settled(), least, most)
        gained = fit.judgement.cost - trial.judgement.cost
        fit, grown = trial, trial.size > fit.size
        if not grown and gained < least:
            break
    return fit


def finished(fit: Fit, most: int) -> Fit:
    """Descends to the end, where some paths turn out to have only made up for others' errors."""
    while True:
        fit = descend(fit, LAST_STEPS)[0].settled()
        if (fewer := _pruned(fit, _least_worth(fit), most)) is fit:
            return fit
        fit = fewer


def exactly(fit: Fit, count: int) -> Fit:
    """With this many paths, whatever they are worth."""
    fit = _pruned(fit, -math.inf, count)
    while fit.size < count:
        found = peaks(fit, 0.0)[:, :1]
        fit = fit.at(fit.guess.adding(found if found.size else np.zeros(5)))
        fit = descend(fit, STEPS)[0].settled()
    return descend(fit, LAST_STEPS)[0].settled()


def follow_band(start: Fit, test: Forecast, most: int, grow: bool) -> Course | None:
    """The course of the last fit's paths over one more frame; None if they cannot explain it.

    A wideband frame finds its paths by itself, so a fit that fails is not worth mending. New
    paths are looked for if the frame surprises, or with `grow`.
    """
    if test.explained < LEAST_EXPLAINED:
        return None
    if test.surprised or start.window.count == 2:
        start = start.at(start.guess.moved(_all_but_strongest(start)))
    fit, slopes = descend(start, 3 if test.surprised else 1)
    fit = fit.settled()
    if (needed := paths_that_need_to_move(fit, slopes)).sum() != fit.guess.moving.sum():
        fit = fit.at(fit.guess.moved(needed))
    grown = gathered(_pruned(fit, _least_worth(fit), most), most, int(grow or test.surprised))
    return Course(Outcome(grown, slopes if grown is fit else None))


def _all_but_strongest(fit: Fit) -> NDArray:
    """One path stands still, since a shift that all share is a matter of the frames' phases."""
    power = energy(fit.gain, 0) * ~fit.guess.moving
    return np.arange(fit.size) != power.argmax() if fit.size else fit.guess.moving


def _least_worth(fit: Fit) -> float:
    """Noise makes a faint path in most frames. It is believed only among paths of all sizes."""
    plan, worth = fit.plan, fit.worth()
    middling = np.count_nonzero((worth > plan.path_cost) & (worth < MIDDLING * plan.path_cost))
    return plan.weak_path_cost if middling > 1 else plan.path_cost


def _pruned(fit: Fit, least: float, most: int) -> Fit:
    kept = fit.worth_keeping(least, most)
    return fit if kept.all() else fit.at(fit.guess.keeping(kept)).settled()
