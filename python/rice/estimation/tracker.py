"""Follows a channel through frame after frame, by fitting the recent ones together."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..model import checks, layers
from ..model.labels import PathLabels
from ..model.link import Link
from ..model.paths import energy, nmse_up_to_factor, paths_of, wrap
from ..model.pilots import FRAME_NUMBERS
from .estimate import Estimate, Observed, Result, TrackedEstimate
from .estimator import Estimator
from .fit.window import is_in_range
from .tracking.drift import CHANCE_DRIFT, Track
from .tracking.forecast import Forecast, forecast
from .tracking.schedule import FEW_FRAMES
from .tracking.update import Updater

MAX_PILOTS, MAX_ROWS = 256, 1024  # In a frame, and in all that are fitted together.
MAX_BAND_ROWS = 3072  # The same on all subcarriers together, unless that leaves just one frame.
# The tracker starts over after a gap of this many frames, or a step of this factor in amplitude.
MAX_GAP, MAX_STEP = 1024, 30.0
MAX_NOISE_STEP = 20.0  # And after one of this factor in the stated noise variance.
# A bad forecast may be the fault of a fit that the new frame has put right, so it counts only as
# the square root of its excess. Unless the next is as bad, that is taken to be at most this.
MOST_EXCESS = 9.0


class Tracker:
    """Fits the recent frames of a link together. One object serves one stream, on one thread.

    Each frame may have a phase of its own, as it has over the air. The tracker finds how far back
    to look, and starts over when the channel or the frame numbers jump.

    method, backend: those of the `Estimator` that serves the first frame, and gives starts.
    paths:           the most to fit, or None to leave that to the tracker.
    memory:          the most frames to look back, 2 to 64.
    """

    def __init__(
        self,
        link: Link,
        method: str = "ml",
        paths: int | None = None,
        backend: str = "auto",
        memory: int = 32,
    ) -> None:
        self._single = Estimator(link, method, paths, backend)
        self.link, self.method, self.paths, self.backend = link, method, paths, self._single.backend
        if link.pilot_count > MAX_PILOTS:
            raise ValueError(f"the tracker takes up to {MAX_PILOTS} pilots a frame; use fewer")
        rows = MAX_BAND_ROWS // link.subcarriers if link.subcarriers else MAX_ROWS
        self.memory = min(checks.integer("memory", memory, 2, 64), max(rows // link.pilot_count, 2))
        self.memory = min(self.memory, MAX_ROWS // link.pilot_count)
        self._updater, self._labels = Updater(self._single._plan, self.memory), PathLabels(link)
        self.reset()

    def reset(self) -> None:
        """Forget all frames."""
        self._track: Track | None = None
        self._last: TrackedEstimate | None = None
        self._time = 0

    def __call__(
        self, y: ArrayLike, frame: int | None = None, noise_var: float | None = None
    ) -> TrackedEstimate:
        """Take in one frame of snapshots, and estimate the channel at that frame.

        `frame` is its number, which may skip and wraps at 65536. Without one, the frames count up
        from 0. Leave out frames that are known to be damaged.
        """
        frame = self._time + bool(self._last) if frame is None else frame
        number = checks.integer("frame", frame, 0, 2**63) % FRAME_NUMBERS
        observed = self._single._observe(y, None if noise_var == 0 else noise_var, number)
        is_usable = is_in_range(observed)
        gap = (number - self._time) % FRAME_NUMBERS
        self._time += gap
        observed = observed._replace(time=self._time)
        # The frame by itself is estimated only if that is needed.
        alone = cache(partial(self._alone, observed, self._last))
        before, self._track, test = self._track, None, None
        if is_usable and before and _may_follow(before.frames[-1], observed, gap):
            test = forecast(before, observed)
            self._track = self._updater.followed(before, observed, test, alone)
        if test and self._last and self._track is before:
            self._last = self._foretold(self._last, observed, test)
            return self._last
        tracked = self._take(observed, test, alone) if is_usable else None
        result, frames, nus = tracked or (alone()._result, 1, np.zeros(len(alone().paths)))
        labels = np.array(self._labels.assign(result.paths), int)
        self._last = TrackedEstimate(result, frames, labels, wrap(nus - nus[:1]) / math.tau)
        self._fitted = result, nus
        return self._last

    def predict(self, frame: int) -> NDArray:
        """H at the frame with this number, up to one complex factor and any timing."""
        ahead = checks.integer("frame", frame, 0, 2**63) - self._time
        if self._last is None:
            raise ValueError("there is nothing to predict from; give the tracker a frame first")
        if self._track is None or self._last.frames == 1:
            return self._last.channel.copy()
        half = FRAME_NUMBERS // 2
        waited = self._time - self._track.frames[-1].time
        later = self._track.predict(waited + (ahead + half) % FRAME_NUMBERS - half)
        return layers.from_layers(self.link, later).reshape(self.link.channel_shape).copy()

    def _alone(self, observed: Observed, previous: Estimate | None) -> Estimate:
        return Estimate(self._single._engine(observed, previous))

    def _take(
        self, frame: Observed, test: Forecast | None, alone: Callable[[], Estimate]
    ) -> tuple[Result, int, NDArray] | None:
        """The result, its count of frames and its paths' nu; None if the frame alone serves."""
        if not (test and (track := self._track)):
            self._track = self._updater.begun(frame, alone())
            return None
        result, nus = self._result(track, test)
        if not len(result.paths) and len(paths := alone().paths[:1]):
            # The remainder has taken all of a small array's channel, but users want a direction.
            result = result._replace(paths=paths, std_error=alone().std_error[:, :1])
            nus = np.zeros(1)
        # Paths that move fast enough are best found in the newest frame alone.
        may_lag = test.surprised or track.drift > CHANCE_DRIFT
        if not (may_lag and self._is_better(alone(), result)):
            return result, len(track.frames), nus
        # A young window is surprised by Doppler shifts too, and needs time to learn them.
        is_old = len(track.frames) > FEW_FRAMES
        if test.surprised and is_old and alone()._result.expected_nmse < track.error:
            self._track = self._updater.begun(frame, alone())
        return None

    def _foretold(self, last: TrackedEstimate, frame: Observed, test: Forecast) -> TrackedEstimate:
        """For a frame that waits to be fitted: the last fit's result, turned on to it."""
        assert self._track
        (result, nus), link = self._fitted, self.link
        turns = np.exp(1j * (test.phases[0] + nus * (frame.time - self._track.frames[-1].time)))
        paths = paths_of(np.array(result.paths.omegas), (result.paths.gain.T * turns).T)
        channel = layers.from_layers(link, test.channel[0])
        channel.flags.writeable = False
        sent = link.polarisations[0]
        noise_var = frame.noise_var * sent if frame.noise_var > 0 else result.noise_var
        snr = max(sent * energy(frame.snapshots) / frame.snapshots.size / noise_var - 1, 0.0)
        heard = layers.heard(link, layers.to_layers(link, link.channel(paths)), frame.time)
        residual = energy(frame.snapshots - heard) / energy(frame.snapshots)
        result = result._replace(
            channel=channel, paths=paths, residual=residual, snr=snr, noise_var=noise_var
        )
        return TrackedEstimate(result, last.frames, last.labels.copy(), last.doppler.copy())

    def _result(self, track: Track, test: Forecast) -> tuple[Result, NDArray]:
        schedule, is_sure = self._updater.schedule, True
        excess = max(min(test.excess, MOST_EXCESS), schedule.excess * track.whole.has_remainder)
        error = max(track.error * math.sqrt(excess), track.error + schedule.unforeseen)
        if not self.link.hopping and self._single._plan.unseen:
            # Frames with the same pilots are no test of each other: their mean is as ambiguous.
            mean = self._alone(track.whole.mean_frame(), None)._result
            by_layer = layers.to_layers(self.link, mean.channel).reshape(track.channel.shape)
            error = max(error, mean.expected_nmse) + nmse_up_to_factor(by_layer, track.channel) / 2
            is_sure = mean.trusted
        result, nus = track.whole.result("tracker", track.channel, error)
        return result if is_sure else result._replace(trusted=False), nus

    def _is_better(self, alone: Estimate, tracked: Result) -> bool:
        """A narrowband frame that sees little of the array knows its error only if trusted."""
        is_sure = alone.trusted or self.link.subcarriers > 0 or not self._single._plan.unseen
        return is_sure and alone._result.expected_nmse < tracked.expected_nmse


def _may_follow(before: Observed, frame: Observed, gap: int) -> bool:
    step = abs(frame.snapshots).max() / abs(before.snapshots).max()
    # All frames of a window count alike, so their noise must be alike.
    least, most = sorted([before.noise_var, frame.noise_var])
    is_alike = least < 0 or most < MAX_NOISE_STEP * least
    return 0 < gap <= MAX_GAP and 1 / MAX_STEP < step < MAX_STEP and is_alike
