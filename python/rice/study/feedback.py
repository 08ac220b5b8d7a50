"""Channel error and spectral efficiency against feedback bits, beside other ways to feed back."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..feedback.codec import FeedbackCodec
from ..feedback.precoding import beams
from ..model.link import Link
from ..model.paths import energy
from . import baselines, codebooks
from .runner import Case, Measures, estimator
from .scenes import beam_loss_db, nmse, observe

SNR_DB = 20
BUDGETS = (8, 10, 12, 16, 24, 32, 48)
TYPE_TWO_BITS = (56, 104, 160)
ELEMENT_BITS = (1, 2, 3, 4, 6)


def _trial(channels: NDArray, rng: np.random.Generator, index: int) -> Measures:
    """We get 16 pilots, and the others least squares on 100.

    A codebook gives a beam and no channel; its NMSE is that of the true channel projected on it.
    Spectral efficiency is for one stream, at an SNR of 0 dB from a single antenna.
    """
    link, channel = Link(), channels[index % len(channels)]
    found = estimator(link)(*observe(rng, link, channel, SNR_DB))
    measured = baselines.least_squares(rng, channel, SNR_DB)
    rebuilt: dict[str, tuple[NDArray, float]] = {"perfect": (channel, np.nan)}
    for budget in BUDGETS:
        codec = FeedbackCodec(link, budget)
        packet = codec.encode(found)
        rebuilt[f"gr-rice: {budget}"] = codec.decode(packet).channel, 8 * len(packet)
    for bits in ELEMENT_BITS:
        rebuilt[f"element-wise: {bits}"] = baselines.elementwise(measured, bits)
    wanted = codebooks.subband_beams(measured)
    reports = {f"eType II: {n}": codebooks.best_type_two(link, wanted, n) for n in TYPE_TWO_BITS}
    for name, ((beam,), spent, _) in {
        "Type I": codebooks.type_one(link, wanted),
        **reports,
    }.items():
        rebuilt[name] = channel @ beam.T @ beam.conj(), spent
    measures = {}
    for name, (estimate, spent_bits) in rebuilt.items():
        power = energy(channel @ beams(estimate, "eigen", 1))
        measures[name, "bits"], measures[name, "nmse_db"] = spent_bits, nmse(estimate, channel)
        measures[name, "efficiency"] = np.log2(1 + power * channel.size / energy(channel))
        measures[name, "beam_loss"] = beam_loss_db(estimate, channel)
    return measures


def against_bits(trials: int, channel_sets: Mapping[str, NDArray]) -> list[Case]:
    return [
        Case({"channels": name}, partial(_trial, h), trials) for name, h in channel_sets.items()
    ]
