"""The mobile's half of the link layer (ARQ): it puts packets together, in order and once each."""

from collections import deque

from . import pieces
from .pieces import CHECK_BYTES, FLOORS, NUMBERS, SERIALS, Ack, Head, Piece

# Each block is named in so many acknowledgements, in case some of them are lost.
REPEATS = 5
_PIECE_COST = 128  # What a piece takes of the memory, beside its bytes.
_MOST_HELD = 16 * pieces.WINDOW_BYTES  # No sound base station gets near it.


class _Partial:
    """A packet whose pieces may come in any order, and overlap."""

    def __init__(self) -> None:
        self._pieces: dict[int, bytes] = {}
        self._size, self._bytes, self.cost = -1, 0, 0
        self.whole: bytes | None = None

    def add(self, piece: Piece) -> None:
        if self.whole is not None or len(piece.data) <= len(self._pieces.get(piece.offset, b"")):
            return
        self._pieces[piece.offset] = piece.data
        self._bytes += len(piece.data)
        self.cost += len(piece.data) + _PIECE_COST
        self._size = piece.offset + len(piece.data) if piece.is_last else self._size
        if 0 <= self._size <= self._bytes:
            joined = bytearray()
            for offset in sorted(self._pieces):
                if offset > len(joined):
                    return
                joined += self._pieces[offset][len(joined) - offset :]
            self.whole, self._pieces = bytes(joined), {}


class Inbox:
    """`lost` counts the packets that the base station has given up, or sent only once in vain.

    One thread gives it blocks, and another may ask for acknowledgements.
    """

    def __init__(self) -> None:
        self.lost, self.is_closing, self.is_relative, self.is_asked = 0, False, False, False
        self.note = b""  # The last, until it is taken away.
        self.gaps = 0  # How often a block has shown that the one before it is missing.
        self._session: int | None = None
        self._partials: dict[int, _Partial] = {}
        self._floor = self._due = self._held = self._newest = self._bitmap = 0
        self._state: tuple[int | None, int, int, int] = None, 0, 0, 0  # For the other thread.
        self._told: deque[int] = deque(maxlen=REPEATS)

    def add(self, block: bytes, version: int = 2) -> list[bytes]:
        """Take in a block whose check holds, and give the packets that are then due."""
        if len(block) < pieces.HEAD_BYTES:
            return []
        stated = Head.of(block) if version > 1 else None
        found = list(pieces.pieces_in(block, stated.size if stated else 0))
        head = stated or self._implied_head(found)
        self.note = head.note or self.note
        given = self._follow(head)
        for piece in found:
            ahead = (piece.number - self._due) % NUMBERS
            if ahead < NUMBERS // 2 and self._held < _MOST_HELD:
                partial = self._partials.setdefault(self._due + ahead, _Partial())
                self._held -= partial.cost
                partial.add(piece)
                self._held += partial.cost
                given += self._give(self._due + (ahead + piece.is_last) * head.once)
        if version > 1:
            self._state = self._session, self._due, self._newest, self._bitmap
        return given

    def acknowledgement(self) -> Ack:
        session, due, newest, bitmap = self._state
        span = newest - self._told[0] - 1 if self._told else 1
        self._told.append(newest)
        size = min(max(-(-span // 8), 1), pieces.MOST_BITMAP_BYTES)
        return Ack(session, due, newest % SERIALS, (bitmap % 256**size).to_bytes(size, "little"))

    def _implied_head(self, found: list[Piece]) -> Head:
        """Version 1 has none. A step backwards is a restarted base station."""
        if not found:
            return Head(-1, 0, self._floor, True)
        ahead = (found[0].number - self._due + NUMBERS // 2) % NUMBERS - NUMBERS // 2
        self._session = None if ahead < 0 else self._session
        return Head(-1, 0, (self._due + ahead) % FLOORS, True)

    def _follow(self, head: Head) -> list[bytes]:
        risen, given = (head.floor - self._floor) % FLOORS, []
        if head.session != self._session or risen >= FLOORS // 2:
            # No more will come of the old session.
            given = self._give(max(self._partials, default=-1) + 1)
            self._session, self._floor, self._due = head.session, head.floor, head.floor
            self._newest, self._bitmap = self._newest + (head.serial - self._newest) % SERIALS, 0
        else:
            self._floor += risen
            if step := (head.serial - self._newest) % SERIALS:
                self._newest += step
                self.gaps += step > 1 and not head.once
                self._bitmap = (self._bitmap << 1 | 1) << step - 1
                self._bitmap %= 256**pieces.MOST_BITMAP_BYTES
        self.is_closing, self.is_relative, self.is_asked = head.closing, head.relative, head.asking
        return given + self._give(self._floor)

    def _give(self, floor: int) -> list[bytes]:
        """All whole packets in a row, once those below `floor` that are not whole are given up."""
        given, first = [], self._due
        while self._partials:
            partial = self._partials.get(self._due)
            if self._due >= floor and not (partial and partial.whole):
                break
            if partial:
                self._held -= self._partials.pop(self._due).cost
                if partial.whole and partial.whole == pieces.with_check(
                    packet := partial.whole[:-CHECK_BYTES]
                ):
                    given.append(packet)
            self._due += 1
        self._due = max(self._due, floor)
        self.lost += self._due - first - len(given)
        return given
