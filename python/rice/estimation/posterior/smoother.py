"""The posterior of paths and a remainder, had the channel been measured directly in white noise.

Such a measurement z is [subcarriers, directions, n], where n counts elements or the pilots' modes:

    z = sum_k g_k atom_k + r + w,   r ~ CN(0, C_band ⊗ diag(shares) ⊗ I),   w ~ CN(0, noise).

Every factor is small, so nothing larger than the paths' own Gram matrix is ever inverted.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.paths import hermitian, khatri_rao

MOST_VALUES = 1 << 21  # In one product, which bounds the memory.


class Atoms(NamedTuple):
    """The three factors of each path in each layer, a column for each gain."""

    band: NDArray
    receive: NDArray
    transmit: NDArray

    def times(self, gain: NDArray) -> NDArray:
        rows = khatri_rao(self.band, self.receive * gain) @ self.transmit.T
        return rows.reshape(len(self.band), len(self.receive), -1)

    def matched(self, values: NDArray) -> NDArray:
        beams = values.reshape(-1, len(self.transmit)) @ self.transmit.conj()
        return (beams * khatri_rao(self.band, self.receive).conj()).sum(0)


class Smoother:
    """`basis` and `values` are those of C_band. `noise` is [directions, n] or [directions, 1]."""

    def __init__(
        self, atoms: Atoms, basis: NDArray, values: NDArray, shares: NDArray, noise: NDArray
    ) -> None:
        self.atoms, self.basis, self.values, self.noise = atoms, basis, values, noise
        self.repeats = len(atoms.transmit) / noise.shape[1]  # The n that share one noise variance.
        # Of the remainder and of z along each vector of the basis, [vectors, directions, n or 1].
        self.prior = values[:, None, None] * shares[:, None]
        self.precision = 1 / (noise + self.prior)
        self._adjoint = hermitian(basis)

    def whiten(self, values: NDArray) -> NDArray:
        """C^-1 values, for the covariance C of r + w."""
        if not len(self.values):
            return values * (1 / self.noise)
        along = np.tensordot(self._adjoint, values, 1) * (self.prior * self.precision)
        return (values - np.tensordot(self.basis, along, 1)) * (1 / self.noise)

    def gram(self, beside: NDArray, along: NDArray) -> NDArray:
        """The atoms' Gram matrix, with these weights beside the basis and along its vectors."""
        band, receive, _ = self.atoms
        whole = self._weighted(beside, receive) * (hermitian(band) @ band)
        if not len(self.values):
            return whole
        return whole - self._weighted(beside - along, (self._adjoint @ band)[:, None] * receive)

    def _weighted(self, weights: NDArray, left: NDArray) -> NDArray:
        transmit, roots = self.atoms.transmit, np.sqrt(np.maximum(weights, 0))
        if weights.shape[-1] == 1 < len(transmit):
            rows = (left * roots).reshape(roots.size, left.shape[-1])
            return (hermitian(rows) @ rows) * (hermitian(transmit) @ transmit)
        if left.ndim == 3 and roots.size * left.shape[-1] > MOST_VALUES and len(left) > 1:
            halves = zip(np.array_split(weights, 2), np.array_split(left, 2))
            return np.add(*(self._weighted(*half) for half in halves))
        rows = (left[..., None, :] * transmit * roots[..., None]).reshape(
            roots.size, left.shape[-1]
        )
        return hermitian(rows) @ rows
