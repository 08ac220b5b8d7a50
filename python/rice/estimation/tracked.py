"""What the tracker gives for a frame: an estimate, with each path's label and Doppler shift."""

import math

import numpy as np
from numpy.typing import NDArray

from ..model.labels import PathLabels
from ..model.paths import energy, hermitian, nmse_up_to_factor, wrap
from . import estimate as record
from .estimate import Completion, Estimate, Observed
from .estimator import Estimator
from .looks.outcome import Outcome
from .quality import twinned
from .verdict import CAUTION, TRUSTED_NMSE, WORST_WITH_SIGNAL

# Paths too weak to be found add about this factor to the error that a fit knows of.
MARGIN = 1.4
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


class Reporter:
    """Turns outcomes into estimates like those of `single`."""

    def __init__(self, single: Estimator) -> None:
        self._single, self._link, self._labels = single, single.link, PathLabels(single.link)

    def of_one_frame(self, alone: Estimate) -> TrackedEstimate:
        found = TrackedEstimate(alone._record, alone._observed, alone._complete)
        return self._labelled(found, 1, np.zeros(len(alone.paths)))

    def of_looks(
        self, outcome: Outcome, newest: Observed, excess: float, lag: float
    ) -> TrackedEstimate:
        """`excess` is that of the last forecast, and `lag` the NMSE that a drift is seen to add."""
        # An estimate holds no more paths than one frame could. The others count as remainder.
        order = np.argsort(-abs(outcome.gain), kind="stable")[: self._single._plan.capacity]
        values = self._record(outcome, newest, order)
        found = TrackedEstimate(values, newest, self._single._complete)
        expected = MARGIN * outcome.error * min(math.sqrt(excess), MOST_EXCESS) + lag
        gap = nmse_up_to_factor(self._link.channel(found.paths), outcome.channel)
        trusted = not values[record.TWINNED]
        if not self._link.hopping and self._single._plan.unseen:
            mean = self._of_mean_frame(outcome)
            apart = nmse_up_to_factor(mean.channel, outcome.channel)
            expected = max(expected, 10 ** (mean.expected_nmse_db / 10)) + apart / 2
            trusted &= mean.trusted
        trusted &= len(order) > 0 and gap + (1 + CAUTION) * expected < TRUSTED_NMSE
        worst = WORST_WITH_SIGNAL if values[record.SNR] > 1 else 1.0
        outcome.channel.flags.writeable = False
        found._completion = Completion(outcome.channel, min(expected, worst), bool(trusted))
        nus = outcome.omegas[3, order]
        return self._labelled(found, outcome.fit.window.count, wrap(nus - nus[:1]) / math.tau)

    def _record(self, outcome: Outcome, newest: Observed, order: NDArray) -> NDArray:
        link, fit, scale = self._link, outcome.fit, outcome.fit.window.scale
        values = np.zeros(record.FIELDS + record.PATH_FIELDS * self._single._plan.capacity)
        count, (omegas, errors, gains) = len(order), record.path_fields(values)
        observable = np.array(link.elements)[:, None] > 1
        values[record.COUNT], gains[:count] = count, outcome.gain[order]
        omegas[:, :count] = wrap(outcome.omegas[:3, order])
        errors[:, :count] = np.where(observable, outcome.std_errors[:, order], np.inf)

        y, stated, number = newest
        heard = link.snapshots(link.channel(record.paths_in(values)) * link.hop(number).elements)
        noise = fit.judgement.noise_var if stated < 0 else max(stated / scale**2, 1e-30)
        values[record.RESIDUAL] = energy((y - heard) / scale) / energy(y / scale)
        values[record.SNR] = max(energy(y / scale) / y.size / noise - 1, 0)
        values[record.NOISE_VAR] = noise * scale**2
        grams = (hermitian(v[:, order]) @ v[:, order] for v in (fit.receive, fit.transmit))
        values[record.TWINNED] = count and twinned(SUSPECT_TWINS, *grams, fit.gain[order])
        return values

    def _of_mean_frame(self, outcome: Outcome) -> Estimate:
        """Without hopping, frames are no test of each other: their mean is as ambiguous as one."""
        fit, window = outcome.fit, outcome.fit.window
        of_paths = window.by_look(fit.data - fit.residual)[-1]
        mean = window.directions @ (of_paths + window.by_look(fit.residual).mean(0)).T
        noise_var = fit.judgement.noise_var / window.count
        return self._single(window.scale * mean, window.scale**2 * noise_var)

    def _labelled(self, found: TrackedEstimate, frames: int, doppler: NDArray) -> TrackedEstimate:
        found.frames, found.doppler = frames, doppler
        found.labels = np.array(self._labels.assign(found.paths), int)
        return found
