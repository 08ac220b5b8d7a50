"""Any matrix in a given number of bits: what the paths leave of a channel, or all of it.

The matrix is turned into beams by a DFT along each axis, where a room's power gathers in a few.
All beams are rounded with one step, the finest that fits. A matrix that comes from one direction of
arrival, as an uncalibrated array's strong path does, can be sent as that arrival and a single row.
"""

import bisect
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.paths import energy, hermitian
from . import bits, sparse
from .sparse import MAX_WIDTH

STEPS_PER_OCTAVE = 8
MAX_EXPONENT = 100 * STEPS_PER_OCTAVE
# Values below this many steps are sent as 0, which saves more bits than it adds error.
DEAD_ZONE = 0.65
_EXPONENT_BITS, _ARRIVAL_WIDTH_BITS = 5, 2


class Arrival(NamedTuple):
    """What each receive antenna hears, relative to the one that hears most."""

    width: int  # Of each real number.
    largest: int
    values: list[int]  # The other antennas' real and imaginary parts.

    @classmethod
    def nearest(cls, vector: NDArray, width: int) -> "Arrival":
        largest = int(abs(vector).argmax())
        others = (vector / vector[largest])[np.arange(len(vector)) != largest]
        cells = ((others.view(float) + 1) * 2 ** (width - 1)).tolist()
        return cls(width, largest, [min(int(cell), 2**width - 1) for cell in cells])

    def column(self) -> NDArray:
        """[Mr, 1], of unit energy."""
        parts = [(value + 0.5) / 2 ** (self.width - 1) - 1 for value in self.values]
        parts[2 * self.largest : 2 * self.largest] = 1, 0
        return (np.array(parts) / math.hypot(*parts)).view(complex)[:, None]


class Remainder(NamedTuple):
    arrival: Arrival | None
    exponent: int  # The step is 2^(exponent / STEPS_PER_OCTAVE).
    values: NDArray  # The beams' real and imaginary parts, in steps.


class RemainderCoder:
    def __init__(self, link: Link) -> None:
        self._link, self._index_bits = link, (link.rx - 1).bit_length()

    def fit(self, matrix: NDArray, room: int, rival: float) -> tuple[Remainder | None, float]:
        """The best in `room` bits and its mean squared error, if that is less than `rival`."""
        best, least, power = None, rival * matrix.size, energy(matrix)
        for arrival in None, *self._arrivals(matrix, room):
            beams = self._to_beams(hermitian(self._basis(arrival)) @ matrix)
            outside = max(power - beams @ beams, 0.0) if arrival else 0.0
            left = room - len(self._write_arrival(arrival))
            if outside + _least_error(beams, left) < least and (found := _finest(beams, left)):
                exponent, values = found
                if (error := outside + energy(values * _step(exponent) - beams)) < least:
                    best, least = Remainder(arrival, exponent, values), error
        return best, least / matrix.size

    def matrix(self, remainder: Remainder) -> NDArray:
        (mx, my), step = self._link.tx, _step(remainder.exponent)
        beams = (step * remainder.values).view(complex).reshape(-1, my, mx)
        rows = (_dft(my) @ beams @ _dft(mx)).reshape(len(beams), -1)
        return self._basis(remainder.arrival) @ rows

    def _basis(self, arrival: Arrival | None) -> NDArray:
        return arrival.column() if arrival else _dft(self._link.rx)

    def _to_beams(self, rows: NDArray) -> NDArray:
        mx, my = self._link.tx
        return (_dft(my).conj() @ rows.reshape(-1, my, mx) @ _dft(mx).conj()).view(float).ravel()

    def _arrivals(self, matrix: NDArray, room: int) -> list[Arrival]:
        """The strongest, if there are several. A number of it moves a whole row, so it is finer."""
        rx, elements = matrix.shape
        if rx == 1:
            return []
        width = round(room / (2 * (rx + elements - 1)) + math.log2(elements) / 2 - 1.5)
        strongest = np.linalg.eigh(matrix @ hermitian(matrix))[1][:, -1]
        return [Arrival.nearest(strongest, min(max(width, 1), MAX_WIDTH))]

    def write(self, remainder: Remainder) -> str:
        exponent = bits.signed(remainder.exponent, _EXPONENT_BITS)
        return self._write_arrival(remainder.arrival) + exponent + sparse.write(remainder.values)

    def _write_arrival(self, arrival: Arrival | None) -> str:
        if arrival is None:
            return "0"
        fields = ["1", bits.exp_golomb(arrival.width - 1, _ARRIVAL_WIDTH_BITS)]
        fields.append(bits.fixed(arrival.largest, self._index_bits))
        return "".join(fields + [bits.fixed(value, arrival.width) for value in arrival.values])

    def read(self, reader: bits.Reader) -> Remainder:
        rx, arrival = self._link.rx, None
        if reader.fixed(1):
            width = reader.exp_golomb(_ARRIVAL_WIDTH_BITS, MAX_WIDTH - 1) + 1
            largest = bits.within(reader.fixed(self._index_bits), rx - 1)
            arrival = Arrival(width, largest, [reader.fixed(width) for _ in range(2 * rx - 2)])
        exponent = reader.signed(_EXPONENT_BITS, MAX_EXPONENT)
        size = 2 * (1 if arrival else rx) * self._link.tx_count
        return Remainder(arrival, exponent, sparse.read(reader, size))


@cache
def _dft(size: int) -> NDArray:
    """Unitary and symmetric."""
    return np.fft.fft(np.eye(size), norm="ortho")


def _step(exponent: int) -> float:
    return 2 ** (exponent / STEPS_PER_OCTAVE)


def _least_error(beams: NDArray, room: int) -> float:
    """A value takes two bits and its place. Only so many fit, and the smaller ones are lost."""
    each = 2 + max(math.log2(len(beams) / max(room, 1)) + 2, 0)
    return np.sort(beams**2)[: max(len(beams) - int(max(room, 0) / each), 0)].sum()


def _finest(beams: NDArray, room: int) -> tuple[int, NDArray] | None:
    """The exponent of the finest step that fits, and the beams in such steps."""
    sizes = abs(beams)
    top = math.ceil(STEPS_PER_OCTAVE * math.log2(sizes.max() + 1e-300))
    # Each octave costs a bit for every value that is large by then.
    large = int(np.count_nonzero(sizes > _step(top) / 16))
    octaves = min(MAX_WIDTH - 1, room // max(large, 1) + 5)
    finest = max(top - STEPS_PER_OCTAVE * octaves, -MAX_EXPONENT)
    exponents = range(finest, top + STEPS_PER_OCTAVE // 2)

    def rounded(exponent: int) -> NDArray:
        steps = sizes / _step(exponent)
        return (steps + 0.5).astype(int) * (steps > DEAD_ZONE)

    def fits(exponent: int) -> bool:
        return len(bits.signed(exponent, _EXPONENT_BITS)) + sparse.length(rounded(exponent)) <= room

    # Bits fall with the step only by and large, but bisection ends on a step that it saw fit.
    place = bisect.bisect_left(exponents, True, key=fits)
    if place == len(exponents):
        return None
    return exponents[place], np.where(beams < 0, -1, 1) * rounded(exponents[place])
