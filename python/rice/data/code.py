"""Between a block's bytes and its QAM values, by 802.11's convolutional code.

The code has the rate 1/2, and ends in MEMORY zeros. One table then punctures or repeats its bits,
interleaves them and puts them into values. This is the NumPy reference of lib/data.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import qam

POLYNOMIALS, MEMORY = (109, 79), 6  # Bit k of each takes the data bit of k steps before.
# By rate, as (data bits, bits sent): which of the coded bits of so many data bits are sent.
SENT = {
    (1, 4): (0, 1, 0, 1),
    (1, 2): (0, 1),
    (2, 3): (0, 1, 2),
    (3, 4): (0, 1, 2, 5),
    (5, 6): (0, 1, 2, 5, 6, 9),
}
UNUSED = 2**30  # In a table, for a bit that carries nothing.
MOST_NATS = 62.0  # No soft bit counts for more.
# NumPy decodes stretches of so many bits side by side, each with this many more on either side.
STRETCH, OVERLAP = 512, 192

_STATES = 1 << MEMORY
_TAPS = np.array(POLYNOMIALS)[:, None] >> np.arange(MEMORY + 1) & 1
# [2, histories]: each coded bit as ±1, for the last MEMORY + 1 data bits with the newest lowest.
_SIGNS = 2 * (_TAPS @ (np.arange(2 * _STATES) >> np.arange(MEMORY + 1)[:, None] & 1) % 2) - 1


class Mapping(NamedTuple):
    """How blocks of `size` bytes are sent."""

    sources: NDArray  # int32 [values, bits]: the coded bit that each bit of each value carries.
    masks: NDArray  # uint8 [values]: bit k of each flips that value's bit k, to scramble it.
    size: int


def capacity(bits: int, rate: tuple[int, int]) -> int:
    """The whole bytes that fit into so many bits that are sent."""
    return max((bits // rate[1] * rate[0] - MEMORY) // 8, 0)


def punctured(size: int, rate: tuple[int, int], bits: int) -> NDArray:
    """[bits]: the coded bits of `size` bytes in the order in which they are sent, then UNUSED."""
    period, place = np.divmod(np.arange(bits), rate[1])
    sources = 2 * rate[0] * period + np.take(SENT[rate], place)
    return np.where(sources < 2 * (8 * size + MEMORY), sources, UNUSED).astype(np.int32)


def encode(mapping: Mapping, block: bytes, kernels: ModuleType | None = None) -> NDArray:
    """complex64 [values]"""
    sources, masks, size = mapping
    if len(block) != size:
        raise ValueError(f"a block has {size} bytes here, not {len(block)}")
    points = qam.points(bits := sources.shape[1])
    if kernels:
        return kernels.encode_block(sources, masks, block, points)
    data = np.unpackbits(np.frombuffer(block, np.uint8))
    coded = np.append(np.transpose([np.convolve(data, taps) % 2 for taps in _TAPS]), 0)
    return points[(coded.take(sources, mode="clip") @ 2 ** np.arange(bits) ^ masks) % 2**bits]


def decode(
    mapping: Mapping, values: NDArray, precisions: NDArray, kernels: ModuleType | None = None
) -> bytes:
    """The likeliest block. `precisions` are the inverse noise variances of the values."""
    sources, masks, size = mapping
    if kernels:
        return kernels.decode_block(sources, masks, size, values, precisions)
    bits, count = sources.shape[1], 2 * (8 * size + MEMORY)
    soft = qam.soft_bits(values, precisions, bits).clip(-MOST_NATS, MOST_NATS)
    soft *= 1 - 2 * (masks[:, None] >> np.arange(bits) & 1)
    summed = np.bincount(np.minimum(sources, count).ravel(), soft.ravel(), count + 1)
    return np.packbits(_viterbi(summed[:count].reshape(-1, 2))[:-MEMORY]).tobytes()


def _viterbi(soft: NDArray) -> NDArray:
    """The data bits of the path that agrees best with [steps, 2] soft bits."""
    steps = len(soft)
    # The code begins and ends in the state 0, as if it sent sure zeros before and after.
    margins = (OVERLAP, OVERLAP + -steps % STRETCH), (0, 0)
    padded = np.pad(soft.astype(np.float32), margins, constant_values=-30 * MOST_NATS)
    stretches = padded[np.add.outer(range(STRETCH + 2 * OVERLAP), range(0, steps, STRETCH))]
    count, signs = stretches.shape[1], _SIGNS.astype(np.float32)
    metrics = np.zeros((count, _STATES), np.float32)
    from_upper = np.empty((len(stretches), count, _STATES), bool)
    for choices, pair in zip(from_upper, stretches):
        paths = metrics.repeat(2, 1) + pair @ signs
        np.greater(paths[:, _STATES:], paths[:, :_STATES], out=choices)
        metrics = np.maximum(paths[:, _STATES:], paths[:, :_STATES])
        metrics -= metrics[:, :1].copy()
    states, each, bits = metrics.argmax(1), np.arange(count), []
    for choices in from_upper[: OVERLAP - 1 : -1]:
        bits.append(states & 1)
        states = states >> 1 | choices[each, states] << MEMORY - 1
    return np.transpose(bits[::-1])[:, :STRETCH].ravel()[:steps]
