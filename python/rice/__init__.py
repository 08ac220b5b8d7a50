"""FDD massive-MIMO channel estimation and feedback.

The classes need only NumPy and SciPy. The blocks, in lower case, import GNU Radio when first used.
"""

import importlib
import importlib.util
from typing import Any

from . import software_usrp
from .air.frame import frame_length
from .calibration.gains import Calibration
from .emulation.free_space import FreeSpace
from .emulation.impairments import Impairments
from .emulation.room import Room
from .estimation.estimate import Estimate
from .estimation.estimator import Estimator
from .estimation.tracker import Tracker
from .feedback.bits import PacketError
from .feedback.codec import FeedbackCodec
from .model.link import Link
from .model.paths import Paths
from .uplink.plan import Uplink

__version__ = "0.2.0"
__all__ = [
    "Calibration",
    "Estimate",
    "Estimator",
    "FeedbackCodec",
    "FreeSpace",
    "Impairments",
    "Link",
    "PacketError",
    "Paths",
    "Room",
    "Tracker",
    "Uplink",
    "frame_length",
]

# The module that holds each block.
_BLOCKS = {
    "base_station": "blocks.stations",
    "mobile": "blocks.stations",
    "pilot_source": "blocks.pilot_source",
    "precoder": "blocks.precoder",
    "channel_emulator": "blocks.channel_emulator",
    "uplink_emulator": "blocks.uplink_emulator",
    "channel_estimator": "blocks.channel_estimator",
    "receiver": "blocks.receiver",
    "calibrator": "blocks.calibrator",
    "feedback_quantizer": "blocks.feedback",
    "feedback_decoder": "blocks.feedback",
    "qpsk_source": "blocks.qpsk",
    "qpsk_meter": "blocks.qpsk",
    "udp_source": "blocks.udp",
    "udp_sink": "blocks.udp",
    "path_printer": "blocks.path_printer",
    "recorder": "blocks.recorder",
    "logger": "blocks.logger",
    "status_printer": "blocks.status_printer",
    "dashboard": "gui.dashboard",
    "start_controls": "blocks.controls",
    "start_usrp": "blocks.usrp",
    "stop_on_signals": "blocks.controls",
}
if importlib.util.find_spec("gnuradio.gr"):
    __all__ += _BLOCKS
software_usrp.register()


def __getattr__(name: str) -> Any:
    if name == "rivals":
        return importlib.import_module(".study.rivals", __name__)
    if name not in _BLOCKS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_BLOCKS[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
