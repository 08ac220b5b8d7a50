"""A fit gives the mean channel over its window. Where that drifts, this catches up with it."""

import math

from numpy.typing import NDArray

from ...model.paths import nmse_up_to_factor
from ..plan import TINY
from ..solution import Solution

# On a still channel `drift` gets this far in about one test of ten, so nothing less counts.
CHANCE_DRIFT = 1.8
# A half with this many times the error of the whole has not seen the array, and shows no drift.
BLIND = 8.0
# The ratio counts less where fewer real numbers than this describe the channel: it scatters more.
STEADY_NUMBERS = 10
LEAST_ERROR = 1e-7  # Descents stop about here, when frames have no noise at all.
# A drift is followed at most this many times as far ahead as the window's middle lies behind.
HORIZON = 2.0
# A window that must find a remainder keeps so many. With about one, any change in the channel is
# blown up and nothing is left over to show it; with three, the window lags.
PILOTS_PER_ELEMENT = 2


class Track:
    """The tracker's state: the solution of its `whole` window, and at times of the newer `half`.

    A steady drift moves the channel along the line through the two, and the present lies beyond.

    apart: the NMSE between the two, where the half has seen the array.
    ratio: that as a multiple of what the half's noise explains.
    drift: the mean of that and of the `drift` that is given, which is the last track's.
    """

    def __init__(self, whole: Solution, drift: float = 1.0, half: Solution | None = None) -> None:
        self.whole, self.half, self.frames = whole, half or whole, whole.window.frames
        self.ratio, self.drift, self.error, self.channel = 0.0, drift, whole.error, whole.channel
        self.apart, self._reach, self._lag = 0.0, 0.0, _lag(whole)
        if half is None:
            return
        if half.steady_error > BLIND * whole.steady_error:
            self.drift = 1.0
            return
        noise = max(half.steady_error - whole.steady_error, whole.steady_error / 2, LEAST_ERROR)
        self.apart = nmse_up_to_factor(half.channel, whole.channel)
        ratio = self.apart / noise
        self.ratio = 1 + (ratio - 1) * min(_free_numbers(whole) / STEADY_NUMBERS, 1) ** 0.5
        self.drift = (drift + self.ratio) / 2
        # The present lies this many times as far from the whole as the half does.
        distance = self._lag / (self._lag - _lag(half))
        self._reach = distance * max(1 - (CHANCE_DRIFT / self.drift) ** 2, 0)
        left = (distance - self._reach) ** 2 * max(self.drift - 1, 0) / 2
        self.error += noise * (self._reach**2 + left)
        self.channel = self.predict(0)

    def predict(self, frames: float) -> NDArray:
        """The channel this many frames after the newest."""
        whole = self.whole.predict(frames)
        if not self._reach:
            return whole
        further = min(max(frames / (self._lag + TINY), -2), HORIZON)
        return whole + self._reach * (1 + further) * (self.half.predict(frames) - whole)


def least_frames(solution: Solution, lag_error: float) -> int:
    """The shortest window that is of use, where a longer one has this NMSE by lagging behind."""
    link = solution.window.link
    if not (link.hopping and solution.has_remainder) or solution.remainder_share() < lag_error:
        return 1
    pilots = link.pilot_count * max(link.subcarriers, 1)
    return math.ceil(PILOTS_PER_ELEMENT * link.tx_channels / pilots)


def _lag(solution: Solution) -> float:
    """How many frames the middle of its window lies behind."""
    return -solution.window.times.sum() / len(solution.window.times)


def _free_numbers(solution: Solution) -> int:
    """Beside the one complex factor that does not matter."""
    of_matrix, of_paths = 2 * solution.channel.size, solution.window.plan.parameters
    has_remainder = solution.has_remainder
    return max(
        min(of_matrix if has_remainder else of_paths * solution.fit.gain.shape[1], of_matrix) - 2, 1
    )
