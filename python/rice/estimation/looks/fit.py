"""Paths at given angles on a window of looks: their gains, and what they leave."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy, hermitian, steering
from .guess import NU, TAU, Guess
from .judgement import Judgement, Weighed, judge, weigh
from .window import Window


class Fit:
    """The looks are `transmit @ receive.T`, a column of each for a path, plus `residual`.

    `gain` is [layers, K]. `twin` is the same fit in the kernels, if they serve.
    """

    def __init__(self, window: Window, guess: Guess) -> None:
        self.plan, self.window, self.guess, self.size = (
            window.plan,
            window,
            guess,
            len(guess.moving),
        )
        self.ridge = guess.noise_var * window.ridge_per_noise
        self.twin = window.twin and window.twin.fit(
            guess.omegas, guess.phases, guess.strength, guess.noise_var
        )
        if self.twin:
            self.gain, self._inverse, self.misfit = self.twin.solution()
            return
        arrivals, white = self.vectors[0], hermitian(window.whiten(self.transmit, guess.strength))
        gram = (white @ self.transmit) * (hermitian(arrivals) @ arrivals)
        self._inverse = np.linalg.inv(gram + np.diag(self.ridge + 1e-13 * gram.diagonal().real))
        matched = window.on_antennas(white @ self.data) @ arrivals.T.conj()[..., None]
        self.gain = (self._inverse @ matched[..., 0]).T
        self.misfit = np.vdot(self.residual, self.white_residual).real
        self.misfit += self.ridge * energy(self.gain)

    @cached_property
    def data(self) -> NDArray:
        """The window's, without the frames' phases."""
        window = self.window
        return window.data * np.exp(-1j * self.guess.phases @ window.levers).reshape(-1, 1)

    @cached_property
    def vectors(self) -> list[NDArray]:
        """a_r, conj(a_x) and conj(a_y), each [elements, K]."""
        signed = zip((1, -1, -1), self.guess.omegas, self.plan.elements)
        return [steering(sign * omega, size) for sign, omega, size in signed]

    @cached_property
    def turns(self) -> NDArray:
        """[frames, subcarriers, K]: how each path's gains turn from look to look."""
        window, omegas = self.window, self.guess.omegas
        turns = np.exp(1j * window.times[:, None, None] * omegas[NU])
        if window.link.subcarriers:
            return turns * np.exp(-1j * np.outer(window.offsets, omegas[TAU]))
        return turns

    @cached_property
    def transmit(self) -> NDArray:
        return self.twin.transmit() if self.twin else self.heard(*self.vectors[1:])

    @cached_property
    def receive(self) -> NDArray:
        if self.twin:
            return self.twin.receive()
        return self.window.from_antennas(self.gain, self.vectors[0])

    @cached_property
    def residual(self) -> NDArray:
        return self.twin.residual() if self.twin else self.data - self.transmit @ self.receive.T

    @cached_property
    def white_residual(self) -> NDArray:
        if self.twin:
            return self.twin.white_residual()
        return self.window.whiten(self.residual, self.guess.strength)

    @cached_property
    def judgement(self) -> Judgement:
        if self.twin:
            weighed = Weighed(*self.twin.weigh())
        else:
            weighed = weigh(self.window, self.transmit, self.receive, self.residual)
        return judge(self.window, self.guess, weighed)

    def residual_on_modes(self) -> NDArray:
        """[modes, subcarriers, directions]"""
        if self.twin:
            return self.twin.residual_on_modes().reshape(-1, self.window.width, len(self.receive))
        return self.window.on_modes(self.residual)

    def heard(self, along_x: NDArray, along_y: NDArray) -> NDArray:
        """[rows, K]: what the pilots make of these [elements, K] vectors, as the paths turn."""
        window, (nx, ny) = self.window, self.window.link.pilots
        x = (window.along_axes[0] @ along_x).reshape(window.count, 1, nx, window.width, self.size)
        y = (window.along_axes[1] @ along_y).reshape(window.count, ny, 1, window.width, self.size)
        return (x * (y * self.turns[:, None, None])).reshape(len(window.data), self.size)

    def worth(self) -> NDArray:
        """How many nats the misfit would grow if each path were dropped and the others refitted."""
        return energy(self.gain, 0) / self._inverse.diagonal().real / self.judgement.noise_var

    def worth_keeping(self, least: float, most_paths: int) -> NDArray:
        """The paths that are left once the weakest has been dropped, again and again."""
        gain, inverse, kept = self.gain, self._inverse, np.ones(self.size, bool)
        while kept.any():
            worth = energy(gain[:, kept], 0) / abs(inverse.diagonal()[kept])
            if worth.min() >= least * self.judgement.noise_var and len(worth) <= most_paths:
                break
            kept[weakest := np.flatnonzero(kept)[worth.argmin()]] = False
            share = inverse[:, weakest] / inverse[weakest, weakest]
            gain = gain - np.outer(gain[:, weakest], share)
            inverse = inverse - np.outer(share, inverse[weakest])
        return kept

    def settled(self) -> "Fit":
        """Fitted again under the remainder and the noise that this fit shows."""
        _, noise_var, strength, _ = self.judgement
        if strength == self.guess.strength and 0.5 < noise_var / self.guess.noise_var < 2:
            return self
        return self.at(self.guess._replace(strength=strength, noise_var=noise_var))

    def on_newest(self, count: int) -> "Fit":
        """The same angles on fewer looks, under the same noise and remainder."""
        window, guess = self.window.newest(count), self.guess
        moving, phases = guess.moving & (count > 1), guess.phases[-count:]
        noise_var = guess.noise_var * (self.window.scale / window.scale) ** 2
        return Fit(window, guess._replace(moving=moving, phases=phases, noise_var=noise_var))

    def at(self, guess: Guess) -> "Fit":
        return Fit(self.window, guess)
