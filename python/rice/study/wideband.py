"""The wideband figures of docs/accuracy.md and docs/feedback.md."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ..air.sync import FrameSync
from ..air.transmitter import Transmitter
from ..emulation.channels import random_paths_for
from ..emulation.drops import Drops, Truth
from ..emulation.emulator import Emulator, port_levels
from ..emulation.impairments import Impairments
from ..emulation.room import FurnishedRoom, Room
from ..feedback.codec import FeedbackCodec
from ..model.band import nmse_up_to_timing
from ..model.link import Link
from . import codebooks
from .band_lmmse import linear_over_band
from .bound import nmse_bound
from .channels import WRONG, honesty, trust
from .radio import processing_gain_db
from .runner import Case, Measures, estimator
from .scenes import nmse, observe

SINGLE = Link(hopping=True, subcarriers=48)
DUAL = Link((8, 8), 1, hopping=True, subcarriers=48, polarisations=(2, 2))
SNR_DB, FEEDBACK_SNR_DB = 10, 20
BUDGETS = 14, 17, 20, 24, 30, 38, 48
# What a packet has beside its waves: its first bytes, its length, trust, error and checksum.
PACKET_BITS = 39
# Base stations slant their polarisations by 45 degrees either way.
_SLANT = np.kron(np.array([[1, 1], [1, -1]]) / math.sqrt(2), np.eye(DUAL.tx_count))

Given = Callable[[Link], Mapping[str, Drops]]
Draw = Callable[[np.random.Generator, int], Truth]


def _drop(drops: Drops, rng: np.random.Generator, index: int) -> Truth:
    return drops.build(index % len(drops), 0.0)


def _random(link: Link, rng: np.random.Generator, index: int) -> Truth:
    paths = random_paths_for(link, rng, 4)
    return Truth(link.channel(paths), paths)


def _room(link: Link, rng: np.random.Generator, index: int) -> Truth:
    return Truth(FurnishedRoom(Room(), link, rng).channel(), None)


def _frame_trial(
    link: Link, draw: Draw, bounded: bool, rng: np.random.Generator, index: int
) -> Measures:
    channel, paths, _ = draw(rng, index)
    frame, noise_var = observe(rng, link, channel, SNR_DB)
    found = estimator(link)(frame, noise_var)
    linear = linear_over_band(link, frame, noise_var)
    return {
        **honesty("channel", found, channel),
        **trust("paths", link, found, channel),
        ("channel", "wrong"): nmse(found.channel, channel) > WRONG,
        ("linear", "nmse_db"): nmse(linear, channel),
        **({("bound", "nmse_db"): nmse_bound(link, paths, noise_var)} if bounded and paths else {}),
    }


def _air_trial(snr_db: float, rng: np.random.Generator, index: int) -> Measures:
    link, number = SINGLE, int(rng.integers(65536))
    ppm, offset = rng.choice([-20.0, 20.0]), rng.uniform(-0.015, 0.015)
    faults = Impairments(offset, rng.uniform(0, 200), link.prefix, ppm, dc=1)
    emulator = Emulator(link, snr_db, faults, int(rng.integers(2**32)))
    sent = Transmitter(link).frame(number)
    channel = emulator.begin(_random(link, rng, index), port_levels(link, sent)).matrix
    frames = FrameSync(link).push(emulator(np.pad(sent, ((0, 400), (0, 0)))).T)
    observed = {
        "perfect": observe(rng, link, channel, snr_db + processing_gain_db(link), frame=number)
    }
    if found := [frame.number for frame in frames] == [number]:
        observed["air"] = frames[0].snapshots, frames[0].noise_var
    estimates = {name: estimator(link)(*heard, frame=number) for name, heard in observed.items()}
    errors = {
        (name, "nmse_db"): nmse_up_to_timing(e.channel, channel) for name, e in estimates.items()
    }
    return {**errors, ("air", "found"): found}


def one_frame(trials: int, given: Given) -> list[Case]:
    cases = []
    for link in SINGLE, DUAL:
        draws: dict[str, Draw] = {
            name: partial(_drop, drops) for name, drops in given(link).items()
        }
        draws |= {"random": partial(_random, link), "room": partial(_room, link)}
        for name, draw in draws.items():
            trial = partial(_frame_trial, link, draw, name == "random")
            cases.append(Case({"link": str(link), "case": name}, trial, trials))
    for snr_db in -3, 0, 10, 20, 30:
        labels = {"link": str(SINGLE), "case": f"on the air, {snr_db} dB"}
        cases.append(Case(labels, partial(_air_trial, snr_db), trials))
    return cases


def _feedback_trial(drops: Drops, rng: np.random.Generator, index: int) -> Measures:
    """We feed back our own estimate. The codebooks know the channel perfectly."""
    channel = _drop(drops, rng, index).matrix @ _SLANT
    found, measures = estimator(DUAL)(*observe(rng, DUAL, channel, FEEDBACK_SNR_DB)), {}
    wanted = codebooks.subband_beams(channel, 2)
    reports = {"Type I": (codebooks.type_one(DUAL, wanted[:1]), 1)}
    for budget in BUDGETS:
        codec, bits = FeedbackCodec(DUAL, budget), 8 * budget - PACKET_BITS
        packet = codec.encode(found)
        beams = codebooks.subband_beams(codec.decode(packet).channel, 2)
        for layers, name in (1, f": {budget}"), (2, f", 2 layers: {budget}"):
            ours = codebooks.Report(beams[:layers], 8 * len(packet) - PACKET_BITS)
            reports[f"gr-rice{name}"] = ours, layers
            theirs = codebooks.best_type_two(DUAL, wanted[:layers], bits)
            reports[f"eType II{name}"] = theirs, layers
    for name, (report, layers) in reports.items():
        # A layer that a report lacks counts for nothing.
        count = len(report.beams)
        measures[name, "sgcs"] = codebooks.sgcs(report.beams, wanted[:count]) * count / layers
        measures[name, "bits"] = report.bits
    return measures


def against_codebooks(trials: int, given: Given) -> list[Case]:
    named = given(DUAL).items()
    return [
        Case({"channels": name}, partial(_feedback_trial, drops), trials) for name, drops in named
    ]
