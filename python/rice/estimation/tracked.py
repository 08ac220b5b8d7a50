"""What the tracker gives for a frame: an estimate, with each path's label and Doppler shift."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model.labels import PathLabels
from ..model.paths import energy, hermitian, nmse_up_to_factor, wrap
from . import estimate as record
from .estimate import Completion, Estimate, Observed
from .estimator import Estimator
from .looks.drift import Course
from .plan import TINY, lone_twins
from .quality import twinned
from .verdict import CAUTION, TRUSTED_NMSE, WORST_WITH_SIGNAL

# What is too weak to be found adds about this factor to the error that a fit knows of: beside one
# path, beside several, and where paths move, which the remainder cannot follow.
LONE_MARGIN, MARGIN, MOVING_MARGIN = 1.1, 1.4, 2.0
# A bad forecast may be the fault of a fit that the new frame has put right, so it counts only as
# its square root, up to this.
MOST_EXCESS = 3.0
# Several looks part departures well, so those of an uncalibrated receiver all but coincide.
SUSPECT_TWINS = [(0.995, 2)]


class TrackedEstimate(Estimate):
    """An `Estimate` of the newest frame, from the recent ones.

    frames:  how many were fitted together.
    labels:  a small number for each path, which it keeps from frame to frame.
    doppler: how fast each path's gain turns against the strongest one's, in cycles per frame.
    """

    __slots__ = ("doppler", "frames", "labels")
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

    def of_one_frame(self, alone: Estimate) -> TrackedEstimate:
        found = TrackedEstimate(alone._record, alone._observed, alone._complete)
        found._completion = alone._completion  # The tracker may have asked for it already.
        found.frames, found.doppler = 1, np.zeros(len(alone.paths))
        return found

    def of_looks(self, course: Course, newest: Observed, excess: float) -> TrackedEstimate:
        """`excess` is that of the last forecast."""
        # An estimate holds no more paths than one frame could. The others count as remainder.
        order = np.argsort(-abs(course.gain), kind="stable")[: self._single._plan.capacity]
        values = self._record(course, newest, order)
        found = TrackedEstimate(values, newest, self._single._complete)
        margin = MARGIN if len(order) > 1 else LONE_MARGIN
        margin = MOVING_MARGIN if course.fit.guess.moving.any() else margin
        expected = margin * course.error * min(math.sqrt(excess), MOST_EXCESS)
        channel, scale = course.channel, course.fit.window.scale
        gap = energy((self._link.channel(found.paths) - channel) / scale) / (
            energy(channel / scale) + TINY
        )
        trusted = not values[record.TWINNED]
        if not self._link.hopping and self._single._plan.unseen:
            mean = self._of_mean_frame(course)
            apart = nmse_up_to_factor(mean.channel, course.channel)
            expected = max(expected, 10 ** (mean.expected_nmse_db / 10)) + apart / 2
            trusted &= mean.trusted
        trusted &= len(order) > 0 and gap + (1 + CAUTION) * expected < TRUSTED_NMSE
        worst = WORST_WITH_SIGNAL if values[record.SNR] > 1 else 1.0
        course.channel.flags.writeable = False
        found._completion = Completion(course.channel, min(expected, worst), bool(trusted))
        nus = course.omegas[3, order]
        found.frames, found.doppler = course.fit.window.count, wrap(nus - nus[:1]) / math.tau
        return found

    def _record(self, course: Course, newest: Observed, order: NDArray) -> NDArray:
        link, fit, scale = self._link, course.fit, course.fit.window.scale
        values = np.zeros(record.FIELDS + record.PATH_FIELDS * self._single._plan.capacity)
        count, (omegas, errors, gains) = len(order), record.path_fields(values)
        observable = np.array(link.elements)[:, None] > 1
        values[record.COUNT], gains[:count] = count, course.gain[order]
        omegas[:, :count] = wrap(course.omegas[:3, order])
        errors[:, :count] = np.where(observable, course.whole.std_errors[:, order], np.inf)

        y, stated, number = newest
        heard = link.snapshots(link.channel(record.paths_in(values)) * link.hop(number).elements)
        noise = fit.judgement.noise_var if stated < 0 else max(stated / scale**2, 1e-30)
        values[record.RESIDUAL] = energy((y - heard) / scale) / energy(y / scale)
        values[record.SNR] = max(energy(y / scale) / y.size / noise - 1, 0)
        values[record.NOISE_VAR] = noise * scale**2
        receive, transmit = (
            hermitian(v[:, order]) @ v[:, order] for v in (fit.receive, fit.transmit)
        )
        values[record.TWINNED] = count and twinned(
            SUSPECT_TWINS + lone_twins(link), receive, transmit, fit.gain[order]
        )
        return values

    def _of_mean_frame(self, course: Course) -> Estimate:
        """Without hopping, frames are no test of each other: their mean is as ambiguous as one."""
        fit, window = course.fit, course.fit.window
        of_paths = window.by_look(fit.data - fit.residual)[-1]
        mean = window.directions @ (of_paths + window.by_look(fit.residual).mean(0)).T
        noise_var = fit.judgement.noise_var / window.count
        return self._single(window.scale * mean, window.scale**2 * noise_var)

    def labelled(self, found: TrackedEstimate) -> TrackedEstimate:
        found.labels = np.array(self._labels.assign(found.paths), int)
        return found
