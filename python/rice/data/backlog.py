"""A user's packets that wait to be begun, bounded in bytes and in delay."""

import math
import threading
import time
from collections import deque
from dataclasses import dataclass

from . import pieces

QUEUE_BYTES, MAX_DELAY = 1 << 22, 10.0
PACKET_COST = 64  # What a packet takes of `most_bytes`, beside its own bytes.


@dataclass(slots=True)
class Packet:
    data: bytes  # With its check.
    queued_at: float
    is_kept: bool  # It is part of a byte stream, and never given up.
    pending: int = 0  # Its pieces that are under way, or wait to be sent again.
    tries: int = 0  # The most that any of its bytes has had in vain.


class Backlog:
    """Any thread may add packets. Times are seconds of air time.

    rate:    the bytes a second at which packets should leave; None before the first frame.
    dropped: the packets that were refused, and those that have `expired` here.
    """

    def __init__(self, most_bytes: int = QUEUE_BYTES, max_delay: float = MAX_DELAY) -> None:
        self._packets: deque[Packet] = deque()
        self._changed, self._most, self._bytes = threading.Condition(), most_bytes, 0
        self.max_delay, self.now, self.dropped, self.expired = max_delay, 0.0, 0, 0
        self.rate: float | None = None
        self._shut_at = math.inf

    def __len__(self) -> int:
        return len(self._packets)

    def add(self, packet: bytes, timeout: float | None = 0.0, is_kept: bool = False) -> bool:
        """False if there is no room within `timeout` seconds. Only a kept packet is then not
        counted as dropped, since its stream will offer it again.
        """
        with self._changed:
            if len(packet) > pieces.MAX_PACKET:
                self.dropped += 1
                most = pieces.MAX_PACKET
                raise ValueError(f"a packet has at most {most} bytes, not {len(packet)}; split it")
            deadline = time.monotonic() + (math.inf if timeout is None else timeout)
            while not self._has_room(len(packet)):
                if (left := min(deadline, self._shut_at) - time.monotonic()) <= 0:
                    break
                self._changed.wait(min(left, 60))
            is_end_of_stream = is_kept and not packet
            if not (self._has_room(len(packet)) or is_end_of_stream):
                self.dropped += not is_kept
                return False
            self._packets.append(Packet(pieces.with_check(packet), self.now, is_kept))
            self._bytes += len(packet) + pieces.CHECK_BYTES
            return True

    def _has_room(self, size: int) -> bool:
        count, total = len(self._packets), self._bytes + size
        on_air = total + count * pieces.PIECE_BYTES
        is_soon = self.rate is None or on_air <= self.rate * self.max_delay
        return not count or is_soon and total + count * PACKET_COST <= self._most

    def take(self) -> Packet:
        with self._changed:
            packet = self._packets.popleft()
            self._bytes -= len(packet.data)
            self._changed.notify_all()
            return packet

    def drop_old(self) -> None:
        with self._changed:
            while self._packets and self.is_old(self._packets[0]):
                self.take()
                self.dropped, self.expired = self.dropped + 1, self.expired + 1

    def is_old(self, packet: Packet) -> bool:
        return not packet.is_kept and self.now - packet.queued_at > self.max_delay

    def shut(self, seconds: float) -> None:
        """From so far ahead on, nobody waits for room, since none will come."""
        with self._changed:
            self._shut_at = time.monotonic() + seconds
            self._changed.notify_all()
