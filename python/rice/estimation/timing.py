"""Radios leave the timing of a wideband frame open, so its delays count from the first path."""

import copy

import numpy as np

from ..model.band import delayed
from ..model.link import Link
from ..model.paths import Paths
from .estimate import Estimate

FIRST_PATH = 0.1  # A path that is weaker than this against the strongest is not taken for it.


def first_arrival(link: Link, paths: Paths) -> int:
    """In whole samples. It lies within a prefix before the strongest path."""
    if not (link.subcarriers and len(paths)):
        return 0
    strongest = paths.delay[paths.magnitude.argmax()]
    sooner = (strongest - paths.delay) % link.fft_size
    counts = (paths.magnitude >= FIRST_PATH * paths.magnitude.max()) & (sooner <= link.prefix + 1)
    return round(strongest - sooner[counts].max())


def advanced(link: Link, estimate: Estimate, samples: int) -> Estimate:
    """The same for a frame that was read this many samples later."""
    if not samples:
        return estimate
    twin, paths, (first, _) = copy.copy(estimate), estimate.paths, link.delay_window
    twin._paths = Paths(
        *paths.omegas, paths.gain, (paths.delay - samples - first) % link.fft_size + first
    )
    channel = np.ascontiguousarray(
        delayed(estimate.channel, link.subcarrier_offsets, -samples / link.fft_size)
    )
    channel.flags.writeable = False
    twin._completion = estimate._completed()._replace(channel=channel)
    return twin
