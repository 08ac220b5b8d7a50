"""The block that tells a terminal how a receiver, a calibrator or a decoder is doing."""

import math
import time

from ..air.modes import MODES
from ..model import checks
from ..model.link import Link
from .base import Block, Pmt
from .level_meter import NO_LEVEL_DB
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
    if levels_db and max(levels_db) <= NO_LEVEL_DB:
        return "searching: no samples come, or only zeros; check the radio and its connection"
    advice = "check the frequency, the sample rate and the transmitter"
    if levels_db and not FAINT_DB < max(levels_db) < LOUD_DB:
        advice = "raise the gains" if max(levels_db) <= FAINT_DB else "lower the receive gain"
    levels = ", ".join(f"{level:.0f}" for level in levels_db)
    return f"searching: the input is at {levels or '?'} dBFS; {advice}"


def _figures(message: Pmt) -> str:
    if present := field(message, "present", None) is not None and list(field(message, "present")):
        keys = "sinr_db", "mode", "streams", "sent", "queued", "dropped", "lost"
        columns = (field(message, key, [0] * len(present)) for key in keys)
        return "; ".join(_of_user(n, *row) for n, row in enumerate(zip(present, *columns)))
    texts = {
        "sinr_db": "SINR {:.1f} dB",
        "evm_db": "EVM {:.1f} dB",
        "errors": "{} bit errors",
        "packets": "{} packets",
        "lost": "{} lost",
    }
    values = {key: field(message, key, None) for key in texts}
    return ", ".join(texts[key].format(value) for key, value in values.items() if value is not None)


def _of_user(
    number: int, present: int, sinr_db: float, mode: int, streams: int, *counts: int
) -> str:
    how = f"at {sinr_db:.0f} dB, {MODES[mode].modulation}" if mode >= 0 else "has no rate yet"
    how += f" in {streams} streams" if streams > 1 else ""
    return "user {} {}, {} sent, {} queued, {} dropped, {} lost".format(
        number, how if present else "is absent", *counts
    )


class status_printer(Block):
    """Prints each change of the `status` that it gets, and figures every `interval` seconds.

    It also takes the `measurement` of a mobile or a QPSK meter.
    """

    def __init__(self, link: Link, label: str = "", interval: float = 2.0) -> None:
        self._label, self._printed_at = str(label), -math.inf
        self._interval = checks.number("interval, in seconds,", interval, 0)
        self._shown: tuple[str, ...] = ()
        super().__init__(checks.instance("link", link, Link), handlers={"status": self._on_status})

    def _on_status(self, message: Pmt) -> None:
        if cause := field(message, "cause", ""):
            state, doubt = f"refused a packet: {cause}", ""
        elif field(message, "evm_db", None) is not None:
            state, doubt = "data", ""
        else:
            state, doubt = field(message, "state"), field(message, "doubt", "")
        text, now = field(message, "text", ""), time.monotonic()
        figures = _figures(message) if state in ("data", "locked", "serving", "waiting") else ""
        due = (state == "searching" or figures) and now >= self._printed_at + self._interval
        if (state, doubt) == self._shown and not due:
            return
        self._shown, self._printed_at = (state, doubt), now
        line = f"{state}: {text}" if text else describe(state, field(message, "level_db", []))
        line = f"{state}: {figures}" if figures else line
        line += f"; the paths are not trusted ({doubt})" if doubt not in ("", state) else ""
        print(f"{self._label} {line}\n".lstrip(), end="", flush=True)
