"""Version 2 of the data block: one in each slot of each stream. docs/frames.md specifies it."""

import itertools
import math
import zlib
from functools import lru_cache
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from ..air.modes import MODES
from ..model.paths import energy
from . import code
from .layout import CHECK_BYTES, HEADER_VALUES, MAX_STREAMS, noise, qpsk

MODE_NUMBERS = 16  # That a header can name.
# A header must match by so many standard deviations of chance. Noise does once in 10 000 frames.
LEAST_MATCH = 4.6


class Block2:
    """One stream's block in a slot with this [data symbols, subcarriers] `shape`."""

    version, modes = 2, len(MODES)

    def __init__(
        self, shape: tuple[int, int], user: int, stream: int, kernels: ModuleType | None
    ) -> None:
        self.shape, self._kernels, self._name = shape, kernels, f"{user} {stream}"
        # Taken in this order, the values run along the code, which spares the processor's cache.
        self.header, self._data = np.split(_order(*shape), [HEADER_VALUES])
        self._masks = noise(f"masks {self._name}", math.prod(shape))[self._data]
        self._headers = qpsk(f"headers {self._name}", MAX_STREAMS * MODE_NUMBERS * HEADER_VALUES)
        self._headers = self._headers.reshape(-1, HEADER_VALUES)

    def capacity(self, mode: int) -> int:
        """The bytes in a block."""
        return _size(math.prod(self.shape), mode) - CHECK_BYTES

    def _mapping(self, mode: int) -> code.Mapping:
        size = self.capacity(mode) + CHECK_BYTES
        return code.Mapping(_sources(math.prod(self.shape), mode), self._masks, size)

    def _header_values(self, streams: int, mode: int) -> NDArray:
        return self._headers[(streams - 1) * MODE_NUMBERS + mode]

    def _check(self, mode: int, block: bytes) -> bytes:
        start = zlib.crc32(f"{self._name} {mode}".encode())
        return zlib.crc32(block, start).to_bytes(CHECK_BYTES, "big")

    def write(self, streams: int, mode: int, block: bytes) -> NDArray:
        """All the values, in one row. A block that is short is filled up with zeros."""
        block, values = block.ljust(self.capacity(mode), b"\0"), np.empty(self.shape, "F").ravel()
        checked = block + self._check(mode, block)
        values[self._data] = code.encode(self._mapping(mode), checked, self._kernels)
        values[self.header] = self._header_values(streams, mode)
        return values

    def read_header(self, values: NDArray, sinr: NDArray) -> tuple[int, int] | None:
        """The user's count of streams and this one's mode, from the values at `header`."""
        # No value counts for more than a clean one, so that a burst cannot outvote the rest.
        held = values / np.maximum(abs(values), 1) * (sinr / (1 + sinr))
        matches = (self._headers @ held.conj()).real
        if not matches.max() > LEAST_MATCH * math.sqrt(energy(held) / 2):
            return None
        more, mode = divmod(int(matches.argmax()), MODE_NUMBERS)
        return (more + 1, mode) if mode < self.modes else None

    def read(self, mode: int, values: NDArray, precisions: NDArray) -> bytes | None:
        """None unless its check holds."""
        values, precisions = values.take(self._data), precisions.take(self._data)
        found = code.decode(self._mapping(mode), values, precisions, self._kernels)
        block = found[:-CHECK_BYTES]
        return block if found[-CHECK_BYTES:] == self._check(mode, block) else None


def _size(values: int, mode: int) -> int:
    return code.capacity((values - HEADER_VALUES) * MODES[mode].bits, MODES[mode].rate)


def _stride(count: int) -> int:
    """Steps of about the golden ratio spread any run of them evenly."""
    return next(n for n in itertools.count(382 * count // 1000) if math.gcd(n, count) == 1)


@lru_cache(8)
def _order(rows: int, width: int) -> NDArray:
    """All places of a slot's data. Neighbours in this order lie far apart in time and in band."""
    lap, step = np.divmod(np.arange(rows * width), rows)
    return step * _stride(rows) % rows * width + (step * _stride(width) + lap) % width


@lru_cache(40)
def _sources(values: int, mode: int) -> NDArray:
    """A value's bits differ in strength, so neighbours in the code take each in turn."""
    (_, bits, rate, _), count = MODES[mode], values - HEADER_VALUES
    lap, step = np.divmod(np.arange(count * bits), count)
    sources = np.empty((count, bits), np.int32)
    sources[step, (step + lap) % bits] = code.punctured(_size(values, mode), rate, len(step))
    return sources
