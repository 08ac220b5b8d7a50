"""Levenberg-Marquardt on the angles, the Doppler shifts and the looks' phases."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy, hermitian
from ..atoms import solve
from .fit import DOPPLER_PRICE, Fit, price_of_moving

TOLERANCE = 0.3  # In nats.
NU = 3  # Its row in `Guess.omegas`.


def lever(size: int) -> NDArray:
    return 1j * (np.arange(size) - (size - 1) / 2)[:, None]


class Slopes:
    """The normal equations at a fit.

    The real parameters are the gains' real parts, their imaginary parts, the rows of `omegas`, and
    the frames' phases. A path's slopes are outer products. Their receive sides are `receive`, and
    their transmit sides are the `columns` of `transmit`, since many are the same.
    """

    def __init__(self, fit: Fit) -> None:
        window, size, (a_r, a_x, a_y) = fit.window, fit.size, fit.vectors
        by_x, by_y = fit.heard(-lever(len(a_x)) * a_x, a_y), fit.heard(a_x, -lever(len(a_y)) * a_y)
        kinds, of_omegas = [fit.transmit, by_x, by_y], [0, 1, 2, 0]
        if window.count > 1:
            of_omegas[NU] = len(kinds)
            kinds.append(1j * window.row_times[:, None] * fit.transmit)
        if window.link.subcarriers:
            of_omegas.append(len(kinds))
            kinds.append(-1j * np.tile(window.levers[1], window.count)[:, None] * fit.transmit)
        self.transmit, self.first_omega = np.hstack(kinds), 2 * fit.gain.size
        of_all = np.array([0] * 2 * len(fit.gain) + of_omegas)
        self.columns = (of_all[:, None] * size + np.arange(size)).ravel()
        by_gain = hermitian(window.directions) @ np.kron(np.eye(len(fit.gain)), a_r)
        by_r = window.from_antennas(fit.gain, lever(len(a_r)) * a_r)
        self.receive = np.hstack(
            [by_gain, 1j * by_gain, by_r, *[fit.receive] * (len(of_omegas) - 1)]
        )

        self.white = window.whiten(self.transmit, fit.guess.strength)
        conjugate = self.white.conj()
        self.information = self.products(conjugate.T @ self.transmit)
        matched = (conjugate.T @ fit.residual)[self.columns]
        self.gradient = (matched * self.receive.T.conj()).sum(1).real
        self.gradient[: self.first_omega] -= fit.ridge * np.r_[fit.gain.real, fit.gain.imag].ravel()
        self.free = np.ones(len(self.gradient), bool)
        self.free[self.nus(size)] = fit.guess.moving
        if window.count > 1:
            self._add_phases(fit, conjugate)

        # Angles and phases have a prior of about a radian, which keeps all of it solvable.
        prior = np.full(len(self.gradient), fit.guess.noise_var / 2)
        prior[: self.first_omega] = fit.ridge
        self.information += np.diag(prior + 1e-13 * self.information.diagonal())

    def _add_phases(self, fit: Fit, white_conjugate: NDArray) -> None:
        """A frame's phase has the frame itself, times j, for its slope. The newest has none."""
        window = fit.window
        # [frames - 1, levers, rows of a frame, directions]
        looks = window.by_look(fit.data)[:-1, None] * window.levers[..., None]
        seen = window.by_look(white_conjugate)[:-1, None].swapaxes(2, 3) @ looks
        cross = -(seen[:, :, self.columns] * self.receive.T.conj()).sum(3).imag
        cross = cross.reshape(fit.guess.phases[1:].size, len(self.columns))
        between = _between_looks(fit, looks)
        self.information = np.block([[self.information, cross.T], [cross, between]])
        by_phase = (looks.conj() * window.by_look(fit.white_residual)[:-1, None]).sum((2, 3)).imag
        self.gradient = np.r_[self.gradient, by_phase.ravel()]
        self.free = np.r_[self.free, np.ones(len(cross), bool)]

    def nus(self, size: int) -> NDArray:
        """The places of the paths' Doppler shifts."""
        return self.first_omega + NU * size + np.arange(size)

    def products(self, transmit_gram: NDArray) -> NDArray:
        """The slopes' real inner products, from those of their transmit sides."""
        gram = transmit_gram.take(self.columns, 0).take(self.columns, 1)
        return (gram * (hermitian(self.receive) @ self.receive)).real

    def among_free(self) -> NDArray:
        return self.information[self.free][:, self.free]


def _between_looks(fit: Fit, looks: NDArray) -> NDArray:
    window, (frames, levers) = fit.window, looks.shape[:2]
    flat = looks.reshape(frames, levers, -1)
    within = (flat.conj() @ flat.swapaxes(1, 2)).real
    own = (np.eye(frames)[:, None, :, None] * within[:, :, None]).reshape(frames * levers, -1)
    if not fit.guess.strength:
        return own
    taken = np.sqrt(1 - 1 / (1 + fit.guess.strength * window.variances))
    by_pilot = looks.reshape(frames, levers, window.link.pilot_count, -1).conj().swapaxes(2, 3)
    along = (by_pilot @ window.by_look(window.modes * taken)[:-1, None]).reshape(len(own), -1)
    return own - (along @ hermitian(along)).real


def descend(fit: Fit, steps: int) -> tuple[Fit, Slopes]:
    """The fit after at most this many steps, and the slopes at which the last was taken."""
    damping, moved = 1e-4, True
    for _ in range(steps):
        if moved:
            slopes = Slopes(fit)
            information, gradient = slopes.among_free(), slopes.gradient[slopes.free]
        change = np.zeros(len(slopes.free))
        change[slopes.free] = solve(
            information + damping * np.diag(information.diagonal()), gradient
        )
        promise = change @ slopes.gradient / fit.guess.noise_var
        if promise < TOLERANCE / 10:
            break
        # The arc tangent leaves small steps alone and bounds wild ones.
        _, angles, turns = np.split(np.arctan(change), [slopes.first_omega, len(slopes.columns)])
        omegas, phases = fit.guess.omegas + angles.reshape(fit.guess.omegas.shape), fit.guess.phases
        phases = phases + np.append(turns, 0 * phases[-1]).reshape(phases.shape)
        trial = fit.at(replace(fit.guess, omegas=omegas, phases=phases))
        moved = trial.misfit < fit.misfit
        fit, damping = (trial, damping / 5) if moved else (fit, max(10 * damping, 0.02))
        if moved and promise < TOLERANCE:
            break
    return fit, slopes


def _worth_of_moving(fit: Fit, slopes: Slopes) -> NDArray:
    """[K]: the nats that each path gains by its Doppler shift, or would gain by one."""
    moving, free, nus = fit.guess.moving, slopes.free, slopes.nus(fit.size)
    inverse, coupling = np.linalg.inv(slopes.among_free()), slopes.information[nus][:, free]
    fresh = slopes.information[nus, nus] - (coupling @ inverse * coupling).sum(1)
    pull = slopes.gradient[nus] - coupling @ inverse @ slopes.gradient[free]
    worth = pull**2 / np.maximum(fresh, 1e-12)
    worth[moving] = fit.guess.omegas[NU, moving] ** 2 / inverse.diagonal()[nus[0] :][: moving.sum()]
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
