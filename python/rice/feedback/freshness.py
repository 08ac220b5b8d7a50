"""Tells new feedback from repeated and overtaken packets, and from a sender that has restarted."""

from collections import deque

from .packet import SEQUENCES

# A restart shows as this many old sequence numbers in rising order, or as a silence this long.
RESTART_RUN = 3
SILENCE_SECONDS = 1.0


class Freshness:
    def __init__(self) -> None:
        self._newest: int | None = None
        self._accepted_at = 0.0
        self._recent: deque[bytes] = deque(maxlen=16)
        self._run: list[int] = []

    def is_repeated(self, packet: bytes, now: float) -> bool:
        """This can be told before the packet is decoded, which takes far longer."""
        lively = now - self._accepted_at < SILENCE_SECONDS
        return packet in self._recent and (lively or packet == self._recent[-1])

    def objection(self, packet: bytes, sequence: int, now: float) -> str | None:
        """None to accept a sound packet that came at `now` seconds; else "repeated" or "stale"."""
        lively = now - self._accepted_at < SILENCE_SECONDS
        if self.is_repeated(packet, now):
            return "repeated"
        if self._newest is not None and not _follows(sequence, self._newest):
            rising = self._run and _follows(sequence, self._run[-1])
            self._run = [*self._run, sequence] if rising else [sequence]
            if len(self._run) < RESTART_RUN and lively:
                return "stale"
            self._recent.clear()
        self._newest, self._accepted_at, self._run = sequence, now, []
        self._recent.append(packet)
        return None


def _follows(sequence: int, other: int) -> bool:
    return 0 < (sequence - other) % SEQUENCES < SEQUENCES // 2
