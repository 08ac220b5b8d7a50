"""What the recent forecasts say of a track, and so how much work its next frame gets."""

from ..estimate import Observed
from .drift import CHANCE_DRIFT, Track, least_frames
from .forecast import Forecast

FEW_FRAMES = 4  # So few may agree on wrong paths, and have yet to learn the Doppler shifts.
# A window is searched and tested for drift whenever this share of its frames is new: usually; when
# `Track.drift` is above CALM_DRIFT; and when it is below that and the window is full.
USUAL_SHARE, RESTLESS_SHARE, SETTLED_SHARE, CALM_DRIFT = 1 / 4, 1 / 8, 3 / 4, 1.5
# One more frame tells a calm window of MANY_FRAMES little. While the forecasts hold, new frames
# wait until they span this share of it.
MANY_FRAMES, WAITING_SHARE = 16, 1 / 6
# The window's oldest quarter goes beyond this `Track.ratio`, or beyond this `Forecast.strain` in a
# running mean of which each frame has STRAIN_SHARE. A steady channel seldom reaches either.
AGEING_RATIO, MOST_STRAIN, STRAIN_SHARE = 3.5, 1.3, 0.3
# A frame is of another channel if its forecast explains less than this share of it, where the one
# before explained twice that.
LEAST_EXPLAINED = 0.3
# So is one that misses this far. If it was only noisy, it would spoil a window.
JUMP_STRAIN = 400.0


class Schedule:
    """For one track, from its first frame on. `note` sets these for the newest frame:

    is_jump:    it is of another channel.
    is_due:     the window is to be searched and tested.
    may_wait:   it need not be fitted yet.
    length:     the most frames that the window should now have.
    excess:     the `Forecast.excess` that this frame and the last have both shown.
    unforeseen: the NMSE that the forecasts have lately shown beyond what they should.
    """

    def __init__(self, memory: int) -> None:
        self.is_jump = self.is_due = self.may_wait = self._was_calm = False
        self.length = self._memory = memory
        self.unforeseen = self._explained = self._strain = 0.0
        self.excess = self._last_excess = 1.0
        self.unreviewed = 0  # Frames since the last test for drift.

    def note(self, track: Track, frame: Observed, test: Forecast) -> None:
        count = len(track.frames)
        self.is_jump = test.surprised and test.explained < LEAST_EXPLAINED < self._explained / 2
        self.is_jump |= count > FEW_FRAMES and test.strain > JUMP_STRAIN
        self._explained, self.unreviewed = test.explained, self.unreviewed + 1
        self.excess, self._last_excess = min(test.excess, self._last_excess), test.excess
        strain = min(test.strain, 2 * MOST_STRAIN / STRAIN_SHARE) if count >= 2 * FEW_FRAMES else 0
        self._strain = max(self._strain + STRAIN_SHARE * (strain - self._strain), -MOST_STRAIN / 2)
        self.unforeseen = test.deviation * max(self._strain - MOST_STRAIN / 2, 0)
        is_strained, is_calm = self._strain > MOST_STRAIN, track.drift < CALM_DRIFT

        share = SETTLED_SHARE if count == self._memory else USUAL_SHARE
        is_time = self.unreviewed >= (share if is_calm else RESTLESS_SHARE) * (count + 1)
        self.is_due = is_time or is_strained or track.drift > CHANCE_DRIFT
        is_stale = track.ratio > AGEING_RATIO or track.half.error < track.whole.error
        self.length = self._memory
        if is_strained or is_stale:
            shorter = max(3 * count // 4 + 1, least_frames(track.whole, 1 - test.explained))
            self.length = min(shorter, self._memory)

        is_calm &= not (test.surprised or self.unforeseen)
        holds = is_calm and self._was_calm and test.excess == 1
        self.may_wait = holds and not self.is_due and _is_soon(track, frame)
        self._was_calm = is_calm


def _is_soon(track: Track, frame: Observed) -> bool:
    first, last = track.frames[0].time, track.frames[-1].time
    is_long = len(track.frames) >= MANY_FRAMES and not track.whole.window.link.subcarriers
    return is_long and frame.time - last < WAITING_SHARE * (last - first + 1)
