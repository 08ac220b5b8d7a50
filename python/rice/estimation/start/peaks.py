"""The directions on a grid that best match a residual or a factor."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from ...model.paths import energy, hermitian
from ..plan import TINY, Plan
from .atoms import response


class Grid:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._omegas = [2 * np.pi * np.arange(cells) / cells for cells in plan.grid]
        responses = (response(plan, axis, omega) for axis, omega in enumerate(self._omegas))
        self._responses = [r / np.sqrt(energy(r, 0) + TINY) for r in responses]

    def peaks(self, residual: NDArray, share: float) -> NDArray:
        """[3, n]: the local maxima within a factor `share` of the highest, highest first."""
        _, nx, ny = self._plan.samples
        receive, along_x, along_y = map(hermitian, self._responses)
        beams = (receive @ residual).reshape(-1, ny, nx)
        power = abs(along_x @ beams.swapaxes(1, 2) @ along_y.T) ** 2
        cells = np.array(np.nonzero(power >= share * power.max()))
        heights, is_peak = power[tuple(cells)], True
        for shift in np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)]):
            is_peak &= heights >= power[tuple(((cells.T + shift) % power.shape).T)]
        cells = cells[:, is_peak][:, np.argsort(-heights[is_peak])]
        return np.array([omega[cell] for omega, cell in zip(self._omegas, cells)])

    def match(self, axis: int, factor: NDArray) -> tuple[NDArray, NDArray]:
        """For each column, the phase step along one axis that matches it best, and its response."""
        cells = abs(hermitian(self._responses[axis]) @ factor).argmax(0)
        return self._omegas[axis][cells], self._responses[axis][:, cells]

    def pairs(self, axis: int, factor: NDArray, count: int) -> NDArray:
        """[count, 2]: the locally best pairs of phase steps along one axis to explain `factor`."""
        responses = self._responses[axis]
        matched, overlap = hermitian(responses) @ factor, responses.T @ responses.conj()
        # The margin keeps two neighbouring cells from explaining anything by cancelling.
        more = abs(matched - overlap * matched[:, None]) ** 2 / (1 + 1e-3 - abs(overlap) ** 2)
        explained = np.triu(abs(matched[:, None]) ** 2 + more, 1)
        around = maximum_filter(explained + explained.T, 3, mode="wrap")
        cells = np.argwhere((explained >= around) & (explained > 0))
        return self._omegas[axis][cells[np.argsort(-explained[tuple(cells.T)])[:count]]]

    def rematch(self, frame: NDArray, omegas: NDArray, first: int) -> NDArray:
        """Let each transmit factor take any shape, then match it against every direction again.

        The free problem has few local minima, so this moves several wrongly placed paths at once.
        Axis `first`, 1 or 2, is matched before the other.
        """
        factors = [response(self._plan, axis, omega) for axis, omega in enumerate(omegas)]
        _, nx, ny = self._plan.samples
        beams = (hermitian(factors[0]) @ frame).reshape(-1, ny, nx)

        def set_free(axis: int) -> None:
            other = factors[3 - axis]
            gram = (hermitian(factors[0]) @ factors[0]) * (hermitian(other) @ other)
            gram += np.diag(0.003 * gram.diagonal() + TINY)
            along = np.einsum("kyx,yk->kx" if axis == 1 else "kyx,xk->ky", beams, other.conj())
            factors[axis] = np.linalg.solve(gram, along).T

        omegas = omegas.copy()
        set_free(first)
        set_free(3 - first)
        for axis in first, 3 - first:
            set_free(axis)
            omegas[axis], factors[axis] = self.match(axis, factors[axis])
        return omegas
