"""The base station's half of the link layer (ARQ): selective repeat of one user's bytes.

Acknowledgements name blocks, and what a lost one held goes first into the next. A packet is held
until the mobile has given it out, so a mobile that restarts gets all that the last had not.
"""

import heapq
import secrets
from collections import deque
from typing import NamedTuple

from . import pieces
from .backlog import Backlog, Packet
from .pieces import NUMBERS, SERIALS, Ack, Head, Piece

MAX_TRIES = 32
RATE_FRAMES = 32  # Over which the backlog's rate is averaged.
_MOST_FLIGHTS = SERIALS // 4  # Older blocks count as lost.


class _Span(NamedTuple):
    """Some bytes of a packet."""

    number: int
    start: int
    end: int
    tries: int = 0  # In vain.


class _Flight(NamedTuple):
    serial: int
    frame: int
    stream: int
    spans: list[_Span]


class Outcome(NamedTuple):
    frame: int
    stream: int
    arrived: bool


class Outbox:
    """One thread serves it. It counts packets that were `sent` whole, those of them that were
    `lost` for good, and blocks whose pieces had to be `resent`.
    """

    def __init__(self, backlog: Backlog) -> None:
        self.notice = False, False  # `Head.relative` and `Head.asking`, for the next blocks.
        self.backlog, self.sent, self.lost, self.resent = backlog, 0, 0, 0
        self.session, self._serial = secrets.randbelow(pieces.SESSIONS), 0
        # The packets that have been begun, from the number `_floor` on, and how far the last is.
        self._open: deque[Packet] = deque()
        self._floor = self._open_bytes = self._offset = 0
        self._again: list[_Span] = []  # A heap.
        self._flights: deque[_Flight] = deque()
        self._resends = True
        self._moved, self._moved_at, self._last_lost = 0, 0.0, -1

    def __bool__(self) -> bool:
        """Whether it holds any packet."""
        return bool(self._open or self.backlog)

    @property
    def queued(self) -> int:
        """The packets that have not been sent whole yet."""
        return len(self.backlog) + bool(self._offset)

    @property
    def has_due(self) -> bool:
        """Whether it has anything to put into a block."""
        return bool(self.queued or self._again)

    @property
    def _unfinished(self) -> int:
        """The number of the first packet that has not been sent whole."""
        return self._floor + len(self._open) - bool(self._offset)

    def set_resend(self, resend: bool) -> None:
        """From here on. What is under way is no longer followed."""
        self._resends, self._again = resend, []
        self._flights.clear()
        self._release(self._unfinished)
        for packet in self._open:
            packet.pending = 0

    def block(
        self, size: int, frame: int, stream: int, closing: bool = False, note: bytes = b""
    ) -> bytes:
        """The next block of version 2, of at most `size` bytes. `frame` must never wrap."""
        head = Head(
            self.session, self._serial, self._floor, not self._resends, closing, *self.notice, note
        ).packed()
        spans, body = self._fill(size - len(head))
        self._flights.append(_Flight(self._serial, frame, stream, spans))
        self._serial += 1
        if len(self._flights) > _MOST_FLIGHTS:
            self._settle(self._flights.popleft(), False)
        return head + body

    def bare_block(self, size: int) -> bytes:
        """The same for version 1, which has no head and is never acknowledged."""
        return self._fill(size)[1]

    def _fill(self, room: int) -> tuple[list[_Span], bytes]:
        spans, parts = [], []
        while (most := min(room - pieces.PIECE_BYTES, pieces.MOST_PIECE)) > 0:
            if not (span := self._old_span(most) or self._new_span(most)):
                break
            data = self._open[span.number - self._floor].data
            piece = Piece(
                span.number, span.start, data[span.start : span.end], span.end == len(data)
            )
            spans.append(span)
            parts.append(piece.packed())
            room -= len(parts[-1])
        if not self._resends:
            self._note_moved(spans)
            self._release(self._unfinished)
        return spans, b"".join(parts)

    def _old_span(self, most: int) -> _Span | None:
        while self._again and self._again[0].number < self._floor:
            heapq.heappop(self._again)
        if not self._again:
            return None
        span = heapq.heappop(self._again)
        if (cut := span.start + most) < span.end:
            self._send_again(span._replace(start=cut))
        return span._replace(end=min(cut, span.end))

    def _new_span(self, most: int) -> _Span | None:
        if not self._offset:
            is_full = len(self._open) >= pieces.WINDOW_PACKETS
            if is_full or self._open_bytes >= pieces.WINDOW_BYTES or not self.backlog:
                return None
            self._open.append(self.backlog.take())
            self._open_bytes += len(self._open[-1].data)
        packet, start = self._open[-1], self._offset
        end = min(start + most, len(packet.data))
        self._offset = end % len(packet.data)
        self.sent += not self._offset
        packet.pending += 1
        return _Span(self._floor + len(self._open) - 1, start, end)

    def _send_again(self, span: _Span) -> None:
        self._open[span.number - self._floor].pending += 1
        heapq.heappush(self._again, span)

    def acknowledge(self, ack: Ack, frame: int) -> list[Outcome]:
        """Take in what the mobile had after this frame. Gives the blocks that this decides."""
        ack, outcomes = ack if ack.session == self.session else Ack(), []
        due = self._floor + (ack.due - self._floor) % NUMBERS
        is_current = ack.session is not None and due <= self._unfinished
        if is_current and self._resends:
            self._release(due)
        # Blocks keep their order, so one before the newest that came will not come any more.
        newest = self._serial - 1 - (self._serial - 1 - ack.newest) % SERIALS
        newest = -1 if ack.session is None else newest
        while self._flights and (
            self._flights[0].frame <= frame or self._flights[0].serial <= newest
        ):
            flight = self._flights.popleft()
            if (arrived := ack.has(flight.serial)) is not None:
                outcomes.append(Outcome(flight.frame, flight.stream, arrived))
            self._settle(flight, arrived)
        if is_current and self._has_forgotten() and ack.has(self._serial - len(self._flights) - 1):
            for number, packet in enumerate(self._open, self._floor):
                end = len(packet.data) if number < self._unfinished else self._offset
                self._send_again(_Span(number, 0, end))
        return outcomes

    def _has_forgotten(self) -> bool:
        """Whether the mobile still waits for a packet of which it has acknowledged every piece."""
        return self._resends and self._floor < self._unfinished and not self._open[0].pending

    def _settle(self, flight: _Flight, arrived: bool | None) -> None:
        if not self._resends:
            for span in flight.spans if arrived is False else ():
                self.lost += span.number > self._last_lost
                self._last_lost = max(span.number, self._last_lost)
            return
        self._note_moved(flight.spans if arrived is not False else [])
        spans = [span for span in flight.spans if span.number >= self._floor]
        self.resent += bool(spans and not arrived)
        for span in spans:
            packet = self._open[span.number - self._floor]
            packet.pending -= 1
            if not arrived:
                packet.tries = max(packet.tries, span.tries + 1)
                self._send_again(span._replace(tries=span.tries + 1))

    def _note_moved(self, spans: list[_Span]) -> None:
        self._moved += sum(span.end - span.start + pieces.PIECE_BYTES for span in spans)

    def _release(self, floor: int) -> None:
        while self._floor < floor:
            self._open_bytes -= len(self._open.popleft().data)
            self._floor += 1

    def tick(self, seconds: float, usual_bytes: int, is_patient: bool) -> None:
        """A frame has passed, in which a user who is served alone would get `usual_bytes`.

        Packets that have had their tries are given up. So are the old ones once nothing has moved
        for `max_delay`, unless it `is_patient`.
        """
        backlog = self.backlog
        backlog.now += seconds
        rate = (self._moved if self.queued and not is_patient else usual_bytes) / seconds
        before = usual_bytes / seconds if backlog.rate is None else backlog.rate
        backlog.rate = before + (rate - before) / RATE_FRAMES
        if self._moved or is_patient or not self:
            self._moved, self._moved_at = 0, backlog.now
        is_stuck = backlog.now - self._moved_at > backlog.max_delay
        while self._open and not (oldest := self._open[0]).is_kept:
            if not (oldest.tries >= MAX_TRIES or is_stuck and backlog.is_old(oldest)):
                break
            if len(self._open) == 1 and self._offset:
                self._offset, self.sent = 0, self.sent + 1
            self._release(self._floor + 1)
            self.lost += 1
        if is_stuck:
            backlog.drop_old()
