"""Cuts a user's packets into the blocks that frames carry, and puts them together again.

A block is a run of pieces. Each says of which packet it is, and where in that it belongs.
"""

import struct
import zlib
from collections import deque
from collections.abc import Iterator

MAX_PACKET = 65000
QUEUE_BYTES = 1 << 22
NUMBERS = 1 << 16
_PIECE = struct.Struct(">HHH")  # Its length, with _LAST on a packet's last; number; offset.
_LAST, _CHECK_BYTES = 1 << 15, 4
_QUEUED_BYTES = 64  # What a packet takes in a queue beside its own bytes.


def _check(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECK_BYTES, "big")


class Queue:
    """It refuses packets once it holds `most_bytes`."""

    def __init__(self, most_bytes: int = QUEUE_BYTES) -> None:
        self._packets: deque[bytes] = deque()
        self._most, self._bytes, self._offset = most_bytes, 0, 0
        self.sent = self.dropped = 0  # Packets.

    def __len__(self) -> int:
        return len(self._packets)

    def add(self, packet: bytes) -> bool:
        if len(packet) > MAX_PACKET:
            self.dropped += 1
            raise ValueError(
                f"a packet has at most {MAX_PACKET} bytes, not {len(packet)}; split it"
            )
        if self._packets and self._bytes + len(packet) + _QUEUED_BYTES > self._most:
            self.dropped += 1
            return False
        self._packets.append(packet + _check(packet))
        self._bytes += len(packet) + _QUEUED_BYTES
        return True

    def take(self, size: int) -> bytes:
        """A block of at most this many bytes."""
        block = b""
        while self._packets and (room := min(size - len(block) - _PIECE.size, _LAST - 1)) > 0:
            packet, start = self._packets[0], self._offset
            piece, is_last = packet[start : start + room], start + room >= len(packet)
            block += _PIECE.pack(len(piece) | _LAST * is_last, self.sent % NUMBERS, start) + piece
            self._offset = 0 if is_last else start + room
            if is_last:
                self._bytes -= len(self._packets.popleft()) - _CHECK_BYTES + _QUEUED_BYTES
                self.sent += 1
        return block


class Assembler:
    """A packet with a piece missing is never given out. It counts as `lost`."""

    def __init__(self) -> None:
        self._held: bytes | None = None
        self._next: int | None = None  # The number of the packet that is under way, or due.
        self.lost = 0

    def packets(self, block: bytes) -> Iterator[bytes]:
        at = 0
        while at + _PIECE.size < len(block):
            length, number, offset = _PIECE.unpack_from(block, at)
            if not length % _LAST:
                return
            piece, at = (
                block[at + _PIECE.size :][: length % _LAST],
                at + _PIECE.size + length % _LAST,
            )
            self._add(number, offset, piece)
            if length & _LAST:
                whole, self._held, self._next = self._held, None, (number + 1) % NUMBERS
                if whole and whole[-_CHECK_BYTES:] == _check(whole[:-_CHECK_BYTES]):
                    yield whole[:-_CHECK_BYTES]
                else:
                    self.lost += 1

    def _add(self, number: int, offset: int, piece: bytes) -> None:
        if number != self._next:
            skipped = 0 if self._next is None else (number - self._next) % NUMBERS
            # A step backwards is a restarted base station.
            self.lost += skipped if skipped < NUMBERS // 2 else 0
            self._held, self._next = None, number
        follows = self._held is not None and offset == len(self._held)
        self._held = piece if not offset else (self._held or b"") + piece if follows else None
