"""How much of what a fit leaves is noise, and how much is a floor of channel in all directions.

The two differ in how the pilots see them: along a mode of gain lambda, noise has the variance
sigma^2 and a floor of power v on each element adds v lambda.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..fit.window import NOISE_FLOOR, NOISE_WEIGHT

_STRENGTHS = np.r_[0, 1.6 ** np.arange(-12, 50)]  # Of a floor as received, over the noise.
DIRECTION_PENALTY = 3.0  # In nats, for each receive direction that has a floor.
# Beside a floor, a stated noise variance is taken as it is, unless more noise explains the looks
# better by this many nats.
DISBELIEF = 12.0


class Levels(NamedTuple):
    noise_var: float
    floor: NDArray  # [directions]


class Spectrum:
    """For modes with these gains, each of which is measured `count` times in every direction."""

    def __init__(self, gains: NDArray, count: int) -> None:
        self._strengths = _STRENGTHS / gains.mean()
        self._kept = 1 / (1 + self._strengths[:, None] * gains)
        self._penalties = DIRECTION_PENALTY * (_STRENGTHS > 0) - count * np.log(self._kept).sum(1)

    def levels(self, energies: NDArray, outside: float, values: int, stated: float) -> Levels:
        """The likeliest, for [directions, modes] energies and the energy `outside` all modes."""
        misfits, penalties = self._kept @ energies.T, self._penalties
        weight, directions = NOISE_WEIGHT * (stated > 0), np.arange(len(energies))

        def noise_of(misfit: NDArray) -> NDArray:
            return np.maximum((misfit + outside + weight * stated) / (values + weight), NOISE_FLOOR)

        def best_under(noise_var: float) -> tuple[NDArray, float]:
            costs = misfits / noise_var + penalties[:, None]
            best = costs.argmin(0)
            own = values * math.log(noise_var) + outside / noise_var
            return best, own + costs[best, directions].sum()

        alike = noise_of(misfits.sum(1))
        noise_var = alike[((values + weight) * np.log(alike) + len(energies) * penalties).argmin()]
        noise_var = float(noise_of(misfits[best_under(noise_var)[0], directions].sum()))
        best, cost = best_under(noise_var)
        if stated > 0 and best.any():
            believed, its_cost = best_under(stated)
            if noise_var < stated or its_cost < cost + DISBELIEF:
                noise_var, best = stated, believed
        return Levels(noise_var, noise_var * self._strengths[best])
