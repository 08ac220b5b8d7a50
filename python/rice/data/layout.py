"""Where the references and the data lie in a payload. docs/frames.md specifies it."""

import hashlib
import itertools
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..air.ofdm.symbols import Numerology
from ..model.link import Link

MAX_STREAMS = 4
REFERENCE_EVERY = 8  # Symbols. The second and the last are references too.
SLOT_SYMBOLS, SLOT_VALUES = 64, 2048  # A payload has as many slots as can each have both.
HEADER_VALUES, CHECK_BYTES = 48, 4
LEAST_BYTES = 16  # That mode 0 must carry.


class Slot(NamedTuple):
    """A run of symbols that is equalised by itself. It shares its last one with the next slot."""

    symbols: slice
    references: slice  # Of the payload's.
    places: NDArray  # Those of its references among its symbols.
    rows: NDArray  # Those of its data.


def noise(name: str, count: int) -> NDArray:
    """Bytes that are the same on every host."""
    return np.frombuffer(hashlib.shake_128(f"gr-rice {name}".encode()).digest(count), np.uint8)


def qpsk(name: str, count: int) -> NDArray:
    return np.exp(0.5j * np.pi * (noise(name, count) % 4 + 0.5))


def least_payload(link: Link) -> int:
    symbols, values = Numerology.of(link), HEADER_VALUES + 8 * (LEAST_BYTES + CHECK_BYTES + 1)
    data = -(-values // symbols.width)
    return (data + data // (REFERENCE_EVERY - 1) + 3) * (link.subcarriers or symbols.period)


class Layout:
    """`shape` is [symbols, subcarriers]. `places` are the references among the symbols."""

    def __init__(self, link: Link) -> None:
        if link.payload < least_payload(link):
            raise ValueError(f"data needs a link whose payload is at least {least_payload(link)}")
        self.numerology = symbols = Numerology.of(link)
        count = link.payload // (link.subcarriers or symbols.period)
        self.shape = count, symbols.width
        self.places = np.unique([*range(0, count, REFERENCE_EVERY), 1, count - 1])
        slots = max(min(count // SLOT_SYMBOLS, count * symbols.width // SLOT_VALUES), 1)
        firsts = np.arange(slots) * (count // REFERENCE_EVERY) // slots * REFERENCE_EVERY
        self.slots = [self._slot(*ends) for ends in itertools.pairwise([*firsts, count - 1])]
        # Each stream takes one reference to be found, and the noise needs one more.
        told_apart = min(len(slot.places) for slot in self.slots) - 1
        self.most_streams = min(MAX_STREAMS, link.rx_channels, link.tx_channels, told_apart)

    def _slot(self, first: int, last: int) -> Slot:
        references = slice(*np.searchsorted(self.places, [first, last + 1]))
        places = self.places[references] - first
        rows = np.delete(np.arange(last + 1 - first), places)
        return Slot(slice(first, last + 1), references, places, rows)

    def references(self, user: int) -> NDArray:
        """[MAX_STREAMS, places, subcarriers]"""
        return _references(user, len(self.places), self.shape[1])


@lru_cache(16)
def _references(user: int, count: int, width: int) -> NDArray:
    """A user's streams are orthogonal over every four references, in an order that varies."""
    first = qpsk(f"references {user}", count * width).reshape(count, width)
    keys = noise(f"covers {user}", -(-count // 4) * 4 * width).reshape(-1, 4, width)
    # Each four begins a little further on, so that any references tell as many streams apart.
    starts = np.resize([0, 2, 1, 3], len(keys))[:, None, None]
    turns = (4 * keys.argsort(1, kind="stable") + starts).reshape(-1, width)[:count] / 16
    covers = np.exp(2j * np.pi * np.arange(MAX_STREAMS)[:, None, None] * turns)
    return (first * covers).astype(np.complex64)
