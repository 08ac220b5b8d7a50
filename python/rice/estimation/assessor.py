"""From one received frame after another to judged estimates, for the blocks and the commands."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from numpy.typing import NDArray

from ..model import checks
from ..model.link import Link
from .diagnosis import diagnose
from .estimate import Estimate, Observed, without_faint_paths
from .estimator import Estimator
from .narrowband import Narrowband
from .refill import refilled
from .tracker import MAX_PILOTS, Tracker

# The cause is looked for once this many sound frames in a row are not trusted. That takes a fit or
# two of its own, so it is done only once in DIAGNOSIS_FRAMES.
DOUBT_RUN, DIAGNOSIS_FRAMES = 4, 32
# Flags under which the snapshots show the radios' channel as it is, but its paths may be wrong.
ANGLE_FLAGS = {"silent", "uncalibrated", "jammed", "echo"}
# Against the strongest path's magnitude: -45 dB. A good calibration leaves errors of about that
# size, and a tracker that sees them finds paths in them.
FAINTEST = 10 ** (-45 / 20)


class Draft(NamedTuple):
    """An estimate that is not judged yet, and what made it."""

    estimator: Estimator
    estimate: Estimate


class Assessor:
    """Estimates the frames of one stream, and remembers what they say together.

    With `track`, frames of a hopping link go to a `Tracker`. The setters may be called from another
    thread while frames arrive. An estimator of the user's `own` takes the place of both.
    """

    def __init__(
        self,
        estimator: Estimator,
        warm_start: bool = False,
        track: bool = True,
        own: Callable[[NDArray, float | None, int], Estimate] | None = None,
    ) -> None:
        self._warm_start, self._own = warm_start, own
        self._last: Draft | None = None
        self._doubts, self._cause, self._until_diagnosis = 0, "", 0
        self._use(estimator, track)

    def _use(self, estimator: Estimator, track: bool) -> None:
        link, track = estimator.link, checks.flag("track", track)
        tracks = track and link.hopping and link.pilot_count <= MAX_PILOTS
        if track and link.hopping and not tracks:
            text = f"each frame is estimated alone: the tracker takes up to {MAX_PILOTS} pilots"
            warnings.warn(text, stacklevel=3)
        settings = estimator.method, estimator.paths, estimator.backend
        self._tracker = Tracker(link, *settings) if tracks else None
        self.estimator, self._track = estimator, track

    @property
    def link(self) -> Link:
        return self.estimator.link

    @property
    def method(self) -> str:
        """What makes the estimates of a steady stream."""
        return "tracker" if self._tracker else self.estimator.method

    @property
    def is_native(self) -> bool:
        """Whether nearly all of its time is spent in the kernels."""
        is_ours = not (self._tracker or self._own)
        return self.link.is_plain and self.estimator.backend == "native" and is_ours

    @property
    def can_draft(self) -> bool:
        """Whether no frame's estimate depends on the one before, and the kernels can make them."""
        return not self._own and _drafter(self.estimator) is not None

    def drafts(self, frames: Sequence[tuple[NDArray, float, int]]) -> list[Draft | None]:
        """For snapshots with their noise variance and number, where that saves time."""
        estimator = self.estimator
        if frames and not self._own and (drafter := _drafter(estimator)):
            with suppress(Exception):  # The frame at fault will raise it again, alone.
                results = drafter.with_channels([Observed(*frame) for frame in frames])
                return [Draft(estimator, Estimate(result)) for result in results]
        return [None] * len(frames)

    def set_method(self, method: str) -> None:
        old = self.estimator
        self._use(Estimator(old.link, method, old.paths, old.backend), self._track)

    def set_paths(self, paths: int | None) -> None:
        old = self.estimator
        self._use(Estimator(old.link, old.method, paths, old.backend), self._track)

    def set_track(self, track: bool) -> None:
        self._use(self.estimator, track)

    def __call__(
        self,
        snapshots: NDArray,
        noise_var: float | None,
        number: int,
        flags: Sequence[str] = (),
        distortion: float = 0.0,
        draft: Draft | None = None,
        missing: Sequence[int] = (),
    ) -> tuple[Estimate, str]:
        """The estimate and the method that made it. `flags` are the frame's faults, if any.

        `distortion` is the NMSE by which the receiver expects the snapshots themselves to be off,
        and `missing` are their columns that a burst has taken.
        """
        estimator, tracker = draft.estimator if draft else self.estimator, self._tracker
        # On subcarriers, a port that is a little late is only one more delay in the channel.
        harmless = ANGLE_FLAGS | ({"misaligned"} if self.link.subcarriers else set())
        is_spoilt = distortion >= 1 or not harmless.issuperset(flags)
        if self._own:
            found = self._own(snapshots, noise_var, number)
            found = found.distorted(1.0 if is_spoilt or missing else distortion)
            return found.untrusted() if flags else found, found.method
        if is_spoilt:
            return estimator(snapshots, noise_var, None, number).distorted(1.0), estimator.method
        if missing and noise_var is not None:
            snapshots, unknown = refilled(estimator, snapshots, noise_var, number, missing)
            # What is left in the gaps can pass for paths, and the tracker would remember it.
            flags, distortion, tracker = (*flags, "burst"), distortion + unknown, None
        estimate: Estimate
        if draft:
            estimate = draft.estimate
        elif tracker:
            estimate = tracker(snapshots, number, noise_var)
        else:
            last = self._last
            previous = last.estimate if last and last.estimator is estimator else None
            estimate = estimator(snapshots, noise_var, previous, number)
            warm = self._warm_start and estimate.trusted
            self._last = Draft(estimator, estimate) if warm else None
        estimate = estimate if estimator.paths else without_faint_paths(estimate, FAINTEST)
        self._doubts = 0 if estimate.trusted or flags else self._doubts + 1
        estimate = estimate.untrusted() if flags else estimate
        self._until_diagnosis -= 1
        if self._doubts >= DOUBT_RUN and self._until_diagnosis <= 0:
            self._cause = diagnose(estimator, snapshots, noise_var, number, estimate)
            self._until_diagnosis = DIAGNOSIS_FRAMES
        return estimate.distorted(distortion) if distortion else estimate, estimate.method

    @property
    def doubt(self) -> str:
        """Why the paths are not trusted, frame after frame: what `diagnose` says, or ""."""
        return self._cause if self._doubts >= DOUBT_RUN else ""


def _drafter(estimator: Estimator) -> Narrowband | None:
    engine, is_quick = estimator._engine, estimator.method != "ml" and estimator.backend == "native"
    return (
        engine if isinstance(engine, Narrowband) and is_quick and not engine.link.hopping else None
    )
