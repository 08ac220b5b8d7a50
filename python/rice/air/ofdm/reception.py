"""Takes the OFDM frame that is at a buffer's cursor."""

import math

import numpy as np
from numpy.typing import NDArray

from ... import native
from ...model.link import Link
from ..buffer import Buffer
from ..faults import OR_AN_ECHO
from ..header import Header
from ..lags import MAX_RX_DELAY
from ..reception import Dropped, Taken, late_antenna
from .judge import OfdmReading, skews
from .layout import VERSION, layout
from .reader import Capture, OfdmReader
from .search import OfdmSearch


class OfdmReception:
    """As `ToneReception` is for version 1."""

    version = VERSION

    def __init__(self, link: Link, sounding: bool, keep_payload: bool, backend: str) -> None:
        self._link, self._keep_payload = link, keep_payload and link.payload > 0
        self._symbols, self._sounding = layout(link, False).symbols, sounding
        self.preamble = layout(link, False).preamble
        self.buffer = Buffer(
            link.rx_channels, self.needed(sounding) + MAX_RX_DELAY, 2 * self._symbols.period
        )
        kernels = native.kernels(backend)
        self.search = OfdmSearch(link, self.buffer, kernels, thorough=sounding)
        self._reader = OfdmReader(self._keep_payload, kernels)

    def _length(self, sounding: bool) -> int:
        frame = layout(self._link, sounding)
        return frame.body + frame.payload_symbols * self._symbols.period * self._keep_payload

    def needed(self, sounding: bool) -> int:
        return self._length(sounding) + self._symbols.margin // 2

    def span(self, sounding: bool) -> int:
        """The samples of a whole frame in which no other can start."""
        frame = layout(self._link, sounding)
        return frame.body + frame.payload_symbols * self._symbols.period - self._symbols.guard

    def set_max_offset(self, max_offset: float) -> None:
        self.search.preambles.max_offset = max_offset

    def lags(self, header: Header, offset: float) -> NDArray:
        """By how many samples each antenna has this preamble later than the first."""
        period, preambles, buffer = self._symbols.period, self.search.preambles, self.buffer
        room = min(MAX_RX_DELAY + 2 * period, buffer.ahead)
        rows = buffer.take(-2 * period, 2 * period + min(room + preambles.reach, buffer.ahead))
        starts = []
        for row in np.pad(rows, ((0, 0), (0, preambles.reach + period))):
            skipped = 0
            while (
                found := preambles.first(row[None, skipped:], room - skipped)
            ) and found.header != header:
                skipped += found.start
            starts.append(skipped + found.start if found else np.nan)
        lags = np.nan_to_num(starts - np.nanmin(starts + [np.inf]), neginf=0).astype(int)
        return np.minimum(lags, MAX_RX_DELAY) * (lags.max() >= self._symbols.margin)

    def take(self, header: Header, offset: float, fractions: NDArray | None) -> Taken | Dropped:
        """`fractions` are the samples by which each antenna is known to be late."""
        frame, symbols = layout(self._link, header.sounding), self._symbols
        samples = self.buffer.take(-symbols.margin, symbols.margin + self.needed(header.sounding))
        capture = Capture(frame, samples, header.number, offset, fractions)
        if not (read := self._reader(capture, self.search.preambles.is_hurried)):
            return Dropped("non_finite")
        (heard, verdict), missing = read
        advice = {}
        if verdict.absent:
            return Dropped("no_pilots")
        if "misaligned" in verdict.flags:
            lags = skews(heard.snapshots, symbols.offsets) * symbols.size / math.tau
            advice["misaligned"] = late_antenna(np.round(lags - lags.min(), 1))
        elif verdict.flags and (lags := self.lags(header, offset)).max() > 2 * symbols.guard:
            verdict, advice["misaligned"] = (
                verdict._replace(flags=("misaligned",), distortion=1.0),
                late_antenna(lags),
            )
        advice = {fault: text + OR_AN_ECHO for fault, text in advice.items()}
        # A damaged frame may be shorter than it should be, and hide the start of the next.
        payload = heard.payload
        return Taken(
            start=0,
            snapshots=heard.snapshots,
            offset=heard.offset,
            flags=verdict.flags,
            reading=OfdmReading(heard, verdict),
            interference=("tone",) * bool(heard.tones and not verdict.flags)
            + ("burst",) * (missing is not None),
            payload=None
            if payload is None
            else payload.reshape(len(payload), -1)[:, : self._link.payload],
            samples=None,
            done=frame.preamble if verdict.flags else self.span(header.sounding),
            advice=advice,
            missing=missing or (),
        )
