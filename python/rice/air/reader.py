"""Reads pilots through interference, and at whichever frequency offset the preamble may mean."""

import math
from types import ModuleType
from typing import NamedTuple

from numpy.typing import NDArray

from ..model import checks
from . import bursts, demodulate, spurs
from .demodulate import Pilots
from .frame import PREAMBLE, SYMBOL
from .judge import Verdict, judge, prominence, tones_in_place

MAX_OFFSET = 0.015  # Cycles per sample.
OFFSET_LIMIT = 0.25
PPM = 25.0  # Between the two radios' oscillators. A cheap crystal is within 20 by itself.
# By how much the tones outweigh the empty bins. Three aliases off, that can still reach 12.
_LIKELY, _SURELY = 10.0, 30.0
_PORT_FLAGS = {"mirrored", "misaligned"}
_LOUDER_THAN_PORTS = 0.1  # A late port puts less than this of a cell's power into its empty bins.
_ALIAS = math.tau / SYMBOL  # The preamble cannot tell offsets apart that differ by this.


def largest_offset(max_offset: float, ppm: float, frequency: float, samp_rate: float) -> float:
    """In cycles per sample: `max_offset`, or more if oscillators `ppm` apart need that."""
    checks.number("max_offset, in cycles per sample,", max_offset, 0, OFFSET_LIMIT)
    derived = checks.number("ppm", ppm, 0, 1000) * 1e-6 * abs(frequency) / samp_rate
    return max(max_offset, min(derived, OFFSET_LIMIT))


class Reading(NamedTuple):
    pilots: Pilots
    verdict: Verdict
    offset: float  # The one that they were read at, before the pilots refined it.
    samples: NDArray  # What they were read from, once any interference was taken out.
    interference: tuple[str, ...] = ()  # Any of "tone" and "burst".


class PilotReader:
    """Takes a frame's preamble and pilots. `kernels` is the native module, or None for NumPy."""

    def __init__(self, kernels: ModuleType | None) -> None:
        self._demodulator = kernels or demodulate
        self._last_offset, self._reach = 0.0, 0

    def set_max_offset(self, max_offset: float) -> None:
        self._reach = round(max_offset * SYMBOL)

    def __call__(self, samples: NDArray, offset: float, repeats: int) -> Reading:
        """Of the offsets that may be meant, take the one that puts the tones in place."""
        if not self._reach:
            return self.at(samples, offset, repeats)
        aliases = [offset + k * _ALIAS for k in range(-self._reach, self._reach + 1)]
        aliases.sort(key=lambda alias: abs(alias - self._last_offset))
        readings = []
        for alias in aliases:
            readings.append(self.at(samples, alias, repeats))
            if tones_in_place(readings[-1].pilots, _SURELY):
                self._last_offset = alias
                return readings[-1]
        return max(readings, key=_merit)

    def offset_out_of_reach(self, samples: NDArray, reading: Reading, repeats: int) -> float | None:
        """In cycles per sample, if an offset that is not expected does far better."""
        found, samples = reading.pilots, samples[:, PREAMBLE:]
        if tones_in_place(found, _SURELY):
            return None
        tried = [k for k in range(-SYMBOL // 2, SYMBOL // 2) if abs(k) > self._reach]
        offset = math.remainder(reading.offset, _ALIAS)
        best = max(
            (self._plain(samples, offset + k * _ALIAS, repeats) for k in tried), key=prominence
        )
        better = tones_in_place(best, _LIKELY) and prominence(best) > 2 * prominence(found)
        return best.offset / math.tau if better else None

    def _plain(self, samples: NDArray, offset: float, repeats: int) -> Pilots:
        return Pilots(*self._demodulator.read_pilots(samples, offset, repeats))

    def at(self, samples: NDArray, offset: float, repeats: int) -> Reading:
        preamble, samples = samples[:, :PREAMBLE], samples[:, PREAMBLE:]
        raw = self._plain(samples, offset, repeats)
        reading = Reading(raw, judge(raw, repeats), offset, samples)
        # A tone may hide behind a burst. At the pilots' own frequencies it only raises flags.
        hums, strikes = spurs.hums(raw), bursts.strikes(raw)
        if hums or strikes or reading.verdict.flags:
            cleaned = self._without_tones(preamble, reading, repeats, strikes)
            reading = cleaned if hums or strikes or not cleaned.verdict.flags else reading
            strikes = bursts.strikes(reading.pilots)
        if strikes:
            reading = self._without_bursts(reading, repeats)
        if _PORT_FLAGS & {*reading.verdict.flags}:
            return reading._replace(interference=())  # Such ports interfere with themselves.
        return reading

    def _again(self, reading: Reading, samples: NDArray, cause: str, repeats: int) -> Reading:
        # Clipping shows only in the samples as they came.
        peaks = {key: getattr(reading.pilots, key) for key in ("strongest", "peak", "ties")}
        pilots = self._plain(samples, reading.offset, repeats)._replace(**peaks)
        causes = (*reading.interference, cause)
        return Reading(pilots, judge(pilots, repeats), reading.offset, samples, causes)

    def _without_tones(
        self, preamble: NDArray, reading: Reading, repeats: int, strikes: bool
    ) -> Reading:
        cleaned = spurs.clean_pilots(
            preamble, reading.samples, reading.offset, reading.pilots, strikes
        )
        return reading if cleaned is None else self._again(reading, cleaned, "tone", repeats)

    def _without_bursts(self, reading: Reading, repeats: int) -> Reading:
        mended = bursts.mend(reading.samples, reading.pilots, reading.offset, repeats)
        if mended is None:
            return reading
        is_loud = mended.loudest > _LOUDER_THAN_PORTS
        if mended.errors.any() and not is_loud and _PORT_FLAGS & {*reading.verdict.flags}:
            return reading
        reading = self._again(reading, mended.samples, "burst", repeats)
        verdict, signal = reading.verdict, reading.pilots.signal + 1e-300
        spoiled = is_loud and mended.errors.any() and {*verdict.flags} - {"clipped"}
        verdict = verdict._replace(
            # Estimators take the noise to be the same in all columns, so give them the worst.
            noise_var=verdict.noise_var * mended.noise_factor + mended.errors.max(),
            distortion=verdict.distortion + mended.errors.mean() / signal,
            flags=("burst",) if spoiled else verdict.flags,
        )
        return reading._replace(verdict=verdict)


def _merit(reading: Reading) -> float:
    """What a strong burst leaves at a wrong offset may outweigh the pilots, but is noise."""
    noise = 4 * float(reading.verdict.noise_var.mean())
    return prominence(reading.pilots) - noise * ("burst" in reading.interference)
