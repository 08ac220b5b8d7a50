"""One user's block of bytes in one frame's payload. docs/formats.md specifies it."""

import binascii
import hashlib
import zlib
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..air.equaliser import equalise
from ..air.modes import MODES
from ..air.ofdm.symbols import Numerology
from ..model.link import Link
from . import code, qam

VERSION = 1
REFERENCE_EVERY = 8  # Symbols. The second and the last are references too.
HEADER_VALUES, HEADER_BYTES = 48, 5
CHECK_BYTES = 4
LEAST_BYTES = 16  # That the slowest mode must carry.


class Received(NamedTuple):
    sinr: float  # The one that would give the same capacity on all subcarriers.
    mode: int | None = None  # None unless a header for this user was read.
    block: bytes | None = None  # None unless its check holds.
    symbols: NDArray = np.zeros(0, complex)
    evm: float = 1.0  # The power of their errors, as far as those are known.


@lru_cache(64)
def _noise(name: str, count: int) -> NDArray:
    """Bytes that are the same on every host."""
    return np.frombuffer(hashlib.shake_128(f"gr-rice {name}".encode()).digest(count), np.uint8)


def least_payload(link: Link) -> int:
    symbols, values = Numerology.of(link), HEADER_VALUES + 8 * (LEAST_BYTES + CHECK_BYTES + 1)
    data = -(-values // symbols.width)
    return (data + data // (REFERENCE_EVERY - 1) + 3) * (link.subcarriers or symbols.period)


class Modem:
    """One object serves one thread."""

    def __init__(self, link: Link) -> None:
        if link.payload < least_payload(link):
            raise ValueError(f"data needs a link whose payload is at least {least_payload(link)}")
        self._link, self._symbols = link, Numerology.of(link)
        count = link.payload // (link.subcarriers or self._symbols.period)
        self.shape = count, self._symbols.width
        self._references = np.unique([*range(0, count, REFERENCE_EVERY), 1, count - 1])
        places = np.delete(
            np.arange(count * self.shape[1]).reshape(self.shape), self._references, 0
        )
        # Neighbours in the code lie far apart in the band and in time.
        places = places.ravel()[
            np.argsort(_noise("places", 4 * places.size).view("<u4"), kind="stable")
        ]
        self._header, self._data = places[:HEADER_VALUES], places[HEADER_VALUES:]
        self._code = code.Code(self.capacity(len(MODES) - 1) + CHECK_BYTES)

    def capacity(self, mode: int) -> int:
        """The bytes in a block."""
        return code.capacity(len(self._data) * MODES[mode].bits, MODES[mode].rate) - CHECK_BYTES

    def _known(self, user: int) -> NDArray:
        quadrants = _noise(f"references {user}", len(self._references) * self.shape[1]) % 4
        return np.exp(0.5j * np.pi * (quadrants + 0.5)).reshape(-1, self.shape[1])

    def _values(self, user: int, data: bytes, mode: int, count: int) -> NDArray:
        _, bits, rate, _ = MODES[mode]
        coded, sent = self._code.encode(data, rate), _noise(f"bits {user}", count * bits) % 2
        sent[: len(coded)] ^= coded
        # A symbol's bits differ in strength, so the code's neighbours go to different symbols.
        return qam.modulate(sent[_order(count * bits)], bits)

    def _bytes(self, user: int, values: NDArray, sinr: NDArray, mode: int, size: int) -> bytes:
        _, bits, rate, _ = MODES[mode]
        soft = np.empty(len(values) * bits)
        soft[_order(len(soft))] = qam.soft_bits(values, sinr, bits)
        return self._code.decode(
            soft * (1.0 - 2 * (_noise(f"bits {user}", len(soft)) % 2)), size, rate
        )

    def modulate(self, user: int, mode: int, block: bytes) -> NDArray:
        """[symbols, subcarriers]. A block that is short is filled up with zeros."""
        header = bytes([VERSION, user, mode])
        header += binascii.crc_hqx(header, 0xFFFF).to_bytes(2, "big")
        block = block.ljust(self.capacity(mode), b"\0")
        block += zlib.crc32(header + block).to_bytes(CHECK_BYTES, "big")
        grid = np.empty(self.shape, complex)
        grid[self._references] = self._known(user)
        grid.flat[self._header] = self._values(user, header, 0, HEADER_VALUES)
        grid.flat[self._data] = self._values(user, block, mode, len(self._data))
        return grid

    def demodulate(self, user: int, payload: NDArray) -> Received:
        """From [antennas, link.payload], as a `Frame` has it."""
        if not np.isfinite(payload).all():
            return Received(0.0)
        values, sinr = equalise(self._grid(payload), self._references, self._known(user))
        found = Received(float(np.expm1(np.log1p(sinr).mean())))
        values, sinr = values.ravel(), np.tile(sinr, self.shape[0])
        header = self._bytes(user, values[self._header], sinr[self._header], 0, HEADER_BYTES)
        if (
            binascii.crc_hqx(header, 0xFFFF)
            or header[:2] != bytes([VERSION, user])
            or header[2] >= len(MODES)
        ):
            return found
        mode, values = header[2], values[self._data]
        block = self._bytes(user, values, sinr[self._data], mode, self.capacity(mode) + CHECK_BYTES)
        if zlib.crc32(header + block[:-CHECK_BYTES]) != int.from_bytes(block[-CHECK_BYTES:], "big"):
            return found._replace(mode=mode, symbols=values, evm=1 / max(found.sinr, 1))
        evm = np.mean(abs(values - self._values(user, block, mode, len(values))) ** 2)
        return Received(found.sinr, mode, block[:-CHECK_BYTES], values, float(evm))

    def _grid(self, payload: NDArray) -> NDArray:
        symbols, count = self._symbols, self.shape[0]
        if self._link.subcarriers:
            return payload[:, : count * symbols.width].reshape(-1, *self.shape)
        return symbols.spectra(payload, symbols.guard // 2, count, 0.0)[..., symbols.offsets]


@lru_cache(16)
def _order(count: int) -> NDArray:
    return np.argsort(_noise("order", 4 * count).view("<u4"), kind="stable")
