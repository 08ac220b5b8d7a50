"""Symbols of any probabilities in one string of bits, with at most one bit to spare.

This is arithmetic coding, done exactly on Python's unbounded integers. One function can describe a
format for both directions: a `Writer` and a `Reader` have the same methods.
"""

import bisect

from numpy.typing import NDArray

from ..bits import fixed


def bounds_of(weights: NDArray) -> list[int]:
    """For `weighted`, from whole numbers that are at least 1."""
    return [0, *weights.cumsum().tolist()]


class Writer:
    """Each symbol narrows an interval within 0 to 1, kept as whole numbers over `_whole`."""

    def __init__(self) -> None:
        self._low, self._width, self._whole = 0, 1, 1

    def _narrow(self, start: int, end: int, total: int) -> None:
        self._low = self._low * total + start * self._width
        self._width, self._whole = self._width * (end - start), self._whole * total

    def uniform(self, count: int, value: int) -> int:
        self._narrow(value, value + 1, count)
        return value

    def weighted(self, bounds: list[int], value: int) -> int:
        self._narrow(bounds[value], bounds[value + 1], bounds[-1])
        return value

    def bits(self) -> str:
        """Those of a binary fraction within the interval. Zeros may follow them."""
        count = (self._whole // self._width).bit_length()
        return fixed(-((-self._low << count) // self._whole), count).rstrip("0")


class Reader:
    """It ignores the values that it is given."""

    def __init__(self, bits: str) -> None:
        self._place, self._whole = int(bits or "0", 2), 1 << len(bits)

    def uniform(self, count: int, value: int) -> int:
        value, self._place = divmod(self._place * count, self._whole)
        return value

    def weighted(self, bounds: list[int], value: int) -> int:
        scaled = self._place * bounds[-1]
        value = bisect.bisect(bounds, scaled // self._whole) - 1
        self._place = scaled - bounds[value] * self._whole
        self._whole *= bounds[value + 1] - bounds[value]
        return value
