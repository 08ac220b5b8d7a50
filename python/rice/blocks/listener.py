"""The receive stream that the receiver, the calibrator and the QPSK meter share."""

from collections.abc import Callable, Mapping, Sequence

import pmt
from numpy.typing import NDArray

from ..air.sync import FAULTS, Frame, FrameSync
from ..model import checks
from ..model.link import Link
from .base import TURN, Block, Pmt, antennas

BUFFER_SAMPLES = 1 << 17


class Listener(Block):
    """Feeds a `FrameSync`, and breaks its stream where a USRP's tags show an overflow or retune."""

    # The faults of FrameSync that this block leaves unmentioned.
    quiet_about: Sequence[str] = ("other_kind", "missed")

    def __init__(
        self,
        link: Link,
        sync: FrameSync,
        samp_rate: float,
        settle: float,
        handlers: Mapping[str, Callable[[Pmt], None]] | None = None,
        outputs: Sequence[str] = (),
    ) -> None:
        self._sync, self._rate = sync, checks.number("samp_rate", samp_rate, 1, 1e10)
        self._settle = checks.number("settle, in seconds,", settle, 0, 10)
        self._time: tuple[int, int, float] | None = None  # A sample, and its `rx_time`.
        self._tuning: dict[str, float] = {}
        self._faults_seen = 0
        super().__init__(link, antennas(link), handlers=handlers, outputs=outputs)
        # The scheduler sizes the input buffers by this before `start` takes it back. Large buffers
        # mean few calls into Python, and slack for a slow frame.
        self.set_output_multiple(BUFFER_SAMPLES // 2)

    def start(self) -> bool:
        self.set_output_multiple(1)
        self._sync.interrupt()
        self._time = None
        return True

    def stop(self) -> bool:
        self.set_output_multiple(BUFFER_SAMPLES // 2)
        return super().stop()

    def received(self, frame: Frame) -> None:
        raise NotImplementedError

    def tuned(self, frequency: float) -> None:
        """The source has named its carrier, for the first time or anew."""

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        self.listen(inputs, 0)
        return len(inputs[0]), 0

    def listen(self, inputs: list[NDArray], start: int) -> None:
        """Take the inputs from sample `start` on."""
        first, count = self.gateway.nitems_read(0), len(inputs[0])
        marks: dict[int, dict[str, Pmt]] = {}
        for tag in self.gateway.get_tags_in_window(0, start, count):
            key = pmt.symbol_to_string(tag.key) if pmt.is_symbol(tag.key) else ""
            if key in ("rx_time", "rx_rate", "rx_freq"):
                marks.setdefault(tag.offset - first, {})[key] = tag.value
        for end in *sorted(marks), count:
            with TURN:
                frames = self._sync.push([samples[start:end] for samples in inputs])
            # A turn for each, so that feedback does not wait for a whole buffer to be tracked.
            for frame in frames:
                with TURN:
                    self.received(frame)
            if end in marks:
                self._follow(first + end, marks[end])
            start = end
        self._take_counts()

    def _follow(self, sample: int, tags: dict[str, Pmt]) -> None:
        try:
            retuned = self._retuned(tags)
            lost = "rx_time" in tags and self._lost_samples(sample, tags["rx_time"])
        except Exception as error:
            self.complain("bad_tag", f"ignored a tag that no USRP would send: {error}")
            return
        if retuned:
            # The tags come before the oscillators have moved, let alone settled.
            self._sync.interrupt("retune", round(self._settle * self._rate))
        elif lost:
            self._sync.interrupt("overflow")

    def _retuned(self, tags: dict[str, Pmt]) -> bool:
        tuning = {k: checks.number(k, pmt.to_double(v)) for k, v in tags.items() if k != "rx_time"}
        self._rate = checks.number("rx_rate", tuning.get("rx_rate", self._rate), 1, 1e10)
        before, self._tuning = self._tuning, self._tuning | tuning
        if self._tuning.get("rx_freq") != before.get("rx_freq"):
            self.tuned(tuning["rx_freq"])
        return any(before.get(key, value) != value for key, value in tuning.items())

    def _lost_samples(self, sample: int, time: Pmt) -> bool:
        now = sample, pmt.to_uint64(pmt.tuple_ref(time, 0)), pmt.to_double(pmt.tuple_ref(time, 1))
        before, self._time = self._time or now, now
        samples, seconds, fraction = (a - b for a, b in zip(now, before))
        return abs((seconds + fraction) * self._rate - samples) > 0.5

    def _take_counts(self) -> None:
        counts = self._sync.counts
        self.counts["frames"] = counts["frames"]
        faults = sum(counts.values()) - counts["frames"]
        if faults != self._faults_seen:
            self._faults_seen = faults
            for cause, text in FAULTS.items():
                if cause in self.quiet_about:
                    self.counts[cause] = counts[cause]
                elif counts[cause] > self.counts[cause]:
                    self.complain(cause, text, counts[cause] - self.counts[cause])
