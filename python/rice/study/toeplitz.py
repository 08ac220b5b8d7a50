"""The inverse of a large covariance matrix that is block Toeplitz, without ever forming either."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..model.paths import hermitian


class ToeplitzInverse:
    """C^-1, where block (i, j) of C is `lags[i - j]` for i >= j, and C is positive definite.

    Levinson's recursion finds two block columns X and Z in O(N² P³). By Gohberg and Semencul,
    C^-1 = L(X) L(X)^H - L(Z) L(Z)^H, where L(X) convolves with X, so all else is done by FFT.

    lags:    [N, P, P].
    missing: the block rows and columns that C lacks. The inverse has zeros there.
    """

    def __init__(self, lags: NDArray, missing: Sequence[int] = ()) -> None:
        self._count, size = lags.shape[:2]
        self._columns = _generators(lags)
        self._spectra = [self._spectrum(column) for column in self._columns]
        # The inverse of a submatrix is that of the whole, less U U^H.
        self._removed = np.zeros((self._count, size, 0), complex)
        for block in missing:
            unit = np.zeros_like(lags)
            unit[block] = np.eye(size)
            column = self.solve(unit)
            self._removed = np.dstack([self._removed, _whitened(column, column[block])])

    def solve(self, values: NDArray) -> NDArray:
        """C^-1 times [N, P, n] values."""
        given = self._spectrum(values)
        added, taken = (
            self._blocks(factor @ self._spectrum(self._blocks(hermitian(factor) @ given)))
            for factor in self._spectra
        )
        return added - taken - self._removed @ (hermitian(self._removed) @ values).sum(0)

    def diagonal_sums(self) -> NDArray:
        """[N, P, P]: for each d, the sum over j of the inverse's blocks (j + d, j)."""
        occurrences = np.arange(self._count, 0, -1)[:, None, None]
        added, taken = (
            self._spectrum(occurrences * column) @ hermitian(spectrum)
            for column, spectrum in zip(self._columns, self._spectra)
        )
        removed = self._spectrum(self._removed)
        return self._blocks(added - taken - removed @ hermitian(removed))

    def _spectrum(self, blocks: NDArray) -> NDArray:
        return fft.fft(blocks, fft.next_fast_len(2 * self._count), axis=0)

    def _blocks(self, spectrum: NDArray) -> NDArray:
        return fft.ifft(spectrum, axis=0)[: self._count]


def _generators(lags: NDArray) -> tuple[NDArray, NDArray]:
    """X and Z, [N, P, P]: the whitened forward predictor, and the backward one a block later."""
    count, size = lags.shape[:2]
    last_row = np.hstack(list(lags[::-1]))
    # The forward predictor grows down from the top, and the backward one up from the bottom.
    forward, backward = np.zeros((2, count * size, size), complex)
    forward[:size] = backward[-size:] = np.eye(size)
    errors = np.array([lags[0], lags[0]], complex)  # Their covariances: forward, backward.
    for length in range(2 * size, count * size + 1, size):
        ahead, behind = forward[:length], backward[-length:]
        mismatch = last_row[:, -length:] @ ahead
        mismatches = np.array([hermitian(mismatch), mismatch])
        reflections = np.linalg.solve(errors, mismatches)
        change = ahead @ reflections[0]
        ahead -= behind @ reflections[1]
        behind -= change
        errors -= mismatches @ reflections[::-1]
    delayed = np.vstack([np.zeros((size, size)), backward[:-size]])
    return (
        _whitened(forward.reshape(lags.shape), errors[0]),
        _whitened(delayed.reshape(lags.shape), errors[1]),
    )


def _whitened(blocks: NDArray, covariance: NDArray) -> NDArray:
    """W, such that W W^H = blocks covariance^-1 blocks^H."""
    return blocks @ hermitian(np.linalg.inv(np.linalg.cholesky(covariance)))
