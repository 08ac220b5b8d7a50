"""Takes new frames into a track, with as little search as they call for."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy
from ..estimate import Estimate, Observed
from ..fit import starts
from ..fit.paths import BAND, Fit, Start
from ..fit.search import Effort, search
from ..fit.window import Window
from ..plan import Plan
from ..solution import Solution
from .drift import CHANCE_DRIFT, Track
from .forecast import Forecast

MAX_PATHS = 24  # On a narrowband link.
MAX_SPAN = 64  # Of a window, in units of its shortest gap.
FEW_FRAMES = 4  # So few may agree on wrong paths, so the search also starts afresh.
STEPS, ROUNDS, FRESH_ROUNDS = 4, 5, 8
# A window is searched and tested for drift whenever this share of its frames is new: usually; when
# `Track.drift` is above CALM_DRIFT; and when it is below that and the window is full.
USUAL_SHARE, RESTLESS_SHARE, SETTLED_SHARE, CALM_DRIFT = 1 / 4, 1 / 8, 3 / 4, 1.3
# One more frame tells a calm window of MANY_FRAMES little. While the forecasts hold, new frames
# wait until they span this share of it.
MANY_FRAMES, WAITING_SHARE = 16, 1 / 8
# From these values of `Track.ratio` on, the window's oldest quarter goes, and its older half.
AGEING_RATIO, STALE_RATIO = 3.5, 7.0
# The same goes for a window whose forecasts keep missing: beyond this `Forecast.strain`, in a mean
# of which each frame has this share.
MOST_STRAIN, STRAIN_SHARE = 1.3, 0.3
MOST_DRIFT = 2.3  # More paths can mimic a drift, so beyond this `Track.drift` none is added.
# A frame is of another channel if its forecast explains less than this share of it, where the one
# before explained twice that.
LEAST_EXPLAINED = 0.3
MOST_RISE = 1.6  # A young fit is mended if it then leaves no more than so many times what it did.


class Updater:
    def __init__(self, plan: Plan, memory: int) -> None:
        self._plan, self._memory = plan, memory
        most = min(plan.paths or MAX_PATHS, MAX_PATHS)
        self._most = plan.capacity if plan.link.subcarriers else most
        self._unreviewed, self._explained, self._was_calm = 0, 0.0, False
        self._strain = 0.0
        self.unforeseen = 0.0  # The NMSE that recent forecasts have shown beyond what they should.
        self._waiting: list[tuple[Observed, NDArray]] = []  # With their phases against the track.

    def begun(self, frame: Observed, alone: Estimate) -> Track:
        """From a frame and its own estimate."""
        window = Window(self._plan, [frame])
        self._unreviewed, self._explained, self._waiting = 0, 0.0, []
        self._strain = self.unforeseen = 0.0
        start = starts.from_paths(window, alone.paths[: self._most])
        return Track(Solution(window, search(window, start, Effort(STEPS, 1, self._most))))

    def followed(
        self, before: Track, frame: Observed, test: Forecast, alone: Callable[[], Estimate]
    ) -> Track | None:
        """The track with one more frame; the same one if the frame waits; or None if the earlier
        frames are of no use to it.
        """
        is_jump = test.surprised and test.explained < LEAST_EXPLAINED < self._explained / 2
        self._explained, self._unreviewed = test.explained, self._unreviewed + 1
        self._waiting.append((frame, test.phases))
        is_old = len(before.frames) >= 2 * FEW_FRAMES
        self._strain += STRAIN_SHARE * (
            is_old * min(test.strain, 2 * MOST_STRAIN / STRAIN_SHARE) - self._strain
        )
        is_strained, self._strain = self._strain > MOST_STRAIN, max(self._strain, -MOST_STRAIN / 2)
        self.unforeseen = test.deviation * max(self._strain - MOST_STRAIN / 2, 0)
        is_due = self._is_due(before) or is_strained
        was_calm, self._was_calm = (
            self._was_calm,
            not (test.surprised or self.unforeseen) and before.drift < CALM_DRIFT,
        )
        if was_calm and self._was_calm and not is_due and _may_wait(before, frame, test):
            return before
        (new, phases), self._waiting = zip(*self._waiting), []
        most = (
            3 * len(before.frames) // 4 + 1 if is_strained or _is_ageing(before) else self._memory
        )
        frames = _recent([*before.frames, *new], min(most, self._memory))
        # A young fit may itself have been wrong, so it is given up only if it cannot be mended.
        is_young = len(frames) <= FEW_FRAMES and not self._plan.link.subcarriers
        if len(frames) == 1 or is_jump and not is_young:
            return None
        window = Window(self._plan, frames)
        start = _with_frames(before.whole.start(), np.array(phases), len(frames))
        effort = Effort(STEPS, ROUNDS, self._most, aligns=_aligns(before.whole), tests_motion=True)
        if test.surprised or len(frames) <= FEW_FRAMES:
            fit = search(window, start, effort)
            if len(frames) <= 2 * FEW_FRAMES and not window.sees_evenly:
                fit = self._afresh(window, fit, effort, alone())
            if is_jump and _left_by(window, fit) > MOST_RISE * _left_by(
                before.whole.window, before.whole.fit
            ):
                return None
        elif is_due:
            fit = search(
                window, start, effort._replace(rounds=ROUNDS * (before.drift < MOST_DRIFT))
            )
        else:
            fit = search(window, start, Effort(1, aligns=effort.aligns))
            return Track(Solution(window, fit), before.drift)
        track = self._without_stale(Solution(window, fit), before.drift)
        return track if len(track.frames) > 1 else None

    def _is_due(self, track: Track) -> bool:
        count = len(track.frames)
        calm_share = SETTLED_SHARE if count == self._memory else USUAL_SHARE
        share = calm_share if track.drift < CALM_DRIFT else RESTLESS_SHARE
        return self._unreviewed >= share * (count + 1) or track.drift > CHANCE_DRIFT

    def _afresh(self, window: Window, fit: Fit, effort: Effort, alone: Estimate) -> Fit:
        """The best of this fit, one from the newest frame's own paths, and one from nothing."""
        own = starts.from_paths(window, alone.paths[: self._most], alone.channel)
        fit = min(fit, search(window, own, effort), key=lambda fit: fit.cost)
        nothing = starts.from_nothing(window)._replace(phases=fit.start.phases)
        fresh = search(window, nothing, effort._replace(rounds=FRESH_ROUNDS))
        return min(fit, fresh, key=lambda fit: fit.cost)

    def _without_stale(self, whole: Solution, drift: float) -> Track:
        """Halves the window while its newer half disagrees with the whole of it."""
        self._unreviewed = 0
        while len(frames := whole.window.frames) > 1:
            window, start = Window(self._plan, frames[len(frames) // 2 :]), whole.start()
            start = start._replace(phases=start.phases[len(frames) // 2 :])
            fit = search(window, start, Effort(2, aligns=_aligns(whole)))
            track = Track(whole, drift, Solution(window, fit))
            if track.ratio <= STALE_RATIO:
                return track
            whole = track.half
        return Track(whole, drift)


def _may_wait(track: Track, frame: Observed, test: Forecast) -> bool:
    frames, link = track.frames, track.whole.window.link
    is_soon = frame.time - frames[-1].time < WAITING_SHARE * (frames[-1].time - frames[0].time + 1)
    return test.excess == 1 and is_soon and len(frames) >= MANY_FRAMES and not link.subcarriers


def _left_by(window: Window, fit: Fit) -> float:
    """The mean power that the paths leave in the snapshots."""
    return window.scale**2 * energy(fit.residual) / fit.residual.size


def _is_ageing(track: Track) -> bool:
    return track.ratio > AGEING_RATIO or track.half.error < track.whole.error


def _aligns(solution: Solution) -> bool:
    """A wideband fit knows of no remainder, so beside one the forecasts tell the phases better."""
    return not (solution.window.link.subcarriers and solution.has_remainder)


def _with_frames(start: Start, phases: NDArray, count: int) -> Start:
    """For the last `count` frames, once more have come with these phases against the fit."""
    omegas = start.omegas.copy()
    omegas[BAND] -= phases[-1, 1]
    return start._replace(
        omegas=omegas, phases=np.vstack([start.phases, phases])[-count:] - phases[-1]
    )


def _recent(frames: list[Observed], most: int) -> list[Observed]:
    frames = frames[-most:]
    if frames[-1].time - frames[0].time <= MAX_SPAN:
        return frames
    times = np.array([frame.time for frame in frames])
    return frames[np.searchsorted(times, times[-1] - MAX_SPAN * np.diff(times).min()) :]
