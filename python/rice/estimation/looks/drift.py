"""A fit gives the mean channel over its window. Where that drifts, this catches up with it."""

from numpy.typing import NDArray

from ...model.paths import nmse_up_to_factor
from ..plan import TINY
from .descent import descend
from .outcome import Outcome

# On a still channel `drift` gets this far in about one test of ten, so nothing less counts.
CHANCE = 1.8
# A half with this many times the error of the whole has not seen the array, and shows no drift.
BLIND = 8.0
# The ratio counts less where fewer real numbers than this describe the channel: it scatters more.
STEADY_NUMBERS = 10
LEAST_NOISE = 1e-7  # Descents stop about here, when frames have no noise at all.
# A drift is followed at most this many times as far ahead as the window's middle lies behind.
HORIZON = 2.0


class Course:
    """An outcome, and if it is `tested`, the line through it and that of its window's newer half.

    ratio: how far the two lie apart, as a multiple of what the half's noise explains.
    drift: the mean of that and of the `drift` that is given, which is the last course's.
    strain: by how many standard deviations the looks since the fit have missed their forecasts.
    looks, guess: those that the next fit goes on from.
    """

    def __init__(self, whole: Outcome, drift: float = 1.0, tested: bool = False) -> None:
        self.whole, self.fit, self.half = whole, whole.fit, whole
        self.ratio, self.drift, self.error, self._reach = 0.0, drift, whole.error, 0.0
        self.looks, self.guess, self.strain = self.fit.window.looks, self.fit.guess, 0.0
        self.omegas, self.gain, self.channel = whole.omegas, whole.gain, whole.channel
        times = whole.fit.window.times
        self._lag = -times.mean()
        if not tested or len(times) == 1:
            return
        self.half = Outcome(*descend(whole.fit.on_newest((len(times) + 1) // 2), 2))
        if self.half.error > BLIND * whole.error:
            self.drift = 1.0
            return
        noise = max(self.half.error - whole.error, whole.error / 2, LEAST_NOISE)
        ratio = nmse_up_to_factor(self.half.channel, whole.channel) / noise
        self.ratio = 1 + (ratio - 1) * min(_free_numbers(whole) / STEADY_NUMBERS, 1) ** 0.5
        self.drift = (drift + self.ratio) / 2
        # The present lies this many times as far from the whole as the half does.
        distance = self._lag / (self._lag + self.half.fit.window.times.mean())
        self._reach = distance * max(1 - (CHANCE / self.drift) ** 2, 0)
        left = (distance - self._reach) ** 2 * max(self.drift - 1, 0) / 2
        self.error += noise * (self._reach**2 + left)
        if self._reach:
            self.omegas = self._towards_half(whole.omegas, self.half.omegas)
            self.gain = self._towards_half(whole.gain, self.half.gain)
            self.channel = self._towards_half(whole.channel, self.half.channel)

    def _towards_half(self, whole: NDArray, half: NDArray, frames: float = 0) -> NDArray:
        further = min(max(frames / (self._lag + TINY), -2), HORIZON)
        return whole + self._reach * (1 + further) * (half - whole)

    def predict(self, frames: float) -> NDArray:
        """The channel this many frames after the newest look."""
        whole = self.whole.predict(frames)
        return (
            self._towards_half(whole, self.half.predict(frames), frames) if self._reach else whole
        )


def _free_numbers(outcome: Outcome) -> int:
    """Beside the one complex factor that does not matter."""
    fit, of_matrix = outcome.fit, 2 * outcome.channel.size
    return max(
        min(of_matrix if fit.guess.strength else fit.plan.parameters * fit.size, of_matrix) - 2, 1
    )
