"""The block that prints paths."""

import math
import time

from ..model import checks
from ..model.link import Link
from ..model.table import heading, path_lines
from .base import Block, Pmt
from .messages import field, read_paths


class path_printer(Block):
    """Prints estimates, true paths, feedback or accuracy, at most one per `interval` seconds."""

    def __init__(self, link: Link, label: str = "", interval: float = 0.0) -> None:
        self._label, self._printed_at = str(label), -math.inf
        self._measured_at = -math.inf
        self._interval = checks.number("interval, in seconds,", interval, 0)
        super().__init__(checks.instance("link", link, Link), handlers={"paths": self._on_paths})

    def _print_accuracy(self, text: str) -> None:
        if time.monotonic() >= self._measured_at + self._interval:
            self._measured_at = time.monotonic()
            print(f"{self._label} {text}\n".lstrip(), end="", flush=True)

    def _on_paths(self, message: Pmt) -> None:
        if field(message, "measured_nmse_db", None) is not None:
            keys = "frame", "measured_nmse_db", "expected_nmse_db", "reference_floor_db"
            text = "frame {}: measured NMSE {:.1f} dB, expected {:.1f}, floor {:.1f}"
            self._print_accuracy(text.format(*(field(message, key) for key in keys)))
            return
        is_matrix = field(message, "gain", None) is None and field(message, "channel", None)
        if is_matrix or time.monotonic() < self._printed_at + self._interval:
            return
        self._printed_at = time.monotonic()
        number = field(message, "frame", None)
        words = [f"packet {field(message, 'sequence')}" if number is None else f"frame {number}"]
        if (snr_db := field(message, "snr_db", None)) is not None:
            words.append(f"SNR {snr_db:.1f} dB")
        if (tracked := field(message, "tracked_frames", 1)) > 1:
            words.append(f"from {tracked} frames")
        if size := field(message, "bytes", None):
            words.append(f"{size} bytes")
        if (expected_db := field(message, "expected_nmse_db", None)) is not None:
            words.append(f"expected NMSE {expected_db:.1f} dB")
        if not field(message, "trusted", True):
            words.append(f"not trusted {field(message, 'flags', '')}".strip())
        words += ["departures are relative"] * field(message, "relative", False)
        title = f"{self._label} {', '.join(words)}".strip()
        print(
            "\n".join(
                [
                    title,
                    heading(self.link),
                    *path_lines(self.link, read_paths(self.link, message)),
                    "",
                ]
            ),
            end="",
            flush=True,
        )
