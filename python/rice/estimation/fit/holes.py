"""Fits an array with missing elements by expectation-maximisation.

The searches owe their speed to a whole rectangle. So the snapshots are given what the paths found
so far would have sent through the holes, and are fitted again. Each round cuts the error by about
the share of the elements that are missing.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model import layers
from ...model.paths import energy, khatri_rao
from .paths import TIME, Fit, Start, turns_of, vectors
from .window import Window

MOST_ROUNDS = 40
SETTLED = 0.25  # The energy by which the filling may still change, in noise variances.

Searcher = Callable[[Window, Start, Any], Fit]


def _filling(window: Window, fit: Fit) -> NDArray:
    """As `Window.data`."""
    whole, start, gone = window.plan.whole.link, fit.start, list(window.link.tx_missing)
    band, arrivals, departures = vectors(whole, start.omegas)
    rows = khatri_rao(band, khatri_rao(fit.gain, arrivals))
    later = np.exp(1j * np.outer(window.times, start.omegas[TIME]))
    channels = rows @ (later[:, :, None] * departures[gone].T)
    hopped = np.exp(1j * (window.hops @ np.array(np.divmod(gone, whole.tx[0]))[::-1]))
    by_look = channels.reshape(*window.data.shape[:3], -1) * hopped[:, :, None]
    return by_look @ layers.fixed_pilots(whole)[gone] * turns_of(window, start.phases)


def filled(window: Window, fit: Fit | None) -> Window:
    """The window as the whole array would have given it."""
    data = window.scale * (window.data + (0 if fit is None else _filling(window, fit)))
    frames = [
        frame._replace(snapshots=snapshots.reshape(frame.snapshots.shape))
        for frame, snapshots in zip(window.frames, data)
    ]
    return Window(window.plan.whole, frames)


def refitted(window: Window, last: Fit | Start, effort: Any, search: Searcher) -> Fit:
    """One round."""
    fit, start = (last, last.start) if isinstance(last, Fit) else (None, last)
    whole = filled(window, fit)
    start = start._replace(noise_var=start.noise_var * (window.scale / whole.scale) ** 2)
    return rescaled(search(whole, start, effort), whole, window)


def rescaled(fit: Fit, whole: Window, window: Window) -> Fit:
    """A fit of the filled window, as one of the window itself."""
    ratio, present = (whole.scale / window.scale) ** 2, window.link.tx_present.mean()
    return fit._replace(
        start=fit.start._replace(noise_var=fit.start.noise_var * ratio),
        gain=fit.gain * math.sqrt(ratio),
        residual=fit.residual * math.sqrt(ratio),
        std_error=fit.std_error / math.sqrt(present),
        variance=fit.variance * ratio,
        of_gains=fit.of_gains * ratio,
        cost=fit.cost + window.weighed_values * math.log(ratio),
    )


def settled(window: Window, last: Fit | Start, effort: Any, search: Searcher) -> Fit:
    """Rounds until the filling stays."""
    before = _filling(window, last) if isinstance(last, Fit) else 0
    for _ in range(MOST_ROUNDS):
        last = fit = refitted(window, last, effort, search)
        change, before = energy((now := _filling(window, fit)) - before), now
        if change < SETTLED * fit.start.noise_var:
            break
    return fit
