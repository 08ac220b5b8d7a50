"""The level on each antenna, for the receiver's status."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model.paths import energy

STRIDE = 149  # One sample in so many is measured. No part of a frame has that period.
NO_LEVEL_DB = -200.0  # What no samples read as.


class LevelMeter:
    """The mean power on each antenna, from one reading to the next."""

    def __init__(self, antennas: int) -> None:
        self._energy: Any = np.zeros(antennas)
        self._samples = 0

    def add(self, inputs: list[NDArray]) -> None:
        some = np.array([samples[::STRIDE] for samples in inputs])
        self._energy += energy(some, 1)
        self._samples += some.shape[1]

    def take_db(self) -> NDArray:
        """Against full scale."""
        power = np.nan_to_num(self._energy / max(self._samples, 1))
        self._energy, self._samples = np.zeros(len(power)), 0
        return 10 * np.log10(np.maximum(power, 10 ** (NO_LEVEL_DB / 10)))
