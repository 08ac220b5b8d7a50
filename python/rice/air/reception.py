"""Takes the narrowband frame that is at a buffer's cursor."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..model.link import Link
from . import frame, spurs
from .buffer import Buffer
from .header import Header
from .lags import MAX_RX_DELAY, antenna_lags
from .preamble import EARLY
from .reader import OFFSET_LIMIT, PilotReader, Reading
from .search import PreambleSearch

LEAST_LAG = 3  # Between antennas. The preamble tells no less, and the tones measure the rest.


class Taken(NamedTuple):
    """A frame of either version, by radio channel."""

    start: int  # After the cursor.
    snapshots: NDArray
    offset: float  # In radians per sample.
    flags: tuple[str, ...]
    reading: Any  # All that was measured. Its `verdict` has the noise and the distortion.
    interference: tuple[str, ...]  # What was taken out.
    payload: NDArray | None
    samples: NDArray | None
    done: int  # The samples in which no other frame can start.
    advice: dict[str, str]  # Details of the flags.
    missing: tuple[int, ...] = ()  # As in a `Frame`.


class Dropped(NamedTuple):
    """Why a frame could not be taken."""

    fault: str
    advice: str = ""  # If there is more to say than `FAULTS` does.


def late_antenna(lags: NDArray) -> str:
    return (
        f"rx port {lags.argmax()} is about {lags.max():g} samples later than rx port "
        f"{lags.argmin()}; calibrate to correct that, or start all channels together"
    )


class ToneReception:
    """Owns the buffer and the search. With `sounding`, the frames' samples are kept."""

    version, preamble = frame.VERSION, frame.PREAMBLE - frame.SYMBOL

    def __init__(self, link: Link, sounding: bool, keep_payload: bool, backend: str) -> None:
        self._link, self._sounding, self._payload = link, sounding, link.payload * keep_payload
        # By whether a frame is a sounding frame.
        self._lengths = [frame.pilot_span(link, kind).stop for kind in (False, True)]
        kernels = native.kernels(backend)
        self._reader = PilotReader(kernels)
        self.buffer = Buffer(link.rx_channels, self.needed(sounding) + MAX_RX_DELAY)
        self.search = PreambleSearch(self.buffer, kernels, thorough=sounding)
        self.set_max_offset = self._reader.set_max_offset

    def needed(self, sounding: bool) -> int:
        """The samples that must have come, from the frame's start on."""
        return self._lengths[sounding] + self._payload + frame.GUARD

    def span(self, sounding: bool) -> int:
        """The samples of a frame in which no other can start."""
        return self._lengths[sounding] - EARLY

    def lags(self, header: Header, offset: float) -> NDArray:
        """By how many samples each antenna has this preamble later than the first."""
        lags = antenna_lags(self.buffer.take(0, frame.PREAMBLE), header, offset)
        return lags * (lags.max() >= LEAST_LAG)

    def take(self, header: Header, offset: float, fractions: NDArray | None) -> Taken | Dropped:
        """The frame; or else its fault, and after a colon any advice.

        `fractions` are the samples by which each antenna is known to be late.
        """
        buffer, length, start = self.buffer, self._lengths[header.sounding], 0
        repeats = frame.pilot_shape(self._link, header.sounding)[0]
        samples = buffer.take(0, length)
        reading = self._reader(samples, offset, repeats)
        # The tones tell the timing better than the preamble does.
        if abs(reading.pilots.delay) > 1.5 and not reading.verdict.mirrored.all():
            start = round(reading.pilots.delay)
            samples = buffer.take(start, length)
            reading = self._reader(samples, offset, repeats)
        if fault := self._unreadable(reading, samples, repeats):
            return fault
        pilots, flags, advice = reading.pilots, reading.verdict.flags, {}
        if flags or "burst" in reading.interference:
            # An antenna that is whole slots late would pass for mirrored, unsteady or a burst.
            lags = self.lags(header, reading.offset)
            if lags.max() >= (LEAST_LAG if "misaligned" in flags else frame.SYMBOL / 2):
                flags = ("clipped",) * ("clipped" in flags) + ("misaligned",)
                advice["misaligned"] = late_antenna(lags)
        self.search.heard(pilots.signal)
        start += round(pilots.delay)
        return Taken(
            start=start,
            snapshots=pilots.snapshots if fractions is None else pilots.advanced(fractions),
            offset=pilots.offset,
            flags=flags,
            reading=reading,
            interference=reading.interference,
            payload=self._cut_payload(start, reading) if self._payload else None,
            samples=samples.copy() if self._sounding else None,
            # A damaged frame may be shorter than it should be, and hide the start of the next.
            done=frame.PREAMBLE if reading.verdict.flags else self.span(header.sounding),
            advice=advice,
        )

    def _unreadable(self, reading: Reading, samples: NDArray, repeats: int) -> Dropped | None:
        pilots, verdict = reading.pilots, reading.verdict
        head = self.buffer.take(0, frame.PREAMBLE).view("f4")
        if not (math.isfinite(pilots.signal + pilots.peak) and np.isfinite(head).all()):
            return Dropped("non_finite")
        suspect = verdict.absent or verdict.flags or reading.interference
        if suspect and (true := self._reader.offset_out_of_reach(samples, reading, repeats)):
            return Dropped("no_pilots", _offset_advice(true))
        # Transmit ports that are far out of step hide the tones too, and sounding must name them.
        return Dropped("no_pilots") if verdict.absent and not self._sounding else None

    def _cut_payload(self, start: int, reading: Reading) -> NDArray:
        samples = self.buffer.take(start + self._lengths[False], self._payload)
        preamble = self.buffer.take(start, frame.PREAMBLE)
        samples = samples - preamble.mean(1, keepdims=True)
        if "tone" in reading.interference:
            samples = spurs.clean_payload(preamble, samples)
        return samples * np.exp(-1j * reading.pilots.offset * np.arange(samples.shape[1]))


def _offset_advice(offset: float) -> str:
    needed = math.ceil(100 * abs(offset) + 0.5) / 100
    said = f"the frequency offset is {offset:+.3f} of the sample rate; "
    if needed <= OFFSET_LIMIT:
        said += f"raise the largest offset to {needed:g} (--max-offset, or max_offset), or "
    return said + "retune the receiver by that much, or raise the sample rate at both ends"
