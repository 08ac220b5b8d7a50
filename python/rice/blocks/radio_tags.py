"""What the tags of a USRP source say of its stream."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import pmt

from ..model import checks

Pmt = Any


class RadioTime(NamedTuple):
    """A sample, and its `rx_time`."""

    sample: int
    seconds: int
    fraction: float


def radio_marks(tags: Iterable[Any], first: int) -> dict[int, dict[str, Pmt]]:
    """The values of a radio's tags, by their place after sample `first` and by their key."""
    marks: dict[int, dict[str, Pmt]] = {}
    for tag in tags:
        key = pmt.symbol_to_string(tag.key) if pmt.is_symbol(tag.key) else ""
        if key in ("rx_time", "rx_rate", "rx_freq"):
            marks.setdefault(tag.offset - first, {})[key] = tag.value
    return marks


class RadioTags:
    """Follows `rx_time`, `rx_rate` and `rx_freq`. The arguments serve until tags have come."""

    def __init__(self, samp_rate: float, frequency: float) -> None:
        self.rate = checks.number("samp_rate", samp_rate, 1, 1e10)
        self.frequency = checks.number("frequency", frequency, 0, 1e13)
        self.tuning: dict[str, float] = {}  # As tagged.
        self.time: RadioTime | None = None
        self.lost = 0  # The samples that were missing at the last tags.

    def follow(self, sample: int, tags: dict[str, Pmt]) -> str | None:
        """The break that these tags show: "retune", "restart", "overflow" or None."""
        tuning = {k: checks.number(k, pmt.to_double(v)) for k, v in tags.items() if k != "rx_time"}
        rate = checks.number("rx_rate", tuning.get("rx_rate", self.rate), 1, 1e10)
        self.lost = self._lost_samples(sample, tags["rx_time"]) if "rx_time" in tags else 0
        before, self.tuning = self.tuning, self.tuning | tuning
        self.rate, self.frequency = rate, tuning.get("rx_freq", self.frequency)
        if any(before.get(key, value) != value for key, value in tuning.items()):
            return "retune"
        # Time goes back only when the device's clock is set again.
        return "restart" if self.lost < -1 else "overflow" if self.lost else None

    def _lost_samples(self, sample: int, time: Pmt) -> int:
        fraction = checks.number("rx_time", pmt.to_double(pmt.tuple_ref(time, 1)), -1e9, 1e9)
        now = RadioTime(sample, pmt.to_uint64(pmt.tuple_ref(time, 0)), fraction)
        before, self.time = self.time or now, now
        samples, seconds, fraction = (a - b for a, b in zip(now, before))
        return round((seconds + fraction) * self.rate - samples)
