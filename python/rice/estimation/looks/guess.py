"""Where a fit puts its paths, and what it takes the frames' phases and the remainder to be."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.link import Link
from ...model.paths import Paths
from .window import Window

NU, TAU = 3, 4  # Their rows in `Guess.omegas`.


class Guess(NamedTuple):
    """All that a fit does not solve for directly."""

    # [4, K]: omega_r, omega_x, omega_y, and nu in radians per frame. With subcarriers there is a
    # fifth row: tau, in radians per subcarrier.
    omegas: NDArray
    moving: NDArray  # [K]: the others keep a nu of 0.
    phases: NDArray  # [frames, 1]: phi. With subcarriers, theta too.
    strength: float = 0.0  # Of the remainder, as `Window.whiten` takes it.
    noise_var: float = 1e-2

    def keeping(self, paths: NDArray | slice) -> "Guess":
        return self._replace(omegas=self.omegas[:, paths], moving=self.moving[paths])

    def moved(self, moving: NDArray) -> "Guess":
        omegas = self.omegas.copy()
        omegas[NU] *= moving
        return self._replace(omegas=omegas, moving=moving)

    def followed(self, newest: NDArray, count: int, omegas: NDArray | None = None) -> "Guess":
        """For the last `count` frames, once one has come with these phases against the others."""
        omegas = (self.omegas if omegas is None else omegas).copy()
        omegas[TAU:] -= newest[1:, None]
        phases = np.vstack([self.phases - newest, 0 * newest])
        return self._replace(omegas=omegas, phases=phases[-count:])

    def adding(self, omegas: NDArray) -> "Guess":
        """With one more path, or with a column for each of several."""
        moving = np.append(self.moving, omegas[NU] != 0)
        return self._replace(omegas=np.column_stack([self.omegas, omegas]), moving=moving)


def omegas_of(link: Link, paths: Paths) -> NDArray:
    """Of paths that stand still."""
    delays = [math.tau * paths.delay / link.fft_size] if link.subcarriers else []
    return np.vstack([*paths.omegas, np.zeros(len(paths)), *delays])


def no_paths(window: Window) -> Guess:
    levers = 1 + bool(window.link.subcarriers)
    return Guess(np.zeros((3 + levers, 0)), np.zeros(0, bool), np.zeros((window.count, levers)))
