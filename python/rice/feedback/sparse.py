"""A list of whole numbers, of which any share may be 0, in about as few bits as it can take.

First comes how many are not 0, then where they are, then their sizes and signs.
"""

import numpy as np
from numpy.typing import NDArray

from . import bits

MAX_WIDTH = 24  # Of a value.


def write(values: NDArray) -> str:
    sent = values != 0
    sizes = abs(values[sent]) - 1
    gap_bits, size_bits = _gap_bits(len(sent), len(sizes)), _low_bits(sizes.sum(), len(sizes))
    fields = [bits.fixed(len(sizes), len(sent).bit_length()), bits.exp_golomb(size_bits, 0)]
    fields += [bits.golomb(gap, gap_bits) for gap in _gaps(sent, len(sizes)).tolist()]
    for size, value in zip(sizes.tolist(), values[sent].tolist()):
        fields += [bits.golomb(size, size_bits), bits.fixed(value < 0, 1)]
    return "".join(fields)


def length(magnitudes: NDArray) -> int:
    """Of what `write` gives for values of these magnitudes, without the work of writing them."""
    sent = magnitudes > 0
    sizes = magnitudes[sent] - 1
    gap_bits, size_bits = _gap_bits(len(sent), len(sizes)), _low_bits(sizes.sum(), len(sizes))
    gaps = _gaps(sent, len(sizes))
    header = len(sent).bit_length() + len(bits.exp_golomb(size_bits, 0))
    places = len(gaps) * (1 + gap_bits) + (gaps >> gap_bits).sum()
    return header + places + len(sizes) * (2 + size_bits) + (sizes >> size_bits).sum()


def read(reader: bits.Reader, size: int) -> NDArray:
    count = bits.within(reader.fixed(size.bit_length()), size)
    gap_bits, size_bits = _gap_bits(size, count), reader.exp_golomb(0, MAX_WIDTH)
    listed, place = np.zeros(size, bool), -1
    for _ in range(min(count, size - count)):
        place = bits.within(place + 1 + reader.golomb(gap_bits, size), size - 1)
        listed[place] = True
    values = np.zeros(size, int)
    values[listed if 2 * count <= size else ~listed] = [
        (reader.golomb(size_bits, 1 << MAX_WIDTH) + 1) * (1 - 2 * reader.fixed(1))
        for _ in range(count)
    ]
    return values


def _gaps(sent: NDArray, count: int) -> NDArray:
    """The places of whichever are fewer, the zeros or the others, as the runs before each."""
    places = (sent if 2 * count <= len(sent) else ~sent).nonzero()[0]
    places[1:] -= places[:-1] + 1
    return places


def _gap_bits(size: int, count: int) -> int:
    fewer = min(count, size - count)
    return _low_bits(size - fewer, fewer)


def _low_bits(total: int, count: int) -> int:
    """Those of the Golomb code that suits `count` numbers with this sum."""
    return max((4 * int(total) // (3 * max(count, 1))).bit_length() - 1, 0)
