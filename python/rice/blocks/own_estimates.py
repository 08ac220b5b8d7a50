"""Runs a user's estimator inside a block."""

from functools import partial
from typing import Any

from numpy.typing import NDArray

from ..estimation.estimate import Estimate
from ..model.link import Link
from ..plugins.estimator import OwnEstimator
from ..plugins.guard import PluginError
from .base import Block


class OwnEstimates:
    """Its faults are counted as the block's `plugin_failed` and `plugin_slow`."""

    def __init__(self, block: Block, link: Link, given: Any) -> None:
        self._block = block
        self._estimator = OwnEstimator(link, given, partial(Block.complain, block, "plugin_slow"))

    def __call__(self, y: NDArray, noise_var: float | None, frame: int) -> Estimate:
        try:
            return self._estimator(y, noise_var, frame)
        except PluginError as error:
            self._block.complain("plugin_failed", str(error))
            return self._estimator.nothing(y, noise_var)
