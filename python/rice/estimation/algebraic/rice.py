"""Algorithm 2 of the paper, RICE: angles and gains from the factors, in closed form.

Factors are [..., samples, K] and phase steps [..., 3, K], in the order receive, x, y.
"""

import numpy as np
from numpy.typing import NDArray

from ...model.paths import steering
from ..plan import TINY, Plan


def phase_step(vectors: NDArray) -> NDArray:
    """The omega of each column that is close to a multiple of a(omega)."""
    return np.angle((vectors[..., :-1, :].conj() * vectors[..., 1:, :]).sum(-2))


def flip_step(factor: NDArray) -> NDArray:
    """Each flipped response over the conjugate of its plain twin is an element of a(omega)."""
    pairs = factor.shape[-2] // 2
    plain, flipped = factor[..., :pairs, :], factor[..., pairs : 2 * pairs, :]
    return phase_step(flipped * plain / (abs(plain) ** 2 + TINY))


def rice_angles(factors: list[NDArray]) -> NDArray:
    receive, along_x, along_y = factors
    return np.stack([phase_step(receive), flip_step(along_x), flip_step(along_y)], -2)


def factor_scales(factor: NDArray, omega: NDArray, elements: int) -> NDArray:
    """The unknown scale of each column of a transmit factor, the forward and the backward way."""
    rows = np.moveaxis(factor, -2, 0)
    if elements == 1:
        return np.array([rows[0], rows[0]])
    pairs = len(rows) // 2
    forward = (rows[pairs - 1] - rows[pairs - 2]) * np.exp(-1j * (elements - 1) * omega)
    return np.array([forward, rows[-1] - rows[-2] * np.exp(1j * omega)])


def rice_gains(plan: Plan, factors: list[NDArray], omegas: NDArray) -> NDArray:
    receive = (steering(omegas[..., 0, :], plan.elements[0]).conj() * factors[0]).mean(-2)
    x, y = (factor_scales(factors[i], omegas[..., i, :], plan.elements[i]) for i in (1, 2))
    return receive * (x * y).mean(0).conj()
