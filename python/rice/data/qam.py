"""Square Gray constellations of mean power 1, on whole arrays.

GNU Radio's own constellations decide one sample a call, which is too slow from Python.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray


def unit(bits: int) -> float:
    """Half the distance between neighbours, with so many bits a value."""
    return math.sqrt(1.5 / (2**bits - 1))


@cache
def points(bits: int) -> NDArray:
    """By word. Its lower bits give the real part: first the sign, and then ever finer folds."""
    signs = 2.0 * (np.arange(2**bits)[:, None] >> np.arange(bits) & 1).reshape(-1, bits // 2) - 1
    levels = signs[:, -1]
    for fold in range(1, bits // 2):
        levels = signs[:, -1 - fold] * (2**fold - levels)
    return (unit(bits) * levels).view(complex).astype(np.complex64)


def nearest(values: NDArray, bits: int) -> NDArray:
    """The point that lies nearest to each of these complex64 values."""
    step, half = np.float32(2 * unit(bits)), 2 ** (bits // 2 - 1)
    levels = np.floor(values.view(np.float32) / step).clip(-half, half - 1)
    return ((levels + np.float32(0.5)) * step).view(np.complex64)


def soft_bits(values: NDArray, precisions: NDArray, bits: int) -> NDArray:
    """[values, bits]: log-likelihood ratios in nats, positive for a 1. NaN is an erasure.

    Each weighs the nearest point that has a 1 against the nearest that has a 0 (max-log):
    (|y - x0|² - |y - x1|²) times the value's precision, which is one over its noise variance.
    """
    parts, ratios = np.ascontiguousarray(values, complex).view(float) / unit(bits), []
    for fold in reversed(range(bits // 2)):
        passed = np.minimum(abs(parts) // 2, 2**fold - 1)
        ratios.append(np.sign(parts) * (passed + 1) * (abs(parts) - passed))
        parts = 2**fold - abs(parts)
    by_value = np.transpose(ratios).reshape(-1, bits)
    return np.nan_to_num(by_value * (4 * unit(bits) ** 2 * precisions[:, None]))
