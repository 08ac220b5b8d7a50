"""The samples that the receiver still needs, with the antennas brought into step."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .lags import MAX_RX_DELAY
from .preamble import EARLY

PIECE = 1 << 17  # The most samples that are appended at once.


class Buffer:
    """`rows[:, :filled]` are the stream's samples from `origin` on. All before `cursor` are done.

    A row that is early waits `holds[row]` samples for the others, and those lie beyond `filled`.
    """

    def __init__(self, antennas: int, longest: int, early: int = EARLY) -> None:
        self.early = early  # So many samples before the cursor are kept.
        self.rows = np.zeros((antennas, 0), np.complex64)
        self.make_room(longest)
        self.holds = [0] * antennas
        self.restart(0, 0)

    def make_room(self, longest: int) -> None:
        """For frames of this many samples."""
        if (more := longest + 2 * PIECE + MAX_RX_DELAY + 8 * self.early - self.rows.shape[1]) > 0:
            self.rows = np.pad(self.rows, ((0, 0), (0, more)))

    def restart(self, position: int, skip: int) -> None:
        # Leading zeros let a frame start on the very first sample.
        self.origin, self.filled = position - 2 * self.early, 2 * self.early
        self.rows[:, : self.filled + max(self.holds)] = 0
        self.cursor = self.early + skip

    @property
    def ahead(self) -> int:
        """The samples from the cursor on."""
        return self.filled - self.cursor

    def take(self, start: int, count: int) -> NDArray:
        """A view of `count` samples that begin `start` after the cursor."""
        return self.rows[:, self.cursor + start : self.cursor + start + count]

    def append(self, channels: Sequence[NDArray] | NDArray) -> None:
        """Those that the cursor has already passed are only counted."""
        count = len(channels[0])
        if self.filled + count + MAX_RX_DELAY > self.rows.shape[1]:
            done, end = min(self.cursor - self.early, self.filled), self.filled + max(self.holds)
            self.rows[:, : end - done] = self.rows[:, done:end]
            self.origin += done
            self.filled -= done
            self.cursor -= done
        if self.cursor - self.early < self.filled + count + MAX_RX_DELAY:
            for row, hold, channel in zip(self.rows, self.holds, channels, strict=True):
                row[self.filled + hold : self.filled + hold + count] = channel
        self.filled += count

    def hold(self, holds: Sequence[int]) -> None:
        """Change each row's wait, for the samples that are here too."""
        for row, old, new in zip(self.rows, self.holds, holds, strict=True):
            if new != old:
                kept = row[max(old - new, 0) : self.filled + old].copy()
                row[: max(new - old, 0)], row[max(new - old, 0) : self.filled + new] = 0, kept
        self.holds = list(holds)
