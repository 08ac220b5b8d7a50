"""What a search starts from and what it finds, and the channel of such paths."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.link import Link
from ...model.paths import khatri_rao
from .window import Window

# The rows of `omegas`: a path's phase steps along the three arrays, from frame to frame (nu, its
# Doppler shift), and from subcarrier to subcarrier (tau, its delay).
RECEIVE, X, Y, TIME, BAND = AXES = range(5)


class Start(NamedTuple):
    """What a fit does not solve for directly."""

    omegas: NDArray  # [5, K]
    phases: NDArray  # [frames, 2]: phi and theta.
    moving: bool = False  # Whether the paths have Doppler shifts.
    noise_var: float = 1.0  # What the paths leave in each value.
    strength: float = 0.0  # The power of a narrowband floor on each element, over the noise's.


class Fit(NamedTuple):
    """Paths, and how well they explain a window. The newest frame has no phase of its own."""

    start: Start
    gain: NDArray  # [layers, K]
    residual: NDArray  # As `Window.data`, without the frames' phases.
    worth: NDArray  # [K]: the nats that would be lost with each path, were the others refitted.
    # The Cramér-Rao bound: on the [5, K] phase steps, on the energy of the error in the newest
    # frame's channel, and on the part of that which is due to the gains.
    std_error: NDArray
    variance: float
    of_gains: float
    cost: float  # -log evidence, up to a constant for each value.


def vectors(link: Link, omegas: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """[F, K], [Mr, K] and [Mx*My, K]: a path's channel is its gain times their outer product."""
    levers, (a, b, c) = _places(link)
    both = np.exp(1j * (levers @ omegas))
    departures = khatri_rao(both[b:c], both[a:b])
    if link.tx_missing:
        departures *= link.tx_present[:, None]
    return both[c:], both[:a], departures


@lru_cache(16)
def _places(link: Link) -> tuple[NDArray, list[int]]:
    """[Mr + Mx + My + F, 5]: how many of each phase step turn each place, and where axes begin."""
    places = (
        np.arange(link.rx_line),
        -np.arange(link.tx[0]),
        -np.arange(link.tx[1]),
        -link.subcarrier_offsets,
    )
    blocks = [
        np.outer(place, np.eye(5)[axis]) for place, axis in zip(places, (RECEIVE, X, Y, BAND))
    ]
    return np.vstack(blocks), np.cumsum(link.elements).tolist()


def channel_of(link: Link, omegas: NDArray, gain: NDArray) -> NDArray:
    """[F, layers * Mr, Mx*My]"""
    band, arrivals, departures = vectors(link, omegas)
    rows = khatri_rao(band, khatri_rao(gain, arrivals))
    return (rows @ departures.T).reshape(len(band), -1, link.tx_count)


def turns_of(window: Window, phases: NDArray) -> NDArray:
    """[frames, F, 1, 1]"""
    return np.exp(1j * (phases[:, :1] + phases[:, 1:] * window.offsets))[..., None, None]
