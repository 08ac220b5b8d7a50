"""What the paper compares with, and the simplest rivals."""

import numpy as np
from numpy.typing import NDArray

from ..emulation.channels import complex_noise
from ..model.link import Link
from ..model.paths import Paths, energy, hermitian, khatri_rao, steering

OMP_GRID = 1 << 7


class Omp:
    """Orthogonal matching pursuit over 2^21 directions, correlated one axis at a time."""

    def __init__(self, link: Link, paths: int) -> None:
        self._link, self._paths = link, paths
        self._grid = 2 * np.pi * np.arange(OMP_GRID) / OMP_GRID
        receive, along_x, along_y = (steering(self._grid, size) for size in link.elements)
        self._responses = receive, link.sx.T @ along_x.conj(), link.sy.T @ along_y.conj()
        matched = (hermitian(r / np.sqrt(energy(r, 0) + 1e-30)) for r in self._responses)
        self._matched = [m.astype(np.complex64) for m in matched]

    def __call__(self, frame: NDArray) -> Paths:
        (receive, along_x, along_y), (nx, ny) = self._matched, self._link.pilots
        cells: NDArray = np.zeros((3, 0), int)
        residual = frame
        for _ in range(self._paths):
            rows = along_x @ (receive @ residual.astype(np.complex64)).reshape(-1, ny, nx).swapaxes(
                1, 2
            )
            parts = (rows.reshape(-1, ny) @ along_y.T).view(np.float32).ravel()
            np.square(parts, out=parts)
            best = np.unravel_index((parts[::2] + parts[1::2]).argmax(), [OMP_GRID] * 3)
            cells = np.column_stack([cells, best])
            r, x, y = (response[:, cell] for response, cell in zip(self._responses, cells))
            atoms = khatri_rao(r, khatri_rao(y, x))
            gain = np.linalg.lstsq(atoms, frame.ravel(), rcond=None)[0]
            residual = frame - (atoms @ gain).reshape(frame.shape)
        omegas = self._grid[cells]
        return Paths(omegas[0], omegas[1], omegas[2], gain)


def linear(link: Link, frame: NDArray, noise_var: float, number: int = 0) -> NDArray:
    """The simplest rival with the same pilots: LMMSE, with the likeliest power on every element."""
    pilots = link.pilot_matrix(number)
    strengths, modes = np.linalg.eigh(hermitian(pilots) @ pilots)
    heard, strengths = frame @ modes, np.maximum(strengths, 0)[..., None, :]
    powers = np.geomspace(1e-7, 10, 100) * energy(frame) / (link.rx_channels * strengths.sum())
    variances = np.multiply.outer(powers, strengths) + noise_var
    costs = link.rx_channels * np.log(variances) + energy(heard, -2)[..., None, :] / variances
    best = costs.reshape(len(powers), -1).sum(1).argmin()
    return heard * powers[best] / variances[best] @ hermitian(pilots @ modes)


def least_squares(rng: np.random.Generator, channel: NDArray, snr_db: float) -> NDArray:
    """The estimate from Mx*My orthonormal pilots, on which both readings of SNR agree."""
    pilots = np.fft.fft(np.eye(channel.shape[-1]), norm="ortho")
    deviation = np.sqrt(energy(channel) / channel.size / 10 ** (snr_db / 10))
    return (channel @ pilots + deviation * complex_noise(rng, channel.shape)) @ hermitian(pilots)


def elementwise(channel: NDArray, bits: int) -> tuple[NDArray, int]:
    """Each real number rounded to `bits`, at the best of 256 step sizes; and the bits spent."""
    parts, half = channel.astype(complex).view(float), 2 ** (bits - 1)
    steps = abs(parts).max() / half * np.geomspace(0.05, 2, 256)[:, None, None]
    tried = (np.clip(np.floor(parts / steps), -half, half - 1) + 0.5) * steps
    return tried[energy(tried - parts, (1, 2)).argmin()].view(complex), parts.size * bits + 8
