"""Propagation paths and the algebra that turns them into channels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import checks


@dataclass(frozen=True, eq=False, init=False)
class Paths:
    """K paths, as read-only arrays of length K.

    `omega_r`, `omega_x` and `omega_y` are the phase steps, in radians per element, along the
    receive array and the two transmit axes; `gain` is the paper's beta. `Link.angles` gives the
    physical directions. Indexing selects paths: `paths[:2]`.

    On a link with two polarisations `gain` is [K, Pr, Pt], and with any receive array
    [K, Pr*Mr, Pt]. `delay` is in samples, and matters only on a link with subcarriers.
    """

    omega_r: NDArray
    omega_x: NDArray
    omega_y: NDArray
    gain: NDArray
    delay: NDArray

    def __init__(
        self,
        omega_r: ArrayLike,
        omega_x: ArrayLike,
        omega_y: ArrayLike,
        gain: ArrayLike,
        delay: ArrayLike | None = None,
    ) -> None:
        given = {"omega_r": omega_r, "omega_x": omega_x, "omega_y": omega_y, "gain": gain}
        given |= {} if delay is None else {"delay": delay}
        arrays = {
            name: np.atleast_1d(checks.finite_array(name, v, complex if name == "gain" else float))
            for name, v in given.items()
        }
        shapes = [array.shape for array in arrays.values()]
        if len(shapes[3]) == 3 and shapes[3][1] > 0 and shapes[3][2] in (1, 2):
            shapes[3] = shapes[3][:1]
        if len(set(shapes)) > 1 or len(shapes[0]) > 1:
            raise ValueError(f"{', '.join(given)} need one entry per path each, not {shapes}")
        for name, array in ({"delay": np.zeros(shapes[0])} | arrays).items():
            array.flags.writeable = False
            self.__dict__[name] = array

    def __len__(self) -> int:
        return len(self.gain)

    def __getitem__(self, index: Any) -> "Paths":
        chosen = np.atleast_1d(np.arange(len(self))[index])
        return Paths(*(values[chosen] for values in (*self.omegas, self.gain, self.delay)))

    @property
    def magnitude(self) -> NDArray:
        """[K]: of each gain, or of all the gains of a path together."""
        return abs(self.gain) if self.gain.ndim == 1 else np.sqrt(energy(self.gain, (1, 2)))

    @property
    def omegas(self) -> tuple[NDArray, NDArray, NDArray]:
        return self.omega_r, self.omega_x, self.omega_y


NO_PATHS = Paths([], [], [], [])
_NO_DELAYS = np.broadcast_to(0.0, 1 << 20)


def paths_of(omegas: NDArray, gain: NDArray, delay: NDArray | None = None) -> Paths:
    """Paths from [3, K] phase steps and [K] gains that are known to be sound: no check, no copy."""
    omegas.flags.writeable = gain.flags.writeable = False
    paths = object.__new__(Paths)
    paths.__dict__.update(omega_r=omegas[0], omega_x=omegas[1], omega_y=omegas[2], gain=gain)
    paths.__dict__["delay"] = _NO_DELAYS[: len(gain)] if delay is None else delay
    return paths


def wrap(omega: NDArray) -> NDArray:
    """The same phases in [-pi, pi)."""
    return (omega + np.pi) % (2 * np.pi) - np.pi


def steering(omega: NDArray, elements: int) -> NDArray:
    """a(omega)[m] = exp(j omega m): [..., K] phase steps give [..., elements, K]."""
    return np.exp(1j * np.arange(elements)[:, None] * omega[..., None, :])


def khatri_rao(a: NDArray, b: NDArray) -> NDArray:
    """The column-wise Kronecker product of [..., I, K] and [..., J, K]."""
    product = a[..., :, None, :] * b[..., None, :, :]
    return product.reshape(*product.shape[:-3], a.shape[-2] * b.shape[-2], a.shape[-1])


def hermitian(a: NDArray) -> NDArray:
    return a.conj().swapaxes(-1, -2)


def nmse_up_to_factor(estimate: NDArray, channel: NDArray) -> float:
    """Free-running radios leave one complex factor unknown, and beamforming needs none."""
    ours, true = (h / (abs(h).max() + 1e-300) for h in (estimate, channel))
    fitted = ours * np.vdot(ours, true) / (energy(ours) + 1e-300)
    return float(energy(fitted - true) / (energy(true) + 1e-300))


def inner(a: NDArray, b: NDArray) -> Any:
    """The sum of conj(a) b. Unlike `np.vdot`, it is safe for views, such as a matrix's column.

    OpenBLAS 0.3.21 reads one stride past the end of a complex vector, which can end the process. So
    a complex operand of `@`, `dot` or `vdot` that is one row or column must be contiguous.
    """
    return np.vdot(a.ravel(), b.ravel())


def energy(a: NDArray, axis: int | tuple[int, ...] | None = None) -> Any:
    return inner(a, a).real if axis is None else (a.real**2 + a.imag**2).sum(axis)
