"""5G NR's codebooks (TS 38.214): Type I for one layer, and the enhanced Type II for up to four.

Each gives a unit beam per layer and subband, and no channel. Bits are those of the precoder alone.
An array with one polarisation is no standard shape; it gets twice the beams in place of the second.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.paths import energy, steering

OVERSAMPLING, SUBBANDS = 4, 13
# By the standard's number: beams per polarisation; the share of taps, for up to two layers and for
# more; and the share of coefficients.
COMBINATIONS = {
    1: (2, 1 / 4, 1 / 8, 1 / 4),
    2: (2, 1 / 4, 1 / 8, 1 / 2),
    3: (4, 1 / 4, 1 / 8, 1 / 4),
    4: (4, 1 / 4, 1 / 8, 1 / 2),
    5: (4, 1 / 4, 1 / 4, 3 / 4),
    6: (4, 1 / 2, 1 / 4, 1 / 2),
    7: (6, 1 / 4, 0, 1 / 2),
    8: (6, 1 / 4, 0, 3 / 4),
}
# The arrays of cross-polarised pairs that Releases 16 and 19 allow, as (longer, shorter).
SHAPES = {(2, 1), (2, 2), (4, 1), (3, 2), (6, 1), (4, 2), (8, 1), (4, 3), (6, 2), (12, 1), (4, 4)}
SHAPES |= {(8, 2), (16, 1), (8, 3), (6, 4), (16, 2), (8, 4), (16, 4), (8, 8)}
REFERENCE_LEVELS, LEVELS = 2 ** (-np.arange(15) / 4), 2 ** (-np.arange(8) / 2)


class Report(NamedTuple):
    beams: NDArray  # [layers, subbands, Pt*Mx*My]
    bits: int  # That it really takes.
    # The grid's rotation, its chosen beams, and their [layers, taps or subbands, rows] weights.
    parts: tuple[int, NDArray, NDArray] = 0, np.zeros(0), np.zeros(0)


def is_standard(link: Link) -> bool:
    """Whether the standard has codebooks for this link, or they had to be adapted to it."""
    shape = max(link.tx), min(link.tx)
    return shape in SHAPES and link.polarisations[0] == 2 and link.subcarriers >= SUBBANDS


def subband_beams(channel: NDArray, layers: int = 1) -> NDArray:
    """[layers, subbands, Pt*Mx*My]: the strongest beams, which are what a codebook describes."""
    parts = np.array_split(channel, min(SUBBANDS, len(channel))) if channel.ndim == 3 else [channel]
    rows = [np.linalg.svd(part.reshape(-1, part.shape[-1]), False)[2][:layers] for part in parts]
    return np.stack(rows, 1).conj()


def on_subcarriers(link: Link, beams: NDArray) -> NDArray:
    """Each subband's beams for each of its subcarriers."""
    parts = np.array_split(link.subcarrier_offsets, beams.shape[1])
    return beams.repeat([len(part) for part in parts], 1)


def sgcs(beams: NDArray, wanted: NDArray) -> float:
    """The squared generalised cosine similarity of unit beams, in the mean over all of them."""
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
    """[rotations, layers, subbands, polarisations, beams]"""
    bases = _bases(link.tx)
    shares = wanted.reshape(-1, link.tx_count) @ bases.conj()
    return shares.reshape(len(bases), *wanted.shape[:2], -1, link.tx_count)


def type_one(link: Link, wanted: NDArray) -> Report:
    """One beam for the band, and on each subband a quarter turn between the polarisations."""
    shares, count = _shares(link, wanted)[:, 0], link.polarisations[0]
    mixtures = (1j ** np.outer(range(4), range(count)) / math.sqrt(count))[: count**2]
    heard = abs(mixtures.conj() @ shares) ** 2
    rotation, beam = np.unravel_index(heard.max(2).sum(1).argmax(), (len(shares), link.tx_count))
    chosen = mixtures[heard[rotation, :, :, beam].argmax(1)]
    bits = _bits(len(shares) * link.tx_count) + wanted.shape[1] * _bits(len(mixtures))
    return Report(
        np.kron(chosen, _bases(link.tx)[rotation, :, beam])[None],
        bits,
        (int(rotation), np.array([beam]), chosen[None]),
    )


def enhanced_type_two(
    link: Link, wanted: NDArray, combination: int, most_bits: float = math.inf
) -> Report | None:
    """With fewer coefficients than allowed if `most_bits` need that; None if not enough fit."""
    (beams, *tap_shares, share), (layers, bands, _) = COMBINATIONS[combination], wanted.shape
    beams = min(int(2 * beams) // link.polarisations[0], link.tx_count)
    rows, taps = beams * link.polarisations[0], math.ceil(tap_shares[layers > 2] * bands)
    if not taps:
        return None
    shares = _shares(link, wanted)
    of_layer = rows * taps + _bits(math.comb(bands - 1, taps - 1)) + 4 * (link.polarisations[0] - 1)
    fixed = _bits(len(shares)) + _bits(math.comb(link.tx_count, beams)) + layers * of_layer

    def bits(count: int) -> int:
        return fixed + (layers * _bits(rows) if layers > 1 else _bits(count)) + 7 * (count - layers)

    # Without taps to choose from, the standard's shares would leave a few coefficients only.
    each = math.ceil(share * rows * math.ceil(tap_shares[0] * bands)) if bands > 1 else rows
    most = each * (min(layers, 2) if bands > 1 else layers)
    if not (count := max((k for k in range(layers, most + 1) if bits(k) <= most_bits), default=0)):
        return None
    powers = energy(shares, (1, 2, 3))
    rotation = np.sort(powers)[:, -beams:].sum(1).argmax()
    chosen = np.argsort(-powers[rotation])[:beams]
    by_band = shares[rotation][..., chosen].reshape(layers, bands, rows)
    by_tap = np.array([_largest_by_tap(layer, taps, each) for layer in by_band])
    sizes = abs(by_tap) / (abs(by_tap).max((1, 2), keepdims=True) + 1e-300)
    by_tap.flat[np.argsort(-sizes, None)[count:]] = 0
    rounded = np.array([_rounded(layer.reshape(bands, -1, beams)) for layer in by_tap])
    parts = int(rotation), chosen, rounded.reshape(layers, bands, rows)
    used = bits(max(int(np.count_nonzero(rounded)), layers))
    return Report(beams_of(link, *parts[:2], np.fft.ifft(parts[2], axis=1)), used, parts)


def beams_of(link: Link, rotation: int, chosen: NDArray, weights: NDArray) -> NDArray:
    """[layers, subbands, Pt*Mx*My] unit beams, from [layers, subbands, rows] weights."""
    by_side = np.ascontiguousarray(weights).reshape(*weights.shape[:2], -1, len(chosen))
    found = (by_side @ _bases(link.tx)[rotation][:, chosen].T).reshape(*weights.shape[:2], -1)
    return found / np.sqrt(energy(found, 2) + 1e-300)[..., None]


def _largest_by_tap(by_band: NDArray, taps: int, count: int) -> NDArray:
    """One layer's [subbands, rows] as so many coefficients on so many taps."""
    # Each subband's phase is free, and must be made smooth before the taps can be few.
    by_band = by_band * np.exp(-1j * np.angle(by_band[:, [energy(by_band, 0).argmax()]]))
    by_tap = np.fft.fft(by_band, axis=0)
    by_tap[np.argsort(-energy(by_tap, 1))[taps:]] = 0
    by_tap.flat[np.argsort(-abs(by_tap), None)[count:]] = 0
    return by_tap


def _rounded(coefficients: NDArray) -> NDArray:
    """[taps, polarisations, beams]: against the largest, and each polarisation's largest."""

    def nearest(sizes: NDArray, levels: NDArray) -> NDArray:
        return levels[abs(sizes[..., None] - levels).argmin(-1)]

    scaled = coefficients / (coefficients.flat[abs(coefficients).argmax()] + 1e-300)
    reference = nearest(abs(scaled).max((0, 2)), REFERENCE_LEVELS)[:, None]
    sizes = reference * nearest(abs(scaled) / reference, np.r_[LEVELS, 0])
    return sizes * np.exp(1j * np.pi / 8 * np.rint(np.angle(scaled) * 8 / np.pi))


def best_type_two(link: Link, wanted: NDArray, most_bits: float) -> Report:
    """The combination that serves these beams best within the bits; Type I if none fits.

    That has one layer, however many are wanted.
    """
    reports = filter(None, (enhanced_type_two(link, wanted, c, most_bits) for c in COMBINATIONS))
    return max(reports, key=lambda r: sgcs(r.beams, wanted), default=None) or type_one(link, wanted)
