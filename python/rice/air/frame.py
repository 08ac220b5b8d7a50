"""Version 1 of the air frame: preamble, pilots, payload and tail. docs/frames.md specifies it.

Every sample of the preamble and the pilots is one column of a matrix times one number of modulus 1.
"""

import binascii

import numpy as np
from numpy.typing import NDArray

from ..model import checks
from ..model.link import Link
from .header import NUMBERS, Header
from .ofdm.layout import layout

VERSION = 1

# The preamble is BPSK. Each symbol sends 16 pilot columns, four at a time and then negated.
BLOCK, SYMBOL = 8, 32
SYNC_SYMBOLS, HEADER_SYMBOLS = 32, 48
PREAMBLE = (SYNC_SYMBOLS + HEADER_SYMBOLS) * SYMBOL

# A cell sends one column in two slots: on a tone above the carrier, then on one below.
SLOT, GUARD, TONE = 48, 6, 1 / 24
CELL, WINDOW = 2 * SLOT, SLOT - 2 * GUARD
SLOT_TIME = np.arange(SLOT) - (SLOT - 1) / 2

TAIL = 16  # Zeros that flush the radio's filters.


def _symbols(data: bytes) -> NDArray:
    return 1.0 - 2 * np.unpackbits(np.frombuffer(data, np.uint8))


# Balanced, and so are its sign changes: a steady tone correlates with neither.
SYNC = _symbols(bytes.fromhex("ae48668f"))
SYNC_CHANGES = SYNC[1:] * SYNC[:-1]


def header_symbols(header: Header) -> NDArray:
    word = header.version << 30 | header.sounding << 29 | header.link_id << 16 | header.number
    body = word.to_bytes(4, "big")
    return _symbols(body + binascii.crc_hqx(body, 0xFFFF).to_bytes(2, "big"))


def parse_header(data: bytes) -> Header | None:
    """None when the checksum fails."""
    if binascii.crc_hqx(data, 0xFFFF):
        return None
    word = int.from_bytes(data[:4], "big")
    return Header(word % NUMBERS, word >> 16 & 0x1FFF, bool(word >> 29 & 1), word >> 30)


def preamble_columns(link: Link) -> NDArray:
    """The 16 pilot columns of a preamble symbol. Together they reach every direction."""
    four = np.arange(4)
    x, y = ((2 * four + 1) * (n // 2) // 8 + n // 2 * (four % 2) for n in link.pilots)
    place = np.arange(16)
    rounds = place // 2 % link.polarisations[0] * link.pilot_count
    return rounds + y[(place + place // 4) % 4] * link.pilots[0] + x[place % 4]


def sounding_matrix(elements: int) -> NDArray:
    """The orthogonal pilots of a sounding frame: the cyclic shifts of a Zadoff-Chu sequence."""
    n = np.subtract.outer(range(elements), range(elements)) % elements
    return np.exp(-1j * np.pi * (n * (n + elements % 2) % (2 * elements)) / elements)


def pilot_shape(link: Link, sounding: bool = False) -> tuple[int, int]:
    """(repeats, columns) of the first pass. The second pass is the same backwards, and negated."""
    return (1, link.tx_channels) if sounding else (link.repeats, link.frame_shape[-1])


def pilot_length(link: Link, sounding: bool = False) -> int:
    repeats, columns = pilot_shape(link, sounding)
    return 2 * repeats * columns * CELL


def frame_length(link: Link, sounding: bool = False) -> int:
    """The samples in one air frame of this link."""
    if checks.instance("link", link, Link).subcarriers:
        return layout(link, bool(sounding)).length
    return PREAMBLE + pilot_length(link, sounding) + link.payload + TAIL


def pilot_span(link: Link, sounding: bool = False) -> range:
    """The samples of a frame that lie between its preamble and its payload, in either version."""
    if link.subcarriers:
        return range(layout(link, sounding).preamble, layout(link, sounding).body)
    return range(PREAMBLE, PREAMBLE + pilot_length(link, sounding))


def version_of(link: Link) -> int:
    return 2 if link.subcarriers else VERSION
