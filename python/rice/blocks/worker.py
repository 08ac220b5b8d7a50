"""A thread that works on frames while the block that found them goes on receiving."""

import threading
import time
from collections import deque
from collections.abc import Callable

from ..air.sync import Frame

FILE_QUEUE, LIVE_QUEUE, MOST_TOGETHER = 32, 64, 16  # Frames.
PATIENCE_SECONDS = 0.5  # A live worker that has had no rest for so long is too slow.
# It then rests so many times as long as a frame took by the clock, which leaves the samples a core,
# and more of it the busier the host is.
REST = 2.0


class Worker:
    """Calls `handle` with the frames in order: one at a time, or several while `together` holds.

    One that is `live` and slower than the frames takes only the newest, and drops the rest.
    Any other holds up the block when too many wait.
    """

    def __init__(
        self, handle: Callable[[list[Frame]], None], together: Callable[[], bool], live: bool
    ) -> None:
        self._handle, self._together, self._live = handle, together, live
        self._waiting: deque[Frame] = deque()
        self._changed = threading.Condition()
        self._is_working, self._ending, self._caught_up_at, self._dropped = False, False, 0.0, 0
        self._is_behind = False
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    @property
    def is_busy(self) -> bool:
        with self._changed:
            return self._is_working or bool(self._waiting)

    def give(self, frames: list[Frame]) -> None:
        with self._changed:
            if not self._live:
                self._changed.wait_for(lambda: len(self._waiting) < FILE_QUEUE)
            if not (self._is_working or self._waiting):
                self._caught_up_at = time.monotonic()
            self._waiting += frames
            if self._live:
                self._keep(LIVE_QUEUE)
            self._changed.notify_all()

    def take_dropped(self) -> int:
        """How many have been dropped since this was last asked."""
        with self._changed:
            count, self._dropped = self._dropped, 0
        return count

    def finish(self) -> None:
        """Returns once all frames are handled."""
        with self._changed:
            self._ending = True
            self._changed.notify_all()
        self._thread.join()

    def _keep(self, count: int) -> None:
        while len(self._waiting) > count:
            self._waiting.popleft()
            self._dropped += 1

    def _work(self) -> None:
        while frames := self._take():
            began = time.monotonic()
            self._handle(frames)
            if self._is_behind and not self._ending:
                time.sleep(min(REST * (time.monotonic() - began), PATIENCE_SECONDS))

    def _take(self) -> list[Frame]:
        with self._changed:
            self._is_working = False
            self._changed.wait_for(lambda: self._waiting or self._ending)
            most = MOST_TOGETHER if self._together() else 1
            self._is_behind = (
                self._live and time.monotonic() > self._caught_up_at + PATIENCE_SECONDS
            )
            if self._is_behind:
                self._keep(most)
            frames = [self._waiting.popleft() for _ in range(min(len(self._waiting), most))]
            self._is_working = bool(frames)
            self._changed.notify_all()
        return frames
