"""The signal model at given angles: best gains, residual, and the normal equations of the angles.

A path's atom is the frame that it gives at unit gain, as one long column.
"""

import numpy as np
from numpy.typing import NDArray

from ...model.paths import hermitian, khatri_rao, steering
from ..plan import Plan


def response(plan: Plan, axis: int, omega: NDArray, slope: bool = False) -> NDArray:
    """a_r, conj(c_x) or conj(c_y), [..., samples, K], or its slope about the array's centre."""
    elements, sign = plan.elements[axis], -1 if axis else 1
    vectors = steering(sign * omega, elements)
    if slope:
        vectors *= sign * 1j * (np.arange(elements)[:, None] - (elements - 1) / 2)
    return plan.pilots[axis].T @ vectors


def outer(receive: NDArray, along_x: NDArray, along_y: NDArray) -> NDArray:
    """Each column's outer product, flattened in the order of a frame or a channel."""
    return khatri_rao(receive, khatri_rao(along_y, along_x))


def _gram(columns: NDArray) -> NDArray:
    return hermitian(columns) @ columns


class Atoms:
    """The atoms of [..., 3, K] phase steps. Gains are fitted with the penalty ridge |gain|^2."""

    def __init__(self, plan: Plan, omegas: NDArray, ridge: float) -> None:
        self._plan, self._omegas = plan, omegas
        self.responses = [response(plan, axis, omegas[..., axis, :]) for axis in range(3)]
        self.columns = outer(*self.responses)
        self.receive_gram = _gram(self.responses[0])
        self.transmit_gram = _gram(self.responses[1]) * _gram(self.responses[2])
        gram, identity = self.receive_gram * self.transmit_gram, np.eye(omegas.shape[-1])
        # The factor keeps paths that coincide solvable.
        self._inverse = np.linalg.inv(gram * (1 + 1e-15 * identity) + ridge * identity)

    def gains(self, frames: NDArray) -> NDArray:
        flat = frames.reshape(*frames.shape[:-2], self._plan.frame_size, 1)
        return (self._inverse @ (hermitian(self.columns) @ flat))[..., 0]

    def residual(self, frames: NDArray, gain: NDArray) -> NDArray:
        return frames - (self.columns @ gain[..., None]).reshape(frames.shape)

    def worth(self, gain: NDArray) -> NDArray:
        """How much the misfit would grow if each path were dropped and the others refitted."""
        return abs(gain) ** 2 / self._inverse.diagonal(0, -2, -1).real

    def jacobian(self, gain: NDArray) -> NDArray:
        """The derivatives of the frame by each phase step, [..., values, 3K], axis by axis."""
        columns = []
        for axis in range(3):
            parts = list(self.responses)
            parts[axis] = response(self._plan, axis, self._omegas[..., axis, :], slope=True)
            columns.append(outer(*parts) * gain[..., None, :])
        return np.concatenate(columns, -1)

    def information(self, jacobian: NDArray) -> NDArray:
        """What a frame tells about the phase steps once the gains are projected out, [3K, 3K]."""
        coupling, identity = hermitian(self.columns) @ jacobian, np.eye(jacobian.shape[-1])
        # The floor keeps an axis of one element, and paths that coincide, solvable.
        whole = _gram(jacobian).real * (1 + 1e-12 * identity) + 1e-30 * identity
        return whole - (hermitian(coupling) @ self._inverse @ coupling).real


def std_errors(plan: Plan, atoms: Atoms, gain: NDArray, noise_var: NDArray) -> NDArray:
    """The Cramér-Rao bound on each phase step at the fit, [..., 3, K]."""
    information = atoms.information(atoms.jacobian(gain))
    identity = np.broadcast_to(np.eye(information.shape[-1]), information.shape)
    variance = solve(information, identity).diagonal(0, -2, -1) * noise_var[..., None] / 2
    variance = variance.reshape(*gain.shape[:-1], 3, gain.shape[-1])
    observable = (np.array(plan.elements)[:, None] > 1) & (variance > 0)
    return np.sqrt(np.where(observable, variance, np.inf))


def solve(matrix: NDArray, right: NDArray) -> NDArray:
    """matrix^-1 right, for information that may be singular to working precision."""
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrix) @ right
