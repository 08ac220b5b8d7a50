"""Whether an array's missing elements make departures that lie far apart look alike."""

import math
import warnings

import numpy as np

from ..model.link import Link

GRATING_LOBE = 0.7  # Of the main lobe's power.
_CELLS = 8  # In a beamwidth.
# So many frames or subcarriers with pilots of their own leave no two directions that look alike.
UNAMBIGUOUS = 8


def least_views(link: Link, whole: Link) -> float:
    """How many of those it takes to trust a departure. It warns if that is more than one."""
    if _has_grating_lobes(link):
        warnings.warn(
            f"the missing elements of {link} make some departures look the same, so no paths are "
            "trusted; the channel and the beams stay good",
            stacklevel=1,
        )
        return math.inf
    # Two pilots differ only in an axis's last elements, and without those they are the same.
    if link.pilot_rank < min(whole.pilot_rank, link.tx_present.sum()):
        warnings.warn(
            f"the missing elements of {link} waste a pilot, and single frames will be poor; make "
            "tx smaller instead, so that its last row and column are there",
            stacklevel=1,
        )
        return UNAMBIGUOUS
    return 1


def _has_grating_lobes(link: Link) -> bool:
    """As with every other column missing."""
    present = link.tx_present.reshape(link.tx[::-1])
    cells = [_CELLS * size if size > 1 else 1 for size in present.shape]
    pattern = abs(np.fft.fft2(present, cells) / present.sum()) ** 2
    up, across = (abs(np.fft.fftfreq(count, 1 / count)) >= _CELLS for count in cells)
    return bool(pattern[up[:, None] | across].max() > GRATING_LOBE)
