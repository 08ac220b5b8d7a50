"""Takes new frames into a track, with as little search as they call for."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy
from ..estimate import Estimate, Observed
from ..fit import starts
from ..fit.paths import BAND, TIME, Fit, Start
from ..fit.search import Effort, search
from ..fit.window import Window
from ..plan import Plan
from ..solution import Solution
from .drift import Track, least_frames
from .forecast import Forecast
from .schedule import FEW_FRAMES, Schedule

MAX_PATHS = 24  # On a narrowband link.
MAX_SPAN = 64  # Of a window, in units of its shortest gap.
STEPS, ROUNDS, FRESH_ROUNDS = 4, 5, 8
STALE_RATIO = 7.0  # From this `Track.ratio` on, the window's older half goes.
MOST_DRIFT = 2.3  # More paths can mimic a drift, so beyond this `Track.drift` none is added.
SURE_TURN = 2.0  # In radians: paths that turn so far apart within a window are known to move.
MOST_RISE = 1.6  # A young fit is mended if it then leaves no more than so many times what it did.


class Updater:
    def __init__(self, plan: Plan, memory: int) -> None:
        self._plan, self._memory, self.schedule = plan, memory, Schedule(memory)
        most = min(plan.paths or MAX_PATHS, MAX_PATHS)
        self._most = plan.capacity if plan.link.subcarriers else most
        self._waiting: list[tuple[Observed, NDArray]] = []  # With their phases against the track.

    def begun(self, frame: Observed, alone: Estimate) -> Track:
        """From a frame and its own estimate."""
        window = Window(self._plan, [frame])
        self.schedule, self._waiting = Schedule(self._memory), []
        start = starts.from_paths(window, alone.paths[: self._most])
        return Track(Solution(window, search(window, start, Effort(STEPS, 1, self._most))))

    def followed(
        self, before: Track, frame: Observed, test: Forecast, alone: Callable[[], Estimate]
    ) -> Track | None:
        """The track with one more frame; the same one if the frame waits; or None if the earlier
        frames are of no use to it.
        """
        schedule, old = self.schedule, before.whole
        schedule.note(before, frame, test)
        self._waiting.append((frame, test.phases))
        if schedule.may_wait:
            return before
        (new, phases), self._waiting = zip(*self._waiting), []
        frames = _recent([*before.frames, *new], schedule.length)
        # A young fit may itself have been wrong, so it is given up only if it cannot be mended.
        is_young = len(frames) <= FEW_FRAMES and len(before.frames) < self._memory
        if len(frames) == 1 or schedule.is_jump and (not is_young or self._plan.link.subcarriers):
            return None
        window = Window(self._plan, frames)
        start = _with_frames(old.start(), np.array(phases), len(frames))
        turned = np.ptp(start.omegas[TIME]) * -window.times[0] if start.omegas.size else 0
        may_be_still = is_young or test.surprised or turned < SURE_TURN
        effort = Effort(STEPS, ROUNDS, self._most, aligns=_aligns(old), tests_motion=may_be_still)
        if test.surprised or is_young:
            fit = search(window, start, effort)
            if len(frames) <= 2 * FEW_FRAMES and not window.sees_evenly:
                is_hard = test.surprised or len(frames) == 2 or turned > SURE_TURN
                fit = self._afresh(window, fit, effort, alone() if is_hard else None)
            if schedule.is_jump and _left(window, fit) > MOST_RISE * _left(old.window, old.fit):
                return None
        elif schedule.is_due:
            rounds = ROUNDS if before.drift < MOST_DRIFT else 0
            fit = search(window, start, effort._replace(rounds=rounds))
        else:
            fit = search(window, start, Effort(1, aligns=effort.aligns))
            return Track(Solution(window, fit), before.drift)
        track = self._without_stale(Solution(window, fit), before.drift)
        return track if len(track.frames) > 1 else None

    def _afresh(self, window: Window, fit: Fit, effort: Effort, alone: Estimate | None) -> Fit:
        """The best of this fit, one from the newest frame's own paths, and one from nothing."""
        if alone:
            own = starts.from_paths(window, alone.paths[: self._most], alone.channel)
            fit = min(fit, search(window, own, effort), key=lambda fit: fit.cost)
        nothing = starts.from_nothing(window)._replace(phases=fit.start.phases)
        fresh = search(window, nothing, effort._replace(rounds=FRESH_ROUNDS))
        return min(fit, fresh, key=lambda fit: fit.cost)

    def _without_stale(self, whole: Solution, drift: float) -> Track:
        """Halves the window while its newer half disagrees with the whole of it."""
        self.schedule.unreviewed = 0
        while len(frames := whole.window.frames) > 1:
            window, start = Window(self._plan, frames[len(frames) // 2 :]), whole.start()
            start = start._replace(phases=start.phases[len(frames) // 2 :])
            fit = search(window, start, Effort(2, aligns=_aligns(whole)))
            track = Track(whole, drift, Solution(window, fit))
            if track.ratio <= STALE_RATIO or len(window.frames) < least_frames(whole, track.apart):
                return track
            whole = track.half
        return Track(whole, drift)


def _left(window: Window, fit: Fit) -> float:
    """The mean power that the paths leave in the snapshots."""
    return window.scale**2 * energy(fit.residual) / fit.residual.size


def _aligns(solution: Solution) -> bool:
    """A wideband fit knows of no remainder, so beside one the forecasts tell the phases better."""
    return not (solution.window.link.subcarriers and solution.has_remainder)


def _with_frames(start: Start, phases: NDArray, count: int) -> Start:
    """For the last `count` frames, once more have come with these phases against the fit."""
    omegas = start.omegas.copy()
    omegas[BAND] -= phases[-1, 1]
    rebased = np.vstack([start.phases, phases])[-count:] - phases[-1]
    return start._replace(omegas=omegas, phases=rebased)


def _recent(frames: list[Observed], most: int) -> list[Observed]:
    frames = frames[-most:]
    if frames[-1].time - frames[0].time <= MAX_SPAN:
        return frames
    times = np.array([frame.time for frame in frames])
    return frames[np.searchsorted(times, times[-1] - MAX_SPAN * np.diff(times).min()) :]
