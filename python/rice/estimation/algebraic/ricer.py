"""Algorithm 3 of the paper, RICER: departures from the roots of a polynomial."""

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy, hermitian, steering
from ..plan import TINY, Plan
from .factorise import least_squares
from .rice import flip_step


def inner_roots(pilots: NDArray, span: NDArray) -> NDArray:
    """The roots of a(z)^H S (I - W W^H) S^H a(z), for W = `span`, [..., N, orthonormal columns].

    Roots come in mirrored pairs. These are the M - 1 inside the unit circle, innermost first.
    """
    elements, image = len(pilots), pilots @ span
    form = pilots @ hermitian(pilots) - image @ hermitian(image)
    powers = range(elements - 1, -elements, -1)
    leading, *rest = (np.trace(form, power, -2, -1) for power in powers)
    companion = np.zeros((*leading.shape, len(rest), len(rest)), complex) + np.eye(len(rest), k=-1)
    companion[..., 0, :] = -np.stack(rest, -1) / (leading[..., None] + TINY)
    roots = np.linalg.eigvals(companion)
    return np.take_along_axis(roots, abs(roots).argsort(-1)[..., : elements - 1], -1)


def sharpen(pilots: NDArray, factor: NDArray, guess: NDArray) -> NDArray:
    """For each column of a transmit factor, the phase of the root nearest to RICE's `guess`."""
    if len(pilots) == 1:
        return guess
    columns = factor.swapaxes(-1, -2)
    columns = columns / np.sqrt(energy(columns, -1) + TINY)[..., None]
    phases = np.angle(inner_roots(pilots, columns[..., None]))
    nearest = np.cos(phases - guess[..., None]).argmax(-1)
    return np.take_along_axis(phases, nearest[..., None], -1)[..., 0]


def single_antenna_angles(plan: Plan, frames: NDArray, subspace: NDArray) -> NDArray:
    """With one antenna the frame is an [Nx, Ny] matrix whose columns span conj(C_x).

    Root-MUSIC on that span gives omega_x, and least squares then the C_y that belongs to each.
    """
    (_, sx, sy), count = plan.pilots, subspace.shape[-1]
    omega_x = np.angle(inner_roots(sx, subspace.conj())[..., ::-1][..., :count])
    matrix = frames.reshape(*frames.shape[:-2], sy.shape[1], sx.shape[1]).swapaxes(-1, -2)
    along_y = hermitian(least_squares(sx.T @ steering(-omega_x, len(sx)), matrix))
    omega_y = sharpen(sy, along_y, flip_step(along_y))
    return np.stack([np.zeros_like(omega_x), omega_x, omega_y], -2)
