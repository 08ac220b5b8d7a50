"""Chooses the taps and the step that leave the least error in a given number of bits."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.link import Link
from ...model.paths import energy
from ..band import steps
from ..band.arithmetic import Writer
from ..band.fields import MAX_WAVES, STEPS_PER_OCTAVE
from ..band.steps import Encoded
from . import fields, polar
from .fields import Tap, Taps
from .fit import Candidate, Fitter, with_tap
from .model import Model

# Roughly the bits of a beam's own fields, and those of an element that is one step strong.
BEAM_BITS, ELEMENT_BITS = 8, 2.5
RAYLEIGH_BITS = 0.3  # More for each element of a later beam, whose magnitudes differ more.
# A steered tap is taken if it explains this share of what one with its own beam would.
STEERED_SHARE = 0.2
GROWTH = 0.15  # Between two fits, the taps grow by this share, or by one.
# A fit is repeated while each sweep leaves under this share of the error before it.
QUICK_PROGRESS, MOST_SWEEPS = 0.3, 4
MOST_POLISHED = 48  # More taps than this keep their places.
TRIED_PER_OCTAVE = 16  # Steps. The beams can follow a finer scale than the gains' exponent.


class _Plan(NamedTuple):
    error: float  # What is expected after rounding.
    rounding: float  # The part of that which rounding adds.
    octave: float  # The log2 of the step that is expected to fill the packet.


def encode(
    link: Link, bits: int, channel: NDArray, known_nmse: float, rival: float
) -> Encoded | None:
    """None if it cannot expect an NMSE below `rival`."""
    # Even a beam whose phases get all the bits has this error.
    if rival < math.pi**2 / 3 * 4 ** (-bits / link.tx_channels) / 2:
        return None
    fitter = Fitter(link, channel)
    if not fitter.power > steps.LEAST_POWER:
        return None
    return _Encoder(link, fitter, bits, known_nmse).best(rival * fitter.power)


class _Encoder:
    def __init__(self, link: Link, fitter: Fitter, bits: int, known_nmse: float) -> None:
        self._link, self._fitter, self._bits = link, fitter, bits
        self._negligible = steps.negligible(known_nmse) * fitter.power
        parts, ports = fields.gain_parts(link), link.tx_channels
        spans = [fields.spans(link, has_beam) for has_beam in (False, True)]
        beam_bits = link.polarisations[0] * BEAM_BITS + ports * (ELEMENT_BITS - math.log2(ports))
        # Of a steered tap and of one with a beam: its real numbers, and its bits at one step.
        self._numbers = parts + (np.array(spans) > 1).sum(1) + [0, 2 * ports]
        self._tap_bits = np.array([1 + steps.wave_bits(parts, s) for s in spans]) + [0, beam_bits]

    def best(self, rival: float) -> Encoded | None:
        best, chosen = _Plan(math.inf, 0, 0), None
        for model, left in self._models():
            plan = self._plan(model.own, energy(model.gains, (0, 2)), left)
            if plan.error >= best.error:
                break
            best, chosen = plan, model
            # More taps only add to the error of rounding.
            if plan.rounding > rival or left < self._negligible:
                break
        return self._finest(best, chosen) if chosen and best.error < rival else None

    def _plan(self, own: NDArray, powers: NDArray, left: float) -> _Plan:
        """For taps with these powers, which leave `left` unexplained."""
        numbers, tap_bits = self._numbers[own.astype(int)], self._tap_bits[own.astype(int)]
        # The first beam must be as fine as all the taps that share it need.
        later, powers = powers[own][1:], powers + 1e-300
        served = max(powers[0] + powers[~own].sum(), self._fitter.power - left - later.sum())
        each_port = math.log2(served / powers[0]) + len(later) * RAYLEIGH_BITS
        at_unit_step = (tap_bits + numbers * np.log2(powers) / 2).sum()
        at_unit_step += self._link.tx_channels * each_port
        total = int(numbers.sum())
        filling = (at_unit_step + steps.FIXED_BITS - self._bits) / total
        octave = min(max(filling, float(steps.finest_octave(self._negligible, total))), 200)
        rounding = total * 4**octave / 12
        # Numbers that are far weaker than a step would seem to cost less than no bits.
        if total > fields.MAX_NUMBERS or (powers < numbers * 4**octave / 24).any():
            rounding = math.inf
        return _Plan(max(left, 0) + rounding, rounding, octave)

    def _models(self) -> Iterator[tuple[Model, float]]:
        """With more and more taps, and the power that each leaves."""
        fitter, model, powers = self._fitter, None, np.zeros(0)
        unexplained = fitter.power
        while len(powers) < MAX_WAVES:
            left = fitter.left_by(model)
            wanted = min(len(powers) + max(int(GROWTH * len(powers)), 1), MAX_WAVES)
            while True:
                tap = self._next_tap(model, powers, left)
                model, powers = with_tap(model, tap), np.append(powers, tap.worth)
                if len(powers) == wanted:
                    break
                left = fitter.without(left, tap)
            model, unexplained = self._refitted(model, unexplained)
            powers = energy(model.gains, (0, 2))
            yield model, unexplained

    def _next_tap(self, model: Model | None, powers: NDArray, left: NDArray) -> Candidate:
        """After the model's taps, which have these powers and leave `left`."""
        with_beam, steered = self._fitter.candidates(left, model.beams[:, 0] if model else None)
        if not model or not steered or steered.worth > STEERED_SHARE * with_beam.worth:
            return steered or with_beam

        def error(tap: Candidate) -> float:
            own, unexplained = np.append(model.own, tap.is_own), self._fitter.power_of(left)
            return self._plan(own, np.append(powers, tap.worth), unexplained - tap.worth).error

        return min(steered, with_beam, key=error)

    def _refitted(self, model: Model, left: float) -> tuple[Model, float]:
        """And the power that it leaves, which was `left` before its newest taps."""
        fitter = self._fitter
        for _ in range(MOST_SWEEPS):
            ridge, before = min(max(left / fitter.power / 30, 1e-12), 0.01), left
            model, cost = fitter.with_gains(model, ridge)
            if len(model.own) <= MOST_POLISHED:
                moved, moved_cost = fitter.with_gains(fitter.with_places(model, ridge), ridge)
                model = moved if moved_cost < cost else model
            model, cost = fitter.with_gains(fitter.with_beams(model, ridge), ridge)
            left = cost - ridge * energy(model.gains)
            if left > QUICK_PROGRESS * before or left < self._negligible:
                break
        return model, left

    def _finest(self, plan: _Plan, model: Model) -> Encoded | None:
        powers = energy(model.gains, (0, 2))
        order = np.r_[0, 1 + np.argsort(-powers[1:])]
        beams = model.beams[:, model.beam_numbers[order][model.own[order]]]
        model = Model(model.places[:, order], model.own[order], beams, model.gains[:, order])
        numbers = int(self._numbers[model.own.astype(int)].sum())
        return steps.best_step(
            partial(self._rounded, model),
            bits=self._bits,
            numbers=numbers,
            octaves=(float(steps.finest_octave(self._negligible, numbers)), plan.octave),
            strongest=powers.max(),
            left=plan.error - plan.rounding,
            per_octave=TRIED_PER_OCTAVE,
        )

    def _rounded(self, model: Model, octave: float) -> Encoded:
        """Places and beams are rounded first, so that the gains can make up for that."""
        link, exponent = self._link, round(STEPS_PER_OCTAVE * octave)
        step, powers = 2 ** (exponent / STEPS_PER_OCTAVE), energy(model.gains, 2)
        levels = steps.levels_of(powers.sum(0), step)
        levels[0] = levels.max()
        powers[:, 0] += powers[:, ~model.own].sum(1)  # The first beam serves those taps too.
        octaves = np.log2(powers / link.tx_count + 1e-300) - 2 * octave
        taps = []
        for index, (level, has_beam) in enumerate(zip(levels.tolist(), model.own.tolist())):
            counts = fields.cell_counts(link, level, has_beam)
            place = np.rint(model.places[:, index] * counts / math.tau).astype(int) % counts
            sides = zip(model.beams[:, model.beam_numbers[index]], octaves[:, index])
            beam = (
                [
                    polar.nearest(b, link.tx_count * max(o + polar.bits_at_one_step(b), 0))
                    for b, o in sides
                ]
                if has_beam
                else []
            )
            taps.append(Tap(level, place.tolist(), [0] * fields.gain_parts(link), beam))
        gram, matched = self._fitter.products(fields.as_model(link, Taps(exponent, taps)))
        gains, explained = zip(
            *(steps.nearest_gains(*s, levels) for s in zip(gram, matched / step))
        )
        parts = np.hstack(gains).view(float).astype(int).tolist()
        sent = Taps(exponent, [tap._replace(gains=gain) for tap, gain in zip(taps, parts)])
        fields.code(writer := Writer(), link, sent)
        return Encoded(self._fitter.power - step**2 * sum(explained), sent, writer.bits())
