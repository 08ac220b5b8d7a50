"""Turns a fit over looks into an `Estimate`, and says how far to believe it."""

import math

import numpy as np
from numpy.typing import NDArray

from ..model import layers
from ..model.link import Link
from ..model.paths import Paths, energy, paths_of, wrap
from . import estimate as record
from .estimate import Completion, Estimate, Observed
from .looks.drift import Course
from .plan import TINY
from .verdict import CAUTION, TRUSTED_NMSE, WORST_WITH_SIGNAL

# What is too weak to be found adds about this factor to the error that a fit knows of: beside one
# path, beside several, and where paths move, which the remainder cannot follow.
LONE_MARGIN, MARGIN, MOVING_MARGIN = 1.1, 1.4, 2.4


class FittedEstimate(Estimate):
    """An `Estimate` that keeps its `course`, from which the next frame's fit can start."""

    __slots__ = ("_course",)
    _course: Course | None


class Report:
    """Of the `newest` frame. `expected` and `trusted` may be made worse before `fill` is called."""

    def __init__(self, course: Course, newest: Observed, excess: float = 1.0) -> None:
        self._course, self._newest = course, newest
        link, scale = course.fit.window.link, course.fit.window.scale
        # An estimate holds no more paths than one frame could. The others count as remainder.
        self.order = np.argsort(-energy(course.gain, 0), kind="stable")[: course.fit.plan.capacity]
        self._paths = _paths(link, course.omegas[:, self.order], course.gain[:, self.order])
        of_paths = layers.to_layers(link, link.channel(self._paths)) / scale
        channel = course.channel.reshape(of_paths.shape) / scale
        self._gap = energy(of_paths - channel) / (energy(channel) + TINY)
        self._values = self._record(of_paths)
        margin = MARGIN if len(self.order) > 1 else LONE_MARGIN
        margin = MOVING_MARGIN if course.fit.guess.moving.any() else margin
        self.expected = margin * course.error * excess
        self.trusted = len(self.order) > 0 and not self._values[record.TWINNED]

    def fill(self, found: FittedEstimate) -> None:
        link = self._course.fit.window.link
        trusted = self.trusted and self._gap + (1 + CAUTION) * self.expected < TRUSTED_NMSE
        worst = WORST_WITH_SIGNAL if self._values[record.SNR] > 1 else 1.0
        channel = layers.from_layers(link, self._course.channel).reshape(link.channel_shape)
        channel.flags.writeable = False
        found._record, found._observed, found._paths = self._values, self._newest, self._paths
        found._completion = Completion(channel, min(self.expected, worst), bool(trusted))
        found._course = self._course

    def _record(self, of_paths: NDArray) -> NDArray:
        course, order, paths = self._course, self.order, self._paths
        fit, link, scale = course.fit, course.fit.window.link, course.fit.window.scale
        values = np.zeros(record.FIELDS + record.PATH_FIELDS * fit.plan.capacity)
        count, (omegas, errors, gains) = len(order), record.path_fields(values)
        observable = np.array(link.elements)[:, None] > 1
        values[record.COUNT], omegas[:, :count] = count, paths.omegas
        gains[:count] = course.gain[0, order]
        errors[:, :count] = np.where(observable, course.whole.std_errors[:, order], np.inf)

        y, stated, number = self._newest
        y, heard = y / scale, layers.heard(link, of_paths, number)
        noise = fit.judgement.noise_var if stated < 0 else max(stated / scale**2, 1e-30)
        values[record.RESIDUAL] = energy(y - heard) / energy(y)
        values[record.SNR] = max(energy(y) / y.size / noise - 1, 0)
        values[record.NOISE_VAR] = noise * scale**2 * link.polarisations[0]
        values[record.TWINNED] = course.whole.twinned
        return values


def _paths(link: Link, omegas: NDArray, gain: NDArray) -> Paths:
    gain = gain[0] if link.layers == 1 else gain.T.reshape(-1, *link.polarisations[::-1])
    if not link.subcarriers:
        return paths_of(wrap(omegas[:3]), gain)
    first = link.delay_window[0]
    delay = (omegas[4] * link.fft_size / math.tau - first) % link.fft_size + first
    delay.flags.writeable = False
    return paths_of(wrap(omegas[:3]), gain, delay)
