"""Chooses the waves and the step that leave the least error in a given number of bits."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import layers
from ...model.link import Link
from ...model.paths import Paths, energy, hermitian, wrap
from ..precoding import beam_match
from . import fields, steps
from .arithmetic import Writer
from .fields import COMBINERS, MAX_WAVES, STEPS_PER_OCTAVE, Waves
from .steps import Encoded
from .target import Target, in_order_of_worth

NEGLIGIBLE = 0.02  # Of the error that the estimate has by itself. No bits are spent below that.
# Further waves are sought where the paths leave this share of the error that a packet has anyway.
WORTH_SEEKING = 0.3
# They are sought in rounds, for as long as each round saves this share of the error.
LEAST_PROGRESS = 0.05
MAIN_LOBE = 0.25  # Waves that are more alike than this lie within each other's main lobe.
# One mixture of the receive polarisations is sent alone if the whole channel would lose this much
# of the best beam, and the mixture loses at most this share of that.
NOTABLE_LOSS, MIXTURE_LOSS = 0.02, 0.9
# Doppler shifts are sent if they add this share to the error after so many frames.
NOTABLE_MOTION, LOOP_FRAMES = 0.5, 3
FEW = 4  # Up to so many waves, one more or less matters enough to be tried.


class _Plan(NamedTuple):
    places: NDArray  # [5, K]: of the waves that are worth their bits, and of one more.
    error: float  # What is expected after rounding.
    ridge: float  # The penalty on the gains' power that suits this rounding.


def _error_of(plan: _Plan) -> float:
    return plan.error


def encode(
    link: Link, bits: int, paths: Paths, channel: NDArray, doppler: NDArray, known_nmse: float
) -> Encoded:
    by_layer = layers.to_layers(link, channel).reshape(-1, link.layers, link.rx, link.tx_count)
    delays = math.tau * paths.delay / (link.fft_size or 1) * bool(link.subcarriers)
    known = wrap(np.array([*paths.omegas, delays, math.tau * doppler]))
    known[:3] *= np.array(link.elements)[:, None] > 1
    whole = _Encoder(link, Target(link, by_layer), bits, known_nmse, None).best(known)
    if link.polarisations[1] == 1 or not len(whole.fields.levels):
        return whole

    def loss(encoded: Encoded) -> float:
        return 1 - beam_match(link.channel(fields.as_paths(link, encoded.fields)[0]), channel)

    if (lost := loss(whole)) < NOTABLE_LOSS:
        return whole
    combiner, mixed = _strongest_mixture(by_layer)
    mixture = _Encoder(link, Target(link, mixed), bits, known_nmse, combiner).best(known)
    return mixture if loss(mixture) < MIXTURE_LOSS * lost else whole


def _strongest_mixture(by_layer: NDArray) -> tuple[int, NDArray]:
    """What the best mixture of the receive polarisations hears on each subcarrier.

    It is sent as if it were the one of COMBINERS that is best over the band.
    """
    halves = by_layer.reshape(len(by_layer), 2, -1)
    covariances = halves @ hermitian(halves)
    combiner = int((COMBINERS.conj() @ covariances.sum(0) * COMBINERS).real.sum(1).argmax())
    own = np.linalg.eigh(covariances)[1][..., -1].copy()
    own = own * np.exp(-1j * np.angle(own @ COMBINERS[combiner].conj()))[:, None]
    return combiner, (own.conj()[:, None] @ halves).reshape(len(halves), -1, *by_layer.shape[2:])


class _Encoder:
    def __init__(
        self, link: Link, target: Target, bits: int, known_nmse: float, combiner: int | None
    ) -> None:
        self._link, self._target, self._bits, self._combiner = link, target, bits, combiner
        self._moving, self._negligible = False, NEGLIGIBLE * max(known_nmse, 1e-9) * target.power
        self._least_ridge = self._ridge = min(NEGLIGIBLE * max(known_nmse, 1e-9), 1e-3)

    @property
    def _numbers(self) -> int:
        """That describe a wave."""
        axes = sum(span > 1 for span in fields.spans(self._link, self._moving))
        return 2 * self._target.layers + axes

    def best(self, known: NDArray) -> Encoded:
        """`known` are the [5, K] places of the estimate's paths."""
        target, nothing = self._target, self._rounded(np.zeros((5, 0)), np.zeros(0), 0)
        if not target.power > 2.0**-120:
            return nothing
        places, error, self._ridge = self._chosen(known)
        power = energy(target.fitted(places[:4], self._ridge)[0], 1)
        if power @ np.minimum((LOOP_FRAMES * places[4]) ** 2, 2) > NOTABLE_MOTION * error:
            self._moving = True
            places, error, self._ridge = self._plan(places)
        tried, most = [nothing], places.shape[1]
        # The plan only estimates the bits, so it ends with one wave more than it expects to send.
        for count in range(most - (most > FEW), 0, -1):
            if len(tried) == 1 or count <= FEW:
                places = self._polished(places[:, :count], self._ridge)
            if found := self._finest(places[:, :count]):
                tried.append(found)
                if (
                    count > FEW
                    or len(tried) > 2
                    and tried[-2].error < min(found.error, target.power / 2)
                ):
                    break
        return min(tried, key=steps.error_of)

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
            hoped, best = (
                (1 - LEAST_PROGRESS) * best.error,
                min(best, self._plan(pool), key=_error_of),
            )
            if best.error > hoped and best.places.shape[1] < len(gain):
                break
            pool = self._polished(pool, max(left / target.power / 1000, self._least_ridge))
            best = min(best, self._plan(pool), key=_error_of)
            if best.error > hoped:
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
        return min(int(self._bits / (self._wave_bits + self._numbers)) + 1, MAX_WAVES)

    def _octaves(self, worths: NDArray) -> NDArray:
        """The log2 of the step at which the first 1, 2, ... waves fill the packet."""
        numbers = np.arange(1, len(worths) + 1) * self._numbers
        each = self._wave_bits + self._numbers * np.log2(worths + 1e-300) / 2
        filling = (each.cumsum() + steps.FIXED_BITS - self._bits) / numbers
        return np.maximum(filling, steps.finest_octave(self._negligible, numbers))

    def _plan(self, places: NDArray) -> _Plan:
        power, ridge = self._target.power, self._least_ridge
        if not places.size:
            return _Plan(places, power, ridge)
        order, worths = in_order_of_worth(*self._target.products(places[:4]), self._most(), ridge)
        numbers = np.arange(1, len(order) + 1) * self._numbers
        squared_steps = 4 ** self._octaves(worths).clip(-200, 200)
        rounding = numbers * squared_steps / 12
        errors = np.maximum(power - worths.cumsum(), 0) + rounding
        # A wave that is far weaker than a step would seem to cost less than no bits.
        errors[1:][np.logical_or.accumulate(worths < squared_steps / 4)[1:]] = math.inf
        best = int(np.maximum(errors, self._negligible).argmin())
        ridge = min(max(rounding[best] / power / 10, 1e-12), 0.02)
        return _Plan(places[:, order[: best + 2]], float(errors[best]), ridge)

    def _finest(self, places: NDArray) -> Encoded | None:
        gain, left = self._target.fitted(places[:4], self._ridge)
        order = np.argsort(-(power := energy(gain, 1)))
        numbers = len(power) * self._numbers
        return steps.best_step(
            partial(self._rounded, places[:, order], power[order]),
            bits=self._bits,
            numbers=numbers,
            octaves=(
                float(steps.finest_octave(self._negligible, numbers)),
                self._octaves(power)[-1],
            ),
            strongest=power.max(),
            left=left - self._ridge * power.sum(),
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
