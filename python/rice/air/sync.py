"""The streaming receiver: samples in, in pieces of any size, and frames of snapshots out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..model.link import Link
from ..model.ports import Corrections, uncorrected
from . import frame
from .buffer import PIECE, Buffer
from .faults import FAULTS
from .judge import silent_antennas
from .lags import MAX_RX_DELAY, antenna_lags
from .preamble import EARLY
from .reader import MAX_OFFSET, OFFSET_LIMIT, PPM, PilotReader, Reading, largest_offset
from .search import Search
from .validity import Validity

SETTLE = 0.005  # Seconds that oscillators get after a retune.
LEAST_LAG = 3  # Between antennas. The preamble tells no less, and the tones measure the rest.


class Frame(NamedTuple):
    """One received frame. Rows are receive elements, after the port map and any calibration."""

    number: int
    sample: int  # Where it starts in the stream.
    snapshots: NDArray  # [Mr, Nx*Ny], or [Mr, Mx*My] for a sounding frame.
    noise_var: float  # Of a snapshot, as measured beside the pilots.
    offset: float  # The frequency offset, in cycles per sample.
    flags: tuple[str, ...]  # Those of FAULTS that it has.
    reading: Reading  # As measured, by radio channel.
    payload: NDArray | None  # [Mr, samples] without the frequency offset, when asked for.
    distortion: float = 0.0  # The NMSE to expect of the snapshots beside their noise.
    holds: Sequence[int] = ()  # The samples for which each radio channel waited for the others.
    samples: NDArray | None = None  # A sounding frame's preamble and pilots, by radio channel.
    is_reference: bool = False  # It sounds the channel of the air frame with its number.
    run: int = 0  # The same for frames between which there came none of the other kind.


class _Pending(NamedTuple):
    """A preamble whose pilots are awaited."""

    header: frame.Header
    offset: float


class FrameSync:
    """Finds the frames of a link, and corrects all antennas by one timing and one frequency.

    max_offset: the largest frequency offset to expect, in cycles per sample.
    sounding:   take sounding frames instead of air frames, and bring the antennas into step.
    ppm:        how far apart the oscillators may be. It raises `max_offset` once `tuned` is called.
    references: also return the sound references that follow air frames.
    """

    def __init__(
        self,
        link: Link,
        calibration: Corrections | None = None,
        max_offset: float = MAX_OFFSET,
        sounding: bool = False,
        keep_payload: bool = False,
        backend: str = "auto",
        ppm: float = PPM,
        references: bool = False,
    ) -> None:
        self.counts = dict.fromkeys(["frames", *FAULTS], 0)
        self.advice = dict(FAULTS)  # With the details of each fault as it was last seen.
        self._link, self._sounding, self._link_id = link, sounding, frame.link_id(link)
        self._rows, self._channels = np.array(link.rx_ports), np.argsort(link.rx_ports)
        self._payload, self._references = link.payload if keep_payload else 0, references
        # By whether a frame is a sounding frame.
        self._pilot_lengths = [frame.pilot_length(link, kind) for kind in (False, True)]
        self._needed = [
            frame.PREAMBLE + n + self._payload + frame.GUARD for n in self._pilot_lengths
        ]
        kernels = native.kernels(backend)
        self._reader = PilotReader(kernels)
        self._buffer = Buffer(link.rx, self._needed[sounding] + MAX_RX_DELAY)
        self._search = Search(self._buffer, kernels, thorough=sounding)
        self._last_number: int | None = None
        self._last_header: frame.Header | None = None  # Of any kind or link.
        self._pending: _Pending | None = None
        self._offsets, self.validity = (max_offset, ppm), Validity()
        self.tuned(0.0, 1.0)
        self._realigned: int | None = None  # No frame is realigned twice.
        self.set_calibration(calibration)

    def tuned(self, frequency: float, samp_rate: float) -> None:
        """The stream has this carrier, or 0 if that is not known, and this rate."""
        self._reader.set_max_offset(largest_offset(*self._offsets, frequency, samp_rate))
        self.validity.tuned(abs(frequency))

    def set_calibration(self, calibration: Corrections | None, made_at: int | None = None) -> None:
        """`made_at` is the position in this stream at which it was measured, if it was."""
        link = self._link
        correction = calibration.for_receiver(link) if calibration else uncorrected(link.rx)
        delays = correction.delay[self._channels]
        whole = np.rint(delays).astype(int)
        self._fractions = delays - whole if (delays != whole).any() else None
        self._noise_weights = correction.noise_gain[self._channels] / link.rx
        self._correction, self._holds = correction, (whole.max() - whole).tolist()
        self.validity.calibrated(calibration, made_at)

    @property
    def position(self) -> int:
        """How many samples have been pushed."""
        return self._buffer.origin + self._buffer.filled

    def interrupt(self, cause: str | None = None, settle: int = 0) -> None:
        """The stream breaks here, by "overflow", "retune" or "restart". Skip `settle` samples."""
        if cause:
            self.counts[cause] += 1
        if cause in ("retune", "restart"):
            # Blocks that were stopped may no longer agree on positions.
            self.validity.changed(FAULTS[cause], self.position if cause == "retune" else None)
        if self._pending:
            self._drop("cut")
        self._buffer.restart(self.position, settle)

    def finish(self) -> None:
        """The stream ends here. A frame that has begun, if only with its sync word, is cut."""
        with np.errstate(all="ignore"):
            self.counts["cut"] += not self._pending and self._search.has_begun()
        self.interrupt()

    def push(self, channels: Sequence[NDArray] | NDArray) -> list[Frame]:
        """Take the next samples, one row per radio channel, and return the frames they complete."""
        frames: list[Frame] = []
        # Not in `set_calibration`, which another thread may call.
        if self._holds != self._buffer.holds:
            self._buffer.hold(self._holds)
        for start in range(0, len(channels[0]), PIECE):
            self._buffer.append([channel[start : start + PIECE] for channel in channels])
            with np.errstate(all="ignore"):
                while (pending := self._await()) and self._is_complete(pending):
                    frames += self._receive(pending)
        return frames

    def _is_complete(self, pending: _Pending) -> bool:
        return self._buffer.ahead >= self._needed[pending.header.sounding]

    def _await(self) -> _Pending | None:
        """The preamble of this link that is at the cursor, or else the next."""
        while not self._pending and (found := self._search.next()):
            header, offset = found
            before, self._last_header = self._last_header, header
            if before and header.is_reference_of(before):
                if self._references and header.link_id == self._link_id:
                    self._buffer.make_room(self._needed[True])
                    self._pending = _Pending(header, offset)
                else:
                    self._drop(None)
            elif fault := self._foreign(header):
                self._drop(fault)
            else:
                self._count_missed(header.number)
                self._pending = _Pending(header, offset)
        return self._pending

    def _foreign(self, header: frame.Header) -> str | None:
        if header.version != frame.VERSION:
            return "other_version"
        if header.link_id != self._link_id:
            return "other_link"
        return "other_kind" if header.sounding != self._sounding else None

    def _count_missed(self, number: int) -> None:
        if self._last_number is not None:
            skipped = (number - self._last_number - 1) % frame.NUMBERS
            # A step backwards is a restarted transmitter.
            self.counts["missed"] += skipped if skipped < frame.NUMBERS // 2 else 0
        self._last_number = number

    def _drop(self, fault: str | None) -> None:
        if fault:
            self.counts[fault] += 1
        self._pending = None
        self._buffer.cursor += frame.PREAMBLE - frame.SYMBOL

    def _realign(self, pending: _Pending) -> bool:
        """Let the antennas that have this frame early wait for the last, and find it again."""
        buffer = self._buffer
        lags = antenna_lags(buffer.take(0, frame.PREAMBLE), *pending)
        if pending.header.number == self._realigned or lags.max() < LEAST_LAG:
            return False
        self._realigned = pending.header.number
        holds = np.array(buffer.holds) - lags
        self._holds = np.minimum(holds - holds.min(), MAX_RX_DELAY).tolist()
        sooner = int(np.subtract(buffer.holds, self._holds).max())
        buffer.cursor = max(buffer.cursor - sooner - frame.SYMBOL, EARLY)
        buffer.hold(self._holds)
        self._pending = None
        return True

    def _receive(self, pending: _Pending) -> list[Frame]:
        if self._sounding and self._realign(pending):
            return []
        buffer, header, start = self._buffer, pending.header, 0
        length = frame.PREAMBLE + self._pilot_lengths[header.sounding]
        repeats = frame.pilot_shape(self._link, header.sounding)[0]
        samples = buffer.take(0, length)
        reading = self._reader(samples, pending.offset, repeats)
        # The tones tell the timing better than the preamble does.
        if abs(reading.pilots.delay) > 1.5 and not reading.verdict.mirrored.all():
            start = round(reading.pilots.delay)
            samples = buffer.take(start, length)
            reading = self._reader(samples, pending.offset, repeats)
        if fault := self._unreadable(reading, samples, repeats):
            self._drop(fault)
            return []
        received = self._frame(header, start, reading)
        self._search.heard(reading.pilots.signal)
        # A damaged frame may be shorter than it should be, and hide the start of the next.
        buffer.cursor += frame.PREAMBLE if reading.verdict.flags else length - EARLY
        self._pending = None
        if received.is_reference:
            return [] if reading.verdict.flags else [received]
        # The sounding check names the ports behind any flags.
        for name in {"frames", *reading.interference, *(() if self._sounding else received.flags)}:
            self.counts[name] += 1
        return [received]

    def _unreadable(self, reading: Reading, samples: NDArray, repeats: int) -> str | None:
        pilots, verdict = reading.pilots, reading.verdict
        head = self._buffer.take(0, frame.PREAMBLE).view("f4")
        if not (math.isfinite(pilots.signal + pilots.peak) and np.isfinite(head).all()):
            return "non_finite"
        suspect = verdict.absent or verdict.flags or reading.interference
        if suspect and (true := self._reader.offset_out_of_reach(samples, reading, repeats)):
            self.advice["no_pilots"] = _offset_advice(true)
            return "no_pilots"
        # Transmit ports that are far out of step hide the tones too, and sounding must name them.
        return "no_pilots" if verdict.absent and not self._sounding else None

    def _frame(self, header: frame.Header, start: int, reading: Reading) -> Frame:
        pilots, verdict, buffer = reading.pilots, reading.verdict, self._buffer
        measured = pilots.snapshots if self._fractions is None else pilots.advanced(self._fractions)
        snapshots = self._correction.factor[:, None] * measured[self._rows]
        noise = verdict.noise_var * self._noise_weights
        suspect = verdict.flags or "burst" in reading.interference
        flags = self._explained(header, reading) if suspect else ()
        if not flags and (silent := silent_antennas(snapshots, self._link.rx * noise[self._rows])):
            flags, ports = ("silent",), " and ".join(map(str, self._rows[silent]))
            self.advice["silent"] = f"rx port {ports} is silent; check its cable and its gain"
        flags += ("jammed",) * verdict.jammed
        if void := self.validity.void:
            flags, self.advice["uncalibrated"] = (*flags, "uncalibrated"), void
        unmix = self._correction.unmix
        whole = buffer.take(start, frame.PREAMBLE + reading.samples.shape[1])
        start += round(pilots.delay)
        return Frame(
            number=header.number,
            sample=buffer.origin + buffer.cursor + start,
            snapshots=snapshots if unmix is None else unmix @ snapshots,
            noise_var=sum(noise.tolist()),
            offset=pilots.offset / math.tau,
            flags=flags,
            reading=reading,
            payload=self._cut_payload(start, pilots.offset) if self._payload else None,
            distortion=verdict.distortion,
            holds=buffer.holds,
            samples=whole.copy() if self._sounding else None,
            run=self.counts["other_kind"],
            is_reference=header.sounding and not self._sounding,
        )

    def _explained(self, header: frame.Header, reading: Reading) -> tuple[str, ...]:
        """An antenna that is whole slots late would pass for mirrored, unsteady or a burst."""
        flags = reading.verdict.flags
        lags = antenna_lags(self._buffer.take(0, frame.PREAMBLE), header, reading.offset)
        if lags.max() < (LEAST_LAG if "misaligned" in flags else frame.SYMBOL / 2):
            return flags
        self.advice["misaligned"] = (
            f"rx port {lags.argmax()} is about {lags.max()} samples later than rx port "
            f"{lags.argmin()}; calibrate to correct that, or start all channels together"
        )
        return ("clipped",) * ("clipped" in flags) + ("misaligned",)

    def _cut_payload(self, start: int, offset: float) -> NDArray:
        first = start + frame.PREAMBLE + self._pilot_lengths[False]
        samples = self._buffer.take(first, self._payload)[self._rows]
        samples -= self._buffer.take(start, frame.PREAMBLE)[self._rows].mean(1, keepdims=True)
        return samples * np.exp(-1j * offset * np.arange(samples.shape[1]))


def _offset_advice(offset: float) -> str:
    needed = math.ceil(100 * abs(offset) + 0.5) / 100
    said = f"the frequency offset is {offset:+.3f} of the sample rate; "
    if needed <= OFFSET_LIMIT:
        said += f"raise the largest offset to {needed:g} (--max-offset, or max_offset), or "
    return said + "retune the receiver by that much, or raise the sample rate at both ends"
