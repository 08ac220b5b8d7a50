"""From one received frame after another to judged estimates, for the blocks and the commands."""

from collections.abc import Sequence

from numpy.typing import NDArray

from ..model.link import Link
from .estimate import Estimate
from .estimator import Estimator

# This many untrusted frames in a row, though sound and above this SNR, point at the array.
DOUBT_RUN, DOUBT_SNR_DB = 4, 15.0


class Assessor:
    """Estimates the frames of one stream, and remembers what they say together.

    `estimator` may be replaced from another thread while frames arrive.
    """

    def __init__(self, estimator: Estimator, warm_start: bool = False) -> None:
        self.estimator, self._warm_start = estimator, warm_start
        self._last: tuple[Estimator, Estimate] | None = None
        self._doubts = 0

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
        doubtful = not (estimate.trusted or flags) and estimate.snr_db > DOUBT_SNR_DB
        self._doubts = self._doubts + 1 if doubtful else 0
        return estimate.discredited() if flags else estimate, estimator.method

    @property
    def uncalibrated(self) -> bool:
        return self._doubts >= DOUBT_RUN
