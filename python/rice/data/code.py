"""gr-fec's convolutional code of constraint length 7, at rate 1/2 or punctured to 3/4."""

import ctypes
from typing import Any

import numpy as np
from gnuradio import fec
from numpy.typing import NDArray

POLYNOMIALS, MEMORY = [79, 109], 6
# By rate, as (data bits, coded bits): which of the code's output bits are sent.
KEPT = {(1, 2): [True, True], (3, 4): [True, True, True, False, False, True]}
_SOFT_MEAN = 40  # Of the 127 steps that the decoder has either way.

_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)


def _pointer(array: NDArray) -> Any:
    """gr-fec's coders take bare pointers, which Python can pass only in this form."""
    return _capsule(array.ctypes.data, None, None)


def capacity(coded_bits: int, rate: tuple[int, int]) -> int:
    """The whole bytes that fit into so many coded bits."""
    return max((coded_bits // rate[1] * rate[0] - MEMORY) // 8, 0)


class Code:
    """For blocks of up to `most_bytes`. One object serves one thread."""

    def __init__(self, most_bytes: int) -> None:
        self._most = most_bytes
        self._encoder = fec.cc_encoder.make(
            8 * most_bytes, MEMORY + 1, 2, POLYNOMIALS, 0, fec.CC_TERMINATED, False
        )
        self._decoder = fec.cc_decoder.make(
            8 * most_bytes, MEMORY + 1, 2, POLYNOMIALS, 0, -1, fec.CC_TERMINATED, False
        )

    def _kept(self, size: int, rate: tuple[int, int]) -> NDArray:
        assert 0 < size <= self._most
        count = 2 * (8 * size + MEMORY)
        return np.tile(KEPT[rate], count // len(KEPT[rate]) + 1)[:count]

    def encode(self, data: bytes, rate: tuple[int, int]) -> NDArray:
        kept, bits = self._kept(len(data), rate), np.unpackbits(np.frombuffer(data, np.uint8))
        coded = np.zeros(len(kept), np.uint8)
        self._encoder.set_frame_size(len(bits))
        self._encoder.generic_work(_pointer(bits), _pointer(coded))
        return coded[kept]

    def decode(self, soft: NDArray, size: int, rate: tuple[int, int]) -> bytes:
        """`size` bytes from log-likelihood ratios, which are positive for a 1."""
        kept, bits = self._kept(size, rate), np.zeros(8 * size + 16, np.uint8)
        soft, levels = soft[: kept.sum()], np.full(len(kept), 128, np.uint8)
        levels[kept] = (128.5 + soft * (_SOFT_MEAN / (abs(soft).mean() + 1e-30))).clip(1, 255)
        self._decoder.set_frame_size(8 * size)
        self._decoder.generic_work(_pointer(levels), _pointer(bits))
        return np.packbits(bits[: 8 * size]).tobytes()
