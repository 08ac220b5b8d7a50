"""Gives a software USRP's antennas a channel, through the folder that is its air."""

import os
import re
import struct
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.paths import energy
from ..model.ports import by_radio_channel
from .drops import Truth
from .taps import taps_of

_MAGIC = b"icechan1"
LEAST_TAIL = 1e-3  # The share of the energy that is cut off either end of a filter.


def air_folder(given: str = "") -> Path:
    """As the software USRP picks it."""
    base = Path("/dev/shm" if os.path.isdir("/dev/shm") else tempfile.gettempdir())
    folder = Path(given) if given else base / f"gr-rice-air-{os.getuid()}"
    folder.mkdir(0o700, exist_ok=True)
    if folder.is_symlink() or folder.stat().st_uid != os.getuid():
        raise ValueError(f"the air {folder} is not a folder of yours; name another")
    return folder


class SoftwareChannel:
    """Of the software USRP with this serial. Without one, each antenna hears all ports alike."""

    def __init__(self, folder: Path, serial: str) -> None:
        if not re.fullmatch(r"[\w-]{1,64}", serial, re.ASCII):
            raise ValueError(f"a serial is up to 64 letters and digits, not {serial!r}")
        self._path = folder / f"{serial}.channel"

    def set_taps(self, taps: NDArray) -> None:
        """[delays, receive channels, transmit channels]"""
        draft = self._path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(_MAGIC + struct.pack("=3i", *taps.shape) + taps.astype("F").tobytes())
        draft.replace(self._path)

    def clear(self) -> None:
        self._path.unlink(missing_ok=True)


def radio_taps(link: Link, truth: Truth) -> NDArray:
    """A channel as few taps, by radio channel, with a mean power of 1 from port to antenna."""
    taps = taps_of(link, truth, 0)[by_radio_channel(link)]
    shares = np.cumsum(energy(taps, (1, 2))) / (energy(taps) + 1e-300)
    first, last = np.searchsorted(shares, [LEAST_TAIL, 1 - LEAST_TAIL])
    return taps[first : last + 1] * np.sqrt(taps[0].size / (energy(taps) + 1e-300))
