"""Separates a mobile's streams on a payload, by the reference symbols among its data.

On each subcarrier the antennas hear y = H x + n. The references give H, and what they leave gives
the covariance C of the noise and of other users' streams. The linear MMSE estimate of x is then

    (H' C^-1 H + I)^-1 H' C^-1 y,

which is scaled so that it has no bias.
"""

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


class Equalised(NamedTuple):
    values: (
        NDArray  # complex64 [streams, symbols, subcarriers], at the size at which they were sent.
    )
    sinr: NDArray  # [streams, subcarriers]
    slope: float  # Of the first stream's phase across the band, in radians per subcarrier.


def equalise(grid: NDArray, places: NDArray, references: NDArray) -> Equalised:
    """`grid` is [antennas, symbols, subcarriers], and must be finite.

    Its symbols at `places` carry the `references`, [streams, places, subcarriers].
    """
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
        rows = combiner.transpose(2, 1, 0)[:, :, None].astype(np.complex64)
        values = sum(row * antenna for row, antenna in zip(rows, grid.astype("F", copy=False)))
        values *= fit.unturn(np.arange(grid.shape[1]), offsets)
    sinr = np.minimum(kept / errors.diagonal(0, 1, 2).real.clip(1e-30), SINR_LIMIT)
    return Equalised(values, sinr.T, slopes[0])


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
    parts = max(int(count * width / unbias / (PART_VALUES * antennas)), 1)
    edges = np.linspace(0, width, min(parts, width) + 1).astype(int)
    rows, sizes, white = left.transpose(2, 0, 1), np.diff(edges), np.eye(antennas)
    values = (sizes * count / unbias)[:, None, None]
    own = np.add.reduceat(rows @ hermitian(rows), edges[:-1]) / values
    differs = energy(own - white, (1, 2))[:, None, None] > PART_MARGIN * (antennas**2 + 2) / values
    # What was whitened at its floor has less than its share here, which is no difference.
    own += white * np.maximum(1 - np.average(own, 0, sizes).diagonal().real, 1e-6)
    return np.linalg.inv(np.where(differs, own * (1 + antennas / values), white)).repeat(sizes, 0)
