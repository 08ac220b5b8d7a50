"""Reads a frame with the kernels where they can, and in NumPy as far as there is time for that."""

import time
from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .bursts import without_bursts
from .demodulate import Demodulator, Heard
from .judge import OfdmReading, judge
from .layout import Layout, native_layout

# Only NumPy can leave a burst out, which takes as long as several frames last. Beside a radio, the
# next try waits for so many times that long. Frames that are hit until then keep their flag.
REST = 5


class Capture(NamedTuple):
    """A frame as it was found."""

    layout: Layout
    samples: NDArray  # [antennas, n], from a margin before it on.
    number: int
    offset: float  # In radians per sample.
    fractions: NDArray | None  # The samples by which each antenna is known to be late.


class Read(NamedTuple):
    reading: OfdmReading
    missing: tuple[int, ...] | None = None  # If a burst was left out, the columns that it took.


class OfdmReader:
    def __init__(self, with_payload: bool, kernels: ModuleType | None) -> None:
        self._with_payload, self._kernels, self._rests_until = with_payload, kernels, 0.0

    def __call__(self, capture: Capture, is_hurried: bool) -> Read | None:
        """None if the symbols before the payload are not finite. A radio's samples are hurried."""
        layout = capture.layout
        if not (reading := self._by_kernels(capture)):
            if not np.isfinite(capture.samples[:, : layout.body]).all():
                return None
            reading = self._by_numpy(capture, True, ())
        has_no_time = is_hurried and (reading.heard.tones or time.monotonic() < self._rests_until)
        if layout.sounding or has_no_time:
            return Read(reading)
        began, read_without = time.thread_time(), partial(self._by_numpy, capture, not is_hurried)
        mended = without_bursts(layout, reading.verdict.hit, read_without)
        self._rests_until = time.monotonic() + REST * (time.thread_time() - began)
        return Read(*mended) if mended else Read(reading)

    def _by_kernels(self, capture: Capture) -> OfdmReading | None:
        """None without them, and for values that are out of their range."""
        if not (native := native_layout(capture.layout, self._kernels)):
            return None
        waves = capture.layout.known_waves(capture.number)
        found = native.read(capture.samples, waves, capture.offset, self._with_payload)
        return found and _judged(capture, Heard(*found))

    def _by_numpy(self, capture: Capture, seeks_tones: bool, hit: Sequence[int]) -> OfdmReading:
        layout, samples, number, offset, _ = capture
        rows = np.where(np.isfinite(samples), samples, 0)
        demodulator = Demodulator(layout, rows, number, offset, hit, seeks_tones)
        return _judged(capture, demodulator(self._with_payload))


def _judged(capture: Capture, heard: Heard) -> OfdmReading:
    layout, symbols = capture.layout, capture.layout.symbols
    if capture.fractions is not None:
        turns = np.exp(2j * np.pi * np.outer(symbols.offsets, capture.fractions) / symbols.size)
        heard = heard._replace(snapshots=heard.snapshots * turns[..., None])
    return OfdmReading(heard, judge(layout, heard, capture.samples[:, : layout.body]))
