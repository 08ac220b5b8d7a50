"""The streaming receiver: samples in, in pieces of any size, and frames of snapshots out."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.ports import Corrections, uncorrected
from .buffer import PIECE
from .faults import FAULTS, LIKE_AN_ECHO, OR_AN_ECHO
from .header import NUMBERS, Header, link_id
from .judge import silent_antennas
from .lags import MAX_RX_DELAY
from .ofdm.reception import OfdmReception
from .reader import MAX_OFFSET, PPM, largest_offset
from .reception import Dropped, Taken, ToneReception
from .validity import Validity

SETTLE = 0.005  # Seconds that oscillators get after a retune.


class Frame(NamedTuple):
    """One received frame. Rows are receive elements, after the port map and any calibration."""

    number: int
    sample: int  # Where it starts in the stream.
    snapshots: NDArray  # Of `link.frame_shape`, or of `link.channel_shape` for a sounding frame.
    noise_var: float  # Of a snapshot, as measured beside the pilots.
    offset: float  # The frequency offset, in cycles per sample.
    flags: tuple[str, ...]  # Those of FAULTS that it has.
    reading: Any  # As measured, by radio channel.
    payload: NDArray | None  # [Mr, link.payload] without the frequency offset, when asked for.
    distortion: float = 0.0  # The NMSE to expect of the snapshots beside their noise.
    holds: Sequence[int] = ()  # The samples for which each radio channel waited for the others.
    samples: NDArray | None = None  # A sounding frame's preamble and pilots, by radio channel.
    is_reference: bool = False  # It sounds the channel of the air frame with its number.
    run: int = 0  # The same for frames between which there came none of the other kind.
    missing: tuple[int, ...] = ()  # The snapshots' columns that a burst has taken; they are 0.


class _Pending(NamedTuple):
    """A preamble whose pilots are awaited."""

    header: Header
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
        *,
        sounding: bool = False,
        keep_payload: bool = False,
        backend: str = "auto",
        ppm: float = PPM,
        references: bool = False,
    ) -> None:
        self.counts = dict.fromkeys(["frames", *FAULTS], 0)
        self.advice = dict(FAULTS)  # With the details of each fault as it was last seen.
        for fault in LIKE_AN_ECHO * bool(link.subcarriers):
            self.advice[fault] += OR_AN_ECHO
        self._link, self._sounding, self._link_id = link, sounding, link_id(link)
        self._rows, self._channels = np.array(link.rx_ports), np.argsort(link.rx_ports)
        self._references = references
        self._reception = (
            OfdmReception(link, sounding, keep_payload, backend)
            if link.subcarriers
            else ToneReception(link, sounding, keep_payload, backend)
        )
        self._buffer, self._search = self._reception.buffer, self._reception.search
        self._last_number: int | None = None
        self._last_header: Header | None = None  # Of any kind or link.
        self._pending: _Pending | None = None
        self._offsets, self.validity = (max_offset, ppm), Validity()
        self.tuned(0.0, 1.0)
        self._realigned: int | None = None  # No frame is realigned twice.
        self.set_calibration(calibration)

    def tuned(self, frequency: float, samp_rate: float) -> None:
        """The stream has this carrier, or 0 if that is not known, and this rate."""
        self._reception.set_max_offset(largest_offset(*self._offsets, frequency, samp_rate))
        self.validity.tuned(abs(frequency))

    def hurry(self, spared: int = 0) -> None:
        """The samples are a radio's: rather miss an odd preamble than fall behind.

        In the next `spared` samples, only plain ones are looked for.
        """
        self._search.hurry(spared)

    def set_calibration(self, calibration: Corrections | None, made_at: int | None = None) -> None:
        """`made_at` is the position in this stream at which it was measured, if it was."""
        link = self._link
        correction = (
            calibration.for_receiver(link) if calibration else uncorrected(link.rx_channels)
        )
        delays = correction.delay[self._channels]
        whole = np.rint(delays).astype(int)
        self._fractions = delays - whole if (delays != whole).any() else None
        self._noise_weights = correction.noise_gain[self._channels] / link.rx_channels
        self._correction, self._holds = correction, (whole.max() - whole).tolist()
        self.validity.calibrated(calibration, made_at)

    @property
    def position(self) -> int:
        """How many samples have been pushed."""
        return self._buffer.origin + self._buffer.filled

    @property
    def awaited(self) -> int:
        """How many more samples the next frame needs, if its preamble has come or is due."""
        if self._pending:
            return self._reception.needed(self._pending.header.sounding) - self._buffer.ahead
        if self.position > self._search.due:
            return 0
        return self._search.due + self._reception.needed(self._sounding) - self.position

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
        return self._buffer.ahead >= self._reception.needed(pending.header.sounding)

    def _await(self) -> _Pending | None:
        """The preamble of this link that is at the cursor, or else the next."""
        while not self._pending and (found := self._search.next()):
            header, offset = found
            before, self._last_header = self._last_header, header
            if before and header.is_reference_of(before):
                if self._references and header.link_id == self._link_id:
                    self._buffer.make_room(self._reception.needed(True))
                    self._pending = _Pending(header, offset)
                else:
                    self._drop(None)
            elif fault := self._foreign(header):
                self._drop(fault, self._reception.span(header.sounding) * (fault == "other_kind"))
            else:
                self._count_missed(header.number)
                self._pending = _Pending(header, offset)
        return self._pending

    def _foreign(self, header: Header) -> str | None:
        if header.mirrored:
            return "mirrored"
        if header.version != self._reception.version:
            return "other_version"
        if header.link_id != self._link_id:
            return "other_link"
        return "other_kind" if header.sounding != self._sounding else None

    def _count_missed(self, number: int) -> None:
        if self._last_number is not None:
            skipped = (number - self._last_number - 1) % NUMBERS
            # A step backwards is a restarted transmitter.
            self.counts["missed"] += skipped if skipped < NUMBERS // 2 else 0
        self._last_number = number

    def _drop(self, fault: str | None, span: int = 0) -> None:
        if fault:
            self.counts[fault] += 1
        self._pending = None
        self._buffer.cursor += max(self._reception.preamble, span)

    def _realign(self, pending: _Pending) -> bool:
        """Let the antennas that have this frame early wait for the last, and find it again."""
        if pending.header.number == self._realigned or len(self._rows) == 1:
            return False
        buffer, lags = self._buffer, self._reception.lags(*pending)
        if not lags.any():
            return False
        self._realigned = pending.header.number
        holds = np.array(buffer.holds) - lags
        self._holds = np.minimum(holds - holds.min(), MAX_RX_DELAY).tolist()
        sooner = int(np.subtract(buffer.holds, self._holds).max())
        buffer.cursor = max(buffer.cursor - sooner - 2 * buffer.early, buffer.early)
        buffer.hold(self._holds)
        self._pending = None
        return True

    def _receive(self, pending: _Pending) -> list[Frame]:
        if self._sounding and self._realign(pending):
            return []
        taken = self._reception.take(*pending, self._fractions)
        if isinstance(taken, Dropped):
            self.advice[taken.fault] = taken.advice or self.advice[taken.fault]
            self._drop(taken.fault)
            return []
        received = self._frame(pending.header, taken)
        self._buffer.cursor += taken.done
        self._pending = None
        if received.is_reference:
            return [] if taken.flags else [received]
        # The sounding check names the ports behind any flags.
        for name in {"frames", *taken.interference, *(() if self._sounding else received.flags)}:
            self.counts[name] += 1
        return [received]

    def _frame(self, header: Header, taken: Taken) -> Frame:
        verdict, buffer, flags = taken.reading.verdict, self._buffer, taken.flags
        snapshots = self._correction.factor[:, None] * taken.snapshots.take(self._rows, -2)
        if (band := self._correction.band) is not None:
            snapshots *= band[..., None]
        noise = verdict.noise_var * self._noise_weights
        self.advice |= taken.advice
        by_antenna = snapshots.swapaxes(-2, 0).reshape(len(noise), -1)
        if not flags and (
            silent := silent_antennas(by_antenna, len(noise) * noise[self._rows], self._link.rx)
        ):
            flags, ports = ("silent",), " and ".join(map(str, self._rows[silent]))
            self.advice["silent"] = f"rx port {ports} is silent; check its cable and its gain"
        flags += ("jammed",) * verdict.jammed
        if void := self.validity.void:
            flags, self.advice["uncalibrated"] = (*flags, "uncalibrated"), void
        unmix, payload = self._correction.unmix, taken.payload
        if payload is not None and sorted(self._link.rx_ports) != list(self._link.rx_ports):
            payload = payload[self._rows]
        return Frame(
            number=header.number,
            sample=buffer.origin + buffer.cursor + taken.start,
            snapshots=snapshots if unmix is None else unmix @ snapshots,
            noise_var=sum(noise.tolist()),
            offset=taken.offset / math.tau,
            flags=flags,
            reading=taken.reading,
            payload=payload,
            distortion=verdict.distortion,
            holds=buffer.holds,
            samples=taken.samples,
            run=self.counts["other_kind"],
            is_reference=header.sounding and not self._sounding,
            missing=taken.missing,
        )
