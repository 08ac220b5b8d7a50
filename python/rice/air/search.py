"""Moves a buffer's cursor from one preamble to the next."""

from types import ModuleType

from numpy.typing import NDArray

from . import preamble, spurs
from .buffer import Buffer
from .frame import BLOCK, PREAMBLE, parse_header
from .header import Header
from .preamble import EARLY, LATE, SYNC_LENGTH

_MIN_SCAN, _MAX_SCAN = 256, 8192
# For this many samples after a frame, tones that are far weaker than it was are left in.
_MEMORY = 1 << 20


class PreambleSearch:
    """`kernels` is the native module, or None for NumPy.

    Antennas that are far out of step can spoil each other's preambles. With `thorough`, the first
    is also searched alone.
    """

    due = 0  # The sample before which no preamble is expected. This search keeps no such count.

    def __init__(self, buffer: Buffer, kernels: ModuleType | None, thorough: bool = False) -> None:
        self._thorough = thorough and len(buffer.rows) > 1
        self._buffer, self._preamble = buffer, kernels or preamble
        self._power, self._heard_at = 0.0, 0
        self._tones, self._hindered = spurs.ToneWatch(), False
        self._next_header: Header | None = None  # If this is found next, no frame was passed.

    def heard(self, power: float) -> None:
        """A frame has just come with this power per sample."""
        self._power, self._heard_at = power, self._buffer.origin + self._buffer.cursor

    def hurry(self, spared: int) -> None:
        """The samples are a radio's, and cannot wait. This search is always quick."""

    def has_begun(self) -> bool:
        """Whether the samples that are left hold a sync word."""
        rest = self._buffer.take(0, max(self._buffer.ahead, 0))
        return rest.shape[1] >= SYNC_LENGTH and self._preamble.find_sync(rest) >= 0

    def next(self) -> tuple[Header, float] | None:
        """The header and the offset of the next preamble; None if the samples run out."""
        buffer = self._buffer
        while (room := buffer.ahead - LATE - PREAMBLE) >= _MIN_SCAN:
            room = min(room, _MAX_SCAN) // BLOCK * BLOCK
            samples = buffer.take(-EARLY, EARLY + room + LATE + PREAMBLE)
            found = self._first(samples, room)
            if self._thorough and (not found or found[0] > PREAMBLE):
                found = self._first(samples[:1], room) or found
            # Under a tone, the search may also have passed one preamble and found the next.
            if not found or (found[0] > PREAMBLE and found[1] != self._next_header):
                recent = buffer.origin + buffer.cursor < self._heard_at + _MEMORY
                cleaned = self._tones.cleaned(samples, spurs.SEARCH_SHARE * self._power * recent)
                found = found if cleaned is None else self._first(cleaned, room) or found
                self._hindered = cleaned is not None
            buffer.cursor += found[0] if found else room
            if found:
                self._next_header = None if self._hindered else found[1].following()
                return found[1:]
        return None

    def _first(self, samples: NDArray, room: int) -> tuple[int, Header, float] | None:
        """The first preamble whose header is whole, and where it starts after EARLY samples."""
        place = 0
        while place < room:
            skipped = self._preamble.find_sync(
                samples[:, EARLY + place : EARLY + room + SYNC_LENGTH - 1]
            )
            if skipped < 0:
                break
            place += skipped
            candidate = samples[:, place : place + EARLY + LATE + PREAMBLE]
            start, offset, data = self._preamble.read_preamble(candidate)
            if header := parse_header(data):
                return place + start - EARLY, header, offset
            place += 2 * BLOCK
        return None
