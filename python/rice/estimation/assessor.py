"""From one received frame after another to judged estimates, for the blocks and the commands."""

from collections.abc import Sequence

from numpy.typing import NDArray

from ..model.link import Link
from .diagnosis import diagnose
from .estimate import Estimate
from .estimator import Estimator

# The cause is looked for once this many sound frames in a row are not trusted. That takes a fit or
# two of its own, so it is done only once in DIAGNOSIS_FRAMES.
DOUBT_RUN, DIAGNOSIS_FRAMES = 4, 32


class Assessor:
    """Estimates the frames of one stream, and remembers what they say together.

    `estimator` may be replaced from another thread while frames arrive.
    """

    def __init__(self, estimator: Estimator, warm_start: bool = False) -> None:
        self.estimator, self._warm_start = estimator, warm_start
        self._last: tuple[Estimator, Estimate] | None = None
        self._doubts, self._cause, self._until_diagnosis = 0, "", 0

    @property
    def link(self) -> Link:
        return self.estimator.link

    def set_method(self, method: str) -> None:
        self.estimator = Estimator(self.link, method, self.estimator.paths, self.estimator.backend)

    def set_paths(self, paths: int | None) -> None:
        self.estimator = Estimator(self.link, self.estimator.method, paths, self.estimator.backend)

    def __call__(
        self, snapshots: NDArray, noise_var: float | None, flags: Sequence[str] = ()
    ) -> tuple[Estimate, str]:
        """The estimate and the method that made it. `flags` are the frame's faults, if any."""
        estimator = self.estimator
        previous = self._last[1] if self._last and self._last[0] is estimator else None
        estimate = estimator(snapshots, noise_var, previous)
        self._last = (estimator, estimate) if self._warm_start and estimate.trusted else None
        if flags:
            return estimate.discredited(), estimator.method
        self._doubts = 0 if estimate.trusted else self._doubts + 1
        self._until_diagnosis -= 1
        if self._doubts >= DOUBT_RUN and self._until_diagnosis <= 0:
            self._cause = diagnose(estimator, snapshots, noise_var, estimate)
            self._until_diagnosis = DIAGNOSIS_FRAMES
        return estimate, estimator.method

    @property
    def doubt(self) -> str:
        """Why the paths are not trusted, frame after frame: one of `diagnosis.DOUBTS`, or ""."""
        return self._cause if self._doubts >= DOUBT_RUN else ""
