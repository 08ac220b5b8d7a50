"""Version 1 of the data block: one stream, and one block in the whole payload.

It serves mobiles that do not acknowledge, and recordings. docs/frames.md specifies it.
"""

import binascii
import math
import zlib
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from ..air.modes import MODES
from . import code
from .layout import CHECK_BYTES, HEADER_VALUES, noise

HEADER_BYTES = 5
# By mode. A mobile that does not acknowledge reports no more than this for a damaged frame.
LEAST_SINRS_DB = 4.0, 10.5, 15.0, 21.5


class Block1:
    """As `Block2`, for the [data symbols, subcarriers] of a whole payload."""

    version, modes = 1, len(LEAST_SINRS_DB)

    def __init__(self, shape: tuple[int, int], user: int, kernels: ModuleType | None) -> None:
        self.shape, self._user, self._kernels = shape, user, kernels
        self.header, self._data = np.split(_shuffle("places", math.prod(shape)), [HEADER_VALUES])
        self._of_header = self._new_mapping(HEADER_VALUES, 0, HEADER_BYTES)
        self._mappings: dict[int, code.Mapping] = {}

    def capacity(self, mode: int) -> int:
        return code.capacity(len(self._data) * MODES[mode].bits, MODES[mode].rate) - CHECK_BYTES

    def _new_mapping(self, count: int, mode: int, size: int) -> code.Mapping:
        _, bits, rate, _ = MODES[mode]
        order = _shuffle("order", count * bits).reshape(count, bits)
        masks = noise(f"bits {self._user}", order.size)[order] % 2 @ 2 ** np.arange(bits)
        # The two polynomials come in the other order.
        sources = code.punctured(size, rate, order.size)[order] ^ 1
        return code.Mapping(sources, masks.astype(np.uint8), size)

    def _mapping(self, mode: int) -> code.Mapping:
        if mode not in self._mappings:
            size = self.capacity(mode) + CHECK_BYTES
            self._mappings[mode] = self._new_mapping(len(self._data), mode, size)
        return self._mappings[mode]

    def _header_bytes(self, mode: int) -> bytes:
        header = bytes([self.version, self._user, mode])
        return header + binascii.crc_hqx(header, 0xFFFF).to_bytes(2, "big")

    def _check(self, mode: int, block: bytes) -> bytes:
        return zlib.crc32(self._header_bytes(mode) + block).to_bytes(CHECK_BYTES, "big")

    def write(self, streams: int, mode: int, block: bytes) -> NDArray:
        block, values = block.ljust(self.capacity(mode), b"\0"), np.empty(self.shape, "F").ravel()
        values[self.header] = code.encode(self._of_header, self._header_bytes(mode), self._kernels)
        values[self._data] = code.encode(
            self._mapping(mode), block + self._check(mode, block), self._kernels
        )
        return values

    def read_header(self, values: NDArray, sinr: NDArray) -> tuple[int, int] | None:
        header = code.decode(self._of_header, values, sinr, self._kernels)
        mode = header[2]
        return (1, mode) if mode < self.modes and header == self._header_bytes(mode) else None

    def read(self, mode: int, values: NDArray, precisions: NDArray) -> bytes | None:
        mapping, places = self._mapping(mode), self._data
        found = code.decode(mapping, values[places], precisions[places], self._kernels)
        block = found[:-CHECK_BYTES]
        return block if found[-CHECK_BYTES:] == self._check(mode, block) else None


def _shuffle(name: str, count: int) -> NDArray:
    return np.argsort(noise(name, 4 * count).view("<u4"), kind="stable")
