"""Rooms, streets and measured arrays: the channel beside its rivals, and how honest it is."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..emulation.channels import random_paths
from ..emulation.emulator import coupling, port_gains
from ..emulation.room import FurnishedRoom, Room
from ..estimation.estimate import Estimate
from ..feedback.codec import FeedbackCodec
from ..feedback.precoding import USEFUL_NMSE_DB
from ..model.link import Link
from . import baselines
from .runner import Case, Measures, estimator
from .scenes import beam_loss_db, nmse, observe

ARRAYS = (2, 1), (4, 1), (8, 1), (2, 2), (4, 2), (4, 4)
# Eight elements in a row need eight pilots to be seen whole.
SMALL = [Link(tx, rx, (max(tx[0], 4), 4)) for tx in ARRAYS for rx in (1, 2, 4)]
LINKS = [*SMALL, Link()]
SNRS_DB = 15, 30
BUDGETS = 24, 64
# As power ratios: an error this far above the expected one; paths that are wrong, and good.
TOO_HOPEFUL, WRONG, GOOD = 10**0.6, 10**-0.5, 10**-1.3
FAULT_SNR_DB = 42
FAULTS = (
    "none",
    "5° per port",
    "a dead element",
    "coupling of -20 dB",
    "phase noise",
    "source at 5 m",
)

# The channel of a trial, from its random numbers and its index.
Draw = Callable[[np.random.Generator, int], NDArray]


def honesty(series: str, found: Estimate, channel: NDArray, measure: Callable = nmse) -> Measures:
    error, expected = measure(found.channel, channel), 10 ** (found.expected_nmse_db / 10)
    return {
        (series, "nmse_db"): error,
        (series, "too_hopeful"): error > TOO_HOPEFUL * expected,
        (series, "gloom_db"): expected / (error + 1e-30),
    }


def trust(
    series: str, link: Link, found: Estimate, channel: NDArray, measure: Callable = nmse
) -> Measures:
    error = measure(link.channel(found.paths), channel)
    return {
        (series, "nmse_db"): error,
        (series, "trusted"): found.trusted,
        (series, "trusted_and_wrong"): found.trusted and error > WRONG,
        **({(series, "good_ones_trusted"): found.trusted} if error < GOOD else {}),
    }


def _trial(link: Link, draw: Draw, snr_db: float, rng: np.random.Generator, index: int) -> Measures:
    channel = draw(rng, index)
    frame, noise_var = observe(rng, link, channel, snr_db)
    found = estimator(link)(frame, noise_var)
    measures = {
        **honesty("channel", found, channel),
        **honesty("channel, noise unknown", estimator(link)(frame), channel),
        **trust("paths", link, found, channel),
        ("linear", "nmse_db"): nmse(baselines.linear(link, frame, noise_var), channel),
    }
    for budget in BUDGETS:
        codec, series = FeedbackCodec(link, budget), f"{budget} bytes"
        feedback = codec.decode(codec.encode(found))
        measures[series, "nmse_db"] = nmse(feedback.channel, channel)
        measures[series, "beam_loss"] = beam_loss_db(feedback.channel, channel)
        measures[series, "steered"] = (feedback.expected_nmse_db or 0) < USEFUL_NMSE_DB
    return measures


def _fault_trial(fault: str, rng: np.random.Generator, index: int) -> Measures:
    """One path, on the default link, after a calibration that left this fault."""
    link = Link()
    y, x = np.array(np.divmod(np.arange(link.tx_count), link.tx[0])) - (link.tx[0] - 1) / 2
    # At 2.45 GHz, 5 m are 82 spacings.
    ports = {
        FAULTS[1]: np.diag(np.exp(1j * np.radians(5) * rng.standard_normal(link.tx_count))),
        FAULTS[2]: np.diag(np.arange(link.tx_count) != rng.integers(link.tx_count)),
        FAULTS[3]: coupling(link.tx, link.tx_spacing, -20),
        FAULTS[5]: np.diag(np.exp(-1j * np.pi * (x**2 + y**2) / (2 * 82))),
    }.get(fault, np.eye(link.tx_count))
    channel = link.channel(random_paths(rng, 1)) @ ports
    frame, noise_var = observe(rng, link, channel, FAULT_SNR_DB)
    frame *= np.exp(
        1j * np.radians(2) * rng.standard_normal(link.pilot_count) * (fault == FAULTS[4])
    )
    found = estimator(link)(frame, noise_var)
    lost = beam_loss_db(link.channel(found.paths), channel) > 3
    return {
        **honesty("channel", found, channel),
        **trust("paths", link, found, channel),
        ("paths", "count"): len(found.paths),
        ("paths", "trusted_and_3_db_lost"): found.trusted and lost,
    }


def _room(link: Link, blocked: bool, rng: np.random.Generator, index: int) -> NDArray:
    return FurnishedRoom(Room(blocked), link, rng).channel()


def _uncalibrated(link: Link, draw: Draw, rng: np.random.Generator, index: int) -> NDArray:
    rx, tx = (port_gains(rng, count, 3) for count in (link.rx, link.tx_count))
    return draw(rng, index) * np.outer(rx, tx)


def _one_path(link: Link, rng: np.random.Generator, index: int) -> NDArray:
    return link.channel(random_paths(rng, 1))


def any_drop(channels: NDArray, rng: np.random.Generator, index: int) -> NDArray:
    """In turn; at random where there are so many that the first few would be of one place."""
    return channels[rng.integers(len(channels)) if len(channels) > 500 else index % len(channels)]


def channels(trials: int, given: Callable[[Link], Mapping[str, NDArray]]) -> list[Case]:
    """`given(link)` are the user's sets of channels that suit a link."""
    cases = []
    for link in LINKS:
        draws: dict[str, Draw] = {
            "room": partial(_room, link, False),
            "blocked room": partial(_room, link, True),
            "uncalibrated room": partial(_uncalibrated, link, partial(_room, link, False)),
            "one path": partial(_one_path, link),
            **{name: partial(any_drop, drops) for name, drops in given(link).items()},
        }
        for name, draw in draws.items():
            for snr_db in SNRS_DB:
                labels = {"link": str(link), "channels": name, "snr_db": snr_db}
                cases.append(Case(labels, partial(_trial, link, draw, snr_db), trials))
    for fault in FAULTS:
        labels = {"link": str(Link()), "channels": f"one path, {fault}", "snr_db": FAULT_SNR_DB}
        cases.append(Case(labels, partial(_fault_trial, fault), trials))
    return cases
