"""Sends streams of values on subcarriers, each through its own weights."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy
from ..feed import Feed
from .symbols import Numerology

# Full scale over the rms of the busiest port. One sample of noise in 28 000 is larger.
BACK_OFF = 3.2


class Payload(NamedTuple):
    samples: NDArray  # [samples, ports]
    weights: NDArray  # As they were scaled, where 1 is the amplitude.


def steer(
    symbols: Numerology, feed: Feed, grid: NDArray, weights: NDArray, waits: NDArray | None = None
) -> Payload:
    """`grid` is [symbols, subcarriers, streams], of mean power 1.

    `weights` are [elements, streams], for all subcarriers or for each. `waits` delay the elements
    by fractions of a sample. If a peak would pass full scale, all of the payload is scaled down.
    """
    by_port = feed.corrected(weights).reshape(-1, *weights.shape[-2:])
    busiest = BACK_OFF * np.sqrt(energy(by_port, 2).mean(0).max())
    if not busiest > 0:
        return Payload(np.zeros((0, len(feed.elements)), np.complex64), weights)
    if waits is not None and waits.any():
        turns = np.exp(-2j * np.pi * np.outer(symbols.offsets, waits) / symbols.size)
        by_port = by_port * turns[..., None]
    by_port = (by_port / busiest).swapaxes(1, 2).astype(np.complex64)
    samples = symbols.modulate((grid.astype(np.complex64).swapaxes(0, 1) @ by_port).swapaxes(0, 1))
    peak = max(float(abs(samples).max()), 1.0)
    samples = samples[:, feed.elements] * np.float32(feed.amplitude * (1 - 2**-20) / peak)
    return Payload(samples, weights / (busiest * peak))
