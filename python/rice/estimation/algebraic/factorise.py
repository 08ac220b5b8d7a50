"""Algorithm 1 of the paper: the factors of Y = B_r (C_y ⊙ C_x)^H, by smoothing and ESPRIT.

Frames are [..., Mr, Nx*Ny] with unit energy; leading axes are a batch.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.paths import hermitian, khatri_rao, steering
from ..plan import NOISE_FLOOR, Plan


class Spectrum(NamedTuple):
    """The singular value decomposition of the smoothed frames."""

    left: NDArray
    singular: NDArray
    right: NDArray

    def select(self, frames: NDArray | int) -> "Spectrum":
        return Spectrum(*(part[frames] for part in self))


def smooth(plan: Plan, frames: NDArray) -> NDArray:
    """Z of the paper: the block Hankel matrix of the antennas' [Nx, Ny] slices."""
    antennas, nx, ny = plan.samples
    slices = frames.reshape(*frames.shape[:-1], ny, nx)
    hankel = np.add.outer(range(plan.smoothing), range(antennas + 1 - plan.smoothing))
    blocks = np.moveaxis(slices[..., hankel, :, :], -1, -3)
    return blocks.reshape(*frames.shape[:-2], *plan.smoothed_shape)


def analyse(plan: Plan, frames: NDArray) -> Spectrum:
    return Spectrum(*np.linalg.svd(smooth(plan, frames), full_matrices=False))


def tail_variance(plan: Plan, spectrum: Spectrum, count: int) -> NDArray:
    """The noise variance seen in the singular values beyond the first `count`."""
    tail = (spectrum.singular[..., count:] ** 2).sum(-1)
    return np.maximum(tail / max(plan.tail_size(count), 1), NOISE_FLOOR / plan.frame_size)


def count_paths(plan: Plan, spectrum: Spectrum, noise_var: NDArray) -> NDArray:
    """How many singular values stand out of the noise, whose variance is negative if unknown."""
    known = np.maximum(noise_var, NOISE_FLOOR / plan.frame_size)
    counts = np.zeros(noise_var.shape, int)
    for k in range(1, min(plan.algebraic_limit, plan.capacity) + 1):
        seen = tail_variance(plan, spectrum, k) if plan.tail_size(k) else np.inf
        edge = np.where(noise_var < 0, plan.tail_edge[k - 1] * seen, plan.noise_edge[k - 1] * known)
        counts[spectrum.singular[..., k - 1] ** 2 > edge] = k
    return counts


def starting_count(plan: Plan, spectrum: Spectrum, noise_var: NDArray) -> NDArray:
    """How many paths `ml` starts with: those counted, or all it can hold if many may be hidden.

    Among many equal paths none pays its penalty alone, so they cannot be added one at a time.
    """
    counts = count_paths(plan, spectrum, noise_var)
    beyond = np.arange(spectrum.singular.shape[-1]) >= counts[..., None]
    left = (spectrum.singular**2 * beyond).sum(-1) / (spectrum.singular**2).sum(-1)
    hidden = (left > 0.1) & ((noise_var < 0) | (plan.algebraic_limit == 0))
    return np.where(hidden, plan.capacity, counts)


def least_squares(a: NDArray, b: NDArray) -> NDArray:
    """argmin |a x - b|, for a batch. `a` may be singular."""
    return np.ascontiguousarray(np.linalg.pinv(a)) @ np.ascontiguousarray(b)


def factorise(plan: Plan, frames: NDArray, spectrum: Spectrum, count: int) -> list[NDArray]:
    """B_r, C_x and C_y, each [..., samples, count], up to a scale per column."""
    antennas, nx, ny = plan.samples
    subspace = spectrum.left[..., :count]
    shift = least_squares(subspace[..., :-nx, :], subspace[..., nx:, :])
    steps, vectors = np.linalg.eig(shift)
    weighted = spectrum.singular[..., :count, None] * spectrum.right[..., :count, :ny]
    along_x = (subspace[..., :nx, :] @ vectors).conj()
    along_y = hermitian(least_squares(vectors, weighted))
    # With more paths than the pilots have dimensions, least squares cannot tell them apart.
    if count > min(nx, plan.elements[1]) * min(ny, plan.elements[2]):
        return [steering(np.arctan2(steps.imag, steps.real), antennas), along_x, along_y]
    receive = least_squares(khatri_rao(along_y, along_x).conj(), frames.swapaxes(-1, -2))
    return [receive.swapaxes(-1, -2), along_x, along_y]
