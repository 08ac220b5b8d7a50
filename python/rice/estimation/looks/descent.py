"""Levenberg-Marquardt on the angles, the Doppler shifts and the looks' phases."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy, hermitian
from ..atoms import solve
from .fit import Fit, price_of_moving

# Each path has six real parameters: its gain's two parts, its three phase steps and nu. The
# slope by each is an outer product, whose transmit side is one of four kinds.
PARAMETERS = 6
_KINDS = np.array([0, 0, 0, 1, 2, 3])
TOLERANCE = 0.3  # In nats.


def lever(size: int) -> NDArray:
    return 1j * (np.arange(size) - (size - 1) / 2)[:, None]


class Slopes:
    """The normal equations at a fit, in the order of PARAMETERS and then the looks' phases."""

    def __init__(self, fit: Fit) -> None:
        window, size, (a_r, a_x, a_y) = fit.window, fit.size, fit.vectors
        self.columns = (_KINDS[:, None] * size + np.arange(size)).ravel()
        by_x, by_y = fit.heard(-lever(len(a_x)) * a_x, a_y), fit.heard(a_x, -lever(len(a_y)) * a_y)
        by_nu = 1j * window.row_times[:, None] * fit.transmit
        self.transmit = np.hstack([fit.transmit, by_x, by_y, by_nu])
        by_r, scaled = (
            hermitian(window.directions) @ (lever(len(a_r)) * a_r),
            fit.receive * fit.gain,
        )
        self.receive = np.hstack([fit.receive, 1j * fit.receive, by_r * fit.gain, *[scaled] * 3])

        self.white = window.whiten(self.transmit, fit.guess.strength)
        conjugate = self.white.conj()
        paths = self.products(conjugate.T @ self.transmit)
        # A look's phase has the look itself, times j, for its slope.
        looks = window.by_look(fit.data)
        seen = (window.by_look(conjugate).swapaxes(1, 2) @ looks)[:, self.columns]
        cross = -(seen * self.receive.T.conj()).sum(2).imag
        self.information = np.block([[paths, cross.T], [cross, _between_looks(fit)]])
        matched = (hermitian(self.transmit) @ fit.white_residual)[self.columns]
        by_phase = (looks.conj() * window.by_look(fit.white_residual)).sum((1, 2)).imag
        self.gradient = np.r_[(matched * self.receive.T.conj()).sum(1).real, by_phase]
        self.gradient[: 2 * size] -= fit.ridge * np.r_[fit.gain.real, fit.gain.imag]

        # Angles and phases have a prior of about a radian, which keeps all of it solvable.
        prior = np.full(len(self.gradient), fit.guess.noise_var / 2)
        prior[: 2 * size] = fit.ridge
        self.information += np.diag(prior + 1e-13 * self.information.diagonal())
        # The newest look sets the phase.
        self.free = np.r_[np.ones(5 * size, bool), fit.guess.moving, window.times < 0]

    def products(self, transmit_gram: NDArray) -> NDArray:
        """The slopes' real inner products, from those of their transmit sides."""
        gram = transmit_gram.take(self.columns, 0).take(self.columns, 1)
        return (gram * (hermitian(self.receive) @ self.receive)).real

    def among_free(self) -> NDArray:
        return self.information[self.free][:, self.free]


def _between_looks(fit: Fit) -> NDArray:
    window, looks = fit.window, fit.window.by_look(fit.data)
    own = np.diag(energy(looks, (1, 2)))
    if not fit.guess.strength:
        return own
    taken = np.sqrt(1 - 1 / (1 + fit.guess.strength * window.variances))
    along = (looks.conj().swapaxes(1, 2) @ window.by_look(window.modes) * taken).reshape(
        len(own), -1
    )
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
        _, angles, phases = np.split(np.arctan(change), [2 * fit.size, PARAMETERS * fit.size])
        omegas = fit.guess.omegas + angles.reshape(4, -1)
        trial = fit.at(replace(fit.guess, omegas=omegas, phases=fit.guess.phases + phases))
        moved = trial.misfit < fit.misfit
        fit, damping = (trial, damping / 5) if moved else (fit, max(10 * damping, 0.02))
        if moved and promise < TOLERANCE:
            break
    return fit, slopes


def paths_that_move(fit: Fit, slopes: Slopes) -> NDArray:
    """`moving`, with the one change that pays most, if any does.

    One path always stands still, since a shift that all share is a matter of the looks' phases.
    """
    moving, free, size = fit.guess.moving.copy(), slopes.free, fit.size
    if size == 0 or fit.window.count == 1:
        return moving
    nus, inverse = 5 * size + np.arange(size), np.linalg.inv(slopes.among_free())
    coupling = slopes.information[nus][:, free]
    fresh = slopes.information[nus, nus] - (coupling @ inverse * coupling).sum(1)
    pull = slopes.gradient[nus] - coupling @ inverse @ slopes.gradient[free]
    fewer, now, more = (price_of_moving(moving.sum() + change) for change in (-1, 0, 1))
    gains = pull**2 / np.maximum(fresh, 1e-12) / fit.guess.noise_var - (more - now)
    held = fit.guess.omegas[3, moving] ** 2 / inverse.diagonal()[5 * size :][: moving.sum()]
    gains[moving] = now - fewer - held / fit.guess.noise_var
    moving[gains.argmax()] ^= gains.max() > 0
    return moving
