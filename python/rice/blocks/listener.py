"""The receive stream that the receiver, the calibrator and the QPSK meter share."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import NDArray

from ..air.sync import Frame, FrameSync
from ..model import checks
from ..model.link import Link
from .base import Block, Pmt, antennas
from .radio_tags import RadioTags, radio_marks

BUFFER_SAMPLES, LIVE_BUFFER_SAMPLES = 1 << 17, 1 << 20
GATHERING_SECONDS, PACKET_SECONDS = 0.003, 0.0005
IDLE_GATHERING = 0.05  # Seconds, for a block that no latency depends on.


class Buffered(Block):
    """Has large input buffers, which mean few calls into Python, and slack for a slow moment."""

    def __init__(self, *args: Any, **settings: Any) -> None:
        super().__init__(*args, **settings)
        # The scheduler sizes the buffers by this before `start` takes it back.
        self._multiple = (LIVE_BUFFER_SAMPLES if self.is_live else BUFFER_SAMPLES) // 2
        self.set_output_multiple(self._multiple)
        self._gathered_at = 0.0

    def gather(self, count: int, samp_rate: float, seconds: float, until: float = 0.0) -> None:
        """A radio gives a packet at a time, and each call is dear. So calls with few samples are
        kept so many seconds apart, as far as a live buffer has room to spare.

        `until` is the time at which there will be work, if that is known.
        """
        most = LIVE_BUFFER_SAMPLES / 4 / samp_rate
        rest = (until or self._gathered_at + seconds) - time.monotonic()
        if rest > 0 and count < 2 * min(seconds, most) * samp_rate:
            time.sleep(min(rest, most))
        self._gathered_at = time.monotonic()

    def start(self) -> bool:
        self.set_output_multiple(1)
        return super().start()

    def stop(self) -> bool:
        self.set_output_multiple(self._multiple)
        return super().stop()


class Listener(Buffered):
    """Feeds a `FrameSync`, and breaks its stream where a USRP's tags show an overflow or retune."""

    # The faults of FrameSync that this block leaves unmentioned.
    quiet_about: Sequence[str] = ("other_kind", "missed", "restart")

    def __init__(
        self,
        link: Link,
        sync: FrameSync,
        samp_rate: float,
        frequency: float,
        settle: float,
        handlers: Mapping[str, Callable[[Pmt], None]] | None = None,
        outputs: Sequence[str] = (),
        out_sig: Sequence = (),
    ) -> None:
        self._sync, self._tags = sync, RadioTags(samp_rate, frequency)
        sync.tuned(frequency, samp_rate)
        self._settle = checks.number("settle, in seconds,", settle, 0, 10)
        self._faults_seen, self._listened_at = 0, 0.0
        super().__init__(link, antennas(link), out_sig, handlers, outputs)

    def start(self) -> bool:
        if self._sync.position:
            self._break("restart")
        self._tags.time = None
        return super().start()

    def received(self, frame: Frame) -> None:
        raise NotImplementedError

    def received_all(self, frames: list[Frame]) -> None:
        # A turn for each, so that feedback does not wait for a whole buffer to be tracked.
        for frame in frames:
            with self.turn():
                self.received(frame)

    def tuned(self, frequency: float) -> None:
        """The source has named its carrier, for the first time or anew."""

    def new_phases(self) -> None:
        """The radio has been retuned or restarted."""

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        self.listen(inputs, 0)
        return len(inputs[0]), 0

    def listen(self, inputs: list[NDArray], start: int) -> None:
        """Take the inputs from sample `start` on."""
        self._listened_at = time.monotonic()
        first, count = self.gateway.nitems_read(0), len(inputs[0])
        marks = radio_marks(self.gateway.get_tags_in_window(0, start, count), first)
        for end in *sorted(marks), count:
            with self.turn():
                frames = self._sync.push([samples[start:end] for samples in inputs])
            self.received_all(frames)
            if end in marks:
                self._follow(first + end, marks[end])
            start = end
        self._take_counts()

    def gather_frame(self, count: int) -> None:
        """For a live block: rests until the frame that has begun is whole, or else briefly."""
        awaited = self._sync.awaited / self._tags.rate
        until = self._listened_at + awaited + PACKET_SECONDS if awaited > 0 else 0.0
        self.gather(count, self._tags.rate, GATHERING_SECONDS, until)

    def _follow(self, sample: int, values: dict[str, Pmt]) -> None:
        carrier = self._tags.tuning.get("rx_freq")
        try:
            change = self._tags.follow(sample, values)
        except Exception as error:
            self.complain("bad_tag", f"ignored a tag that no USRP would send: {error}")
            return
        self._sync.tuned(self._tags.frequency, self._tags.rate)
        if self._tags.tuning.get("rx_freq") != carrier:
            self.tuned(self._tags.frequency)
        if self.is_live:
            self._sync.hurry()
        if change:
            self._break(change)

    def _break(self, cause: str) -> None:
        # The tags come before the oscillators have moved, let alone settled.
        self._sync.interrupt(cause, round(self._settle * self._tags.rate) * (cause == "retune"))
        if cause != "overflow":
            self.new_phases()

    def _take_counts(self) -> None:
        counts = self._sync.counts
        self.counts["frames"] = counts["frames"]
        faults = sum(counts.values()) - counts["frames"]
        if faults != self._faults_seen:
            self._faults_seen = faults
            for cause, text in self._sync.advice.items():
                if cause in self.quiet_about:
                    self.counts[cause] = counts[cause]
                elif counts[cause] > self.counts[cause]:
                    self.complain(cause, text, counts[cause] - self.counts[cause])
