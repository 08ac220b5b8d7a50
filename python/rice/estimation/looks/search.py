"""Finds how many paths a window holds and which of them move, from a guess or from nothing."""

from functools import cached_property

import numpy as np

from ...model.paths import Paths, energy
from .descent import descend, paths_that_move
from .fit import Fit
from .guess import Guess, no_paths, omegas_of
from .peaks import Peaks
from .window import Window

STEPS, TRIAL_STEPS = 6, 3
# A new path is tried if it seems worth this many nats, and an old one is tried without below that.
LEAST_WORTH, SAFE_WORTH = 9.0, 15.0
MOST_MOVES = 3  # Paths that one descent may set moving or stop.
LEADING_SHARE = 0.3  # A path with this share of the power is kept if it is the only one.


class Search:
    def __init__(self, window: Window, most_paths: int) -> None:
        self._plan, self._window, self._most = window.plan, window, most_paths

    @cached_property
    def _peaks(self) -> Peaks:
        return Peaks(self._window)

    def fit(self, guess: Guess) -> Fit:
        return Fit(self._window, guess).settled()

    def from_nothing(self, additions: int) -> Fit:
        omegas, phases = self._peaks.strongest()
        return self.improve(Guess(omegas[:, None], np.zeros(1, bool), phases), additions)

    def aligned(self, paths: Paths) -> Guess:
        """For paths that were found in the newest look: the other looks' phases."""
        window = self._window
        guess = no_paths(window).adding(omegas_of(window.link, paths))
        fit = Fit(window, guess)
        gain = window.link.gains(paths).reshape(len(paths), window.link.layers).T / window.scale
        foretold = fit.transmit @ window.from_antennas(gain, fit.vectors[0]).T
        phases = np.angle(window.by_look(foretold.conj() * window.data).sum((1, 2)))
        return guess._replace(phases=(phases - phases[-1])[:, None])

    def improve(self, guess: Guess, additions: int) -> Fit:
        """Descend, add up to this many paths while they pay, and remove those that do not."""
        fit = self.grow(self._descended(self.fit(guess)), additions)
        while smaller := self._without_weakest(fit):
            fit = smaller
        return fit

    def grow(self, fit: Fit, additions: int) -> Fit:
        before = fit.size
        while fit.size < min(before + additions, self._most):
            if not (larger := self._with_new_path(fit)):
                break
            fit = larger
        return self._descended(fit) if fit.size > before else fit

    def exactly(self, fit: Fit, count: int) -> Fit:
        """With paths added up to this count, whatever they are worth."""
        while fit.size < count:
            fit = self._descended(fit.at(fit.guess.adding(self._peaks.still_and_moving(fit)[0])))
        return fit

    def _descended(self, fit: Fit) -> Fit:
        for _ in range(MOST_MOVES):
            fit, slopes = descend(fit, STEPS)
            moving = paths_that_move(fit, slopes)
            if (moving == fit.guess.moving).all():
                break
            fit = self.fit(fit.guess.moved(moving))
        return fit.settled()

    def _with_new_path(self, fit: Fit) -> Fit | None:
        # Noise reaches higher where more Doppler shifts are tried.
        trials, shifts_tried = [], np.log(2 * self._window.count) + 3 * (not fit.guess.moving.any())
        for omegas in self._peaks.still_and_moving(fit):
            trial = fit.at(fit.guess.adding(omegas))
            worth = (fit.misfit - trial.misfit) / fit.judgement.noise_var
            trials.append((worth - shifts_tried * trial.guess.moving[-1], trial))
        worth, trial = max(trials, key=lambda pair: pair[0])
        return self._if_better(trial, fit) if worth > LEAST_WORTH or not fit.size else None

    def _without_weakest(self, fit: Fit) -> Fit | None:
        worth = fit.worth()
        # A lone path also has the looks' phases to itself, which are worth a nat or so each.
        if not fit.size or worth.min() > SAFE_WORTH + 3 * self._window.count * (fit.size == 1):
            return None
        return self._if_better(
            fit.at(fit.guess.keeping(np.arange(fit.size) != worth.argmin())), fit
        )

    def _if_better(self, trial: Fit, rival: Fit) -> Fit | None:
        trial = descend(trial, TRIAL_STEPS)[0]
        better = trial.judgement.cost < rival.judgement.cost
        # A remainder alone describes a small array as well, but users want the strongest path.
        without, lone = sorted([trial, rival], key=lambda fit: fit.size)
        if not without.size and without.judgement.strength and self._stands_out(lone):
            better = trial.size > 0
        return trial.settled() if better else None

    def _stands_out(self, fit: Fit) -> bool:
        explained = energy(fit.data) - energy(fit.residual)
        return explained > max(
            self._plan.first_path_cost * fit.judgement.noise_var, LEADING_SHARE * fit.data.size
        )
