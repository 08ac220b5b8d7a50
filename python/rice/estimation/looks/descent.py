"""Levenberg-Marquardt on the angles, the Doppler shifts and the looks' phases."""

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy
from .fit import Fit
from .guess import NU
from .prices import DOPPLER_PRICE, price_of_moving
from .slopes import Slopes

# In nats. A fit over more than MANY frames is near its best, and each new frame takes it further.
TOLERANCE, LOOSE_TOLERANCE, MANY = 0.3, 1.5, 16


def descend(fit: Fit, steps: int) -> tuple[Fit, Slopes]:
    """The fit after at most this many steps, and the slopes at which the last was taken."""
    damping, moved = 1e-4, True
    tolerance = LOOSE_TOLERANCE if fit.window.count > MANY else TOLERANCE
    for _ in range(steps):
        if moved:
            slopes = Slopes(fit)
        change = slopes.step(damping)
        promise = change @ slopes.gradient / fit.guess.noise_var
        if not promise > tolerance / 10:
            break
        # The arc tangent leaves small steps alone and bounds wild ones.
        change, omegas, phases = np.arctan(change), fit.guess.omegas, fit.guess.phases.copy()
        omegas = omegas + change[slopes.first_omega : slopes.first_phase].reshape(omegas.shape)
        phases[:-1] += change[slopes.first_phase :].reshape(phases[:-1].shape)
        trial = fit.at(fit.guess._replace(omegas=omegas, phases=phases))
        moved = trial.misfit < fit.misfit
        fit, damping = (trial, damping / 5) if moved else (fit, max(10 * damping, 0.02))
        if moved and promise < tolerance:
            break
    return fit, slopes


def _worth_of_moving(fit: Fit, slopes: Slopes) -> NDArray:
    """[K]: the nats that each path gains by its Doppler shift, or would gain by one."""
    moving, free, nus = fit.guess.moving, slopes.free, slopes.nus
    coupling = slopes.information[nus, free]
    through = coupling @ slopes.inverse
    fresh = slopes.information.diagonal()[nus] - (through * coupling).sum(1)
    pull = slopes.gradient[nus] - through @ slopes.gradient[free]
    worth = pull**2 / np.maximum(fresh, 1e-12)
    variances = slopes.inverse.diagonal()[nus.start :][: moving.sum()]
    worth[moving] = fit.guess.omegas[NU, moving] ** 2 / variances
    return worth / fit.guess.noise_var


def paths_that_move(fit: Fit, slopes: Slopes) -> NDArray:
    """`moving`, with the one change that pays most, if any does.

    One path always stands still, since a shift that all share is a matter of the looks' phases.
    """
    moving = fit.guess.moving.copy()
    if fit.size == 0 or fit.window.count == 1:
        return moving
    worth = _worth_of_moving(fit, slopes)
    fewer, now, more = (price_of_moving(moving.sum() + change) for change in (-1, 0, 1))
    gains = np.where(moving, now - fewer - worth, worth - (more - now))
    moving[gains.argmax()] ^= gains.max() > 0
    return moving


def paths_that_need_to_move(fit: Fit, slopes: Slopes) -> NDArray:
    """The same with every change that pays by itself, for paths that are far apart."""
    if fit.size == 0:
        return fit.guess.moving
    moving = _worth_of_moving(fit, slopes) > DOPPLER_PRICE * np.where(fit.guess.moving, 1, 2)
    moving[(energy(fit.gain, 0) * ~fit.guess.moving).argmax()] = False
    return moving
