"""Reads a frame again without the symbols that a burst of interference has hit."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .judge import OfdmReading
from .layout import SYNC, Layout

MOST_HIT = 0.5  # The share of the symbols before the payload.


def without_bursts(
    frame: Layout, hit: NDArray, read_without: Callable[[list[int]], OfdmReading]
) -> tuple[OfdmReading, tuple[int, ...]] | None:
    """The new reading and the columns that it lacks; None unless that leaves a sound frame.

    The first reading's FFT windows were placed by the burst too. So the second may find more.
    """
    for _ in range(2):
        if not 0 < len(hit) <= MOST_HIT * frame.count or hit.min() < len(SYNC):
            return None
        reading = read_without(hit.tolist())
        if not len(reading.verdict.hit):
            break
        hit = np.union1d(hit, reading.verdict.hit)
    else:
        return None
    if reading.verdict.flags or reading.verdict.absent:
        return None
    counts = (~np.isin(frame.pilots, hit)).reshape(frame.repeats, -1).sum(0)
    # Estimators take the noise to be the same in all columns, so give them the worst.
    noise_var = (
        reading.verdict.noise_var * frame.repeats / counts[counts > 0].min(initial=frame.repeats)
    )
    missing = tuple(np.flatnonzero(counts == 0).tolist())
    return reading._replace(verdict=reading.verdict._replace(noise_var=noise_var)), missing
