"""Radios leave the timing of a wideband frame open, so its delays count from the first path."""

import numpy as np

from ..model.band import delayed, margin_of
from ..model.link import Link
from ..model.paths import Paths
from .estimate import Estimate, amended

FIRST_PATH = 0.1  # A path that is weaker than this against the strongest is not taken for it.


def _first_arrival(link: Link, paths: Paths) -> int:
    """In whole samples. It lies within a prefix before the strongest path."""
    strongest = paths.delay[paths.magnitude.argmax()]
    sooner = (strongest - paths.delay) % link.fft_size
    counts = (paths.magnitude >= FIRST_PATH * paths.magnitude.max()) & (sooner <= link.prefix + 1)
    return round(strongest - sooner[counts].max())


def as_received(link: Link, estimate: Estimate) -> tuple[Estimate, int]:
    """An air frame's estimate with delays from its first path on, and the samples taken off them.

    Its expected error allows for paths beyond the prefix, of which the FFT has missed a part.
    """
    if not (link.subcarriers and len(paths := estimate.paths)):
        return estimate, 0
    samples, first, size = _first_arrival(link, paths), link.delay_window[0], link.fft_size
    delay = (paths.delay - samples - first) % size + first
    channel = delayed(estimate.channel, link.subcarrier_offsets, -samples / size).copy()
    channel.flags.writeable = False
    twin = amended(estimate, channel=channel, paths=Paths(*paths.omegas, paths.gain, delay))
    missed, power = np.maximum(delay - link.prefix - margin_of(size), 0), paths.magnitude**2
    lost = power @ (missed / (size - missed)) ** 2 / (power.sum() + 1e-300)
    return twin.distorted(float(lost / (1 + lost))), samples
