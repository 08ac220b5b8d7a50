"""The block that keeps a radio's samples."""

import datetime
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import __version__
from ..air.sync import SETTLE
from ..files.provenance import Provenance
from ..files.sigmf_files import META, pair_of
from ..files.sigmf_writing import GrowingRecording
from ..model import checks, textfile
from ..model.link import Link
from .base import Pmt, antennas, log
from .listener import IDLE_GATHERING, Buffered
from .radio_tags import RadioTags, radio_marks

# A device whose clock reads later than this, in September 2001, has been set to UTC.
_UTC_FROM, _UTC_UNTIL = 10**9, 10**11
_PIECE = 4096  # Samples per write. A full disk loses the write that does not fit.


class recorder(Buffered):
    """Writes Mr streams as one SigMF recording, with the link, times, retunes and overflows.

    What has been written can be read at any time, also after a crash. On a full disk the recording
    ends and the flowgraph goes on. A new sample rate begins a new recording, NAME-2 and so on.

    path:        the recording's name; empty to record nothing until `set_path`.
    samp_rate, frequency: in Hz, used until the source's tags tell them; 0 for an unknown carrier.
    overwrite:   allow the recording to exist.
    max_seconds: end the recording after so long; 0 for never.
    """

    def __init__(
        self,
        link: Link,
        path: textfile.FilePath = "",
        samp_rate: float = 1e6,
        frequency: float = 0.0,
        overwrite: bool = False,
        max_seconds: float = 0.0,
    ) -> None:
        inputs, self._tags = antennas(link), RadioTags(samp_rate, frequency)
        self._overwrite, self._most = bool(overwrite), checks.number("max_seconds", max_seconds, 0)
        self._recording: GrowingRecording | None = None
        self._lock, self.link = threading.Lock(), link
        self._index = 0  # Of the next sample, counting those that the radio lost.
        self._capture: dict[str, Any] | None = {}  # What is to be noted at the next sample.
        self._open(path, self._overwrite)
        super().__init__(link, inputs)

    def set_path(self, path: textfile.FilePath) -> None:
        """Go on in another recording; with an empty name, in none."""
        with self.changing("the recording"), self._lock:
            self._open(path, self._overwrite)

    def _open(self, path: textfile.FilePath, overwrite: bool) -> None:
        fields = {"core:sample_rate": self._tags.rate, "core:recorder": f"gr-rice {__version__}"}
        fields |= Provenance("receive", self.link, settle=SETTLE).fields()
        try:
            opened = (
                GrowingRecording(Path(path), self.link.rx_channels, fields, overwrite)
                if path
                else None
            )
        except OSError as error:
            raise ValueError(f"cannot write {path}: {error.strerror}; name another file") from None
        self._close()
        self._recording, self._capture = opened, {}

    def _close(self) -> None:
        recording, self._recording = self._recording, None
        try:
            if recording:
                recording.close()
        except OSError as error:
            self.complain("disk", f"the last overflows and retunes were not noted: {error}")

    def start(self) -> bool:
        if self._index:
            self._capture, self._tags.time = {"rice:restart": True}, None
        return super().start()

    def stop(self) -> bool:
        with self._lock:
            try:
                if self._recording:
                    self._recording.flush()
            except OSError:
                self._close()
        return super().stop()

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        first, count, start = self.nitems_read(0), len(inputs[0]), 0
        marks = radio_marks(self.get_tags_in_window(0, 0, count), first)
        with self._lock:
            for end in *sorted(marks), count:
                if self._recording and end > start:
                    self._write(self._recording, [row[start:end] for row in inputs], first + start)
                self._index += end - start
                if end in marks:
                    self._follow(first + end, marks[end])
                start = end
        if self._tags.time:
            self.gather(count, self._tags.rate, IDLE_GATHERING)
        return count, 0

    def _write(self, recording: GrowingRecording, rows: list[NDArray], sample: int) -> None:
        left = round(self._most * self._tags.rate) - recording.length if self._most else 2**62
        try:
            if self._capture is not None:
                recording.mark(self._capture | self._state(sample))
                self._capture = None
            samples = np.stack(rows, 1)[:left]
            for start in range(0, len(samples), _PIECE):
                recording.append(piece := samples[start : start + _PIECE])
                self.counts["samples"] += len(piece)
        except OSError as error:
            self.complain("disk", f"{recording.path} ends here, and can be read: {error}")
            left = 0
        if left <= len(rows[0]):
            self._close()

    def _state(self, sample: int) -> dict[str, Any]:
        """The capture that begins at this sample of the input."""
        tags, seconds = self._tags, time.time()
        capture: dict[str, Any] = {"core:global_index": self._index}
        if tags.frequency:
            capture["core:frequency"] = tags.frequency
        if tags.time:
            whole, part = divmod(tags.time.fraction + (sample - tags.time.sample) / tags.rate, 1)
            capture["rice:rx_time"] = [tags.time.seconds + int(whole), part]
            if _UTC_FROM < tags.time.seconds < _UTC_UNTIL:
                seconds = tags.time.seconds + whole + part
        when = datetime.datetime.fromtimestamp(seconds, datetime.timezone.utc)
        return capture | {"core:datetime": when.strftime("%Y-%m-%dT%H:%M:%S.%fZ")}

    def _follow(self, sample: int, values: dict[str, Pmt]) -> None:
        rate, first = self._tags.rate, not self._tags.tuning
        try:
            change = self._tags.follow(sample, values)
        except Exception as error:
            self.complain("bad_tag", f"ignored a tag that no USRP would send: {error}")
            return
        self._index += max(self._tags.lost, 0)
        if change or first:
            self._capture = (self._capture or {}) | (
                {"rice:restart": True} if change == "restart" else {}
            )
        if self._recording and self._tags.rate != rate:
            self._change_rate(self._recording)

    def _change_rate(self, recording: GrowingRecording) -> None:
        if not recording.length:
            recording.fields["core:sample_rate"] = self._tags.rate
            return
        stem, _, number = str(recording.path).removesuffix(META).rpartition("-")
        if not (self.counts["parts"] and number.isdigit()):
            stem, number = str(recording.path).removesuffix(META), "1"
        name = pair_of(Path(f"{stem}-{int(number) + 1}"))[0]
        self.counts["parts"] += 1
        try:
            self._open(name, self._overwrite)
            log.warning(
                "%s: the sample rate changed, so the recording goes on in %s", self.name(), name
            )
        except ValueError as error:
            self._close()
            self.complain("disk", f"the sample rate changed, and the recording ends: {error}")
