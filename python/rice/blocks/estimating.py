"""What the receiver and the estimator block share."""

from typing import Any

from ..estimation.assessor import Assessor
from ..estimation.estimator import Estimator
from ..model.link import Link
from .base import Block
from .own_estimates import OwnEstimates


class Estimating(Block):
    """A block whose `_assessor` can be changed while it runs."""

    def estimate_by(
        self,
        link: Link,
        method: str,
        paths: int | None,
        backend: str,
        warm_start: bool,
        track: bool,
        estimator: Any,
    ) -> None:
        """The settings are those of `receiver`."""
        own = OwnEstimates(self, link, estimator) if estimator else None
        self._assessor = Assessor(
            Estimator(link, method, paths or None, backend), warm_start, track, own
        )

    @property
    def backend(self) -> str:
        return self._assessor.estimator.backend

    def set_method(self, method: str) -> None:
        with self.changing("the method"):
            self._assessor.set_method(method)

    def set_paths(self, paths: int | None) -> None:
        with self.changing("the path count"):
            self._assessor.set_paths(paths or None)

    def set_track(self, track: bool) -> None:
        with self.changing("the tracking"):
            self._assessor.set_track(track)
