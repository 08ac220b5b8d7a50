"""Square Gray constellations of mean power 1, on whole arrays.

GNU Radio's own constellations decide one sample a call, which is too slow from Python.
"""

import math

import numpy as np
from numpy.typing import NDArray


def _unit(bits: int) -> float:
    """Half the distance between neighbours, with so many bits a symbol."""
    return math.sqrt(1.5 / (2**bits - 1))


def modulate(coded: NDArray, bits: int) -> NDArray:
    """The first half of a symbol's bits give its real part: the sign, and then ever finer folds."""
    signs = 2.0 * coded.reshape(-1, bits // 2) - 1
    levels = signs[:, -1]
    for fold in range(1, bits // 2):
        levels = signs[:, -1 - fold] * (2**fold - levels)
    return (_unit(bits) * levels).view(complex)


def soft_bits(values: NDArray, sinr: NDArray, bits: int) -> NDArray:
    """Each bit's log-likelihood ratio, up to one factor, from its distance to the nearest fold."""
    folds = [np.ascontiguousarray(values, complex).view(float) / _unit(bits)]
    for fold in reversed(range(1, bits // 2)):
        folds.append(2**fold - abs(folds[-1]))
    return (np.array(folds) * sinr.repeat(2)).T.ravel()
