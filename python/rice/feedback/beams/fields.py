"""The whole numbers of a packet, and how likely each is. docs/packets.md specifies them.

Levels, places and gains are those of version 3.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.link import Link
from ...model.paths import wrap
from ..band import fields as shared
from ..band.arithmetic import Reader, Writer, bounds_of
from ..bits import within
from . import model, polar
from .polar import Polar

MAX_NUMBERS = 1 << 13  # In the gains and beams of a packet. This bounds a decoder's work.
_COUNT_WEIGHTS = bounds_of((1 << 20) // (np.arange(shared.MAX_WAVES) + 3) ** 2)


class Tap(NamedTuple):
    level: int  # It is about 2^(level / 2) steps strong.
    cells: list[int]  # Its delay, and how it steers its beam along x and y.
    gains: list[int]  # In steps, by transmit polarisation and receive port; real and imaginary.
    beam: list[Polar]  # For each transmit polarisation. Empty if it steers the first tap's.


class Taps(NamedTuple):
    exponent: int  # The step is 2^(exponent / STEPS_PER_OCTAVE).
    taps: list[Tap]  # At least one. Their levels never rise.


def spans(link: Link, has_beam: bool) -> tuple[int, ...]:
    """The elements along each of a tap's axes. A beam of its own needs no steering."""
    return link.band_span, *((1, 1) if has_beam else link.tx)


def gain_parts(link: Link) -> int:
    return 2 * link.polarisations[0] * link.rx_channels


def code(coder: Reader | Writer, link: Link, given: Taps | None = None) -> Taps:
    """Writes the `given` taps, or reads some."""
    count = coder.weighted(_COUNT_WEIGHTS, len(given.taps) - 1 if given else 0) + 1
    parts, numbers = gain_parts(link), 0
    exponent, wanted = given or (0, [Tap(0, [0, 0, 0], [0] * parts, [])] * count)
    earlier: list[list[int]] = [[0], [0], [0]]
    taps: list[Tap] = []
    for tap in wanted:
        if taps:
            level = shared.code_next_level(coder, taps[-1].level, count, tap.level)
        else:
            level, exponent = shared.code_first_level(coder, tap.level, exponent)
        has_beam = not taps or bool(coder.uniform(2, bool(tap.beam)))
        numbers = within(numbers + parts + 2 * link.tx_channels * has_beam, MAX_NUMBERS)
        cells = [
            shared.code_place(coder, span, level, known, cell)
            for span, known, cell in zip(spans(link, has_beam), earlier, tap.cells)
        ]
        gains = [shared.code_gain(coder, level, parts, value) for value in tap.gains]
        beam = [
            polar.code(coder, link.tx_count, level, tap.beam[side] if tap.beam else None)
            for side in range(link.polarisations[0] * has_beam)
        ]
        taps.append(Tap(level, cells, gains, beam))
    return Taps(exponent, taps)


def cell_counts(link: Link, level: int, has_beam: bool) -> list[int]:
    return [shared.cell_count(span, level) for span in spans(link, has_beam)]


def as_model(link: Link, sent: Taps) -> model.Model:
    counts = [cell_counts(link, tap.level, bool(tap.beam)) for tap in sent.taps]
    places = wrap(math.tau * np.array([tap.cells for tap in sent.taps]) / counts).T
    own = np.array([bool(tap.beam) for tap in sent.taps])
    beams = np.array([[side.vector() for side in tap.beam] for tap in sent.taps if tap.beam])
    steps = np.array([tap.gains for tap in sent.taps], float).view(complex)
    gains = steps.reshape(len(own), link.polarisations[0], -1)
    step = 2 ** (sent.exponent / shared.STEPS_PER_OCTAVE)
    return model.Model(places, own, beams.swapaxes(0, 1), step * gains.swapaxes(0, 1))


def as_channel(link: Link, sent: Taps) -> NDArray:
    by_side = model.rebuilt(model.levers_of(link), as_model(link, sent))
    by_side = by_side * link.tx_present if link.tx_missing else by_side
    return by_side.transpose(1, 2, 0, 3).reshape(link.channel_shape)
