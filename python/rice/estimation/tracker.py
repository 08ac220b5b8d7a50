"""Follows a channel through frame after frame, by fitting the recent ones together."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..model import checks
from ..model.link import Link
from ..model.pilots import FRAME_NUMBERS
from .estimate import Estimate
from .estimator import Estimator
from .looks.checks import forecast, halve
from .looks.descent import descend
from .looks.fit import Fit, Guess
from .looks.outcome import Outcome
from .looks.search import Search
from .looks.window import Look, Window
from .tracked import Reporter, TrackedEstimate

MAX_PATHS = 24
MAX_PILOTS, MAX_ROWS = 256, 1024  # In a frame, and in all that are fitted together.
# The tracker starts over after a gap of this many frames, or a step of this factor in amplitude.
MAX_GAP, MAX_STEP = 1024, 30.0
MAX_SPAN = 64  # Of a window, in units of its shortest gap.
JUMP_PRICE = 15.0  # In nats: how much better a look must be explained alone, to start over.

# So few looks may agree on wrong paths, so the search also starts afresh.
YOUNG = 4
ADDITIONS, FRESH_ADDITIONS = 3, 8  # Paths that one search may add.
# A window is searched and tested anew whenever this share of its looks is new, or one surprises.
REVIEW_SHARE = 1 / 8

# By the ratio of `halve`, which chance takes to 3 in about one test of 30: from here the oldest
# quarter of the window goes, and from there its older half.
AGEING, STALE = 3.0, 5.0
# A drift makes the whole window lag by up to four times what parts it from its newer half.
LAG_PER_DRIFT = 2.0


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
        self.memory = min(checks.integer("memory", memory, 2, 64), MAX_ROWS // link.pilot_count)
        self._plan, self._most = self._single._plan, min(paths or MAX_PATHS, MAX_PATHS)
        self._reporter = Reporter(self._single)
        self.reset()

    def reset(self) -> None:
        """Forget all frames."""
        self._outcome: Outcome | None = None
        self._last: TrackedEstimate | None = None
        self._time, self._unreviewed, self._reach, self._lag = 0, 0, self.memory, 0.0

    def __call__(
        self, y: ArrayLike, frame: int | None = None, noise_var: float | None = None
    ) -> TrackedEstimate:
        """Take in one frame, [Mr, Nx*Ny], and estimate the channel at that frame.

        `frame` is its number, which may skip and wraps at 65536. Without one, the frames count up
        from 0. Leave out frames that are known to be damaged.
        """
        frame = self._time + bool(self._last) if frame is None else frame
        number = checks.integer("frame", frame, 0, 2**63) % FRAME_NUMBERS
        observed = self._single._observe(y, noise_var, number)
        if not np.isfinite(observed.snapshots).all():
            raise ValueError("a frame holds NaN or infinity; drop it")
        gap = (number - self._time) % FRAME_NUMBERS
        self._time += gap
        look = Look(self._time, observed.snapshots, observed.noise_var)
        # The frame by itself is estimated only if that is needed.
        alone = cache(partial(self._single._estimate, observed, self._last))
        before, self._outcome, excess = self._outcome, None, 1.0
        if 1e-100 < (peak := abs(look.snapshots).max()) < 1e100:
            if before and 0 < gap <= MAX_GAP and 1 / MAX_STEP < peak / _peak(before) < MAX_STEP:
                self._outcome, excess = self._follow(before, look, alone)
            else:
                self._outcome = Outcome(self._fit_alone(look, alone()))
        if self._outcome and self._outcome.fit.window.count > 1:
            self._last = self._reporter.of_looks(self._outcome, observed, excess, self._lag)
        else:
            self._last, self._reach = self._reporter.of_one_frame(alone()), self.memory
        return self._last

    def predict(self, frame: int) -> NDArray:
        """H at the frame with this number, [Mr, Mx*My], up to one complex factor."""
        ahead = checks.integer("frame", frame, 0, 2**63) - self._time
        if self._last is None:
            raise ValueError("there is nothing to predict from; give the tracker a frame first")
        if self._outcome is None or self._last.frames == 1:
            return self._last.channel.copy()
        half = FRAME_NUMBERS // 2
        return self._outcome.predict((ahead + half) % FRAME_NUMBERS - half)

    def _search(self, looks: list[Look]) -> Search:
        return Search(self._plan, Window(self.link, looks), self._most)

    def _fit_alone(self, look: Look, alone: Estimate) -> Fit:
        search = self._search([look])
        return search.improve(search.aligned(alone.paths[: self._most]), 0)

    def _follow(
        self, before: Outcome, look: Look, alone: Callable[[], Estimate]
    ) -> tuple[Outcome, float]:
        """The outcome with one more look, and the `excess` of its forecast."""
        old, test = before.fit, forecast(before, look)
        looks, self._reach = _recent([*old.window.looks, look], self._reach), self.memory
        search, young = self._search(looks), len(looks) <= YOUNG
        guess = replace(old.guess, phases=np.append(old.guess.phases - test.phase, 0)[-len(looks) :])
        self._unreviewed += 1
        if not (young or test.surprised or self._unreviewed >= REVIEW_SHARE * len(looks)):
            return Outcome(*descend(search.fit(guess), 1)), test.excess

        self._unreviewed, fit = 0, search.improve(guess, ADDITIONS)
        if young or (test.surprised and len(looks) <= 2 * YOUNG):
            from_newest = search.improve(search.aligned(alone().paths[: self._most]), ADDITIONS)
            rivals = from_newest, search.from_nothing(FRESH_ADDITIONS)
            fit = min(fit, *rivals, key=lambda rival: rival.judgement.cost)
        if young or test.surprised:
            fresh = self._fit_alone(look, alone())
            if self._is_jump(looks, old.guess, fit, fresh):
                return Outcome(fresh), 1.0
        return self._without_stale(Outcome(fit)), test.excess

    def _is_jump(self, looks: list[Look], old: Guess, joint: Fit, fresh: Fit) -> bool:
        """Whether the newest look and the earlier ones are likelier to show two channels than one."""
        if len(looks) == 1:
            return True
        earlier = self._search(looks[:-1]).fit(replace(old, phases=old.phases[1 - len(looks) :]))
        return earlier.judgement.cost + fresh.judgement.cost + JUMP_PRICE < joint.judgement.cost

    def _without_stale(self, outcome: Outcome) -> Outcome:
        """Halve the window while its newer half disagrees with the whole of it."""
        while (count := outcome.fit.window.count) > 1:
            half = halve(outcome)
            if half.ratio < STALE:
                self._lag = LAG_PER_DRIFT * half.drift
                self._reach = max(3 * count // 4 + 1, 2) if half.ratio > AGEING else self.memory
                break
            outcome = half.outcome
        return outcome


def _peak(outcome: Outcome) -> float:
    return abs(outcome.fit.window.looks[-1].snapshots).max()


def _recent(looks: list[Look], most: int) -> list[Look]:
    looks = looks[-most:]
    times = np.array([look.time for look in looks])
    return looks[np.searchsorted(times, times[-1] - MAX_SPAN * np.diff(times).min()) :]
