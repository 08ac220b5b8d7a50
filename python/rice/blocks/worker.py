"""A thread that estimates frames while the block that found them goes on receiving."""

import threading
from collections import deque
from collections.abc import Callable

from ..air.sync import Frame

LIVE_QUEUE, FILE_QUEUE = 8, 32  # Frames that may wait for their estimate.


class Worker:
    """Calls `handle` with the frames in order: one at a time, or several while `together` holds.

    When too many wait, a `live` worker drops the oldest, and any other holds up the block.
    """

    def __init__(
        self, handle: Callable[[list[Frame]], None], together: Callable[[], bool], live: bool
    ) -> None:
        self._handle, self._together, self._live = handle, together, live
        self._most = (LIVE_QUEUE if live else FILE_QUEUE) // 2
        self._waiting: deque[Frame] = deque()
        self._changed = threading.Condition()
        self._in_hand, self._ending = 0, False
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    @property
    def is_busy(self) -> bool:
        with self._changed:
            return bool(self._in_hand or self._waiting)

    def give(self, frames: list[Frame]) -> int:
        """Returns how many were dropped."""
        with self._changed:
            if not self._live:
                self._changed.wait_for(lambda: len(self._waiting) < FILE_QUEUE)
            self._waiting += frames
            behind = len(self._waiting) + max(self._in_hand - 1, 0)
            dropped = max(behind - LIVE_QUEUE, 0) * self._live
            for _ in range(dropped):
                self._waiting.popleft()
            self._changed.notify_all()
        return dropped

    def finish(self) -> None:
        """Returns once all frames are handled."""
        with self._changed:
            self._ending = True
            self._changed.notify_all()
        self._thread.join()

    def _work(self) -> None:
        while frames := self._take():
            self._handle(frames)

    def _take(self) -> list[Frame]:
        with self._changed:
            self._in_hand = 0
            self._changed.wait_for(lambda: self._waiting or self._ending)
            count = min(len(self._waiting), self._most if self._together() else 1)
            frames = [self._waiting.popleft() for _ in range(count)]
            self._in_hand = len(frames)
            self._changed.notify_all()
        return frames
