"""Where a search can start."""

import math

import numpy as np
from numpy.typing import NDArray

from ...model import layers
from ...model.band import best_turn
from ...model.paths import Paths, inner
from ..algebraic.shifts import algebraic_omegas
from .paths import BAND, Start, X, Y
from .window import Window


def from_nothing(window: Window) -> Start:
    return Start(np.zeros((5, 0)), np.zeros((len(window.frames), 2)))


def from_paths(window: Window, paths: Paths, channel: NDArray | None = None) -> Start:
    """Paths that stand still. Each frame's phase and timing are those against their `channel`."""
    link = window.link
    delays = math.tau * paths.delay / (link.fft_size or math.inf)
    start = from_nothing(window)._replace(omegas=np.array([*paths.omegas, 0 * delays, delays]))
    if channel is None:
        return start
    by_layer = layers.to_layers(link, channel / (abs(channel).max() + 1e-300))
    phases = np.array(
        [
            turn_against(window, layers.heard(link, by_layer, frame.time), data)
            for frame, data in zip(window.frames, window.data)
        ]
    )
    start.omegas[BAND] -= phases[-1, 1]
    return start._replace(phases=phases - phases[-1])


def algebraic(window: Window) -> Start:
    """RICE or RICER on the newest frame."""
    link = window.link
    omegas = algebraic_omegas(link, window.plan, window.data[-1], window.stated_noise)
    # Hopping pilots see a path as the fixed ones see it in a direction further back.
    omegas[[X, Y]] += window.hops[-1, 0, :, None]
    return from_nothing(window)._replace(omegas=omegas, noise_var=1e-10)


def turn_against(window: Window, foretold: NDArray, heard: NDArray) -> NDArray:
    """[2]: the phase and the timing by which a frame's snapshots differ from those foretold."""
    if not window.link.subcarriers:
        return np.array([np.angle(inner(foretold, heard)), 0])
    return best_turn((foretold.conj() * heard).sum((-2, -1)), window.offsets)
