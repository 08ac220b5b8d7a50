"""Makes UHD know the software USRP, so that a device of `type=rice` is found."""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path

MODULE = Path(__file__).with_name("uhd") / "librice_usrp.so"
MISSING = (
    "the software USRP was not built; install libuhd-dev and libboost-dev, or conda's "
    "libboost-headers, and then gr-rice again"
)


def register() -> None:
    """UHD reads its module path when it is loaded, so this need not load it."""
    known = os.environ.get("UHD_MODULE_PATH", "").split(os.pathsep)
    if not MODULE.exists() or str(MODULE.parent) in known:
        return
    os.environ["UHD_MODULE_PATH"] = os.pathsep.join([*filter(None, known), str(MODULE.parent)])
    if "gnuradio.uhd" in sys.modules or "uhd" in sys.modules:
        with suppress(OSError):  # It was built for another UHD, which `doctor` says.
            ctypes.CDLL(str(MODULE))
