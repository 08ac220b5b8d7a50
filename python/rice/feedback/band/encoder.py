"""Chooses the waves and the step that leave the least error in a given number of bits."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.link import Link
from ...model.paths import Paths, energy, wrap
from . import fields, steps
from .arithmetic import Writer
from .fields import MAX_WAVES, STEPS_PER_OCTAVE, Waves
from .steps import Encoded
from .target import Target, in_order_of_worth

# Further waves are sought where the paths leave this share of the error that a packet has anyway.
WORTH_SEEKING = 0.3
# They are sought in rounds, for as long as each saves this share of the error, or all are sent.
LEAST_PROGRESS = 0.05
MAIN_LOBE = 0.25  # Waves that are more alike than this lie within each other's main lobe.
# Doppler shifts are sent if they add this share to the error after so many frames.
NOTABLE_MOTION, LOOP_FRAMES = 0.5, 3
FAIR_MISS = 1.25  # If rounding leaves more than so many times the planned error, fewer are tried.
FEW = 4  # Up to so many waves, one more or less matters enough to be tried.


class _Plan(NamedTuple):
    places: NDArray  # [5, K]: of the waves that are worth their bits, and of any next one.
    worthy: int  # How many are worth them.
    error: float  # What is expected after rounding.
    ridge: float  # The penalty on the gains' power that suits this rounding.


def _error_of(plan: _Plan) -> float:
    return plan.error


def places_of(link: Link, paths: Paths, doppler: NDArray | None) -> NDArray:
    """[5, K], of the strongest paths that a packet could hold."""
    delays = math.tau * paths.delay / (link.fft_size or 1) * bool(link.subcarriers)
    shifts = np.zeros(len(paths)) if doppler is None else math.tau * doppler
    places = wrap(np.array([*paths.omegas, delays, shifts]))
    places[:3] *= np.array(link.elements)[:, None] > 1
    return places[:, np.argsort(-paths.magnitude)[:MAX_WAVES]]


class WaveEncoder:
    """Plans a packet when it is made, and rounds it on demand.

    `by_layer` is the channel as `Target` takes it, and `known` are the places of the estimate's
    paths, from which the search starts. With a `combiner`, the channel is that mixture's.

    expected_nmse: what the packet is expected to add.
    motion_nmse:   what its Doppler shifts save after LOOP_FRAMES, or 0 if it has none.
    """

    def __init__(
        self,
        link: Link,
        by_layer: NDArray,
        bits: int,
        known_nmse: float,
        known: NDArray,
        combiner: int | None = None,
    ) -> None:
        self._link, self._bits, self._combiner, self._moving = link, bits, combiner, False
        self._target = target = Target(link, by_layer)
        self._negligible = steps.negligible(known_nmse) * target.power
        self._least_ridge = min(steps.negligible(known_nmse), 1e-3)
        self._planned, self.expected_nmse, self.motion_nmse = _Plan(known[:, :0], 0, 0, 0), 1.0, 0.0
        if not target.power > steps.LEAST_POWER:
            return
        places, _, error, ridge = self._planned = self._chosen(known)
        if places[4].any():
            power = energy(target.fitted(places[:4], ridge)[0], 1)
            motion = power @ np.minimum((LOOP_FRAMES * places[4]) ** 2, 2)
            if motion > NOTABLE_MOTION * error:
                self._moving, self.motion_nmse = True, motion / target.power
                self._planned = self._plan(places)
        self.expected_nmse = self._planned.error / target.power

    @property
    def _numbers(self) -> int:
        """That describe a wave."""
        axes = sum(span > 1 for span in fields.spans(self._link, self._moving))
        return 2 * self._target.layers + axes

    def best(self) -> Encoded:
        """The plan only estimates the bits, so the counts of waves beside its own may be tried."""
        places, count, expected, ridge = self._planned
        best = nothing = self._rounded(np.zeros((5, 0)), np.zeros(0), 0)
        count = places.shape[1] if places.shape[1] <= FEW else count
        while count:
            if best is nothing or count <= FEW:
                places = self._polished(places[:, :count], ridge)
            if found := self._finest(places[:, :count], ridge):
                is_settled = count > FEW or best.error < self._target.power / 2
                if found.error > best.error and is_settled:
                    break
                best = min(best, found, key=steps.error_of)
                if count > FEW and found.error < FAIR_MISS * expected:
                    break
            count -= 1 + count // 16
        return best

    def paths(self) -> tuple[Paths, NDArray]:
        """The planned waves, not rounded, and their Doppler shifts in cycles per frame."""
        places = self._polished(self._planned.places, self._planned.ridge)
        gain = self._target.fitted(places[:4], self._planned.ridge)[0]
        return fields.paths_at(self._link, places, gain, self._combiner)

    def _chosen(self, known: NDArray) -> _Plan:
        """The best plan, of the known paths and of waves that are sought in what those leave.

        The rounds of that search are the same for any budget, which only says when they end. So a
        larger packet can choose from all that a smaller one can.
        """
        target, pool, best = self._target, known, self._plan(known)
        while pool.shape[1] < MAX_WAVES:
            gain, left = target.fitted(pool[:4], self._least_ridge)
            left -= self._least_ridge * energy(gain)
            if left <= max(WORTH_SEEKING * best.error, self._negligible):
                break
            more = target.peaks(pool[:4], gain, max(pool.shape[1], FEW))
            pool = np.hstack([pool, np.vstack([more, self._shifts_near(more, known)])])
            hoped = (1 - LEAST_PROGRESS) * best.error
            best = min(best, self._plan(pool), key=_error_of)
            if best.error > hoped and best.places.shape[1] < len(gain):
                break
            pool = self._polished(pool, max(left / target.power / 1000, self._least_ridge))
            best = min(best, self._plan(pool), key=_error_of)
            if best.error > hoped and best.places.shape[1] < pool.shape[1]:
                break
        return best

    def _shifts_near(self, places: NDArray, known: NDArray) -> NDArray:
        """A wave within a path's main lobe is a part of that path, and has its Doppler shift."""
        if not known[4].any():
            return np.zeros(places.shape[1])
        likeness = self._target.likeness(places, known[:4])
        return known[4, likeness.argmax(1)] * (likeness.max(1) > MAIN_LOBE)

    def _polished(self, places: NDArray, ridge: float) -> NDArray:
        return np.vstack([self._target.polished(places[:4], ridge), places[4]])

    @property
    def _wave_bits(self) -> float:
        return steps.wave_bits(2 * self._target.layers, fields.spans(self._link, self._moving))

    def _most(self) -> int:
        most = self._link.max_paths if self._link.is_plain else MAX_WAVES
        return min(int(self._bits / (self._wave_bits + self._numbers)) + 1, most)

    def _octaves(self, worths: NDArray) -> NDArray:
        """The log2 of the step at which the first 1, 2, ... waves fill the packet."""
        numbers = np.arange(1, len(worths) + 1) * self._numbers
        each = self._wave_bits + self._numbers * np.log2(worths + 1e-300) / 2
        filling = (each.cumsum() + steps.FIXED_BITS - self._bits) / numbers
        return np.maximum(filling, steps.finest_octave(self._negligible, numbers))

    def _plan(self, places: NDArray) -> _Plan:
        power, ridge = self._target.power, self._least_ridge
        if not places.size:
            return _Plan(places, 0, power, ridge)
        order, worths = in_order_of_worth(*self._target.products(places[:4]), self._most(), ridge)
        numbers = np.arange(1, len(order) + 1) * self._numbers
        squared_steps = 4 ** self._octaves(worths).clip(-200, 200)
        rounding = numbers * squared_steps / 12
        errors = np.maximum(power - worths.cumsum(), 0) + rounding
        # A wave that is far weaker than a step would seem to cost less than no bits.
        errors[1:][np.logical_or.accumulate(worths < squared_steps / 4)[1:]] = math.inf
        best = int(np.maximum(errors, self._negligible).argmin())
        ridge = min(max(rounding[best] / power / 10, 1e-12), 0.02)
        return _Plan(places[:, order[: best + 2]], best + 1, float(errors[best]), ridge)

    def _finest(self, places: NDArray, ridge: float) -> Encoded | None:
        gain, left = self._target.fitted(places[:4], ridge)
        order = np.argsort(-(power := energy(gain, 1)))
        numbers = len(power) * self._numbers
        finest = float(steps.finest_octave(self._negligible, numbers))
        return steps.best_step(
            partial(self._rounded, places[:, order], power[order]),
            bits=self._bits,
            numbers=numbers,
            octaves=(finest, self._octaves(power)[-1]),
            strongest=power.max(),
            left=left - ridge * power.sum(),
        )

    def _rounded(self, places: NDArray, power: NDArray, octave: float) -> Encoded:
        """The places are rounded first, so that the gains can make up for that."""
        link, step, exponent = self._link, 2**octave, round(STEPS_PER_OCTAVE * octave)
        levels = steps.levels_of(power, step)
        counts = fields.cell_counts(fields.spans(link, self._moving), levels)
        cells = np.rint(places.T * counts / math.tau).astype(int) % counts
        waves = Waves(exponent, levels, cells, np.zeros((0, 0)), self._combiner, self._moving)
        gram, matched = self._target.products(fields.places(link, waves)[:4])
        gains, explained = steps.nearest_gains(gram, matched / step, levels)
        waves, writer = waves._replace(gains=gains.view(float).astype(int)), Writer()
        fields.code(writer, link, waves)
        return Encoded(self._target.power - step**2 * explained, waves, writer.bits())
