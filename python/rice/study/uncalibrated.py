"""Feedback from an array that is not calibrated: our packets, beside one plainly rounded beam."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..emulation.drops import Drops
from ..feedback.choice import Given
from ..feedback.codec import FeedbackCodec
from ..feedback.precoding import beam_match, strongest_beams
from ..model.link import Link
from ..model.paths import NO_PATHS, energy, inner
from . import wideband
from .runner import Case, Measures
from .scenes import nmse

LINKS = Link((8, 8), 2, hopping=True, subcarriers=48), Link((8, 8), 2)
BUDGETS = 24, 32, 48, 96
PORT_DB = 3.0  # Each port's gain is uniform within so much either way, and its phase is random.
STATED_DB = -40.0  # The true channel is sent as an estimate with this error, and without paths.


def plain_beam(channel: NDArray, bits: int) -> NDArray:
    """[1, ports]: the best beam for the whole band, in so many bits, and with no delay or scale.

    Each port's bits are shared between magnitude and phase in the way that serves this beam best.
    """
    wanted = strongest_beams(channel.reshape(-1, channel.shape[-1])).conj()
    sizes, each = abs(wanted), bits // len(wanted)

    def rounded(size_bits: int) -> NDArray:
        step, turn = np.ptp(sizes) / 2**size_bits + 1e-12, 2 * np.pi / 2 ** (each - size_bits)
        radii = sizes.min() + step * ((sizes - sizes.min()) // step + 0.5)
        return radii * np.exp(1j * turn * np.rint(np.angle(wanted) / turn))

    beams = map(rounded, range(max(each, 1)))
    return max(beams, key=lambda beam: abs(inner(beam, wanted)) ** 2 / energy(beam))[None]


def _port_gains(rng: np.random.Generator, count: int) -> NDArray:
    return 10 ** (rng.uniform(-PORT_DB, PORT_DB, count) / 20) * np.exp(
        2j * np.pi * rng.random(count)
    )


def _trial(link: Link, drops: Drops, rng: np.random.Generator, index: int) -> Measures:
    """On the odd drops. The encoder's constants were chosen on the even ones."""
    channel = drops.build((2 * index + 1) % len(drops), 0.0).matrix
    channel = channel * np.outer(*(_port_gains(rng, count) for count in channel.shape[-2:]))
    channel /= np.sqrt(energy(channel) / channel.size)
    given, measures = Given(NO_PATHS, channel, STATED_DB, False), {}
    for budget in BUDGETS:
        for name, beams in ("gr-rice", True), ("without beams", False):
            codec = FeedbackCodec(link, budget, beams=beams)
            sent = codec.decode(codec.encode(given)).channel
            measures[f"{name}: {budget}", "sgcs"] = beam_match(sent, channel)
            measures[f"{name}: {budget}", "nmse_db"] = nmse(sent, channel)
        beam = plain_beam(channel, 8 * budget - wideband.PACKET_BITS)
        measures[f"one beam: {budget}", "sgcs"] = beam_match(beam, channel)
    return measures


def against_one_beam(trials: int, given: wideband.Given) -> list[Case]:
    return [
        Case({"link": str(link), "channels": name}, partial(_trial, link, drops), trials)
        for link in LINKS
        for name, drops in given(link).items()
    ]
