"""When a transmitter's bursts go out: on a grid of device time that all hosts share."""

import math
import time
from collections.abc import Callable
from fractions import Fraction

from ..model import checks

# Each call from the scheduler is dear. So a block with nothing to send sleeps, until so long before
# its next burst is due, which leaves time for its messages.
WAKING_SECONDS, LONGEST_NAP = 0.002, 0.02


def nap(seconds_to_go: float) -> None:
    if seconds_to_go > WAKING_SECONDS:
        time.sleep(min(seconds_to_go - WAKING_SECONDS, LONGEST_NAP))


class DeviceClock:
    def __init__(self) -> None:
        self.set(None)

    def set(self, clock: Callable[[], float] | None) -> None:
        """`clock` reads the device's time. Without one, that starts from 0 with the block."""
        self._clock, self._ahead, self._read_at = clock, 0.0, -math.inf

    def now(self) -> float:
        host = time.monotonic()
        # Asking the device is slow, so the host's clock fills in between.
        if host - self._read_at > 1:
            device = self._clock() if self._clock else 0.0
            self._ahead, self._read_at = device - host, host if self._clock else math.inf
        return time.monotonic() + self._ahead


class Schedule:
    """Slot k starts at k * period / samp_rate seconds of device time.

    A burst is released `lead` seconds ahead of its slot. With less than a quarter of that left,
    beside the time that the last took to make, it might reach the radio late.
    Its slot is then skipped.
    """

    def __init__(self, samp_rate: float, period: int, start_time: float, lead: float) -> None:
        rate = checks.number("samp_rate", samp_rate, 1, 1e10)
        self._interval = Fraction(period) / Fraction(rate)
        self._lead = checks.number("lead, in seconds,", lead, 1e-4, 10)
        self._next = math.ceil(
            Fraction(checks.number("start_time", start_time, 0)) / self._interval
        )
        self._running = False
        self.skipped, self.making = 0, 0.0
        self.clock = DeviceClock()

    @property
    def seconds_to_go(self) -> float:
        """Until the next burst is released."""
        return self._next * float(self._interval) - self._lead - self.clock.now()

    def pause(self) -> None:
        """The slots that pass from here to the next burst are not wanted, so none is late."""
        self._running = False

    def take(self, slots: int) -> int | None:
        """The first of the next `slots` slots, or None while it is too early."""
        now, interval = self.clock.now(), float(self._interval)
        if self._next * interval < now + min(self._lead / 4 + self.making, self._lead / 2):
            feasible = math.ceil((now + self._lead) / interval)
            self.skipped += (feasible - self._next) * self._running
            self._next = feasible
        if self._next * interval > now + self._lead:
            return None
        self._next, self._running = self._next + slots, True
        return self._next - slots

    def time_of(self, slot: int) -> tuple[int, float]:
        """Whole seconds and their fraction, as `tx_time` has them."""
        seconds, fraction = divmod(slot * self._interval, 1)
        return int(seconds), float(fraction)
