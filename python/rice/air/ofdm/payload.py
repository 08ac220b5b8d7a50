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
    by_port = by_port if feed.band is None else by_port * feed.band[..., None]
    busiest = BACK_OFF * np.sqrt(energy(by_port, 2).mean(0).max())
    if not busiest > 0:
        return Payload(np.zeros((0, len(feed.elements)), np.complex64), weights)
    if waits is not None and waits.any():
        turns = np.exp(-2j * np.pi * np.outer(symbols.offsets, waits) / symbols.size)
        by_port = by_port * turns[..., None]
    full_scale, shape = feed.amplitude * (1 - 2**-18), (symbols.width, *by_port.shape[1:])
    by_port = np.broadcast_to(by_port * (full_scale / busiest), shape)
    # Hosts that drive other ports must find the same peak, so all ports are worked out.
    others = sorted({*range(shape[1])} - {*feed.elements.tolist()})
    samples, peak = symbols.modulate(grid, by_port[:, [*feed.elements, *others]].swapaxes(1, 2))
    if (peak := max(peak / full_scale, 1.0)) > 1:
        parts = samples.view(np.float32)
        parts *= np.float32(1 / peak)
    return Payload(samples[:, : len(feed.elements)], weights / (busiest * peak))
