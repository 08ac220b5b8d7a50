"""Finds OFDM preambles and reads their headers, knowing nothing of the channel.

The second sync symbol repeats the first, and the third is its negative. So the products of samples
one symbol apart change sign once, and are turned by the frequency offset.
"""

import math
from collections import deque
from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from ...model.link import Link
from ...model.paths import energy
from .. import spurs
from ..buffer import Buffer
from ..header import UNKNOWN_LINK, Header
from ..reader import OFFSET_LIMIT
from .layout import PREAMBLE_SYMBOLS, SYNC, TURNS, VERSION, layout, native_layout

# In standard deviations of what noise gives: a sync word's match, and a header's.
SYNC_LEVEL, HEADER_LEVEL, LEAST_LEVEL = 3.3, 2.8, 0.1
SURELY_A_HEADER, ANTENNAS_AGREE = 0.7, 0.9  # Of a perfect match.
# The offsets that are tried, by how well the band fits them: of any, and of those to be expected.
ANY_OFFSETS, EXPECTED_OFFSETS = 6, 24
_MAX_SCAN = 8192
# The careful steps in NumPy take as long as many frames last, and damaged frames and noise call for
# them often. On a radio's samples, each may be in vain only once in so many.
SPARED_SAMPLES = 1 << 23
# The places of so many preambles tell when the next is due. Until then, none is sought with care.
_RECENT = 8


class Found(NamedTuple):
    start: int  # Of the frame, along its strongest path.
    header: Header
    offset: float  # In radians per sample.


def _sums(values: NDArray, length: int) -> NDArray:
    """Of each run of this many."""
    running = values.cumsum(-1, np.result_type(values, float))
    running[..., length:] -= running[..., :-length].copy()
    return running[..., length - 1 :]


def _lagged(rows: NDArray, lag: int) -> NDArray:
    return rows[:, lag:] * rows[:, :-lag].conj()


class Preambles:
    def __init__(self, link: Link, kernels: ModuleType | None = None) -> None:
        self._layout = layout(link, False)
        self._native = native_layout(self._layout, kernels)
        self._symbols = self._layout.symbols
        self.reach = self._layout.preamble + self._symbols.period  # Samples after a candidate.
        self._level = max(SYNC_LEVEL / math.sqrt(2 * self._symbols.period), LEAST_LEVEL)
        self.max_offset, self._last_offset = 0.0, 0.0
        self.is_hurried = self.is_spared = False

    def first(self, samples: NDArray, room: int, only_plain: bool = False) -> Found | None:
        """Of those that start within `room` samples, once a symbol has passed."""
        only_plain |= self.is_spared
        # The kernels read a plain preamble at the offset that was last found, and nothing else.
        if self._native and samples.dtype == np.complex64 and samples.strides[1] == 8:
            quick = self._native.find(samples, room, self._level, only_plain, self._last_offset)
            if quick and (header := self._layout.header_of(*np.array(quick[2:]))):
                self._last_offset = quick[1]
                return Found(quick[0], header, quick[1])
            if quick is None or only_plain:
                return None
        rows = _centred(samples)
        for place, match in self.candidates(rows, room):
            if found := self._read(rows, place, match):
                return found
            self.is_spared = self.is_hurried
        return None

    def candidates(self, rows: NDArray, room: int) -> Iterator[tuple[int, NDArray]]:
        """Each with each antenna's match at every sample."""
        period = self._symbols.period
        rows = rows[:, : room + (len(SYNC) + 2) * period]
        products, power = _sums(_lagged(rows, period), period), _sums(energy(rows, 0), 2 * period)
        match = products[:, :-period] - products[:, period:]
        share = (
            2 * abs(match).sum(0) / (power[:-period] + power[period:] + 1e-9 * power.max() + 1e-300)
        )
        above = share > self._level
        if above.any():
            above &= share == maximum_filter1d(share, 5 * period // 2)
            for place in period + np.flatnonzero(above[period : period + room]):
                yield int(place), match

    def _read(self, rows: NDArray, place: int, match: NDArray) -> Found | None:
        start = self._start(rows, place, match)
        first, match, best = start + self._symbols.guard // 2, match[:, start], 0.0
        # A mirrored antenna turns the other way, and would cancel another.
        agree = abs(match.sum()) > ANTENNAS_AGREE * abs(match).sum()
        for turn in (
            [match.sum()] if agree else [match[match.imag > 0].sum(), match[match.imag <= 0].sum()]
        ):
            offset = float(np.angle(turn)) / self._symbols.period
            for offsets in self._offsets(rows, first, offset):
                header, level, meant = self._header(rows, first, offsets)
                if header:
                    self._last_offset = meant
                    return Found(start, header, meant)
                best = max(best, level)
        if best > SURELY_A_HEADER:
            return Found(start, Header(0, UNKNOWN_LINK, version=VERSION), offset)
        mirror = rows[:, : start + self.reach].conj()
        header = self._header(mirror, first, [*self._offsets(mirror, first, -offset)][-1])[0]
        return header and Found(start, header._replace(mirrored=True), offset)

    def _start(self, rows: NDArray, place: int, match: NDArray) -> int:
        """Each symbol's guard is repeated too, which sharpens the timing."""
        symbols, first = self._symbols, place - self._symbols.period // 2
        stretch = rows[:, first : first + self._layout.preamble + symbols.period]
        repeats = _sums(_lagged(stretch, symbols.size).sum(0), symbols.guard)
        folded = repeats[: self._layout.preamble].reshape(PREAMBLE_SYMBOLS, -1).sum(0)
        return first + int(
            (abs(folded) + abs(match[:, first : first + symbols.period]).sum(0)).argmax()
        )

    def _offsets(self, rows: NDArray, first: int, offset: float) -> Iterator[NDArray]:
        """Those that the sync word may mean: the one like the last, and then the likely others."""
        symbols, step = self._symbols, math.tau / self._symbols.period
        yield np.array([offset + step * round((self._last_offset - offset) / step)])
        reach = math.ceil(OFFSET_LIMIT * symbols.period)
        aliases = step * np.arange(-reach, reach + 1)
        power = energy(symbols.spectra(rows, first, PREAMBLE_SYMBOLS, offset), (0, 1))
        band = np.zeros(symbols.size)
        band[self._layout.offsets] = 1
        filled = np.fft.ifft(np.fft.fft(power) * np.fft.fft(band).conj()).real
        bins = aliases * symbols.size / math.tau
        fit = np.interp(bins, np.arange(symbols.size), filled, period=symbols.size)
        tried = offset + aliases[np.argsort(-fit)]
        expected = tried[abs(tried) < math.tau * self.max_offset + step / 2]
        yield np.union1d(tried[:ANY_OFFSETS], expected[:EXPECTED_OFFSETS])

    def _header(
        self, rows: NDArray, first: int, offsets: NDArray
    ) -> tuple[Header | None, float, float]:
        """At the offset where it matches best; the share of a perfect match; and that offset."""
        frame, readings = self._layout, []
        for offset in offsets.tolist():
            bins = self._symbols.spectra(rows, first, PREAMBLE_SYMBOLS, offset)[..., frame.offsets]
            column = SYNC @ bins[:, : len(SYNC)] * frame.sync_wave.conj()
            heard = bins[:, len(SYNC) :] * np.sign(frame.header_wave)
            matches = (heard * column.conj()[:, None]).sum(0) @ frame.shifts.conj().T
            perfect = np.sqrt(energy(column) * energy(heard, (0, 2))) + 1e-300
            readings.append((float(np.mean(abs(matches).max(1) / perfect)), offset, matches))
        level, offset, matches = max(readings, key=lambda reading: reading[0])
        shifts = abs(matches).argmax(1)
        phases = np.angle(matches[range(len(shifts)), shifts])
        turns = np.rint(np.diff(phases, prepend=0) * TURNS / math.tau).astype(int) % TURNS
        is_heard = level > max(HEADER_LEVEL / math.sqrt(frame.width), LEAST_LEVEL)
        # A tone matches every shift alike.
        level *= abs(matches).max(1).mean() > 2.5 * abs(matches).mean()
        return frame.header_of(shifts, turns) if is_heard else None, level, offset


def _centred(samples: NDArray) -> NDArray:
    rows = np.where(np.isfinite(samples), samples, 0)
    heard = rows.any(0)  # Zeros stand in for what came before the stream, and have no DC.
    rows -= rows.sum(1, keepdims=True) / np.float32(max(heard.sum(), 1)) * heard
    return rows / (abs(rows.view(rows.real.dtype)).max() + 1e-30)


class OfdmSearch:
    """Moves a buffer's cursor from one preamble to the next, as `PreambleSearch` does."""

    def __init__(
        self, link: Link, buffer: Buffer, kernels: ModuleType | None, thorough: bool = False
    ) -> None:
        self._buffer, self._thorough = buffer, thorough and len(buffer.rows) > 1
        self.preambles, self._period = Preambles(link, kernels), layout(link, False).symbols.period
        self._tones, self._is_near, self._spared_until = spurs.ToneWatch(), True, 0
        self._starts: deque[int] = deque(maxlen=_RECENT)
        self.due = 0  # The sample before which no preamble is expected.

    def hurry(self, spared: int) -> None:
        self.preambles.is_hurried = True
        if spared:
            self.preambles.is_spared = True
            self._spared_until = self._buffer.origin + self._buffer.filled + spared

    def has_begun(self) -> bool:
        """Whether the samples that are left hold a preamble."""
        room = max(self._buffer.ahead, 0)
        rest = self._buffer.take(-self._period, self._period + room)
        return bool(
            room and self.preambles.first(np.pad(rest, ((0, 0), (0, self.preambles.reach))), room)
        )

    def next(self) -> tuple[Header, float] | None:
        """The header and the offset of the next preamble; None if the samples run out."""
        buffer, period, reach = self._buffer, self._period, self.preambles.reach
        while (room := buffer.ahead - reach) >= period // 2:
            # Frames often follow each other closely, so look near first.
            far = min(room, self._stride())
            for span in sorted({min(room, 2 * period) if self._is_near else far, far}):
                if found := self._first(
                    buffer.take(-period, period + span + reach),
                    span,
                    span > 2 * period or span == room,
                ):
                    buffer.cursor, self._is_near = buffer.cursor + found.start - period, True
                    self._note(buffer.origin + buffer.cursor)
                    return found[1:]
            if not self.preambles.is_spared or buffer.origin + buffer.cursor > self._spared_until:
                self.preambles.is_spared = False
                self._spared_until = buffer.origin + buffer.cursor + SPARED_SAMPLES
            buffer.cursor, self._is_near = buffer.cursor + far, False
        return None

    def _stride(self) -> int:
        """A stretch with no preamble is passed quickly, and one that has one is best short."""
        gap, least = self.due - self._buffer.origin - self._buffer.cursor, 4 * self._period
        if gap <= 0:
            return max(_MAX_SCAN, least)
        return empty if (empty := gap - self.preambles.reach) > least else gap + least

    def _note(self, start: int) -> None:
        self._starts.append(start)
        if self.preambles.is_hurried and len(self._starts) > 1:
            self.due = start + int(np.diff(self._starts).min()) - self._period

    def _first(self, samples: NDArray, room: int, with_care: bool) -> Found | None:
        if self._buffer.origin + self._buffer.cursor + room < self.due:
            return self.preambles.first(samples, room, only_plain=True)
        found = self.preambles.first(samples, room)
        if self._thorough:
            alone = self.preambles.first(samples[:1], room)
            found = min(filter(None, [found, alone]), default=None)
        is_foreign = found and found.header.link_id == UNKNOWN_LINK
        if is_foreign or with_care and (not found or found.start > self.preambles.reach):
            lead = 0 if samples[:, 0].any() else int(samples.any(0).argmax())
            cleaned = self._tones.cleaned(samples[:, lead:], 0.0)
            if cleaned is not None:
                cleaned = np.pad(cleaned, ((0, 0), (lead, 0)))
                found = self.preambles.first(cleaned, room) or (None if is_foreign else found)
        return found
