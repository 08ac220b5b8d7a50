"""The messages that wait to be drawn, by user. Blocks' threads fill it, and Qt's reads it."""

import time
from collections import deque

import pmt

from ..blocks.base import Pmt
from ..blocks.messages import field
from ..feedback.envelope import MAX_USERS
from ..feedback.packet import SEQUENCES
from ..model import checks

PORTS = ("estimate", "truth", "beam", "status", "measurement", "symbols", "accuracy", "feedback")
# The truth and the beam of a frame come before its estimate, by up to this many frames.
_KEPT = 128
GONE_SECONDS = 5.0  # A user is no longer shown once the others have been heard for so much longer.


class Inbox:
    def __init__(self) -> None:
        self.runs = 0  # Of the flowgraph. What is known of one does not hold for the next.
        self.clear()

    def clear(self) -> None:
        self.runs += 1
        self._boxes: dict[tuple[str, int], deque[Pmt]] = {}
        self._heard_at: dict[int, float] = {}

    def add(self, port: str, message: Pmt) -> None:
        fields = pmt.car(message) if port == "symbols" else message
        if port == "status" and field(message, "present", None) is not None:
            return  # A base station's. Its beams say as much.
        user = checks.integer("user", field(fields, "user", 0), 0, MAX_USERS - 1)
        self._boxes.setdefault((port, user), deque(maxlen=_KEPT)).append(message)
        if port in ("estimate", "status", "measurement"):
            self._heard_at[user] = time.monotonic()

    def users(self) -> list[int]:
        heard_at = dict(self._heard_at)
        newest = max(heard_at.values(), default=0)
        return sorted(user for user in heard_at if heard_at[user] > newest - GONE_SECONDS) or [0]

    def all(self, port: str, user: int = 0) -> list[Pmt]:
        return list(self._boxes.get((port, user), ()))

    def latest(self, port: str, user: int = 0) -> Pmt | None:
        box = self._boxes.get((port, user))
        return box[-1] if box else None

    def of_frame(self, port: str, user: int, number: int | None) -> Pmt | None:
        """The message about this frame; the latest when the frame has no number."""
        for message in reversed(self.all(port, user)):
            if number is None or (field(message, "frame", number + 1) - number) % SEQUENCES == 0:
                return message
        return None
