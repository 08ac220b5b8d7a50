"""Ports that change against the others: since a calibration, or while they are being sounded.

A change must stand out of the noise by SIGMAS standard deviations, on top of a floor.
"""

import math

import numpy as np
from numpy.typing import NDArray

SIGMAS = 5.0
# 2 degrees, or 0.3 dB. That much on every port costs an NMSE of -29 dB.
FLOOR = math.radians(2)
# A steady trend will go on, so less of it counts.
TREND_FLOOR = math.radians(0.5)
DEAD_DB = 15.0  # Below the upper quartile of the ports, or 5 dB more below the strongest.
MAX_HISTORY = 256
_DB_PER_NEPER = 20 / math.log(10)


def dead(level: NDArray) -> NDArray:
    usual = max(np.quantile(level, 0.75), level.max() * 10 ** (-5 / 20))
    return level <= usual * 10 ** (-DEAD_DB / 20)


def _middle_port(logs: NDArray) -> int:
    """The one that is nearest to all others in these [ports] logarithms; the first, on a tie."""
    apart = np.subtract.outer(logs, logs)
    distance = np.hypot(apart.real, np.angle(np.exp(1j * apart.imag)))
    return int(distance.sum(0).round(6).argmin())


def _rounded(value: float) -> str:
    """To two digits, with its sign."""
    return f"{float(f'{value:.2g}'):+g}"


def _step_text(step: complex, least: float, verb: str) -> str | None:
    if abs(step.imag) > least and abs(step.imag) >= abs(step.real):
        return f"{verb} in phase by {math.degrees(step.imag):+.0f}°"
    if abs(step.real) > least:
        return f"changed in gain by {_rounded(_DB_PER_NEPER * step.real)} dB"
    return None


def since(now: NDArray, before: NDArray, noise_var: float) -> dict[int, str]:
    """How the live ports have changed. `noise_var` is that of `now`, whose mean power is 1.

    The earlier gains are taken to be as noisy.
    """
    live = np.flatnonzero(~(dead(abs(now)) | dead(abs(before))))
    if not len(live):
        return {}
    logs, variance = np.log(now[live] / before[live]), noise_var / abs(now[live]) ** 2
    middle = _middle_port(logs)
    steps = np.log(np.exp(logs - logs[middle]))
    limits = FLOOR + SIGMAS * np.sqrt(variance + variance[middle])
    texts = (_step_text(step, least, "jumped") for step, least in zip(steps, limits))
    return {int(port): text for port, text in zip(live, texts) if text}


class History:
    """The gains of one array's ports, frame after frame. A long run is thinned out evenly."""

    def __init__(self) -> None:
        self._gains: list[NDArray] = []
        self._noise: list[float] = []
        self._count, self._stride = 0, 1

    def add(self, gains: NDArray, noise_var: float) -> None:
        """`gains` have a mean power of 1."""
        if self._count % self._stride == 0:
            self._gains.append(gains)
            self._noise.append(noise_var)
        self._count += 1
        if len(self._gains) > MAX_HISTORY:
            self._gains, self._noise = self._gains[::2], self._noise[::2]
            self._stride *= 2

    @property
    def level(self) -> NDArray:
        """Each port's rms gain."""
        return np.sqrt(np.mean(abs(np.array(self._gains)) ** 2, 0))

    def changes(self) -> dict[int, str]:
        """The live ports that have jumped, wandered or turned steadily, and how."""
        live = np.flatnonzero(~dead(self.level))
        if len(self._gains) < 2 or len(live) < 2:
            return {}
        gains = np.array(self._gains)[:, live] + 1e-30
        turns = np.log(gains[1:] / gains[:-1])
        # All ports turn together from frame to frame, so look at them from one that is typical.
        middle = _middle_port(np.log(np.exp(turns - turns[:, :1])).sum(0))
        steps = np.log(np.exp(turns - turns[:, middle, None]))
        courses = np.vstack([np.zeros(len(live)), steps.cumsum(0)])
        variance = np.mean(self._noise) / (2 * self.level[live] ** 2)
        spreads = np.sqrt(variance + variance[middle])
        texts = (self._describe(*pair) for pair in zip(courses.T, spreads))
        return {int(port): text for port, text in zip(live, texts) if text}

    def _describe(self, course: NDArray, spread: float) -> str | None:
        """`course` is a port's log gain by frame; each part has this standard deviation."""
        count, course = len(course), course - course.mean()
        if spread > 0.4:
            return None  # Noise alone would make the phase slip by whole turns.
        time, first = np.arange(count) - (count - 1) / 2, np.arange(1, count)
        slope = time @ course / (time @ time)
        weights = first * (count - first) / count
        steps = -course.cumsum()[:-1] / weights
        best = (weights * abs(steps) ** 2).argmax()
        least = TREND_FLOOR / (count - 1) + SIGMAS * spread / math.sqrt(time @ time)
        is_trend = (
            count > 2 and (time @ time) * abs(slope) ** 2 > weights[best] * abs(steps[best]) ** 2
        )
        pace = slope / self._stride
        if is_trend and abs(slope.imag) > least:
            return f"drifts in phase by {_rounded(math.degrees(pace.imag))}° a frame"
        if is_trend and abs(slope.real) > least:
            return f"drifts in gain by {_rounded(_DB_PER_NEPER * pace.real)} dB a frame"
        if text := _step_text(
            steps[best], FLOOR + SIGMAS * spread / math.sqrt(weights[best]), "jumped"
        ):
            return text
        wander = math.sqrt(np.mean(course.imag**2))
        if wander > FLOOR + spread * (1 + SIGMAS / math.sqrt(2 * count)):
            return f"wanders in phase by {math.degrees(wander):.0f}° rms"
        return None
