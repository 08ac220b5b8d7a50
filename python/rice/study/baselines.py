"""What the paper compares with, and what 5G NR feeds back."""

import math

import numpy as np
from numpy.typing import NDArray

from ..emulation.channels import complex_noise
from ..feedback.precoding import beams
from ..model.link import Link
from ..model.paths import Paths, energy, hermitian, khatri_rao, steering

OMP_GRID = 1 << 7
OVERSAMPLING = 4
COMBINED_BEAMS = 4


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


def linear(link: Link, frame: NDArray, noise_var: float) -> NDArray:
    """The simplest rival with the same pilots: LMMSE, with the likeliest power on every element."""
    pilots = np.kron(link.sy, link.sx)
    strengths, modes = np.linalg.eigh(hermitian(pilots) @ pilots)
    heard, strengths = frame @ modes, np.maximum(strengths, 0)
    powers = np.geomspace(1e-7, 10, 100)[:, None] * energy(frame) / (link.rx * strengths.sum())
    variances = powers * strengths + noise_var
    best = (link.rx * np.log(variances) + energy(heard, 0) / variances).sum(1).argmin()
    return heard * powers[best] / variances[best] @ hermitian(pilots @ modes)


def least_squares(rng: np.random.Generator, channel: NDArray, snr_db: float) -> NDArray:
    """The estimate from Mx*My orthonormal pilots, on which both readings of SNR agree."""
    pilots = np.fft.fft(np.eye(channel.shape[1]), norm="ortho")
    deviation = np.sqrt(energy(channel) / channel.size / 10 ** (snr_db / 10))
    return (channel @ pilots + deviation * complex_noise(rng, channel.shape)) @ hermitian(pilots)


def elementwise(channel: NDArray, bits: int) -> tuple[NDArray, int]:
    """Each real number rounded to `bits`, at the best of 256 step sizes; and the bits spent."""
    parts, half = channel.astype(complex).view(float), 2 ** (bits - 1)
    steps = abs(parts).max() / half * np.geomspace(0.05, 2, 256)[:, None, None]
    tried = (np.clip(np.floor(parts / steps), -half, half - 1) + 0.5) * steps
    return tried[energy(tried - parts, (1, 2)).argmin()].view(complex), parts.size * bits + 8


def _dft_beams(link: Link) -> NDArray:
    """[rotations, Mx*My, beams]: each rotation of the oversampled grid is an orthonormal basis."""

    def bases(size: int) -> list[NDArray]:
        turns = np.arange(size) + np.arange(OVERSAMPLING)[:, None] / OVERSAMPLING
        return list(steering(2 * np.pi * turns / size, size) / np.sqrt(size))

    return np.array([np.kron(y, x) for y in bases(link.tx[1]) for x in bases(link.tx[0])])


def type_one(link: Link, channel: NDArray) -> tuple[NDArray, int]:
    """The best single beam of an oversampled DFT grid, [Mx*My, 1]; and the bits spent."""
    grid = np.hstack(list(_dft_beams(link)))
    return grid[:, [energy(channel @ grid, 0).argmax()]], math.ceil(math.log2(grid.shape[1]))


def type_two(link: Link, channel: NDArray) -> tuple[NDArray, int]:
    """Four orthogonal DFT beams, combined with 3 bits each of amplitude and phase."""
    bases, count = _dft_beams(link), min(COMBINED_BEAMS, link.tx_count)
    shares = (hermitian(bases) @ beams(channel, "eigen", 1))[..., 0]
    rotation = np.sort(abs(shares) ** 2)[:, -count:].sum(1).argmax()
    chosen = np.argsort(-abs(shares[rotation]))[:count]
    relative = shares[rotation, chosen] / shares[rotation, chosen[0]]
    amplitudes = np.r_[0, 2 ** (-np.arange(7) / 2)]
    amplitude = amplitudes[abs(abs(relative)[:, None] - amplitudes).argmin(1)]
    phase = np.round(np.angle(relative) * 4 / np.pi) * np.pi / 4
    beam = bases[rotation][:, chosen] @ (amplitude * np.exp(1j * phase))
    choices = len(bases), math.comb(link.tx_count, count), count
    bits = sum(math.ceil(math.log2(n)) for n in choices) + 6 * (count - 1)
    return beam[:, None] / np.linalg.norm(beam), bits
