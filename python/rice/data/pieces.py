"""What blocks and acknowledgements hold. docs/frames.md and docs/packets.md specify them.

A block is a head and a run of pieces. Each piece says of which packet it is, and where in that it
belongs, so a lost one can be sent again in pieces of any other size.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

MAX_PACKET, CHECK_BYTES = 65000, 4
SESSIONS, SERIALS, FLOORS, NUMBERS = 1 << 16, 1 << 14, 1 << 21, 1 << 16  # Where each wraps.
# The sender begins no packet so many packets or bytes beyond the oldest that it still holds.
WINDOW_PACKETS, WINDOW_BYTES = NUMBERS // 4, 1 << 22
HEAD_BYTES, PIECE_BYTES, MOST_PIECE = 7, 6, (1 << 15) - 1
MOST_BITMAP_BYTES = 32
_PIECE, _ACK, _LAST = struct.Struct(">HHH"), struct.Struct(">HHH"), 1 << 15


class Head(NamedTuple):
    session: int  # Drawn anew by each base station.
    serial: int  # Of the block.
    floor: int  # The number of the oldest packet that may still come.
    once: bool = False  # Nothing is sent again.
    closing: bool = False  # All byte streams are through, and the base station is about to end.
    relative: bool = False  # The base station calibrates itself, so departures are relative.
    asking: bool = False  # It wants this mobile's signatures.
    note: bytes = b""  # About the mobile's uplink.

    @property
    def size(self) -> int:
        return HEAD_BYTES + len(self.note) + bool(self.note)

    def packed(self) -> bytes:
        second = self.once << 15 | self.closing << 14 | self.serial % SERIALS
        third = self.relative << 23 | self.asking << 22 | bool(self.note) << 21
        fixed = struct.pack(">HH", self.session, second)
        fixed += (third | self.floor % FLOORS).to_bytes(3, "big")
        return fixed + bytes([len(self.note)] * bool(self.note)) + self.note

    @classmethod
    def of(cls, block: bytes) -> "Head":
        session, second = struct.unpack_from(">HH", block)
        third = int.from_bytes(block[4:HEAD_BYTES], "big")
        flags = second >> 15, second >> 14 & 1, third >> 23, third >> 22 & 1
        length = sum(block[HEAD_BYTES : HEAD_BYTES + 1]) * (third >> 21 & 1)
        head = cls(session, second % SERIALS, third % FLOORS, *map(bool, flags))  # type: ignore[arg-type]
        return head._replace(note=block[HEAD_BYTES + 1 :][:length])


class Piece(NamedTuple):
    number: int
    offset: int
    data: bytes
    is_last: bool

    def packed(self) -> bytes:
        length = len(self.data) | _LAST * self.is_last
        return _PIECE.pack(length, self.number % NUMBERS, self.offset) + self.data


def pieces_in(block: bytes, at: int) -> Iterator[Piece]:
    while at + PIECE_BYTES < len(block):
        length, number, offset = _PIECE.unpack_from(block, at)
        if not length % _LAST:
            return
        start, at = at + PIECE_BYTES, at + PIECE_BYTES + length % _LAST
        yield Piece(number, offset, block[start:at], length >= _LAST)


def with_check(packet: bytes) -> bytes:
    return packet + zlib.crc32(packet).to_bytes(CHECK_BYTES, "big")


class Ack(NamedTuple):
    """What a mobile tells its base station. Without a `session`, it has had no block yet."""

    session: int | None = None
    due: int = 0  # The number of the first packet that it has not given out.
    newest: int = 0  # The serial of the last block that it has had.
    bitmap: bytes = b""  # Bit k, from the first byte's lowest on: it has had block newest - 1 - k.

    def has(self, serial: int) -> bool | None:
        """Whether that block came. None for one too old to tell."""
        back = (self.newest - serial) % SERIALS
        if self.session is None or back >= SERIALS // 2:
            return False
        if back > 8 * len(self.bitmap):
            return None
        return not back or bool(self.bitmap[(back - 1) // 8] >> (back - 1) % 8 & 1)

    def packed(self) -> bytes:
        if self.session is None:
            return b""
        return _ACK.pack(self.session, self.due % NUMBERS, self.newest) + self.bitmap

    @classmethod
    def of(cls, data: bytes) -> "Ack":
        if not data:
            return cls()
        if not _ACK.size <= len(data) <= _ACK.size + MOST_BITMAP_BYTES:
            raise ValueError(f"an acknowledgement cannot have {len(data)} bytes")
        return cls(*_ACK.unpack_from(data), data[_ACK.size :])  # type: ignore[call-arg, arg-type]
