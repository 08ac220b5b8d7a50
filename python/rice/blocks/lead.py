"""Keeps a transmitter from running far ahead of its feedback, where no radio paces it."""

import time
from collections import deque
from collections.abc import Callable

from ..feedback.packet import SEQUENCES
from ..model import checks

PATIENCE_SECONDS = 3.0  # After that, a user is not waited for until it is heard again.
# No answer is being worked on while this process uses under IDLE_SHARE of a core. One counts as
# lost, and one more frame goes, after SLACK times as much idle time as any recent answer took.
IDLE_SHARE, SLACK, LEAST_SECONDS = 0.15, 4, 0.03
EXACT_SECONDS = 0.5  # In place of the last, where a busy host must not change the figures.
RECENT_WAITS, LEAST_WAITS = 32, 4


class Lead:
    """Without it, a transmitter fills all buffers, and steers by feedback dozens of frames old."""

    def __init__(self, frames: int, users: int) -> None:
        self._frames = checks.integer("max_lead, in frames,", frames, 0, SEQUENCES // 4)
        self._answered = dict.fromkeys(range(users), -1)
        self._missed_since: dict[int, float] = {}  # By user.
        self._waits: deque[float] = deque(maxlen=RECENT_WAITS)  # The idle time of each.
        self.is_exact, self._early = False, list[tuple[int, int, Callable[[], None]]]()
        self._stuck_since: float | None = None
        self._idle = 0.0  # In this wait.
        self._clocks: tuple[float, float] | None = None  # The wall's and the processor's.

    def answered(self, user: int, sequence: int, use: Callable[[], None]) -> None:
        """`use` takes the answer in. If this `is_exact`, that waits until the answer is due."""
        if self.is_exact:
            self._early.append((sequence, user, use))
        else:
            use()
        self._answered[user] = sequence
        self._missed_since.pop(user, None)

    def use_due(self, number: int) -> None:
        """Before the frame with this number, in an order that no thread's timing changes."""
        ages = [(number - sequence) % SEQUENCES for sequence, _, _ in self._early]
        waiting = sorted(zip(ages, self._early), key=lambda pair: (-pair[0], pair[1][1]))
        self._early = [answer for age, answer in waiting if age <= self._frames]
        for age, (_, _, use) in waiting:
            if age > self._frames:
                use()

    def allows(self, number: int) -> bool:
        """Whether the frame with this number may start."""
        if not self._frames:
            return True
        awaited = len(self._answered)
        is_behind = self._is_behind(number)
        if self._clocks or is_behind:
            self._count_idle_time()
        if is_behind:
            patience = max(
                SLACK * max(self._waits, default=0),
                EXACT_SECONDS if self.is_exact else LEAST_SECONDS,
            )
            if len(self._waits) < LEAST_WAITS or self._idle < patience:
                return False
        elif self._clocks and awaited == len(self._answered):
            self._waits.append(self._idle)
        self._idle, self._clocks = 0.0, None
        return True

    def allows_by_air(self, behind: float) -> bool:
        """The same, if what an uplink has brought ends so many periods before this frame."""
        if not self._frames or behind <= self._frames - 1:
            self._stuck_since = None
            return True
        self._stuck_since = self._stuck_since or time.monotonic()
        return time.monotonic() > self._stuck_since + 2 * PATIENCE_SECONDS

    def _is_behind(self, number: int) -> bool:
        """Also gives up on users who have been silent for too long."""
        now, is_behind = time.monotonic(), False
        for user, last in [*self._answered.items()]:
            if (number - last - 1) % SEQUENCES > self._frames:
                if now > self._missed_since.setdefault(user, now) + PATIENCE_SECONDS:
                    del self._answered[user]
                else:
                    is_behind = True
        return is_behind

    def _count_idle_time(self) -> None:
        before, self._clocks = self._clocks, (time.monotonic(), time.process_time())
        if before:
            passed, used = self._clocks[0] - before[0], self._clocks[1] - before[1]
            self._idle += passed * (used < IDLE_SHARE * passed)
