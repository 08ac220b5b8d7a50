"""RICE and RICER where subcarriers or polarisations add to the paper's frame.

The paper's factorisation rests on one shift invariance, along the receive array. Subcarriers give a
second, so paths need differ only in arrival or in delay. With neither, two layers take its place.
"""

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...model.band import best_turn
from ...model.link import Link
from ..plan import NOISE_FLOOR, Plan
from .factorise import least_squares
from .rice import flip_step, phase_step
from .ricer import sharpen

# Any weights would do that give different paths different sums. These are far from simple ratios.
_WEIGHTS = np.array([1, 0.8 * np.exp(1j), 0.9 * np.exp(2.5j), 0.7 * np.exp(-2j)])
# Smoothing repeats each noise value, which lifts the largest singular values by up to this.
NOISE_SPREAD = 2.0


def algebraic_omegas(link: Link, plan: Plan, frame: NDArray, noise_var: float) -> NDArray:
    """[5, K] as `Start.omegas`, for a frame by layer of power 1. Unknown noise is negative."""
    smoothed = _smooth(link, frame)
    matrix = smoothed.reshape(math.prod(smoothed.shape[:3]), -1)
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    count = plan.paths or min(_count(singular, matrix.shape, noise_var), plan.capacity)
    if not count:
        return np.zeros((5, 0))
    subspace = left[:, :count].reshape(*smoothed.shape[:3], count)
    vectors = np.linalg.eig(_pencil(link, subspace))[1]
    # Each path's column is now an outer product of its three factors, and so is its row.
    rows = np.moveaxis(subspace @ vectors, -1, 0)
    columns = least_squares(vectors, singular[:count, None] * right[:count])
    along_band, along_r, along_x = (_factor(rows, axis) for axis in (1, 2, 3))
    along_y = _factor(columns.reshape(count, -1, link.pilots[1]), 2)
    omegas = [phase_step(along_r) * (link.rx_line > 1)]
    for pilots, factor in (link.sx, along_x.conj()), (link.sy, along_y.conj()):
        step = flip_step(factor)
        omegas.append(step if plan.method == "rice" else sharpen(pilots, factor, step))
    taus = [-best_turn(f, np.arange(len(f)))[1] * bool(link.subcarriers) for f in along_band.T]
    return np.array([*omegas, np.zeros(count), taus])


def _has_shifts(link: Link) -> bool:
    return link.rx_line > 1 or link.subcarriers > 0


def _smooth(link: Link, frame: NDArray) -> NDArray:
    """[window of subcarriers, window of antennas, Nx, all else, Ny]"""
    cube = frame.reshape(-1, link.layers, link.rx_line, *link.pilots[::-1])
    if not _has_shifts(link):
        return cube.reshape(1, -1, 1, *link.pilots[::-1]).transpose(0, 1, 4, 2, 3)
    window = link.band_smoothing, link.smoothing
    runs = np.split(cube, 1 + np.flatnonzero(np.diff(link.subcarrier_offsets) > 1))
    halves = [run for run in runs if len(run) >= window[0]] or [cube]
    axes: Any = 0, 2
    placed = np.concatenate([sliding_window_view(half, window, axes) for half in halves])
    smoothed = placed.transpose(5, 6, 4, 0, 1, 2, 3)
    return smoothed.reshape(*smoothed.shape[:3], -1, link.pilots[1])


def _count(singular: NDArray, shape: tuple[int, ...], noise_var: float) -> int:
    """How many singular values stand out of the noise. If unknown, the small ones show it."""
    if noise_var < 0:
        noise_var = np.mean(singular[-max(len(singular) // 4, 1) :] ** 2) / _edge(shape, -1)
    return int((singular**2 > NOISE_SPREAD * _edge(shape, 1) * max(noise_var, NOISE_FLOOR)).sum())


def _edge(shape: tuple[int, ...], sign: int) -> float:
    """The largest squared singular value of noise, or about the mean of the smallest quarter."""
    long, short = math.sqrt(max(shape)), math.sqrt(min(shape))
    return (long + short) ** 2 if sign > 0 else (long - 0.75 * short) ** 2


def _pencil(link: Link, subspace: NDArray) -> NDArray:
    """A matrix whose eigenvectors turn the subspace into the paths' own columns."""
    count = subspace.shape[-1]
    if not _has_shifts(link):
        layers = subspace[0]
        mixed = np.tensordot(np.resize(_WEIGHTS, len(layers)), layers, 1)
        return least_squares(
            np.tensordot(np.resize(_WEIGHTS[::-1], len(layers)).conj(), layers, 1), mixed
        )
    pairs = (subspace[:-1], subspace[1:]), (subspace[:, :-1], subspace[:, 1:])
    return np.sum(
        [
            weight * least_squares(first.reshape(-1, count), second.reshape(-1, count))
            for weight, (first, second) in zip(_WEIGHTS, pairs)
            if first.size
        ],
        0,
    )


def _factor(products: NDArray, axis: int) -> NDArray:
    """[n, K]: the factor along this axis of each of K outer products."""
    flat = np.moveaxis(products, axis, 1).reshape(len(products), products.shape[axis], -1)
    return np.linalg.svd(flat, full_matrices=False)[0][..., 0].T
