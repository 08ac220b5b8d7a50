"""FDD massive-MIMO channel estimation and feedback."""

from .estimation.estimator import Estimator
from .model.link import Link
from .model.paths import Paths

__version__ = "0.1.0"
__all__ = ["Estimator", "Link", "Paths"]
