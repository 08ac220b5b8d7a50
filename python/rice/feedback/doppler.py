"""The paths' Doppler shifts as bits, and the channel that they foretell."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.paths import Paths, paths_of
from . import bits
from .packet import SEQUENCES

# Of the strongest path's shift. Rounding then leaves -31 dB four frames ahead.
WIDTH, LEAST_WIDTH = 8, 4


def predicted(link: Link, channel: NDArray, paths: Paths, doppler: NDArray, frames: int) -> NDArray:
    """`channel`, whose `paths` turn by `doppler` cycles per frame, this many frames later.

    Like sequence numbers, `frames` wraps at 256: it stands for -128 to 127.
    """
    if not doppler.any():
        return channel
    turns = (
        np.exp(2j * np.pi * doppler * ((frames + SEQUENCES // 2) % SEQUENCES - SEQUENCES // 2)) - 1
    )
    return channel + link.channel(
        paths_of(np.array(paths.omegas), (paths.gain.T * turns).T, paths.delay)
    )


def _widths(levels: Sequence[int]) -> list[int]:
    return [max(WIDTH - (levels[0] - level) // 2, LEAST_WIDTH) for level in levels]


def write(levels: Sequence[int], doppler: NDArray, room: int | None = None) -> str:
    """With `room`, exactly that many bits: the shifts that do not fit are left at 0."""
    text = ""
    for width, shift in zip(_widths(levels), doppler.tolist()):
        value = round(shift * 2**width) % 2**width
        field = "1" + bits.fixed(value, width) if value else "0"
        text += field if room is None or len(text + field) <= room else "0"
    return text if room is None else text[:room].ljust(room, "0")


def read(levels: Sequence[int], text: str) -> NDArray:
    reader, shifts = bits.Reader(text), np.zeros(len(levels))
    for path, width in enumerate(_widths(levels)):
        if reader.left and reader.fixed(1):
            shifts[path] = (reader.fixed(width) / 2**width + 0.5) % 1 - 0.5
    return shifts
