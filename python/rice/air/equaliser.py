"""Combines a mobile's antennas on a payload, by the reference symbols among its data."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.band import best_turn, offsets_of, polynomials, run_on
from ..model.paths import energy, hermitian

# The channel is a series of polynomials across the band. A term is kept as far as its power,
# averaged over so many neighbours, exceeds this many times the noise's.
POOLED_TERMS, TERM_MARGIN = 3, 1.3
SINR_LIMIT = 1e6


class Equalised(NamedTuple):
    values: NDArray  # [symbols, subcarriers], at the size at which they were sent.
    sinr: NDArray  # [subcarriers]


def equalise(grid: NDArray, places: NDArray, references: NDArray) -> Equalised:
    """`grid` is [antennas, symbols, subcarriers]. The symbols at `places` are the `references`.

    Whatever else those hold is noise or another user's stream, and the antennas are combined
    against it.
    """
    offsets = offsets_of(grid.shape[2])
    grid = grid / (abs(grid).max() + 1e-300)
    heard = grid[:, places] * references.conj()
    turns = _drift(heard, places, grid.shape[1], offsets)
    heard = heard * turns[places]
    channel = _smooth(heard, offsets)
    left = (heard - channel[:, None]).reshape(len(heard), -1)
    covariance = left @ hermitian(left) / left.shape[1]
    loading = (
        energy(left) / left.size * len(left) / left.shape[1]
        + energy(channel) / channel.size / SINR_LIMIT
    )
    combiner = np.linalg.solve(covariance + (loading + 1e-300) * np.eye(len(left)), channel).conj()
    sinr = (combiner * channel).real.sum(0) + 1e-300
    return Equalised(np.einsum("af,asf->sf", combiner / sinr, grid) * turns, sinr)


def combine_blindly(payload: NDArray, width: int, streams: int) -> NDArray:
    """[streams, n] from [antennas, n]: the strongest mixtures, on each of `width` subcarriers."""
    count = payload.shape[1]
    padded = np.pad(np.where(np.isfinite(payload), payload, 0), ((0, 0), (0, -count % width)))
    grid = padded.reshape(len(payload), -1, width).transpose(2, 0, 1)
    mixtures = np.linalg.eigh(grid @ hermitian(grid))[1][..., : -streams - 1 : -1]
    mixtures = mixtures * run_on(mixtures)
    return (hermitian(mixtures) @ grid).transpose(1, 2, 0).reshape(streams, -1)[:, :count]


def _drift(heard: NDArray, places: NDArray, symbols: int, offsets: NDArray) -> NDArray:
    """[symbols, subcarriers]: what undoes the phase of each symbol, and the creep of the timing."""
    steps = (heard[:, 1:] * heard[:, :-1].conj()).sum(0)
    slope, time = 0.0, np.arange(symbols) - places.mean()
    if len(places) > 2:
        half = len(places) // 2
        products = (heard[:, -half:] * heard[:, :half].conj()).sum(0)
        products = (products * np.exp(-1j * np.angle(products.sum(1, keepdims=True)))).sum(0)
        slope = offsets @ products.imag / (offsets**2 @ abs(products) + 1e-300)
        slope /= np.mean(places[-half:] - places[:half])
    creep = np.exp(-1j * slope * np.outer(time, offsets))
    rough = np.r_[0, np.angle(steps.sum(1)).cumsum()]
    level = heard * creep[places] * np.exp(-1j * rough)[:, None]
    phases = rough + np.angle((level * level.sum(1, keepdims=True).conj()).sum((0, 2)))
    return creep * np.exp(-1j * np.interp(np.arange(symbols), places, phases))[:, None]


def _smooth(heard: NDArray, offsets: NDArray) -> NDArray:
    """[antennas, subcarriers]: the mean of the references, with less noise."""
    mean, count, basis = heard.mean(1), heard.shape[1], polynomials(len(offsets))
    noise = energy(heard - mean[:, None], (1, 2)) / (mean.shape[1] * count * max(count - 1, 1))
    strongest = np.linalg.eigh(mean @ hermitian(mean))[1][:, -1].conj() @ mean
    turns = np.exp(1j * best_turn(strongest, offsets)[1] * offsets)
    terms = (mean * turns.conj()) @ basis
    pool = np.ones(POOLED_TERMS)
    power = np.convolve(energy(terms, 0), pool, "same") / np.convolve(
        np.ones(len(basis)), pool, "same"
    )
    kept = np.maximum(1 - TERM_MARGIN * noise.sum() / (power + 1e-300), 0)
    return (terms * kept) @ basis.T * turns
