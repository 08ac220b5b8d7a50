"""What the receiver and the estimator block share."""

from ..estimation.assessor import Assessor
from .base import Block


class Estimating(Block):
    """A block whose `_assessor` can be changed while it runs."""

    _assessor: Assessor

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
