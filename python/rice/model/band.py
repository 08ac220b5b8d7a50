"""The subcarriers of a wideband link, and delays across them."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from . import checks
from .paths import inner, nmse_up_to_factor

MAX_SUBCARRIERS, LEAST_FFT, MAX_FFT = 2048, 64, 8192
# The share of the FFT that subcarriers fill by default, and at most. Filters need the rest.
USUAL_FILL, MOST_FILL = 0.8, 0.875
_CELLS = 4  # Delays that are tried for each one that the band can tell apart.


def sizes(subcarriers: Any, fft_size: Any, prefix: Any) -> dict[str, int]:
    """These three fields of a `Link`, checked, and with the defaults filled in."""
    if subcarriers is None or checks.integer("subcarriers", subcarriers, 0, MAX_SUBCARRIERS) == 0:
        if fft_size or prefix:
            raise ValueError("fft_size and prefix need subcarriers; give those, or leave them out")
        return {"subcarriers": 0, "fft_size": 0, "prefix": 0}
    count = checks.integer("subcarriers, unless 0,", subcarriers, 4, MAX_SUBCARRIERS)
    usual = max(2 ** math.ceil(math.log2(count / USUAL_FILL)), LEAST_FFT)
    least = max(math.ceil(count / MOST_FILL), LEAST_FFT)
    size = checks.integer(f"with {count} subcarriers, fft_size", fft_size or usual, least, MAX_FFT)
    guard = checks.integer(f"with an FFT of {size}, prefix", prefix or size // 4, 1, size // 2)
    return {"subcarriers": count, "fft_size": size, "prefix": guard}


def margin_of(fft_size: int) -> int:
    """The samples that a symbol has beside its prefix, for ringing and for an error in timing."""
    return fft_size // 16


def offsets_of(count: int) -> NDArray:
    """Half of them lie on either side of the carrier, which stays empty. An odd one lies above."""
    return np.r_[-(count // 2) : 0, 1 : count - count // 2 + 1]


@lru_cache(4)
def polynomials(count: int) -> NDArray:
    """[F, degrees]: the orthonormal polynomials on the subcarriers, with positive leading terms."""
    places, basis = offsets_of(count) / count, np.full((count, count), count**-0.5)
    for degree in range(1, count):
        row = places * basis[degree - 1]
        for _ in range(2):  # The second pass takes out what rounding has left.
            row -= basis[:degree] @ row @ basis[:degree]
        basis[degree] = row / np.linalg.norm(row)
    return np.ascontiguousarray(basis.T)


def best_turn(products: NDArray, offsets: NDArray) -> NDArray:
    """[phase, slope]: the line `phase + slope * offsets` that the [F] products' phases follow best.

    A delay of d samples has the slope -2 pi d / fft_size.
    """
    size = fft.next_fast_len(_CELLS * int(np.ptp(offsets) + 1))
    placed = np.zeros(size, complex)
    placed[offsets] = products / (abs(products).max() + 1e-300)
    slope = math.remainder(math.tau * abs(fft.fft(placed)).argmax() / size, math.tau)
    for _ in range(3):
        turned = placed[offsets] * np.exp(-1j * slope * offsets)
        value, first, second = turned.sum(), turned @ offsets, turned @ offsets**2
        if (curvature := (value.conjugate() * second).real - abs(first) ** 2) > 0:
            slope += (value.conjugate() * first).imag / curvature
    return np.array([np.angle(inner(np.exp(1j * slope * offsets), products)), slope])


def aligned(estimate: NDArray, channel: NDArray, offsets: NDArray) -> NDArray:
    """An [F, ...] estimate with the phase and the timing of `channel`, which radios leave open."""
    products = (estimate.conj() * channel).reshape(len(offsets), -1).sum(1)
    phase, slope = best_turn(products, offsets)
    return (estimate.T * np.exp(1j * (phase + slope * offsets))).T


def delayed(values: NDArray, offsets: NDArray, symbols: float) -> NDArray:
    """[F, ...] values, later by this share of `fft_size` samples."""
    return (values.T * np.exp(-1j * math.tau * symbols * offsets)).T


def nmse_up_to_timing(estimate: NDArray, channel: NDArray) -> float:
    """And up to one complex factor. A narrowband channel has no timing."""
    if channel.ndim == 3:
        estimate = aligned(estimate, channel, offsets_of(len(channel)))
    return nmse_up_to_factor(estimate, channel)


def run_on(vectors: NDArray) -> NDArray:
    """[F, 1, n]: the factors by which [F, rows, n] columns change least along the band.

    An eigenvector has any phase, but a receiver wants to average over neighbouring subcarriers.
    """
    steps = np.angle((vectors[1:] * vectors[:-1].conj()).sum(1, keepdims=True))
    return np.exp(-1j * np.concatenate([np.zeros((1, *steps.shape[1:])), steps.cumsum(0)]))
