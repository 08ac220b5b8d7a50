"""Follows paths from frame to frame, so that a display can give each one colour."""

import itertools

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from .link import Link
from .paths import Paths, wrap

REACH = 1.0  # In beamwidths: a path that moved further is a new one.
MEMORY = 20  # Frames for which a path that has faded keeps its label.


class PathLabels:
    def __init__(self, link: Link) -> None:
        self._beams_per_radian = (np.array([*link.elements, link.band_span]) - 1) / (2 * np.pi)
        self._per_sample = 2 * np.pi / (link.fft_size or 1)
        self._tracks: dict[int, tuple[NDArray, int]] = {}  # Label: where and when last seen.
        self._now = 0

    def assign(self, paths: Paths) -> list[int]:
        """A small number for each path, the same as it had before."""
        self._now += 1
        tracks = {k: track for k, track in self._tracks.items() if self._now - track[1] <= MEMORY}
        # Each frame has a timing of its own, so delays count from the first path's.
        delay = (paths.delay - paths.delay[:1]) * self._per_sample
        places, known = np.array([*paths.omegas, delay]).T, list(tracks)
        before = np.array([place for place, _ in tracks.values()]).reshape(-1, 4)
        distance = np.linalg.norm(wrap(places[:, None] - before) * self._beams_per_radian, axis=-1)
        pairs = zip(*linear_sum_assignment(np.minimum(distance, REACH)))
        matched = {path: known[track] for path, track in pairs if distance[path, track] < REACH}
        free = (label for label in itertools.count() if label not in tracks)
        labels = [matched[path] if path in matched else next(free) for path in range(len(paths))]
        self._tracks = tracks | {label: (place, self._now) for label, place in zip(labels, places)}
        return labels
