"""Takes one look after another into a narrowband fit, without fitting the earlier ones again.

Near the fit the channel is linear in the paths' parameters, so a new look only adds to the normal
equations, as in a Kalman filter. The remainder changes only as far as it follows those parameters.
"""

import copy
import math

import numpy as np
from numpy.typing import NDArray

from ...model.layers import fixed_pilots
from ...model.paths import energy
from ..atoms import solve
from .drift import Course
from .guess import NU
from .window import Look


class Recursion(Course):
    """A course whose newest looks are beyond the window of its `fit`.

    Its numbers are in the units of that window, and at the phase of the window's newest look.
    """

    def __init__(self, start: Course) -> None:
        super().__init__(start.whole, start.drift)
        slopes = start.whole.slopes
        self._free = np.flatnonzero(slopes.free[: slopes.first_phase])
        # The phases of the window's frames have done their part, and are taken out.
        self._information = np.linalg.inv(slopes.inverse[: len(self._free), : len(self._free)])
        self._first_information = self._information
        self._columns, self._receive = slopes.columns[self._free], slopes.receive[:, self._free]
        self._change, self._turn = np.zeros(len(self._free)), 1.0
        self._misses, self._count = 0.0, 0
        self._known: dict[float, tuple[NDArray, NDArray]] = {}  # A look is first foretold.

    def _at(self, time: float) -> tuple[NDArray, NDArray]:
        """The [directions, Mx*My] channel, and its slopes' [Mx*My, parameters] transmit sides."""
        if time not in self._known:
            self._known = {time: self._work_out(time)}
        return self._known[time]

    def _work_out(self, time: float) -> tuple[NDArray, NDArray]:
        fit, (own, given_back) = self.fit, self.whole.sides
        turns = np.exp(1j * time * fit.guess.omegas[NU])
        moves = own * np.concatenate([turns, turns, turns, 1j * time * turns]) - given_back
        moves, paths = moves.take(self._columns, 1), (fit.receive * turns) @ self.whole.departures.T
        return paths + self.whole.rest.remainder + (self._receive * self._change) @ moves.T, moves

    def _on_antennas(self, channel: NDArray) -> NDArray:
        window = self.fit.window
        return window.scale * self._turn * window.directions @ channel

    def _time_of(self, look: Look) -> int:
        return look.time - self.fit.window.looks[-1].time

    def predict(self, frames: float) -> NDArray:
        return self._on_antennas(self._at(self._time_of(self.looks[-1]) + frames)[0])

    def with_look(self, looks: list[Look], phases: NDArray) -> "Recursion":
        """With the last of these looks, which has these phases against the one before it."""
        window, noise_var, look = self.fit.window, self.fit.judgement.noise_var, looks[-1]
        after, (channel, moves) = copy.copy(self), self._at(self._time_of(look))
        after._turn *= np.exp(1j * phases[0])
        pilots = fixed_pilots(window.link) * window.link.hop(look.time).elements[:, None]
        heard = window.directions.T.conj() @ look.snapshots / (window.scale * after._turn)
        missed = heard - channel @ pilots

        # A row of real numbers for each parameter, less what the look's own phase can mimic.
        slopes = self._receive.T[:, :, None] * (moves.T @ pilots)[:, None]
        slopes = np.ascontiguousarray(slopes).reshape(len(slopes), heard.size).view(float)
        by_phase = (1j * heard).ravel().view(float)
        slopes -= np.outer(slopes @ by_phase / (by_phase @ by_phase), by_phase)
        weight = noise_var / (noise_var * window.noise_factor(look) + self.error)
        after._information = self._information + weight * (slopes @ slopes.T)
        step = solve(after._information, weight * (slopes @ missed.ravel().view(float)))
        after._change, after._known = self._change + step, {}
        after.channel = after._on_antennas(channel + (self._receive * step) @ moves.T)

        after._count += 1
        after._misses += energy(missed) / missed.size * weight / noise_var - 1
        after.strain = max(after._misses * math.sqrt(missed.size / after._count), after._pull())
        after._describe(looks, phases)
        return after

    def _pull(self) -> float:
        """How many standard deviations further than noise would the looks have pulled the paths.

        A slow drift shows here long before any one look misses its forecast.
        """
        first, size = self._first_information, len(self._change)
        pushed = first @ self._change
        chi_square = pushed @ (self._change + solve(self._information - 0.99 * first, pushed))
        return (2 * chi_square / self.fit.judgement.noise_var - size) / math.sqrt(2 * size + 1)

    def _describe(self, looks: list[Look], phases: NDArray) -> None:
        fit, slopes = self.fit, self.whole.slopes
        change = np.zeros(slopes.first_phase)
        change[self._free] = self._change
        real, imaginary = change[: slopes.first_omega].reshape(2, *fit.gain.shape)
        moved = np.arctan(change[slopes.first_omega :]).reshape(fit.guess.omegas.shape)
        self.omegas, self.looks = fit.guess.omegas + moved, looks
        self.guess = self.guess.followed(phases, len(looks), self.omegas)
        # The slopes turn each array about its middle, while a gain is that of its first element.
        middles = (np.array(fit.plan.elements) - 1) / 2 * (-1, 1, 1)
        angles = middles @ moved[:NU] + self._time_of(looks[-1]) * self.omegas[NU]
        gain = (fit.gain + real + 1j * imaginary) * np.exp(1j * angles)
        self.gain = fit.window.scale * self._turn * gain
