"""The streaming receiver: samples in, in pieces of any size, and frames of snapshots out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..model import checks
from ..model.link import Link
from ..model.ports import Corrections
from . import demodulate, frame, preamble
from .demodulate import Pilots, judge
from .preamble import EARLY, LATE, SYNC_LENGTH

MAX_OFFSET = 0.015  # Cycles per sample.
SETTLE = 0.005  # Seconds that oscillators get after a retune.
# What can go wrong, as `FrameSync.counts` names it, and what to tell the user.
FAULTS = {
    "overflow": "the receiver lost samples; lower the sample rate or lighten the host",
    "retune": "the receiver was retuned",
    "cut": "a frame was cut short",
    "non_finite": "a frame holds NaN or infinity",
    "no_pilots": "a preamble came without its pilots; raise the largest frequency offset",
    "other_link": "the transmitter is set up for a different link; use one link file at both ends",
    "other_version": "the transmitter sends a later version of the frame; upgrade gr-rice",
    "other_kind": "sounding frames serve calibration only, and air frames estimation only",
    "missed": "frame numbers were skipped",
    "clipped": "the receiver clips; lower its gain",
    "mirrored": "a port is mirrored, or the frequency offset too large; run the calibration check",
    "unsteady": "the channel changed within a frame: a phase jump, lost samples or fast motion",
}
DROPS = ("cut", "non_finite", "no_pilots", "missed")  # The faults that count lost frames.
_PIECE = 1 << 15
_MIN_SCAN = 256


class Frame(NamedTuple):
    """One received frame. Rows are receive elements, after the port map and any calibration."""

    number: int
    sample: int  # Where it starts in the stream.
    snapshots: NDArray  # [Mr, Nx*Ny], or [Mr, Mx*My] for a sounding frame.
    noise_var: float  # Of a snapshot, as measured beside the pilots.
    offset: float  # The frequency offset, in cycles per sample.
    flags: tuple[str, ...]  # Any of "clipped", "mirrored" and "unsteady".
    pilots: Pilots  # As measured, by radio channel.
    payload: NDArray | None  # [Mr, samples] without the frequency offset, when asked for.
    distortion: float = 0.0  # The NMSE to expect because the paths differ in delay.


class FrameSync:
    """Finds the frames of a link, and corrects all antennas by one timing and one frequency.

    max_offset: the largest frequency offset to expect, in cycles per sample, up to 0.1.
    sounding:   take sounding frames instead of air frames.
    """

    def __init__(
        self,
        link: Link,
        calibration: Corrections | None = None,
        max_offset: float = MAX_OFFSET,
        sounding: bool = False,
        keep_payload: bool = False,
        backend: str = "auto",
    ) -> None:
        self.counts = dict.fromkeys(["frames", *FAULTS], 0)
        self._link, self._sounding, self._link_id = link, sounding, frame.link_id(link)
        max_offset = checks.number("max_offset, in cycles per sample,", max_offset, 0, 0.1)
        # The offsets that the preamble cannot tell apart.
        reach = round(max_offset * frame.SYMBOL)
        self._aliases = [math.tau * k / frame.SYMBOL for k in range(-reach, reach + 1)]
        self._repeats = frame.pilot_shape(link, sounding)[0]
        self._rows = np.array(link.rx_ports)
        self.set_calibration(calibration)
        kernels = native.kernels(backend)
        self._preamble, self._demodulator = kernels or preamble, kernels or demodulate
        self._pilots_end = frame.PREAMBLE + frame.pilot_length(link, sounding)
        self._payload = link.payload if keep_payload else 0
        self._needed = self._pilots_end + self._payload + frame.GUARD
        self._buffer = np.zeros((link.rx, self._needed + 2 * _PIECE), np.complex64)
        self._last_number: int | None = None
        self._pending: tuple[int, float] | None = None  # A frame's number and offset.
        self._restart(0, 0)

    def set_calibration(self, calibration: Corrections | None) -> None:
        link = self._link
        correction: NDArray = calibration.rx_correction(link) if calibration else np.ones(link.rx)
        self._noise_weights = abs(correction[np.argsort(self._rows)]) ** 2 / link.rx
        self._correction = correction

    @property
    def position(self) -> int:
        """How many samples have been pushed."""
        return self._origin + self._filled

    def _restart(self, position: int, skip: int) -> None:
        # Leading zeros let a frame start on the very first sample.
        self._origin, self._filled = position - 2 * EARLY, 2 * EARLY
        self._buffer[:, : self._filled] = 0
        self._cursor = EARLY + skip  # Where the search goes on, or the pending frame starts.

    def interrupt(self, cause: str | None = None, settle: int = 0) -> None:
        """The stream breaks here, by "overflow" or "retune"; ignore its next `settle` samples."""
        if cause:
            self.counts[cause] += 1
        if self._pending:
            self._drop("cut")
        self._restart(self.position, settle)

    def finish(self) -> None:
        """The stream ends here. A frame that has begun, if only with its sync word, is cut."""
        rest = self._buffer[:, self._cursor : self._filled]
        if not self._pending and rest.shape[1] >= SYNC_LENGTH:
            with np.errstate(all="ignore"):
                self.counts["cut"] += self._preamble.find_sync(rest) >= 0
        self.interrupt()

    def push(self, channels: Sequence[NDArray] | NDArray) -> list[Frame]:
        """Take the next samples, one row per radio channel, and return the frames they complete."""
        frames: list[Frame] = []
        for start in range(0, len(channels[0]), _PIECE):
            self._append([channel[start : start + _PIECE] for channel in channels])
            with np.errstate(all="ignore"):
                while (pending := self._pending or self._search()) and self._complete():
                    frames += self._receive(*pending)
        return frames

    def _append(self, channels: list[NDArray]) -> None:
        count = len(channels[0])
        if self._filled + count > self._buffer.shape[1]:
            done = min(self._cursor - EARLY, self._filled)
            self._buffer[:, : self._filled - done] = self._buffer[:, done : self._filled]
            self._origin += done
            self._filled -= done
            self._cursor -= done
        for row, channel in zip(self._buffer, channels, strict=True):
            row[self._filled : self._filled + count] = channel
        self._filled += count

    def _complete(self) -> bool:
        return self._cursor + self._needed <= self._filled

    def _search(self) -> tuple[int, float] | None:
        """Move the cursor on to the next preamble of this link; None if the samples run out."""
        while (room := self._filled - self._cursor - LATE - frame.PREAMBLE) >= _MIN_SCAN:
            room = min(room, 8192) // frame.BLOCK * frame.BLOCK
            scanned = self._buffer[:, self._cursor : self._cursor + room + SYNC_LENGTH - 1]
            found = self._preamble.find_sync(scanned)
            if found < 0:
                self._cursor += room
                continue
            first = self._cursor + found - EARLY
            candidate = self._buffer[:, first : first + EARLY + LATE + frame.PREAMBLE]
            start, offset, data = self._preamble.read_preamble(candidate)
            header = frame.parse_header(data)
            if header is None:
                self._cursor += found + 2 * frame.BLOCK
                continue
            self._cursor = first + start
            if fault := self._foreign(header):
                self._drop(fault)
                continue
            self._count_missed(header.number)
            self._pending = header.number, offset
            break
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

    def _drop(self, fault: str) -> None:
        self.counts[fault] += 1
        self._pending = None
        self._cursor += frame.PREAMBLE - frame.SYMBOL

    def _read_pilots(self, start: int, offset: float) -> Pilots:
        """Of the offsets that may be meant, take the one that puts the tones in place."""
        samples = self._buffer[:, start + frame.PREAMBLE : start + self._pilots_end]
        tried = (
            Pilots(*self._demodulator.read_pilots(samples, offset + alias, self._repeats))
            for alias in self._aliases
        )
        return max(tried, key=lambda pilots: pilots.signal)

    def _receive(self, number: int, offset: float) -> list[Frame]:
        start = self._cursor
        pilots = self._read_pilots(start, offset)
        # The tones tell the timing better than the preamble does.
        if abs(pilots.delay) > 1.5:
            start += round(pilots.delay)
            pilots = self._read_pilots(start, offset)
        verdict = judge(pilots, self._repeats)
        head = self._buffer[:, self._cursor : self._cursor + frame.PREAMBLE]
        finite = math.isfinite(pilots.signal + pilots.peak) and np.isfinite(head.view("f4")).all()
        if not finite or verdict.absent:
            self._drop("no_pilots" if finite else "non_finite")
            return []
        for name in "frames", *verdict.flags:
            self.counts[name] += 1
        # A damaged frame may be shorter than it should be, and hide the start of the next.
        self._cursor += frame.PREAMBLE if verdict.flags else self._pilots_end - EARLY
        self._pending = None
        start += round(pilots.delay)
        received = Frame(
            number=number,
            sample=self._origin + start,
            snapshots=pilots.snapshots[self._rows] * self._correction[:, None],
            noise_var=float(verdict.noise_var @ self._noise_weights),
            offset=pilots.offset / math.tau,
            flags=verdict.flags,
            pilots=pilots,
            payload=self._cut_payload(start, pilots.offset) if self._payload else None,
            distortion=verdict.distortion,
        )
        return [received]

    def _cut_payload(self, start: int, offset: float) -> NDArray:
        first = start + self._pilots_end
        samples = self._buffer[self._rows, first : first + self._payload]
        samples -= self._buffer[self._rows, start : start + frame.PREAMBLE].mean(1, keepdims=True)
        return samples * np.exp(-1j * offset * np.arange(samples.shape[1]))
