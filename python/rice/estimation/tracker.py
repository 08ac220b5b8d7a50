"""Follows a channel through frame after frame, by fitting the recent ones together."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..model import checks, layers
from ..model.link import Link
from ..model.pilots import FRAME_NUMBERS
from .estimate import Estimate, Observed
from .estimator import Estimator
from .looks.band_search import follow_band
from .looks.descent import MANY, descend
from .looks.drift import CHANCE, Course
from .looks.fit import Fit
from .looks.forecast import Forecast, forecast
from .looks.guess import Guess
from .looks.outcome import Outcome
from .looks.recursion import Recursion
from .looks.search import Search
from .looks.window import Look, Window
from .tracked import Reporter, TrackedEstimate

MAX_PATHS = 24
MAX_PILOTS, MAX_ROWS = 256, 1024  # In a frame, and in all that are fitted together.
MAX_BAND_ROWS = 3072  # The same on all subcarriers together, unless that leaves just one frame.
# The tracker starts over after a gap of this many frames, or a step of this factor in amplitude.
MAX_GAP, MAX_STEP = 1024, 30.0
MAX_SPAN = 64  # Of a window, in units of its shortest gap.
JUMP_PRICE = 20.0  # In nats: how much better a look must be explained alone, to start over.

# So few looks may agree on wrong paths, so the search also starts afresh.
YOUNG = 4
ADDITIONS, FRESH_ADDITIONS = 3, 8  # Paths that one search may add.
# A window is searched and tested anew whenever a share of its looks is new. That is small while
# each look still shows new paths, and large once the window is full and its drift is below CALM.
EARLY_SHARE, USUAL_SHARE, SETTLED_SHARE, CALM = 1 / 8, 1 / 4, 3 / 4, 1.3
MOST_STRAIN = 2.5  # Beyond this `Course.strain`, it is searched at once.
BAND_SEARCH_FRAMES = 3  # A full wideband window is searched for new paths once in so many.
# Between reviews the remainder is left as it is, if that adds less than this share to the error.
MOST_NEGLECT = 0.07

# From these values of `Course.ratio` on, the window's oldest quarter goes, and its older half.
AGEING, STALE = 3.5, 7.0
DRIFTING = 2.3  # From this `Course.drift` on, no path is added.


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
        self._plan = self._single._plan
        self._most = self._plan.capacity if link.subcarriers else min(paths or MAX_PATHS, MAX_PATHS)
        self._reporter = Reporter(self._single)
        self.reset()

    def reset(self) -> None:
        """Forget all frames."""
        self._course: Course | None = None
        self._last: TrackedEstimate | None = None
        self._time = self._unreviewed = 0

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
        if not np.isfinite(observed.snapshots).all():
            raise ValueError("a frame holds NaN or infinity; drop it")
        gap = (number - self._time) % FRAME_NUMBERS
        self._time += gap
        look = Look(self._time, observed.snapshots, observed.noise_var)
        # The frame by itself is estimated only if that is needed.
        alone = cache(partial(self._single._estimate, observed, self._last))
        self._last = self._reporter.labelled(self._take(look, gap, observed, alone))
        return self._last

    def _take(
        self, look: Look, gap: int, observed: Observed, alone: Callable[[], Estimate]
    ) -> TrackedEstimate:
        before, self._course = self._course, None
        if not 1e-100 < (peak := abs(look.snapshots).max()) < 1e100:
            return self._reporter.of_one_frame(alone())
        if before and 0 < gap <= MAX_GAP and 1 / MAX_STEP < peak / _peak(before) < MAX_STEP:
            test = forecast(before, look)
            if course := self._follow(before, look, test, alone):
                self._course, drifts = course, course.drift > CHANCE
                found = self._reporter.of_looks(course, observed, test.excess)
                # Paths that move fast enough are best found in the newest frame alone.
                if not ((test.surprised or drifts) and self._is_better(alone(), found)):
                    return found
                # A young window is surprised by Doppler shifts too, and needs time to learn them.
                if course.fit.window.count < YOUNG and not drifts:
                    return self._reporter.of_one_frame(alone())
        own = getattr(alone(), "_course", None)
        self._course = own or Course(Outcome(self._fit_alone(look, alone())))
        return self._reporter.of_one_frame(alone())

    def predict(self, frame: int) -> NDArray:
        """H at the frame with this number, up to one complex factor and any timing."""
        ahead = checks.integer("frame", frame, 0, 2**63) - self._time
        if self._last is None:
            raise ValueError("there is nothing to predict from; give the tracker a frame first")
        if self._course is None or self._course.fit.window.count == 1:
            return self._last.channel.copy()
        half = FRAME_NUMBERS // 2
        later = self._course.predict((ahead + half) % FRAME_NUMBERS - half)
        return layers.from_layers(self.link, later)

    def _search(self, looks: list[Look]) -> Search:
        return Search(Window(self._plan, looks), self._most)

    def _fit_alone(self, look: Look, alone: Estimate) -> Fit:
        search = self._search([look])
        return search.improve(search.aligned(alone.paths[: self._most]), 0)

    def _follow(
        self, before: Course, look: Look, test: Forecast, alone: Callable[[], Estimate]
    ) -> Course | None:
        """The course with one more look, or None if the earlier looks are of no use to it."""
        old = before.fit
        most = 3 * len(before.looks) // 4 + 1 if before.ratio > AGEING else self.memory
        looks = _recent([*before.looks, look], most)
        if len(looks) == 1:
            return None
        guess = before.guess.followed(test.phases, len(looks))
        self._unreviewed += 1
        if self.link.subcarriers:
            grow = len(looks) > old.window.count or self._unreviewed % BAND_SEARCH_FRAMES == 0
            return follow_band(Fit(Window(self._plan, looks), guess), test, self._most, grow)
        is_due = self._unreviewed >= self._review_share(before) * len(looks)
        if test.surprised or len(looks) <= YOUNG:
            fit = self._afresh(self._search(looks), guess, alone())
            if self._is_jump(fit, before.guess, alone()):
                return None
            course = _without_stale(Outcome(fit), before.drift)
        elif is_due or before.drift > CHANCE or before.strain > MOST_STRAIN:
            course = self._reviewed(self._search(looks), guess, before.drift)
        elif _may_recurse(before, looks):
            recursion = before if isinstance(before, Recursion) else Recursion(before)
            course = recursion.with_look(looks, test.phases)
        else:
            course = Course(Outcome(*descend(self._search(looks).fit(guess), 1)), before.drift)
        return course if course.fit.window.count > 1 else None

    def _review_share(self, course: Course) -> float:
        count = course.fit.window.count
        if count == self.memory and course.drift < CALM:
            return SETTLED_SHARE
        return EARLY_SHARE if count < MANY else USUAL_SHARE

    def _afresh(self, search: Search, guess: Guess, alone: Estimate) -> Fit:
        """The best of going on from the guess, from the newest frame's paths, and from nothing."""
        fits = [search.improve(guess, ADDITIONS)]
        if len(guess.phases) <= 2 * YOUNG:
            fits.append(search.improve(search.aligned(alone.paths[: self._most]), ADDITIONS))
            fits.append(search.from_nothing(FRESH_ADDITIONS))
        return min(fits, key=lambda fit: fit.judgement.cost)

    def _reviewed(self, search: Search, guess: Guess, drift: float) -> Course:
        """More paths can mimic a drift, so that is looked for before any is added."""
        self._unreviewed, course = 0, _without_stale(Outcome(search.improve(guess, 0)), drift)
        if course.drift > DRIFTING or course.fit.window.count < len(guess.phases):
            return course
        grown = search.grow(course.fit, ADDITIONS)
        return (
            course if grown is course.fit else Course(Outcome(grown), drift, course.drift > CHANCE)
        )

    def _is_better(self, alone: Estimate, tracked: Estimate) -> bool:
        is_sure = alone.trusted or not self._plan.unseen
        return is_sure and alone.expected_nmse_db < tracked.expected_nmse_db

    def _is_jump(self, joint: Fit, old: Guess, alone: Estimate) -> bool:
        """Whether the newest look and the earlier ones more likely show two channels than one."""
        *looks, newest = joint.window.looks
        earlier = self._search(looks).fit(old._replace(phases=old.phases[-len(looks) :]))
        apart = earlier.judgement.cost + self._fit_alone(newest, alone).judgement.cost
        return apart + JUMP_PRICE < joint.judgement.cost


def _may_recurse(course: Course, looks: list[Look]) -> bool:
    """Whether the fit is near enough in time, and its remainder has little to learn from them."""
    window = course.fit.window
    is_near = looks[-1].time - window.looks[-1].time <= SETTLED_SHARE * (1 - window.times[0])
    growth = 1 - window.count / len(looks)
    return is_near and 0 <= growth * course.whole.remainder_share < MOST_NEGLECT


def _without_stale(outcome: Outcome, drift: float) -> Course:
    """Halve the window while its newer half disagrees with the whole of it."""
    while (course := Course(outcome, drift, tested=True)).ratio > STALE:
        outcome = course.half
    return course


def _peak(course: Course) -> float:
    return abs(course.looks[-1].snapshots).max()


def _recent(looks: list[Look], most: int) -> list[Look]:
    looks = looks[-most:]
    if looks[-1].time - looks[0].time <= MAX_SPAN:
        return looks
    times = np.array([look.time for look in looks])
    return looks[np.searchsorted(times, times[-1] - MAX_SPAN * np.diff(times).min()) :]
