"""FDD massive-MIMO channel estimation and feedback.

The classes need only NumPy and SciPy. The blocks, in lower case, import GNU Radio when first used.
"""

import importlib
import importlib.util
from typing import Any

from .air.calibration import Calibration
from .air.emulator import Impairments
from .air.frame import frame_length
from .estimation.estimate import Estimate
from .estimation.estimator import Estimator
from .feedback.codec import FeedbackCodec
from .feedback.packet import PacketError
from .model.link import Link
from .model.paths import Paths

__version__ = "0.1.0"
__all__ = [
    "Calibration",
    "Estimate",
    "Estimator",
    "FeedbackCodec",
    "Impairments",
    "Link",
    "PacketError",
    "Paths",
    "frame_length",
]

# The module of `blocks` that holds each.
_BLOCKS = {
    "pilot_source": "pilot_source",
    "precoder": "precoder",
    "channel_emulator": "channel_emulator",
    "channel_estimator": "channel_estimator",
    "receiver": "receiver",
    "calibrator": "calibrator",
    "feedback_quantizer": "feedback",
    "feedback_decoder": "feedback",
    "qpsk_source": "qpsk",
    "qpsk_meter": "qpsk",
    "path_printer": "path_printer",
    "dashboard": "dashboard",
    "start_usrp": "usrp",
}
if importlib.util.find_spec("gnuradio.gr"):
    __all__ += _BLOCKS


def __getattr__(name: str) -> Any:
    if name not in _BLOCKS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".blocks.{_BLOCKS[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
