"""5G NR's codebooks for one layer: Type I, and the enhanced Type II of Release 16 (TS 38.214).

Each gives a unit beam per subband, and no channel. Bits are those of the precoder alone. An array
with one polarisation is no standard shape; it gets twice the beams in place of the second.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..feedback.precoding import strongest_beams
from ..model.link import Link
from ..model.paths import energy, steering

OVERSAMPLING, SUBBANDS = 4, 13
# By the standard's number: beams per polarisation, and the shares of taps and of coefficients.
COMBINATIONS = {
    1: (2, 1 / 4, 1 / 4),
    2: (2, 1 / 4, 1 / 2),
    3: (4, 1 / 4, 1 / 4),
    4: (4, 1 / 4, 1 / 2),
    5: (4, 1 / 4, 3 / 4),
    6: (4, 1 / 2, 1 / 2),
    7: (6, 1 / 4, 1 / 2),
    8: (6, 1 / 4, 3 / 4),
}
_REFERENCE_LEVELS, _LEVELS = 2 ** (-np.arange(15) / 4), 2 ** (-np.arange(8) / 2)


class Report(NamedTuple):
    beams: NDArray  # [subbands, Pt*Mx*My]
    bits: int


def subband_beams(channel: NDArray) -> NDArray:
    """[subbands, Pt*Mx*My]: the strongest beam of each, which is what a codebook describes."""
    parts = np.array_split(channel, min(SUBBANDS, len(channel))) if channel.ndim == 3 else [channel]
    return np.array([strongest_beams(part.reshape(-1, part.shape[-1])) for part in parts])


def on_subcarriers(link: Link, beams: NDArray) -> NDArray:
    """Each subband's beam for each of its subcarriers."""
    parts = np.array_split(link.subcarrier_offsets, len(beams))
    return beams.repeat([len(part) for part in parts], 0)


def sgcs(beams: NDArray, wanted: NDArray) -> float:
    """The squared generalised cosine similarity of unit beams, in the mean over the subbands."""
    return float(np.mean(abs((beams.conj() * wanted).sum(-1)) ** 2))


@lru_cache(4)
def _bases(tx: tuple[int, int]) -> NDArray:
    """[rotations, Mx*My, beams]: each rotation of the oversampled grid is an orthonormal basis."""

    def along(size: int) -> NDArray:
        turns = np.arange(size) + np.arange(OVERSAMPLING if size > 1 else 1)[:, None] / OVERSAMPLING
        return steering(2 * np.pi * turns / size, size) / np.sqrt(size)

    return np.array([np.kron(y, x) for y in along(tx[1]) for x in along(tx[0])])


def _bits(choices: int) -> int:
    return (choices - 1).bit_length()


def _shares(link: Link, wanted: NDArray) -> NDArray:
    """[rotations, subbands, polarisations, beams]"""
    bases = _bases(link.tx)
    shares = wanted.reshape(-1, link.tx_count) @ bases.conj()
    return shares.reshape(len(bases), len(wanted), -1, link.tx_count)


def type_one(link: Link, wanted: NDArray) -> Report:
    """One beam for the band, and on each subband a quarter turn between the polarisations."""
    shares, count = _shares(link, wanted), link.polarisations[0]
    mixtures = (1j ** np.outer(range(4), range(count)) / math.sqrt(count))[: count**2]
    heard = abs(mixtures.conj() @ shares) ** 2
    rotation, beam = np.unravel_index(heard.max(2).sum(1).argmax(), (len(shares), link.tx_count))
    chosen = mixtures[heard[rotation, :, :, beam].argmax(1)]
    bits = _bits(len(shares) * link.tx_count) + len(wanted) * _bits(len(mixtures))
    return Report(np.kron(chosen, _bases(link.tx)[rotation, :, beam]), bits)


def enhanced_type_two(
    link: Link, wanted: NDArray, combination: int, most_bits: float = math.inf
) -> Report | None:
    """With fewer coefficients than allowed if `most_bits` need that; None if not even one fits."""
    (beams, tap_share, share), bands = COMBINATIONS[combination], len(wanted)
    beams = min(2 * beams // link.polarisations[0], link.tx_count)
    rows, taps, shares = (
        beams * link.polarisations[0],
        math.ceil(tap_share * bands),
        _shares(link, wanted),
    )
    fixed = _bits(len(shares)) + _bits(math.comb(link.tx_count, beams)) + rows * taps
    fixed += _bits(math.comb(bands - 1, taps - 1)) + 4 * (link.polarisations[0] - 1)
    # Without taps to choose from, the standard's shares would leave a few coefficients only.
    counts = range(1, (math.ceil(share * rows * taps) if bands > 1 else rows) + 1)
    sizes = [bits for k in counts if (bits := fixed + _bits(k) + 7 * (k - 1)) <= most_bits]
    if not sizes:
        return None
    powers = energy(shares, (1, 2))
    rotation = np.sort(powers)[:, -beams:].sum(1).argmax()
    chosen = np.argsort(-powers[rotation])[:beams]
    by_band = shares[rotation][..., chosen].reshape(bands, rows)
    # Each subband's phase is free, and must be made smooth before the taps can be few.
    by_band = by_band * np.exp(-1j * np.angle(by_band[:, [energy(by_band, 0).argmax()]]))
    by_tap = np.fft.fft(by_band, axis=0)
    by_tap[np.argsort(-energy(by_tap, 1))[taps:]] = 0
    by_tap.flat[np.argsort(-abs(by_tap), None)[len(sizes) :]] = 0
    rounded = np.fft.ifft(_rounded(by_tap.reshape(bands, -1, beams)), axis=0).copy()
    found = (rounded @ _bases(link.tx)[rotation][:, chosen].T).reshape(bands, -1)
    return Report(found / np.sqrt(energy(found, 1) + 1e-300)[:, None], sizes[-1])


def _rounded(coefficients: NDArray) -> NDArray:
    """[taps, polarisations, beams]: against the largest, and each polarisation's largest."""

    def nearest(sizes: NDArray, levels: NDArray) -> NDArray:
        return levels[abs(sizes[..., None] - levels).argmin(-1)]

    scaled = coefficients / (coefficients.flat[abs(coefficients).argmax()] + 1e-300)
    reference = nearest(abs(scaled).max((0, 2)), _REFERENCE_LEVELS)[:, None]
    sizes = reference * nearest(abs(scaled) / reference, np.r_[_LEVELS, 0])
    return sizes * np.exp(1j * np.pi / 8 * np.rint(np.angle(scaled) * 8 / np.pi))


def best_type_two(link: Link, wanted: NDArray, most_bits: float) -> Report:
    """The combination that serves these beams best within the bits; Type I if none fits."""
    reports = filter(None, (enhanced_type_two(link, wanted, c, most_bits) for c in COMBINATIONS))
    return max(reports, key=lambda r: sgcs(r.beams, wanted), default=None) or type_one(link, wanted)
