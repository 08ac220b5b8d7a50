"""What the tracker gives for a frame: an estimate, with each path's label and Doppler shift."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model import layers
from ..model.labels import PathLabels
from ..model.paths import nmse_up_to_factor, wrap
from .estimate import Estimate, Observed
from .estimator import Estimator
from .looks.drift import Course
from .looks.fit import Fit
from .report import FittedEstimate, Report

# A bad forecast may be the fault of a fit that the new frame has put right, so it counts only as
# its square root, up to this.
MOST_EXCESS = 3.0


class TrackedEstimate(FittedEstimate):
    """An `Estimate` of the newest frame, from the recent ones.

    frames:  how many were fitted together.
    labels:  a small number for each path, which it keeps from frame to frame.
    doppler: how fast each path's gain turns against the strongest one's, in cycles per frame.
    """

    __slots__ = ("_order", "doppler", "frames", "labels")
    _order: list[int] | None  # Each path's place in the fit.
    frames: int
    labels: NDArray
    doppler: NDArray


def tracking_fields(estimate: Estimate) -> dict[str, Any]:
    """What messages and files say of tracking; nothing for an estimate of one frame alone."""
    if not isinstance(estimate, TrackedEstimate):
        return {}
    return {
        "tracked_frames": estimate.frames,
        "labels": estimate.labels,
        "doppler": estimate.doppler,
    }


class Reporter:
    """Turns what is fitted into estimates like those of `single`."""

    def __init__(self, single: Estimator) -> None:
        self._single, self._link, self._labels = single, single.link, PathLabels(single.link)
        # Those of the last estimate's fit, by the place of each path in it.
        self._fit: Fit | None = None
        self._of_fit: dict[int, int] = {}

    def of_one_frame(self, alone: Estimate) -> TrackedEstimate:
        found = TrackedEstimate(alone._record, alone._observed, self._single._complete)
        found._completion = alone._completion  # The tracker may have asked for it already.
        found._paths, found._course = alone._paths, getattr(alone, "_course", None)
        found.frames, found.doppler = 1, np.zeros(len(alone.paths))
        found._order = None
        return found

    def of_looks(self, course: Course, newest: Observed, excess: float) -> TrackedEstimate:
        """`excess` is that of the last forecast."""
        report = Report(course, newest, min(math.sqrt(excess), MOST_EXCESS))
        if not self._link.hopping and self._single._plan.unseen:
            mean = self._of_mean_frame(course)
            apart = nmse_up_to_factor(layers.to_layers(self._link, mean.channel), course.channel)
            report.expected = max(report.expected, 10 ** (mean.expected_nmse_db / 10)) + apart / 2
            report.trusted &= mean.trusted
        report.fill(found := TrackedEstimate.__new__(TrackedEstimate))
        found._order = report.order.tolist()
        found._complete, nus = self._single._complete, course.omegas[3, report.order]
        found.frames, found.doppler = len(course.looks), wrap(nus - nus[:1]) / math.tau
        return found

    def _of_mean_frame(self, course: Course) -> Estimate:
        """Without hopping, frames are no test of each other: their mean is as ambiguous as one."""
        fit, window = course.fit, course.fit.window
        of_paths = window.by_look(fit.data - fit.residual)[-1]
        rows = (of_paths + window.by_look(fit.residual).mean(0)) @ window.directions.T
        mean = rows.reshape(self._link.pilot_count, -1).T.reshape(window.looks[-1].snapshots.shape)
        noise_var = window.scale**2 * fit.judgement.noise_var / window.count
        return self._single._estimate(Observed(window.scale * mean, noise_var, 0), None)

    def labelled(self, found: TrackedEstimate) -> TrackedEstimate:
        """While one fit is only updated, its paths need no matching."""
        fit, order = found._order and found._course and found._course.fit, found._order or []
        if fit and fit is self._fit and self._of_fit.keys() >= set(order):
            labels = [self._of_fit[place] for place in order]
        else:
            labels = self._labels.assign(found.paths)
            self._fit, self._of_fit = fit or None, dict(zip(order, labels))
        found.labels = np.array(labels, int)
        return found
