"""What each symbol of a frame holds: sync, header, pilots and anchors, then the payload.

Sync, header and anchor symbols all carry one column, so each measures the others.
"""

import binascii
import math
from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model.band import offsets_of
from ...model.link import Link
from ..header import NUMBERS, Header, link_id
from .symbols import Numerology

VERSION = 2
SYNC = np.array([1, 1, -1])
# A header symbol is delayed by one of SHIFTS parts of a symbol, and turned by one of TURNS.
HEADER_SYMBOLS, SHIFTS, TURNS, CHECK_BITS = 4, 32, 4, 11
PREAMBLE_SYMBOLS = len(SYNC) + HEADER_SYMBOLS
LEAST_WIDTH = 48  # The subcarriers that a header needs.
ANCHOR_EVERY = 16  # Pilots. An anchor shows how far phase and timing have drifted.
FLUSH = 16  # Zeros that flush the radio's filters, after those for late echoes.
_HEADER_START = 1058  # This stretch of the Rudin-Shapiro sequence has the lowest peak on 48.


def chirp(width: int) -> NDArray:
    """The factor on each subcarrier that keeps a symbol's envelope nearly flat."""
    return np.exp(1j * np.pi * (abs(offsets_of(width)) - 0.5) ** 2 / width)


def _rudin_shapiro(width: int) -> NDArray:
    """Unlike a chirp, it cannot pass for a delayed copy when the frequency is off."""
    places = (offsets_of(width) + _HEADER_START).tolist()
    return np.array([(-1.0) ** (place & place >> 1).bit_count() for place in places])


def _peak(values: NDArray) -> float:
    """Of a symbol of power 1, between the samples too."""
    bins = np.zeros(64 * len(values), complex)
    bins[offsets_of(len(values))] = values
    return 1.001 * abs(np.fft.fft(bins)).max() / math.sqrt(len(values))


class Layout:
    """Of a link's air frames, or of its sounding frames."""

    def __init__(self, link: Link, sounding: bool) -> None:
        self.link, self.sounding, self.symbols = link, sounding, Numerology.of(link)
        self.repeats = 1 if sounding else link.repeats
        self.columns = link.tx_channels if sounding else link.frame_shape[-1]
        count = np.arange(self.repeats * self.columns)
        self.pilots = PREAMBLE_SYMBOLS + count + count // ANCHOR_EVERY  # Their places.
        self.count = int(self.pilots[-1]) + 2  # The symbols before the payload.
        self.known = np.setdiff1d(np.arange(self.count), self.pilots)
        self.payload_symbols = -(-link.payload // link.subcarriers)
        period = self.symbols.period
        self.preamble, self.body = PREAMBLE_SYMBOLS * period, self.count * period
        self.length = self.body + self.payload_symbols * period + self.symbols.guard + FLUSH
        self.width = max(link.subcarriers, LEAST_WIDTH)  # Of the symbols that are no pilots.
        self.offsets = offsets_of(self.width)
        self.pilot_wave, self.sync_wave = chirp(link.subcarriers), chirp(self.width)
        self.peak = max(_peak(self.pilot_wave), _peak(self.sync_wave))  # Over the rms.
        self.header_wave = _rudin_shapiro(self.width)
        self.header_wave *= min(self.peak / _peak(self.header_wave), 1)
        self.shifts = np.exp(-1j * math.tau * np.outer(range(SHIFTS), self.offsets) / SHIFTS)

    def known_waves(self, number: int) -> NDArray:
        """[known symbols, width]: what multiplies their column in the frame with this number."""
        word = self.sounding << 16 | number % NUMBERS
        word = word << CHECK_BITS | self._check(word)
        digits = np.unravel_index(word, [SHIFTS * TURNS] * HEADER_SYMBOLS)
        shifts, turns = np.divmod(digits, TURNS)
        header = self.header_wave * self.shifts[shifts] * 1j ** turns.cumsum()[:, None]
        anchors = [self.sync_wave] * (len(self.known) - PREAMBLE_SYMBOLS)
        return np.vstack([np.outer(SYNC, self.sync_wave), header, anchors])

    def header_of(self, shifts: NDArray, turns: NDArray) -> Header | None:
        """None when the check fails."""
        word = np.ravel_multi_index(
            tuple(TURNS * shifts + turns), [SHIFTS * TURNS] * HEADER_SYMBOLS
        )
        word, check = divmod(int(word), 1 << CHECK_BITS)
        header = Header(word % NUMBERS, link_id(self.link), bool(word >> 16), VERSION)
        return header if check == self._check(word) else None

    def _check(self, word: int) -> int:
        data = bytes([VERSION]) + self.link.fingerprint.to_bytes(4, "big") + word.to_bytes(3, "big")
        return binascii.crc_hqx(data, 0xFFFF) % (1 << CHECK_BITS)


layout = lru_cache(16)(Layout)


@lru_cache(16)
def native_layout(frame: Layout, kernels: ModuleType | None) -> Any:
    """The kernels' copy, which finds and reads such frames; None if NumPy must."""
    return kernels.OfdmLayout(frame) if kernels and frame.symbols.suits_kernels else None
