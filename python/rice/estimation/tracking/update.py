"""Takes one more frame into a track, with as little search as that frame calls for."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..estimate import Estimate, Observed
from ..fit import starts
from ..fit.paths import BAND, Fit, Start
from ..fit.search import Effort, search
from ..fit.window import Window
from ..plan import Plan
from ..solution import Solution
from .drift import CHANCE, Track
from .forecast import Forecast
import os
class P: pass
for k,v in dict(young=4,rev=0.25,sett=0.75,trounds=3,fresh=8,tsteps=4,tmost=24,jump=0.3,qsteps=1).items(): setattr(P,k,float(os.environ.get(k,v)))

MAX_PATHS = int(P.tmost)  # On a narrowband link.
MAX_SPAN = 64  # Of a window, in units of its shortest gap.
FEW_FRAMES = P.young  # So few may agree on wrong paths, so the search also starts afresh.
STEPS, ROUNDS, FRESH_ROUNDS = int(P.tsteps), int(P.trounds), int(P.fresh)
# A window is searched and tested anew whenever this share of its frames is new: the first while it
# has under MANY_FRAMES, when each still shows new paths.
USUAL_SHARE, SETTLED_SHARE, CALM_DRIFT = P.rev, P.sett, 1.3
# From these values of `Track.ratio` on, the window's oldest quarter goes, and its older half.
AGEING_RATIO, STALE_RATIO = 3.5, 7.0
MOST_DRIFT = 2.3  # More paths can mimic a drift, so beyond this `Track.drift` none is added.
# A frame is of another channel if a good forecast explains less than this share of it.
LEAST_EXPLAINED = P.jump


class Updater:
    def __init__(self, plan: Plan, memory: int) -> None:
        self._plan, self._memory = plan, memory
        self._most = plan.capacity if plan.link.subcarriers else min(plan.paths or MAX_PATHS, MAX_PATHS)
        self._unreviewed = 0

    def begun(self, frame: Observed, alone: Estimate) -> Track:
        """From a frame and its own estimate."""
        window, self._unreviewed, self._explained = Window(self._plan, [frame]), 0, 0.0
        start = starts.from_paths(window, alone.paths[: self._most])
        return Track(Solution(window, search(window, start, Effort(STEPS, 1, self._most))))

    def followed(
        self, before: Track, frame: Observed, test: Forecast, alone: Callable[[], Estimate]
    ) -> Track | None:
        """The track with one more frame, or None if the earlier ones are of no use to it."""
        most = 3 * len(before.frames) // 4 + 1 if before.ratio > AGEING_RATIO else self._memory
        frames = _recent([*before.frames, frame], min(most, self._memory))
        is_jump = test.surprised and test.explained < LEAST_EXPLAINED and self._explained > 2 * LEAST_EXPLAINED
        self._explained = test.explained
        if len(frames) == 1 or is_jump:
            return None
        window, old = Window(self._plan, frames), before.whole
        start = _followed(old.start(), test, len(frames))
        effort = Effort(STEPS, ROUNDS, self._most, aligns=_paths_align(old), tests_motion=True)
        self._unreviewed += 1
        is_settled = len(frames) == self._memory and before.drift < CALM_DRIFT
        share = SETTLED_SHARE if is_settled else USUAL_SHARE
        if test.surprised or len(frames) <= FEW_FRAMES:
            fit = self._afresh(window, start, effort, alone)
            track = self._without_stale(Solution(window, fit), before.drift)
        elif self._unreviewed >= share * len(frames) or before.drift > CHANCE:
            rounds = ROUNDS * (before.drift < MOST_DRIFT)
            fit = search(window, start, effort._replace(rounds=rounds))
            track = self._without_stale(Solution(window, fit), before.drift)
        else:
            fit = search(window, start, Effort(int(P.qsteps), aligns=effort.aligns))
            track = Track(Solution(window, fit), before.drift)
        return track if len(track.frames) > 1 else None

    def _afresh(self, window: Window, start: Start, effort: Effort, alone: Callable[[], Estimate]) -> Fit:
        """The best of going on, of the newest frame's own paths, and of starting from nothing."""
        fits = [search(window, start, effort)]
        if len(window.frames) <= 2 * FEW_FRAMES and not window.sees_evenly:
            own = starts.from_paths(window, alone().paths[: self._most], alone().channel)
            fits.append(search(window, own, effort))
            nothing = starts.from_nothing(window)._replace(phases=min(fits, key=lambda fit: fit.cost).start.phases)
            fits.append(search(window, nothing, effort._replace(rounds=FRESH_ROUNDS)))
        return min(fits, key=lambda fit: fit.cost)

    def _without_stale(self, whole: Solution, drift: float) -> Track:
        """Halves the window while its newer half disagrees with the whole of it."""
        self._unreviewed = 0
        while len(frames := whole.window.frames) > 1:
            window, start = Window(self._plan, frames[len(frames) // 2 :]), whole.start()
            start = start._replace(phases=start.phases[len(frames) // 2 :])
            effort = Effort(2, aligns=_paths_align(whole))
            track = Track(whole, drift, Solution(window, search(window, start, effort)))
            if track.ratio <= STALE_RATIO:
                return track
            whole = track.half
        return Track(whole, drift)


def _paths_align(solution: Solution) -> bool:
    """A wideband fit knows of no remainder, so beside one the forecasts tell the phases better."""
    return not (solution.window.link.subcarriers and solution.posterior.has_remainder)


def _followed(start: Start, test: Forecast, count: int) -> Start:
    """For the last `count` frames, once one has come that the forecast has tested."""
    omegas = start.omegas.copy()
    omegas[BAND] -= test.phases[1]
    phases = np.vstack([start.phases - test.phases, np.zeros(2)])
    return start._replace(omegas=omegas, phases=phases[-count:])


def _recent(frames: list[Observed], most: int) -> list[Observed]:
    frames = frames[-most:]
    if frames[-1].time - frames[0].time <= MAX_SPAN:
        return frames
    times = np.array([frame.time for frame in frames])
    return frames[np.searchsorted(times, times[-1] - MAX_SPAN * np.diff(times).min()) :]
