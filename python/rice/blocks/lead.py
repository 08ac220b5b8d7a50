"""Keeps a transmitter from running far ahead of its feedback, where no radio paces it."""

import time

from ..feedback.packet import SEQUENCES
from ..model import checks

PATIENCE_SECONDS = 3.0  # After that, a user is not waited for until it is heard again.


class Lead:
    """Without it, a transmitter fills all buffers, and steers by feedback dozens of frames old."""

    def __init__(self, frames: int, users: int) -> None:
        self._frames = checks.integer("max_lead, in frames,", frames, 0, SEQUENCES // 4)
        self._answered = dict.fromkeys(range(users), -1)
        self._waiting_since: float | None = None

    def answered(self, user: int, sequence: int) -> None:
        self._answered[user], self._waiting_since = sequence, None

    def allows(self, number: int) -> bool:
        """Whether the frame with this number may start."""
        behind = [
            u
            for u, last in self._answered.items()
            if (number - last - 1) % SEQUENCES > self._frames
        ]
        if not (self._frames and behind):
            return True
        self._waiting_since = self._waiting_since or time.monotonic()
        if time.monotonic() > self._waiting_since + PATIENCE_SECONDS:
            self._answered = {u: last for u, last in self._answered.items() if u not in behind}
            self._waiting_since = None
        return self._waiting_since is None
