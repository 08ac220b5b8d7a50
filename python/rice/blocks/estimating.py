"""The estimator inside a block, whose settings may change while frames arrive."""

from typing import Any

from numpy.typing import NDArray

from ..estimation.estimate import Estimate
from ..estimation.estimator import Estimator
from ..model.link import Link
from .base import Block
from .messages import estimate_fields


class Estimating(Block):
    """A mixin: call `prepare` from `__init__`."""

    def prepare(
        self, link: Link, method: str, paths: int | None, backend: str, warm_start: bool
    ) -> None:
        # In a block, 0 paths also means that the count is to be found, since GRC has no None.
        self._estimator = Estimator(link, method, paths or None, backend)
        self._warm_start = warm_start
        self._last: tuple[Estimator, Estimate] | None = None

    @property
    def backend(self) -> str:
        return self._estimator.backend

    def set_method(self, method: str) -> None:
        with self.changing("the method"):
            self._estimator = Estimator(self.link, method, self._estimator.paths, self.backend)

    def set_paths(self, paths: int | None) -> None:
        with self.changing("the path count"):
            self._estimator = Estimator(
                self.link, self._estimator.method, paths or None, self.backend
            )

    def estimate(
        self, snapshots: NDArray, noise_var: float | None, frame: int, sample: int
    ) -> dict[str, Any]:
        """The fields of one frame's message."""
        estimator = self._estimator
        previous = self._last[1] if self._last and self._last[0] is estimator else None
        estimate = estimator(snapshots, noise_var, previous)
        self._last = (estimator, estimate) if self._warm_start and estimate.trusted else None
        return {**estimate_fields(self.link, estimate, frame, sample), "method": estimator.method}
