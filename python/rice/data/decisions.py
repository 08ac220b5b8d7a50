"""What a block's own values show of their phase and their noise, which references cannot.

Each value is compared with the nearest point of its constellation. That distance stops growing once
the noise is as wide as the points lie apart, so a table leads back from its mean to the noise.
"""

import math
from functools import cache
from types import ModuleType

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from . import qam

# A symbol or a subcarrier is hit if its values lie so many standard deviations further off than
# the quieter symbols' do. In that test no value counts for more than this many usual ones.
HIT, MOST_WEIGHT = 3.5, 6.0
# What a hit symbol's power lacks of LEAST_POWER is taken as so many times that much more noise.
LEAST_POWER, SILENCE_NOISE = 0.6, 20.0
PHASE_ROUNDS = 3
PHASE_MARGIN = (
    2.0  # Symbols are turned once their phases scatter so many times more than by chance.
)
_VARIANCES = 10 ** np.arange(-7, 4, 0.1)
_FACTORS = 2.0 ** np.r_[0:4:0.5, 4:30:2]


def refined(
    values: NDArray, sinr: NDArray, bits: int, others: NDArray, kernels: ModuleType | None = None
) -> tuple[NDArray, NDArray]:
    """The values with each symbol's phase put right, and one over the noise variance of each.

    `values` are [symbols, subcarriers], and `sinr` is by subcarrier. The values at the flat places
    `others` are not of this constellation.
    """
    if kernels:
        return kernels.refined(values, sinr, bits, others, _VARIANCES, _distances(bits), _FACTORS)
    usual = _distance(1 / sinr, bits)
    weights = (1 / usual).astype(np.float32)
    values, misses = _turned(values, weights, bits, others)
    ratios = (misses.real**2 + misses.imag**2) * weights
    rows, width = ratios.shape
    level = max(np.quantile(ratios.mean(1), 0.25) * (1 + 0.7 / math.sqrt(width)), 1)
    held = np.minimum(ratios, np.float32(MOST_WEIGHT * level))
    hit_rows = held.mean(1) > level * (1 + HIT / math.sqrt(width))
    clean = max(rows - np.count_nonzero(hit_rows), 1)
    hit_columns = ~hit_rows @ held / clean > level * (1 + HIT / math.sqrt(clean))

    # The mean ratio that each factor on the noise would give.
    some = 1 / sinr[:: width // 16 + 1]
    curve = (_distance(np.outer(_FACTORS, some), bits) / _distance(some, bits)).mean(1)
    common = np.interp(level, curve, _FACTORS)
    by_row, by_column = np.full(rows, common, np.float32), np.zeros(width, np.float32)
    if hit_rows.any() and not hit_columns.all():
        by_row[hit_rows] = np.interp(ratios[hit_rows][:, ~hit_columns].mean(1), curve, _FACTORS)
        # A symbol that was never sent lies near zero, which is close to the inner points.
        power = (abs(values[hit_rows]) ** 2 * weights).mean(1) / weights.mean()
        by_row[hit_rows] += np.maximum(LEAST_POWER - power, 0) * SILENCE_NOISE * sinr.mean()
    if hit_columns.any():
        means = ratios[~hit_rows][:, hit_columns].sum(0) / clean * usual[hit_columns]
        noise = np.interp(means, _distances(bits), _VARIANCES)
        by_column[hit_columns] = np.maximum(noise * sinr[hit_columns] - common, 0)
    return values, sinr.astype(np.float32) / (by_row[:, None] + by_column)


def _turned(
    values: NDArray, weights: NDArray, bits: int, others: NDArray
) -> tuple[NDArray, NDArray]:
    """Also how far each then lies from its nearest point."""
    chance = 0.5 / weights.sum()
    for rounds in range(PHASE_ROUNDS + 1):
        points = qam.nearest(values, bits)
        misses = values - points
        misses.flat[others] = 0
        across = (misses.imag * points.real - misses.real * points.imag) * weights
        phases = 2 * chance * across.sum(1)
        # The median of a square is 0.45 of its mean, and no burst raises it.
        scatter = np.median(phases**2 / chance) / 0.45
        if rounds == PHASE_ROUNDS or not scatter > PHASE_MARGIN:
            break
        values = values * np.exp(-1j * phases * (1 - 1 / scatter)).astype("F")[:, None]
    return values, misses


@cache
def _distances(bits: int) -> NDArray:
    """The mean squared distance to the nearest point, in noise of each of the _VARIANCES."""
    noise = np.sqrt(_VARIANCES / 2)[:, None, None] * ndtri((np.arange(400) + 0.5) / 400)
    heard = (np.unique(qam.points(bits).real)[:, None] + noise).astype(np.complex64)
    means = 2 * ((heard - qam.nearest(heard, bits)).real.astype(float) ** 2).mean((1, 2))
    return np.maximum.accumulate(means)


def _distance(variances: NDArray, bits: int) -> NDArray:
    return np.interp(variances, _VARIANCES, _distances(bits))
