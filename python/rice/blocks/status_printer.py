"""The block that tells a terminal how a receiver, a calibrator or a decoder is doing."""

import math
import time

from ..model import checks
from ..model.link import Link
from .base import Block, Pmt
from .messages import field

# In dB below full scale: the noise of a converter of 12 bits, and where peaks begin to clip.
FAINT_DB, LOUD_DB = -60.0, -10.0
_MEANINGS = {
    "locked": "frames are coming",
    "sounding": "the transmitter awaits a calibration",
    "other_link": "the transmitter has another link; use one link file at both ends",
    "uncalibrated": "the angles cannot be believed; calibrate",
}


def describe(state: str, levels_db: list[float]) -> str:
    """A receiver's state in words. While it searches, also the level on each antenna."""
    if state != "searching":
        return f"{state}: {_MEANINGS[state]}" if state in _MEANINGS else state
    advice = "check the frequency, the sample rate and the transmitter"
    if levels_db and not FAINT_DB < max(levels_db) < LOUD_DB:
        advice = "raise the gains" if max(levels_db) <= FAINT_DB else "lower the receive gain"
    levels = ", ".join(f"{level:.0f}" for level in levels_db)
    return f"searching: the input is at {levels or '?'} dBFS; {advice}"


class status_printer(Block):
    """Prints each change of the `status` that it gets, and a search every `interval` seconds."""

    def __init__(self, link: Link, label: str = "", interval: float = 2.0) -> None:
        self._label, self._printed_at = str(label), -math.inf
        self._interval = checks.number("interval, in seconds,", interval, 0)
        self._shown: tuple[str, ...] = ()
        super().__init__(checks.instance("link", link, Link), handlers={"status": self._on_status})

    def _on_status(self, message: Pmt) -> None:
        if cause := field(message, "cause", ""):
            state, doubt = f"refused a packet: {cause}", ""
        else:
            state, doubt = field(message, "state"), field(message, "doubt", "")
        text, now = field(message, "text", ""), time.monotonic()
        due = state == "searching" and now >= self._printed_at + self._interval
        if (state, doubt) == self._shown and not due:
            return
        self._shown, self._printed_at = (state, doubt), now
        line = f"{state}: {text}" if text else describe(state, field(message, "level_db", []))
        line += f"; the paths are not trusted ({doubt})" if doubt not in ("", state) else ""
        print(f"{self._label} {line}\n".lstrip(), end="", flush=True)
