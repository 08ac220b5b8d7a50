"""Separates a mobile's streams on a payload, by the reference symbols among its data.

On each subcarrier the antennas hear y = H x + n. The references give H, and what they leave gives
the covariance C of the noise and of other users' streams. The linear MMSE estimate of x is then

    (H' C^-1 H + I)^-1 H' C^-1 y,

which is scaled so that it has no bias.
"""

from functools import lru_cache
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.band import best_turn, offsets_of, polynomials, run_on
from ..model.paths import energy, hermitian
from .references import SINR_LIMIT, fit_references

# The channel is a series of polynomials across the band. A term is kept as far as its power,
# averaged over so many neighbours, exceeds this many times the noise's.
POOLED_TERMS, TERM_MARGIN = 3, 1.3
# The band is cut into parts with so many reference values for each antenna. A part keeps a
# covariance of its own if that lies this many times further from the band's than chance puts it.
PART_VALUES, PART_MARGIN = 24, 4.0
MOST_VALUE = 1e4  # Each part of a value is held to this, so that its square stays finite.


class Equalised(NamedTuple):
    values: NDArray  # complex64 [streams, rows, subcarriers], at the size at which they were sent.
    sinr: NDArray  # [streams, subcarriers]
    slope: float  # Of the first stream's phase across the band, in radians per subcarrier.


def equalise(
    grid: NDArray,
    places: NDArray,
    references: NDArray,
    rows: NDArray,
    kernels: ModuleType | None = None,
) -> Equalised:
    """The symbols at `rows` of a `grid` that is [antennas, symbols, subcarriers], and finite.

    Its symbols at `places` carry the `references`, [streams, places, subcarriers].
    """
    if kernels:
        basis = _polynomials_by_degree(grid.shape[2])
        return Equalised(*kernels.equalise(_packed(grid), places, _packed(references), basis, rows))
    heard = grid[:, places].astype(complex)
    scale = 1 / (abs(heard).max() + 1e-300)
    fit = fit_references(scale * heard, places, references)
    offsets, count, streams = offsets_of(grid.shape[2]), len(fit.places), len(references)
    channel, slopes, freedom = _smooth(fit.channel, offsets, fit.noise)
    # The combiner's rows, [subcarriers, streams, antennas]. The channel's error is noise too.
    matched = hermitian(channel) @ _precisions(fit.left, count / (count - streams))
    matched /= 1 + freedom / count
    gram = matched @ channel
    errors = np.linalg.inv(gram + np.eye(streams)) if streams > 1 else 1 / (gram + 1)
    kept = np.einsum("fij,fji->fi", errors, gram).real + 1e-30
    with np.errstate(all="ignore"):
        combiner = (errors @ matched * (scale / kept)[..., None]) @ fit.whitener
        by_antenna = combiner.transpose(2, 1, 0)[:, :, None].astype(np.complex64)
        values = np.multiply(by_antenna, grid[:, None, rows], order="C").sum(0) * fit.unturn(
            rows, offsets
        )
        parts = np.nan_to_num(values.astype(np.complex64).view(np.float32))
    values = parts.clip(-MOST_VALUE, MOST_VALUE).view(np.complex64)
    sinr = np.clip(np.nan_to_num(kept / errors.diagonal(0, 1, 2).real), 1e-30, SINR_LIMIT)
    return Equalised(values, sinr.T, slopes[0])


@lru_cache(4)
def _polynomials_by_degree(width: int) -> NDArray:
    return np.ascontiguousarray(polynomials(width).T, np.float32)


def _packed(grid: NDArray) -> NDArray:
    """In single precision, with each layer contiguous."""
    is_fit = grid.dtype == np.complex64 and grid.strides[1:] == (8 * grid.shape[2], 8)
    return grid if is_fit else np.array(grid, np.complex64, order="C")


def combine_blindly(payload: NDArray, width: int, streams: int) -> NDArray:
    """[streams, n] from [antennas, n]: the strongest mixtures, on each of `width` subcarriers."""
    count = payload.shape[1]
    padded = np.pad(np.where(np.isfinite(payload), payload, 0), ((0, 0), (0, -count % width)))
    grid = padded.reshape(len(payload), -1, width).transpose(2, 0, 1)
    mixtures = np.linalg.eigh(grid @ hermitian(grid))[1][..., : -streams - 1 : -1]
    mixtures = mixtures * run_on(mixtures)
    return (hermitian(mixtures) @ grid).transpose(1, 2, 0).reshape(streams, -1)[:, :count]


def _smooth(channel: NDArray, offsets: NDArray, noise: float) -> tuple[NDArray, list[float], float]:
    """For [subcarriers, antennas, streams] with this error variance: the channel with less error,
    each stream's slope, and the share of the error that stays, summed over the streams.
    """
    basis, pool = polynomials(len(offsets)), np.ones(POOLED_TERMS)
    pooled = np.convolve(np.ones(len(basis)), pool, "same") * channel.shape[1]
    smooth, slopes, freedom = [], [], 0.0
    for rough in channel.transpose(2, 0, 1):
        strongest = rough @ np.linalg.eigh(hermitian(rough) @ rough)[1][:, -1]
        slopes.append(best_turn(strongest, offsets)[1])
        turns = np.exp(1j * slopes[-1] * offsets)[:, None]
        terms = basis.T @ np.ascontiguousarray(rough * turns.conj()).view(float)
        power = np.convolve(energy(terms, 1), pool, "same") / pooled
        kept = np.maximum(1 - TERM_MARGIN * noise / (power + 1e-300), 0)
        smooth.append((basis @ (terms * kept[:, None])).view(complex) * turns)
        freedom += kept.mean()
    return np.stack(smooth, -1), slopes, freedom


def _precisions(left: NDArray, unbias: float) -> NDArray:
    """[subcarriers, antennas, antennas]: C^-1, from what the references leave once whitened."""
    antennas, count, width = left.shape
    parts = min(max(int(count * width / unbias / (PART_VALUES * antennas)), 1), width)
    edges = np.arange(parts + 1) * width // parts
    rows, sizes, white = left.transpose(2, 0, 1), np.diff(edges), np.eye(antennas)
    values = (sizes * count / unbias)[:, None, None]
    own = np.add.reduceat(rows @ hermitian(rows), edges[:-1]) / values
    # The whitener had a floor, so the band's mean may be less than white.
    own -= np.average(own, 0, sizes)
    differs = energy(own, (1, 2))[:, None, None] > PART_MARGIN * (antennas**2 + 2) / values
    own += white * (1 + 1e-6)
    return np.linalg.inv(np.where(differs, own * (1 + antennas / values), white)).repeat(sizes, 0)
