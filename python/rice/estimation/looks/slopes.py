"""How a fit's looks change with each of its parameters: the normal equations."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...model.paths import hermitian
from ..atoms import solve
from .fit import Fit
from .guess import NU


def lever(size: int) -> NDArray:
    """[size, 1]: what turns a steering vector into its slope, about the middle of its axis."""
    return 1j * (np.arange(size) - (size - 1) / 2)[:, None]


class Slopes:
    """The real parameters are the gains' real parts, their imaginary parts, the rows of `omegas`,
    and the phases of all frames but the newest. Those that are not `free` stay as they are.

    A path's slopes are outer products. Their receive sides are `receive`. Many of their transmit
    sides are the same, so `columns` picks them from these kinds: the paths' own, their slopes along
    x and y, and as far as there are frames and subcarriers, their slopes along those.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit, self._twin = fit, fit.twin and fit.twin.slopes()
        self.first_omega = 2 * fit.gain.size
        self.first_phase = self.first_omega + fit.guess.omegas.size
        self.information: NDArray
        self.gradient: NDArray
        self.information, self.gradient = (
            self._twin.equations() if self._twin else self._equations()
        )
        self.nus = slice(self.first_omega + NU * fit.size, self.first_omega + (NU + 1) * fit.size)
        self.free = np.ones(len(self.gradient), bool)
        self.free[self.nus] = fit.guess.moving

    @cached_property
    def columns(self) -> NDArray:
        fit, moves = self.fit, self.fit.window.count > 1
        of_omegas = [0, 1, 2, 3 * moves, 3 + moves][: len(fit.guess.omegas)]
        kinds = np.array([0] * 2 * len(fit.gain) + of_omegas)
        return (kinds[:, None] * fit.size + np.arange(fit.size)).ravel()

    @cached_property
    def receive(self) -> NDArray:
        if self._twin:
            return self._twin.receive()
        fit, window, a_r = self.fit, self.fit.window, self.fit.vectors[0]
        by_gain = hermitian(window.directions) @ np.kron(np.eye(len(fit.gain)), a_r)
        by_r = window.from_antennas(fit.gain, lever(len(a_r)) * a_r)
        return np.hstack(
            [by_gain, 1j * by_gain, by_r, *[fit.receive] * (len(fit.guess.omegas) - 1)]
        )

    @cached_property
    def _transmit(self) -> NDArray:
        fit, window, (_, a_x, a_y) = self.fit, self.fit.window, self.fit.vectors
        by_x, by_y = fit.heard(-lever(len(a_x)) * a_x, a_y), fit.heard(a_x, -lever(len(a_y)) * a_y)
        kinds = [fit.transmit, by_x, by_y]
        if window.count > 1:
            times = window.times.repeat(window.levers.shape[1])
            kinds.append(1j * times[:, None] * fit.transmit)
        if window.link.subcarriers:
            kinds.append(-1j * np.tile(window.levers[1], window.count)[:, None] * fit.transmit)
        return np.hstack(kinds)

    def on_modes(self) -> NDArray:
        """[modes, sides]: the transmit sides of a narrowband fit that has a remainder."""
        return (
            self._twin.on_modes() if self._twin else self.fit.window.on_modes(self._transmit)[:, 0]
        )

    def _equations(self) -> tuple[NDArray, NDArray]:
        fit = self.fit
        conjugate = fit.window.whiten(self._transmit, fit.guess.strength).conj()
        information = self.products(conjugate.T @ self._transmit)
        matched = (conjugate.T @ fit.residual)[self.columns]
        gradient = (matched * self.receive.T.conj()).sum(1).real
        gradient[: self.first_omega] -= fit.ridge * np.r_[fit.gain.real, fit.gain.imag].ravel()
        if fit.window.count > 1:
            cross, between, by_phase = self._of_phases(conjugate)
            information = np.block([[information, cross.T], [cross, between]])
            gradient = np.r_[gradient, by_phase]
        # Angles and phases have a prior of about a radian, which keeps all of it solvable.
        prior = np.full(len(gradient), fit.guess.noise_var / 2)
        prior[: self.first_omega] = fit.ridge
        return information + np.diag(prior + 1e-13 * information.diagonal()), gradient

    def _of_phases(self, white_conjugate: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """A frame's phase has the frame itself, times j, for its slope."""
        fit, window = self.fit, self.fit.window
        # [frames - 1, levers, rows of a frame, directions]
        looks = window.by_look(fit.data)[:-1, None] * window.levers[..., None]
        seen = window.by_look(white_conjugate)[:-1, None].swapaxes(2, 3) @ looks
        cross = -(seen[:, :, self.columns] * self.receive.T.conj()).sum(3).imag
        cross = cross.reshape(fit.guess.phases[1:].size, len(self.columns))
        by_phase = (looks.conj() * window.by_look(fit.white_residual)[:-1, None]).sum((2, 3)).imag
        return cross, _between_looks(fit, looks), by_phase.ravel()

    def products(self, transmit_gram: NDArray) -> NDArray:
        """The real inner products of the paths' slopes, from those of their transmit sides."""
        gram = transmit_gram.take(self.columns, 0).take(self.columns, 1)
        return (gram * (hermitian(self.receive) @ self.receive)).real

    def among_free(self) -> NDArray:
        return self.information[self.free][:, self.free]

    def step(self, damping: float) -> NDArray:
        """The change of each parameter, with this share added to the information's diagonal."""
        change = np.zeros(len(self.free))
        if self._twin:
            change[self.free] = self._twin.step(self.free, damping)
        else:
            damped = self.among_free() * (1 + damping * np.eye(self.free.sum()))
            change[self.free] = solve(damped, self.gradient[self.free])
        return change

    @cached_property
    def inverse(self) -> NDArray:
        """Of the information among the free parameters."""
        found = self._twin.inverse(self.free) if self._twin else None
        return np.linalg.inv(self.among_free()) if found is None else found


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
