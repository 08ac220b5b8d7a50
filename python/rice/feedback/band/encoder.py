"""Chooses the waves and the step that leave the least error in a given number of bits."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import layers
from ...model.link import Link
from ...model.paths import Paths, energy, hermitian, wrap
from ..precoding import beam_match
from . import fields
from .arithmetic import Writer
from .fields import COMBINERS, LEVELS, MAX_EXPONENT, MAX_WAVES, STEPS_PER_OCTAVE, Waves
from .target import Target, in_order_of_worth

# Roughly the bits of a packet's own fields, those of a level, and those that a place saves along an
# axis by lying near others.
FIXED_BITS, LEVEL_BITS, NEARNESS_BITS = 20, 2.0, 0.8
NEGLIGIBLE = 0.02  # Of the error that the estimate has by itself. No bits are spent below that.
# Further waves are sought where the paths leave this share of the error that a packet has anyway.
WORTH_SEEKING = 0.3
# One mixture of the receive polarisations is sent alone if the whole channel would lose this much
# of the best beam, and the mixture loses at most this share of that.
NOTABLE_LOSS, MIXTURE_LOSS = 0.02, 0.9
# Doppler shifts are sent if they add this share to the error after so many frames.
NOTABLE_MOTION, LOOP_FRAMES = 0.5, 3
FEW = 4  # Up to so many waves, one more or less matters enough to be tried.
MOST_POLISHED = 24


class Encoded(NamedTuple):
    error: float  # Mean square per element, over the layers that are sent.
    waves: Waves
    bits: str


def encode(
    link: Link, bits: int, paths: Paths, channel: NDArray, doppler: NDArray, known_nmse: float
) -> Encoded:
    by_layer = layers.to_layers(link, channel).reshape(-1, link.layers, link.rx, link.tx_count)
    delays = math.tau * paths.delay / (link.fft_size or 1) * bool(link.subcarriers)
    known = wrap(np.array([*paths.omegas, delays, math.tau * doppler]))
    known[:3] *= np.array(link.elements)[:, None] > 1
    whole = _Encoder(link, Target(link, by_layer), bits, known_nmse, None).best(known)
    if link.polarisations[1] == 1 or not len(whole.waves.levels):
        return whole

    def loss(encoded: Encoded) -> float:
        return 1 - beam_match(link.channel(fields.as_paths(link, encoded.waves)[0]), channel)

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
        self._ridge = 1e-3

    @property
    def _axes(self) -> int:
        return sum(span > 1 for span in fields.spans(self._link, self._moving))

    @property
    def _numbers(self) -> int:
        """That describe a wave."""
        return 2 * self._target.layers + self._axes

    def best(self, known: NDArray) -> Encoded:
        """`known` are the [5, K] places of the estimate's paths."""
        target, nothing = self._target, self._rounded(np.zeros((5, 0)), np.zeros((0, 1)), 0)
        if not target.power > 2.0**-120:
            return nothing
        places, error = self._plan(known)
        gain, left = target.fitted(known[:4], 1e-9)
        if left > max(WORTH_SEEKING * error, self._negligible):
            more = target.peaks(known[:4], gain, 4 * self._most())
            places, error = self._plan(np.hstack([known, np.pad(more, ((0, 1), (0, 0)))]))
        power = energy(target.fitted(places[:4], self._ridge)[0], 1)
        if power @ np.minimum((LOOP_FRAMES * places[4]) ** 2, 2) > NOTABLE_MOTION * error:
            self._moving = True
            places, error = self._plan(places)
        self._ridge = min(max(error / target.power / 10, 1e-12), 0.02)
        tried, most = [nothing], places.shape[1]
        # The plan only estimates the bits, so it ends with one wave more than it expects to send.
        for count in range(most - (most > FEW), 0, -1):
            if len(tried) == 1 and count <= MOST_POLISHED or count <= FEW:
                polished = target.polished(places[:4, :count], self._ridge)
                places = np.vstack([polished, places[4, :count]])
            if found := self._finest(places[:, :count]):
                tried.append(found)
                if (
                    count > FEW
                    or len(tried) > 2
                    and tried[-2].error < min(found.error, target.power / 2)
                ):
                    break
        return min(tried, key=lambda encoded: encoded.error)

    @property
    def _wave_bits(self) -> float:
        """Roughly those of a wave that is one step strong."""
        parts, spans = 2 * self._target.layers, fields.spans(self._link, self._moving)
        places = (
            math.log2(fields.cell_count(span, 0)) - NEARNESS_BITS for span in spans if span > 1
        )
        return LEVEL_BITS + parts * (2.1 - math.log2(parts) / 2) + sum(places)

    def _most(self) -> int:
        return min(int(self._bits / (self._wave_bits + self._numbers)) + 1, MAX_WAVES)

    def _octaves(self, worths: NDArray) -> NDArray:
        """The log2 of the step at which the first 1, 2, ... waves fill the packet."""
        counts = np.arange(1, len(worths) + 1)
        each = self._wave_bits + self._numbers * np.log2(worths + 1e-300) / 2
        filling = (each.cumsum() + FIXED_BITS - self._bits) / (counts * self._numbers)
        return np.maximum(filling, self._finest_octave(counts))

    def _finest_octave(self, counts: NDArray | int) -> NDArray:
        return np.log2(6 * self._negligible / (counts * self._numbers)) / 2

    def _plan(self, places: NDArray) -> tuple[NDArray, float]:
        """The waves that are worth their bits, and one more; and the error to expect."""
        if not places.size:
            return places, self._target.power
        ridge = min(self._negligible / self._target.power, 1e-3)
        order, worths = in_order_of_worth(*self._target.products(places[:4]), self._most(), ridge)
        rounding = (
            np.arange(1, len(order) + 1)
            * self._numbers
            * 4 ** self._octaves(worths).clip(-200, 200)
            / 12
        )
        errors = np.maximum(self._target.power - worths.cumsum(), 0) + rounding
        best = int(np.maximum(errors, self._negligible).argmin())
        return places[:, order[: best + 2]], float(errors[best])

    def _finest(self, places: NDArray) -> Encoded | None:
        gain = self._target.fitted(places[:4], self._ridge)[0]
        order = np.argsort(-(power := energy(gain, 1)))
        coarsest = math.ceil(STEPS_PER_OCTAVE * math.log2(power.max() + 1e-300) / 2)
        finest = max(coarsest - STEPS_PER_OCTAVE * (LEVELS - 2) // 2, -MAX_EXPONENT)
        finest = min(
            max(finest, round(STEPS_PER_OCTAVE * self._finest_octave(len(power)).item())), coarsest
        )
        exponent, best = round(STEPS_PER_OCTAVE * self._octaves(power)[-1]), None
        while finest <= coarsest:
            exponent = min(max(exponent, finest), coarsest)
            found = self._rounded(places[:, order], gain[order], exponent)
            if (spare := self._bits - len(found.bits)) >= 0:
                best, coarsest = found, exponent - 1
            else:
                finest = exponent + 1
            steps = STEPS_PER_OCTAVE * spare / (len(power) * self._numbers)
            if best and 0 <= steps < 0.8:
                break
            exponent -= math.floor(steps)
        return best

    def _rounded(self, places: NDArray, gain: NDArray, exponent: int) -> Encoded:
        """The places are rounded first, so that the gains can make up for that."""
        link, step = self._link, 2 ** (exponent / STEPS_PER_OCTAVE)
        levels = np.rint(np.log2(energy(gain, 1) / step**2 + 1e-9)).clip(0, LEVELS - 1).astype(int)
        counts = fields.cell_counts(fields.spans(link, self._moving), levels)
        cells = np.rint(places.T * counts / math.tau).astype(int) % counts
        waves = Waves(exponent, levels, cells, np.zeros((0, 0)), self._combiner, self._moving)
        gram, matched = self._target.products(fields.places(link, waves)[:4])
        steps = _nearest(gram + self._ridge * np.eye(len(gram)), matched / step, levels)
        error = (
            self._target.power - np.vdot(steps, 2 * step * matched - step**2 * gram @ steps).real
        )
        waves, writer = waves._replace(gains=steps.view(float).astype(int)), Writer()
        fields.code(writer, link, waves)
        return Encoded(error, waves, writer.bits())


def _nearest(gram: NDArray, matched: NDArray, levels: NDArray) -> NDArray:
    """Whole gains, each of which allows for the rounding of those after it (Babai's method)."""
    upper = np.ascontiguousarray(hermitian(np.linalg.cholesky(gram)))
    wanted, steps = np.linalg.solve(upper.conj().T, matched), np.zeros(matched.shape, complex)
    for wave in reversed(range(len(gram))):
        exact = (wanted[wave] - upper[wave] @ steps) / upper[wave, wave]
        most = fields.largest_gain(int(levels[wave]))
        steps[wave] = np.rint(exact.view(float)).clip(-most, most).view(complex)
    return steps
