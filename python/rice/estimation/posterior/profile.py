"""The power-delay profile of a wideband remainder, learnt from the frame that it describes.

Delays lie on a grid that is finer than the band's resolution. Few cells of it hold any power,
so the remainder lies in a small subspace of the band, and is smooth across it.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import gammaincc

from ...model.paths import energy, hermitian
from .smoother import Smoother

FINENESS = 3  # Cells for each delay that the band can tell apart.
FEW_SUBCARRIERS = 128  # Up to here, the covariance of many columns is quicker than their FFTs.
MOST_CELLS = 384
# A cell gets power once noise would seldom show as much: in any cell of the band, or in this one if
# it is NEAR one that has some. Pilots see the elements unevenly, so its values count for less.
FAR_CHANCE, NEAR_CHANCE, NEAR, EVENNESS = 0.03, 0.003, 4, 0.8
SIDE_LOBES = 0.1  # A new cell must also have this share of the highest one's power.
LEAST_KEPT = 0.4  # In standard deviations of the noise: a cell with less power loses it.
LEAST_SEED = 0.02  # Of the highest cell.


@lru_cache(4)
def _taps(offsets: tuple[int, ...], cells: int) -> NDArray:
    """[F, cells]: how each delay turns each subcarrier."""
    return np.exp(-2j * np.pi / cells * np.outer(offsets, np.arange(cells)))


class DelayProfile:
    """An element's remainder has the power `powers[cell] * shares[direction]`."""

    def __init__(self, offsets: NDArray, directions: int) -> None:
        self._offsets, self._cells = offsets, fft.next_fast_len(FINENESS * int(np.ptp(offsets) + 1))
        self.powers, self.shares = np.zeros(self._cells), np.ones(directions)

    def _by_delay(self, values: NDArray) -> NDArray:
        """[cells, n] from [subcarriers, ...]. It only weighs cells, so single precision will do."""
        padded = np.zeros((self._cells, values[0].size), np.complex64)
        padded[self._offsets] = values.reshape(len(values), -1)
        return fft.ifft(padded, axis=0, norm="forward", overwrite_x=True)

    def _energies(self, values: NDArray) -> NDArray:
        rows = values.reshape(len(values), -1)
        if len(rows) <= min(rows.shape[1] / 2, FEW_SUBCARRIERS):
            taps = _taps((*self._offsets.tolist(),), self._cells)
            return (taps.conj() * (rows @ hermitian(rows) @ taps)).sum(0).real.clip(0)
        parts = self._by_delay(values).view(np.float32)
        return np.einsum("ij,ij->i", parts, parts).astype(float)

    def seed(self, matched: NDArray, powers: NDArray) -> None:
        """Puts these [directions] powers where a matched filter shows the whole channel."""
        taper = np.sin(np.linspace(0, np.pi, len(matched) + 2))[1:-1, None, None]
        energies = self._energies(matched * taper)
        excess = np.maximum(energies - np.median(energies), 0) ** 2
        excess *= excess >= LEAST_SEED * excess.max()
        self._keep(excess * powers.mean() / (excess.sum() + 1e-300))
        self._share(powers + 0.01 * powers.mean())

    def subspace(self, least: float) -> tuple[NDArray, NDArray]:
        """Its covariance across the band: [F, n] eigenvectors, and their values above `least`."""
        cells = np.flatnonzero(self.powers)
        taps = np.exp(-2j * np.pi / self._cells * self._offsets[:, None] * cells)
        if not len(cells):
            return taps, np.zeros(0)
        taps *= np.sqrt(self.powers[cells])
        is_wide = len(cells) > len(taps)
        values, vectors = np.linalg.eigh(
            taps @ hermitian(taps) if is_wide else hermitian(taps) @ taps
        )
        kept = values > max(least / self.shares.max(), 1e-13 * values[-1])
        values, vectors = values[kept], vectors[:, kept]
        return vectors if is_wide else taps @ vectors / np.sqrt(values), values

    def learn(self, smoother: Smoother, whitened: NDArray) -> bool:
        """One step towards the likeliest profile. True if a cell got power that had none.

        `whitened` is C^-1 z, for what the paths leave of the smoother's input z and its covariance
        C. At the likeliest profile, its energy at each delay is what C foretells (MacKay's rule).
        """
        basis, shares, repeats = smoother.basis, self.shares[:, None], smoother.repeats
        found = self._energies(whitened * np.sqrt(shares))
        overlap = abs(self._by_delay(basis)).astype(float) ** 2
        beside = np.maximum(len(basis) - overlap.sum(1), 0)[:, None, None] / smoother.noise
        each = (beside + np.tensordot(overlap, smoother.precision, 1)) * shares
        foretold, information = repeats * each.sum((1, 2)), repeats * (each**2).sum((1, 2))
        ratio = found / foretold

        powers = self.powers * ratio
        powers *= powers * np.sqrt(information) > LEAST_KEPT
        # Hopping leaks a little of each cell into all others, which the median takes off.
        level = max(np.median(ratio), 1)
        values = EVENNESS * foretold**2 / information
        is_near = np.convolve(np.pad(self.powers, NEAR, "wrap"), np.ones(2 * NEAR + 1), "valid") > 0
        rare = np.where(is_near, NEAR_CHANCE, FAR_CHANCE / self._cells)
        new = (self.powers == 0) & (gammaincc(values, values * ratio / level) < rare)
        excess = new * (found - level * foretold) / information
        self._keep(powers + (excess > SIDE_LOBES * excess.max()) * excess / FINENESS)
        if len(smoother.values):
            along = energy(np.tensordot(hermitian(basis), whitened, 1), 2)
            expected = repeats * np.tensordot(smoother.values, smoother.precision, 1).sum(1)
            self._share(self.shares * (smoother.values @ along) / expected)
        return bool(new.any())

    def _keep(self, powers: NDArray) -> None:
        powers[np.argsort(-powers)[MOST_CELLS:]] = 0
        self.powers = powers

    def _share(self, shares: NDArray) -> None:
        self.shares = np.maximum(shares / (shares.mean() + 1e-300), 1e-6)
