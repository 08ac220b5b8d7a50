"""All that is fixed for an estimator, worked out once and shared by both back ends."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from .. import native
from ..model import checks
from ..model.link import Link
from ..model.paths import energy
from .ambiguity import least_views
from .posterior.prior import prior_for

METHODS = ("ml", "ricer", "rice")
MAX_FOUND_PATHS, MAX_FOUND_WIDEBAND = 16, 40
MAX_ML_PATHS = 128
# Noise variances are held above this share of a frame's mean power, so that rounding errors do
# not count as paths.
NOISE_FLOOR = 1e-12
TINY = 1e-100


class Plan:
    """Axes come in the order receive, x, y. Frames are scaled to unit energy before any use."""

    def __init__(self, link: Link, method: str, paths: int | None, backend: str = "numpy") -> None:
        self.link, self.kernels = link, native.kernels(backend)
        self.backend = "native" if self.kernels else "numpy"
        if callable(method):
            raise ValueError(
                "a function of your own is no method; give it to a block as `estimator`"
            )
        self.method = checks.choice("method", method, METHODS)
        _check_geometry(link, method)
        most = min(link.max_paths, MAX_ML_PATHS) if method == "ml" else link.max_paths
        # 0 means that the count is to be found; `capacity` is the most an estimate can hold.
        self.paths = 0 if paths is None else checks.integer(f"with {link}, paths", paths, 1, most)
        self.capacity = self.paths or min(
            most, MAX_FOUND_WIDEBAND if link.subcarriers else MAX_FOUND_PATHS
        )
        self.elements = link.elements
        self.layers, self.samples = link.layers, (link.layers * link.rx_line, *link.pilots)
        self.frame_size = math.prod(self.samples)
        self.pilots = (np.eye(self.samples[0]), link.sx, link.sy)
        self.smoothing = link.smoothing
        self.algebraic_limit = 0 if link.rx_line == 1 and 1 in link.tx else link.max_paths
        self.smoothed_shape = (
            link.smoothing * link.pilots[0],
            (link.rx_line + 1 - link.smoothing) * link.pilots[1],
        )
        # The energy of a path of unit gain, averaged over directions.
        self.mean_gain = float(link.rx_line * energy(link.sx) * energy(link.sy))
        # The share of the transmit array's dimensions that no pilot reaches.
        self.unseen = 1 - link.pilot_rank / (link.tx_count - len(link.tx_missing))
        # How alike, and how many, departures must be to suggest an uncalibrated receiver. A small
        # array sees the departures of a rich channel as alike, so there they must all but coincide.
        self.suspect_twins = [(0.98, 2), (0.8, 3)] if self.unseen > 0.5 else [(0.995, 2)]
        self.suspect_twins += lone_twins(link)
        # The real numbers that describe a path: its gain, and the phase steps that can be observed.
        axes = (*self.elements, link.band_span)
        self.parameters = 2 * link.layers + sum(size > 1 for size in axes)
        self.prior = prior_for(max(link.tx), self.frame_size, thorough=method == "ml")
        # The log of how many directions can be told apart, each about a beamwidth wide.
        self.direction_cost = sum(math.log(width) for width in _beamwidths(axes))
        # Through few pilots, far-apart departures can look alike to within a few percent, so their
        # grid must lose less than that between its cells.
        cells = 3 * link.rx_line + 2, 5 * link.tx[0] - 2, 5 * link.tx[1] - 2
        self.grid = tuple(1 if size == 1 else max(n, 12) for n, size in zip(cells, self.elements))
        # What a path must add to the log-likelihood to be kept.
        self.first_path_cost = _noise_peak(axes, 1e-4, link.layers)
        self.path_cost = _noise_peak(axes, 2e-2, link.layers)
        # Among the many paths of a wideband frame, a false one does as little harm as a lost one.
        self.weak_path_cost = _noise_peak(axes, 1.0, link.layers)
        # The search counts its work, not its time, so that the same input gives the same answer.
        # One evaluation of K paths costs K (K + frame_size / 16).
        self.budget = 50_000.0
        self.peak_work = math.prod(self.grid) * link.pilots[1] / 3000
        self._set_edges()
        # The kernels' search over a window of looks, and what they say of its paths.
        self.looks_kernel = self.kernels and self.kernels.Looks(self)
        # The same for the array without its holes, which is what the searches know.
        self.whole: Plan = self
        self.least_views = 1.0  # The frames, or hopping subcarriers, that trusted paths need.
        if link.tx_missing:
            self.whole = Plan(replace(link, tx_missing=()), method, paths, self.backend)
            self.least_views = least_views(link, self.whole.link)

    def __reduce__(self) -> tuple[Any, ...]:
        return Plan, (self.link, self.method, self.paths or None, self.backend)

    def _set_edges(self) -> None:
        """What the k-th squared singular value must exceed to count as a path.

        `noise_edge` is in units of a known noise variance. `tail_edge` is in units of the variance
        seen in the smaller singular values, which may be low by chance when they are few.
        """
        rows, cols = (
            np.maximum(size - np.arange(self.capacity), 1) for size in self.smoothed_shape
        )
        bulk = np.sqrt(rows) + np.sqrt(cols)
        # The Tracy-Widom spread. Smoothing repeats noise values, which widens it.
        spread = bulk * (rows**-0.5 + cols**-0.5) ** (1 / 3)
        self.noise_edge = bulk**2 + 3 * spread
        tail = np.maximum((rows - 1) * (cols - 1), 1)
        self.tail_edge = (bulk**2 + spread) * tail / gammaincinv(tail, 1e-3)

    def spare_values(self, count: int) -> float:
        """The complex values of a frame that `count` paths leave to the noise."""
        return max(self.frame_size - self.parameters * count / 2, 0.5)

    def tail_size(self, count: int) -> int:
        """The noise values that remain in the smoothed frame once `count` paths are taken out."""
        return math.prod(max(size - count, 0) for size in self.smoothed_shape)


def lone_twins(link: Link) -> list[tuple[float, int]]:
    """Two antennas cannot part two arrivals of one departure, and a weak port looks like those."""
    return [(0.995, 1)] * (link.rx_line == 2)


def _beamwidths(elements: tuple[int, ...]) -> list[float]:
    """How many fit into a turn of each observable phase step."""
    return [2 * math.sqrt(math.pi * (size**2 - 1) / 12) for size in elements if size > 1]


def _noise_peak(elements: tuple[int, ...], probability: float, layers: int) -> float:
    """The level, over the noise variance, that noise reaches in some direction this often.

    Rice's formula for the maxima of a random field: probability = volume t^(d/2) exp(-t).
    The power of several layers together has a longer tail, by t^(layers - 1) / (layers - 1)!.
    """
    widths, level = _beamwidths(elements), 10.0
    for _ in range(8):
        tail = (len(widths) / 2 + layers - 1) * math.log(max(level, 1)) - math.lgamma(layers)
        level = math.log(math.prod(widths) / probability) + tail
    return level


def _check_geometry(link: Link, method: str) -> None:
    if link.max_paths == 0:
        raise ValueError(f"these symbols give {link} pilots of rank 1; use the default symbols")
    if method != "ml" and (link.tx_missing or link.rx_line < link.rx):
        raise ValueError(
            f"{method} needs whole, evenly spaced arrays, unlike {link}; use method 'ml'"
        )
    if link.subcarriers and link.hopping and method != "ml":
        raise ValueError(
            f"{method} needs the same pilots on all subcarriers; use method 'ml', or no hopping"
        )
    if link.subcarriers:
        return
    if link.rx_line == 1 and 1 in link.tx and method != "ml":
        raise ValueError(
            f"{method} cannot serve a linear array with one receive antenna; use method 'ml'"
        )
    if link.rx_line == link.layers == 1 and method == "rice":
        raise ValueError("rice needs two or more receive antennas; use method 'ml' or 'ricer'")
