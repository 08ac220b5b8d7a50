"""The rivals of gr-rice as plug-ins: give one to a block as its `estimator` or its `codec`."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.paths import Paths, energy
from . import baselines, codebooks
from .band_lmmse import linear_over_band
from .codebooks import LEVELS, OVERSAMPLING, REFERENCE_LEVELS, SUBBANDS, Report

OMP_PATHS = 4
USUAL_NOISE = 0.01  # Of the snapshots' power, where none is stated.
_omp = lru_cache(4)(baselines.Omp)


def _noise(y: NDArray, stated: float | None) -> float:
    return stated or USUAL_NOISE * energy(y) / y.size


def omp(link: Link, y: NDArray, noise_var: float | None, frame: int) -> Paths:
    """Orthogonal matching pursuit for up to four paths, on the paper's link."""
    if not link.is_plain:
        raise ValueError(f"omp needs a narrowband link with one gain for each path, not {link}")
    steps, _, columns = link.hop(frame)
    found = _omp(link, min(OMP_PATHS, link.max_paths))(y * columns.conj())
    return Paths(found.omega_r, found.omega_x + steps[0], found.omega_y + steps[1], found.gain)


def linear(link: Link, y: NDArray, noise_var: float | None, frame: int) -> NDArray:
    """LMMSE on each subcarrier alone."""
    return baselines.linear(link, y, _noise(y, noise_var), frame)


def linear_band(link: Link, y: NDArray, noise_var: float | None, frame: int) -> NDArray:
    """LMMSE over all subcarriers, which learns the power delay profile."""
    if not link.subcarriers:
        return linear(link, y, noise_var, frame)
    # A later frame's pilots are the first one's, with each element and each column turned.
    turns = zip(link.hop(frame)[1:], link.hop(0)[1:])
    elements, columns = (np.tile(first[0] / now[0], link.polarisations[0]) for now, first in turns)
    return linear_over_band(link, y * columns, _noise(y, noise_var)) * elements


class _Digits:
    """Whole numbers, each below a count of its own, as one number."""

    def __init__(self, data: bytes = b"") -> None:
        self._value, self._size = int.from_bytes(data, "little"), 1

    def put(self, digit: int, count: int) -> None:
        self._value, self._size = self._value + int(digit) * self._size, self._size * count

    def take(self, count: int) -> int:
        self._value, digit = divmod(self._value, count)
        return digit

    def put_subset(self, chosen: NDArray, count: int) -> None:
        self.put(len(chosen), count + 1)
        rank = sum(math.comb(n, k + 1) for k, n in enumerate(sorted(chosen.tolist())))
        self.put(rank, math.comb(count, len(chosen)))

    def take_subset(self, count: int) -> NDArray:
        size, chosen = self.take(count + 1), []
        rank = self.take(math.comb(count, size))
        for k in range(size, 0, -1):
            chosen.append(max(n for n in range(count) if math.comb(n, k) <= rank))
            rank -= math.comb(chosen[-1], k)
        return np.array(chosen[::-1], int)

    def packed(self) -> bytes:
        return self._value.to_bytes(((self._size - 1).bit_length() + 7) // 8, "little")


class _Codebook:
    def __init__(self, link: Link) -> None:
        self._link, self._bands = link, min(SUBBANDS, link.subcarriers or 1)
        self._rotations = math.prod(OVERSAMPLING for size in link.tx if size > 1)

    def _as_channel(self, beams: NDArray) -> NDArray:
        """Each layer's beam is what one antenna hears."""
        link = self._link
        channel = np.zeros((link.subcarriers or 1, link.rx_channels, link.tx_channels), complex)
        channel[:, : len(beams)] = codebooks.on_subcarriers(link, beams).swapaxes(0, 1).conj()
        return channel.reshape(link.channel_shape)


class TypeOne(_Codebook):
    """5G NR's Type I codebook, for one layer."""

    def encode(self, channel: NDArray) -> bytes:
        rotation, (beam,), weights = codebooks.type_one(
            self._link, codebooks.subband_beams(channel)
        ).parts
        digits = _Digits()
        digits.put(rotation, self._rotations)
        digits.put(beam, self._link.tx_count)
        for turn in np.rint(np.angle(weights[0, :, 1:]) * 2 / np.pi).ravel() % 4:
            digits.put(turn, 4)
        return digits.packed()

    def decode(self, data: bytes) -> NDArray:
        digits, more = _Digits(data), self._link.polarisations[0] - 1
        rotation, beam = digits.take(self._rotations), digits.take(self._link.tx_count)
        turns = [[0, *(digits.take(4) for _ in range(more))] for _ in range(self._bands)]
        return self._as_channel(
            codebooks.beams_of(self._link, rotation, np.array([beam]), 1j ** np.array([turns]))
        )


class EnhancedTypeTwo(_Codebook):
    """5G NR's enhanced Type II codebook: the combination that serves best within `max_bytes`.

    A subclass may set `layers` to 2, 3 or 4.
    """

    layers = 1

    def __init__(self, link: Link, max_bytes: int = 48) -> None:
        super().__init__(link)
        self._max_bytes = max_bytes
        self._layers = min(self.layers, link.rx_channels, link.tx_channels)

    def encode(self, channel: NDArray) -> bytes:
        wanted, fitting = codebooks.subband_beams(channel, self._layers), []
        for combination in codebooks.COMBINATIONS:
            bits = 8 * self._max_bytes
            while report := codebooks.enhanced_type_two(self._link, wanted, combination, bits):
                if len(data := self._packed(report)) <= self._max_bytes:
                    fitting.append((codebooks.sgcs(report.beams, wanted), data))
                    break
                bits = min(bits, report.bits) - 4
        if not fitting:
            raise ValueError(f"no combination fits {self._max_bytes} bytes; allow more")
        return max(fitting)[1]

    def _packed(self, report: Report) -> bytes:
        (rotation, chosen, weights), digits = report.parts, _Digits()
        digits.put(rotation, self._rotations)
        digits.put_subset(chosen, self._link.tx_count)
        for layer in weights.reshape(*weights.shape[:2], -1, len(chosen))[..., np.argsort(chosen)]:
            digits.put_subset(taps := np.flatnonzero(layer.any((1, 2))), self._bands)
            for side in layer[taps].swapaxes(0, 1):
                digits.put_subset(np.flatnonzero(side), side.size)
                values = side[side != 0]
                misses = abs(abs(values)[:, None, None] - np.outer(REFERENCE_LEVELS, LEVELS))
                digits.put(reference := int(misses.min(2).sum(0).argmin()), len(REFERENCE_LEVELS))
                for value, level in zip(values, misses[:, reference].argmin(1)):
                    digits.put(
                        level * 16 + round(np.angle(value) * 8 / np.pi) % 16, 16 * len(LEVELS)
                    )
        return digits.packed()

    def decode(self, data: bytes) -> NDArray:
        link, digits = self._link, _Digits(data)
        rotation, chosen = digits.take(self._rotations), digits.take_subset(link.tx_count)
        weights = np.zeros((self._layers, link.polarisations[0], self._bands, len(chosen)), complex)
        for layer in weights:
            taps = digits.take_subset(self._bands)
            for side in layer:
                places = digits.take_subset(len(taps) * len(chosen))
                reference = REFERENCE_LEVELS[digits.take(len(REFERENCE_LEVELS))]
                for tap, beam in zip(*np.divmod(places, len(chosen))):
                    level, turn = divmod(digits.take(16 * len(LEVELS)), 16)
                    side[taps[tap], beam] = (
                        reference * LEVELS[level] * np.exp(1j * np.pi / 8 * turn)
                    )
        by_band = np.fft.ifft(weights, axis=2).swapaxes(1, 2).reshape(self._layers, self._bands, -1)
        return self._as_channel(codebooks.beams_of(link, rotation, chosen, by_band))


ESTIMATORS = {"omp": omp, "linear": linear, "linear_band": linear_band}
CODECS = {"type1": TypeOne, "etype2": EnhancedTypeTwo}
