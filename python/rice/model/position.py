"""Places on the ground. A position is in metres from the array: along its x, up, and ahead."""

import math

import numpy as np
from numpy.typing import NDArray

# A path gives a position only if two standard errors of its dip are less than this share of it.
MOST_RANGE_ERROR = 0.5


def implied_position(u: float, v: float, height: float, v_error: float = 0.0) -> NDArray | None:
    """Where a departure with these direction cosines has come down by `height` metres.

    That is the mobile in line of sight, and otherwise its mirror image. The array must be upright.
    """
    if not (height > 0 and -v * MOST_RANGE_ERROR > 2 * v_error and u * u + v * v <= 1):
        return None
    return height / -v * np.array([u, v, math.sqrt(1 - u * u - v * v)])


def seen_from_array(mobiles: NDArray, array: NDArray, azimuth: float) -> NDArray:
    """Positions from [..., 3] places as east, north and up, for an array that faces `azimuth`."""
    offset = mobiles - array
    level = (offset[..., 0] + 1j * offset[..., 1]) * np.exp(-1j * azimuth)
    return np.stack([level.imag, offset[..., 2], level.real], -1)
