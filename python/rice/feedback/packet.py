"""Version 1 of the feedback packet: whole numbers in, bytes out. docs/formats.md specifies it.

All arithmetic here is on integers, so that every host finds the same field widths.
"""

import binascii
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..model.link import Link

MAGIC = 0xA  # 0xB to 0xD are kept for later versions.
MIN_BYTES, MAX_BYTES = 8, 65000
SEQUENCES = 256
LEVELS = 256
FIELDS = 5  # omega_r, omega_x, omega_y, magnitude, phase
MAX_WIDTH = 24
_ESCAPE = 7  # As a path count: a longer count follows.
_FIXED_BITS = 26 + 16  # The header up to the count, and the checksum.

CAUSES = ("cut", "corrupted", "foreign", "other_version", "other_link")


class PacketError(ValueError):
    """A packet was rejected. `cause` is one of CAUSES."""

    def __init__(self, cause: str, reason: str) -> None:
        super().__init__(f"{cause.replace('_', ' ')} packet: {reason}")
        self.cause = cause


class Packet(NamedTuple):
    sequence: int
    trusted: bool
    levels: tuple[int, ...]  # Each path's gain in steps of 3 dB, never rising.
    explicit: tuple[int, ...] | None  # The five widths that all paths use, if they were given.
    widths: Sequence[int]  # Of each field, path by path.
    values: Sequence[int]


def overhead_bits(levels: Sequence[int], explicit: bool = False) -> int:
    """All bits but the paths' fields."""
    count = len(levels)
    level_bits = 8 + levels[0] - levels[-1] + count - 1 if count else 0
    return _FIXED_BITS + 12 * (count >= _ESCAPE) + 5 * FIELDS * explicit + level_bits


@lru_cache(4096)
def allocate(elements: tuple[int, ...], drops: tuple[int, ...], bits: int) -> tuple[int, ...]:
    """Deal out `bits`, each to the field whose error it cuts most.

    `drops` are the paths' levels below the first. A field's claim is the log2 of the rms channel
    error that it causes, in eighths. An axis of M elements turns a phase step's error into
    sqrt((M^2 - 1) / 12) times as much, and a level spans an eighteenth as much as a turn of phase.
    """
    axes = [((size**2 - 1) ** 4).bit_length() - 15 if size > 1 else None for size in elements]
    fields = [
        (FIELDS * path + field, claim - 4 * drop)
        for path, drop in enumerate(drops)
        for field, claim in enumerate([*axes, -33, 0])
        if claim is not None
    ]
    places, claims = np.array(fields, int).reshape(-1, 2).T
    order = np.argsort(8 * np.arange(MAX_WIDTH) - claims[:, None], None, kind="stable")
    return tuple(
        map(int, np.bincount(places[order[:bits] // MAX_WIDTH], minlength=FIELDS * len(drops)))
    )


class Wire:
    """Writes and reads the packets of one link."""

    def __init__(self, link: Link) -> None:
        self._link = link
        identity = link.fingerprint.to_bytes(4, "big") + bytes([link.rx])
        identity += round(1000 * link.rx_spacing * (link.rx > 1)).to_bytes(2, "big")
        self._seed = binascii.crc_hqx(identity, 0xFFFF)

    def widths(self, levels: Sequence[int], size: int) -> tuple[int, ...]:
        """The width of each field in a packet of `size` bytes."""
        drops = tuple(levels[0] - level for level in levels)
        return allocate(self._link.elements, drops, 8 * size - overhead_bits(levels))

    def write(self, packet: Packet) -> bytes:
        levels, count = packet.levels, len(packet.levels)
        used = overhead_bits(levels, bool(packet.explicit)) + sum(packet.widths)
        size = (used + 7) // 8
        fields = [(MAGIC, 4), (self._seed % 16, 4), (packet.sequence, 8), (size % 32, 5)]
        fields += [(packet.trusted, 1), (bool(packet.explicit), 1), (min(count, _ESCAPE), 3)]
        fields += [(count, 12)] * (count >= _ESCAPE)
        fields += [(width, 5) for width in packet.explicit or ()]
        fields += [(level, 8) for level in levels[:1]]
        fields += [(1, before - level + 1) for before, level in zip(levels, levels[1:])]
        word = 0
        for value, width in *fields, *zip(packet.values, packet.widths):
            word = word << width | value
        body = (word << 8 * size - used).to_bytes(size - 2, "big")
        return body + binascii.crc_hqx(body, self._seed).to_bytes(2, "big")

    def read(self, data: bytes) -> Packet:
        self._check(data)
        bits = _Bits(data[:-2])
        _, sequence, _, trusted, explicit, count = map(bits.take, (8, 8, 5, 1, 1, 3))
        count = bits.take(12) if count == _ESCAPE else count
        given = tuple(bits.take(5) for _ in range(FIELDS)) if explicit else None
        if count > self._link.max_paths or max(given or [0]) > MAX_WIDTH:
            raise PacketError("corrupted", "its header is out of range")
        levels = [bits.take(8)] if count else []
        while len(levels) < count:
            levels.append(levels[-1])
            while not bits.take(1) and levels[-1] >= 0:
                levels[-1] -= 1
            if levels[-1] < 0:
                raise PacketError("corrupted", "a path's level is out of range")
        widths = given * count if given else self.widths(levels, len(data))
        values = [bits.take(width) for width in widths]
        return Packet(sequence, bool(trusted), tuple(levels), given, widths, values)

    def _check(self, data: bytes) -> None:
        size = len(data)
        if data and MAGIC < data[0] >> 4 <= 0xD:
            raise PacketError("other_version", "if it is feedback at all, upgrade gr-rice here")
        if size > MAX_BYTES or (data and data[0] >> 4 != MAGIC):
            raise PacketError("foreign", "it is not gr-rice feedback; check who sends to this port")
        if size < 6 or data[2] >> 3 != size % 32:
            raise PacketError(
                "cut", f"its {size} bytes are not the length it states; check the MTU"
            )
        if data[0] % 16 != self._seed % 16:
            raise PacketError(
                "other_link", f"this end has {self._link}; use one link file for both"
            )
        if binascii.crc_hqx(data, self._seed):
            raise PacketError("corrupted", "its checksum fails; it is damaged or for another link")


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._word, self._left = int.from_bytes(data, "big"), 8 * len(data)

    def take(self, width: int) -> int:
        self._left -= width
        if self._left < 0:
            raise PacketError("cut", "it ends inside a field")
        value = self._word >> self._left
        self._word ^= value << self._left
        return value
