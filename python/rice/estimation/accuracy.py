"""How wrong an estimate is, measured against a noisy reference."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.band import nmse_up_to_timing
from ..model.paths import energy
from .estimate import decibels


class Accuracy(NamedTuple):
    measured_nmse_db: float  # Up to one factor and timing, and less the reference's own noise.
    reference_floor_db: float  # The NMSE of that noise. Near it, the measure says little.


def against(estimate: NDArray, reference: NDArray, noise_var: float, distortion: float) -> Accuracy:
    """Each value of `reference` has this noise variance, and the whole this NMSE beside that."""
    noise = min(noise_var * reference.size / (energy(reference) + 1e-300), 0.999)
    # Finding the common factor takes up the noise of one value.
    error = nmse_up_to_timing(estimate, reference) - noise * (1 - 1 / reference.size)
    floor = min(noise / (1 - noise) + distortion, 1.0)
    return Accuracy(decibels(float(np.clip(error / (1 - noise), floor / 10, 1))), decibels(floor))
