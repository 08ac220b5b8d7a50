"""What a radio's host gets: samples that may be lost or spoiled, with the marks that tell of it."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..air import frame
from ..model.link import Link
from .impairments import Impairments

_FAULT_AT, _FAULT_LENGTH = 4 * frame.CELL, 2 * frame.CELL  # Within the pilots.


class Mark(NamedTuple):
    """As a USRP source tags its stream: at the start, and after an overflow or a retune."""

    place: int  # Among the samples that it comes with.
    time: int  # The samples since the start, those that were lost included.
    frequency: float


class Host:
    """Each retune moves the carrier, which starts at `frequency`, by 1 Hz."""

    def __init__(self, impairments: Impairments, seed: int, frequency: float) -> None:
        self._faults, self._rng = impairments, np.random.default_rng([seed, 4])
        self._kinds = itertools.cycle(["overflow", "retune", "nan"])
        self._time, self._frames, self._frequency = 0, 0, frequency
        self._due: int | None = None
        self._phases: NDArray | None = None
        self._marks_next = bool(impairments.fault_rate or impairments.retune_every)

    def begin(self, link: Link) -> None:
        """A frame starts."""
        antennas, pilots = link.rx_channels, frame.pilot_span(link)
        hit, every = self._rng.random() < self._faults.fault_rate, self._faults.retune_every
        self._due = self._time + pilots.start + min(_FAULT_AT, len(pilots) // 4) if hit else None
        if every and self._frames and self._frames % every == 0:
            self._phases = np.exp(2j * np.pi * self._rng.random(antennas)).astype(np.complex64)
            self._frequency, self._marks_next = self._frequency + 1, True
        self._frames += 1

    def __call__(self, samples: NDArray) -> tuple[NDArray, list[Mark]]:
        before, self._time, marks = self._time, self._time + len(samples), []
        samples = samples if self._phases is None else samples * self._phases
        if self._marks_next and len(samples):
            self._marks_next, marks = False, [Mark(0, before, self._frequency)]
        if self._due is None or self._due >= self._time - 1:
            return samples, marks
        at, kind = max(self._due - before, 0), next(self._kinds)
        end, self._due = min(at + _FAULT_LENGTH, len(samples) - 1), None
        if kind == "nan":
            samples[at : end + 1] = np.nan
            return samples, marks
        if kind == "retune":
            self._frequency += 1
            return samples, [*marks, Mark(at, before + at, self._frequency)]
        lost = Mark(at, before + end, self._frequency)
        return np.delete(samples, slice(at, end), 0), [*marks, lost]
