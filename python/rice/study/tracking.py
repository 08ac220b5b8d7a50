"""The tracker against the number of frames, beside rivals with as many pilots."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..emulation.channels import random_paths
from ..emulation.drops import Drops
from ..emulation.room import FurnishedRoom, Room
from ..estimation.tracker import Tracker
from ..model.link import Link
from ..model.paths import nmse_up_to_factor
from ..model.pilots import FRAME_NUMBERS
from . import baselines
from .bound import OUTLIER, nmse_bound
from .channels import honesty, trust
from .runner import Case, Measures, estimator
from .scenes import observe

LINK, SNR_DB = Link(hopping=True), 20
FRAMES = 1, 2, 4, 8, 16
# 30 km/h with a frame every 2 ms, and a forecast 4 ms ahead.
METRES_PER_FRAME, AHEAD = 30 / 3.6 * 0.002, 2
TRIAL_SHARE = 5  # A trial is many frames, so there are this many times fewer.

# The channel of each frame of a trial, from its random numbers and its index.
Run = Callable[[np.random.Generator, int], list[NDArray]]


def _heard(
    rng: np.random.Generator, link: Link, channels: list[NDArray], snr_db: float
) -> Iterator[tuple[NDArray, int, float]]:
    """Snapshots with a phase of their own, their frame's number and their noise variance."""
    for number, channel in enumerate(channels, int(rng.integers(FRAME_NUMBERS))):
        turned = channel * np.exp(2j * np.pi * rng.random())
        frame, noise_var = observe(rng, link, turned, snr_db, frame=number)
        yield frame, number, noise_var


def _trial(link: Link, run: Run, rng: np.random.Generator, index: int) -> Measures:
    """Only the last 16 frames are scored. Series are named `what: frames`."""
    channels, tracker = run(rng, index), Tracker(link)
    measures: dict[tuple[str, str], float] = {}
    first = len(channels) - AHEAD - FRAMES[-1]
    for place, heard in enumerate(_heard(rng, link, channels[:-AHEAD], SNR_DB)):
        found, (frame, number, noise_var) = tracker(*heard), heard
        if (count := place + 1 - first) not in FRAMES:
            continue
        channel, later = channels[place], channels[place + AHEAD]
        alone = estimator(link)(frame, noise_var, frame=number).channel
        rivals = {
            "one frame": (alone, channel),
            "one frame, held": (alone, later),
            "forecast": (tracker.predict(number + AHEAD), later),
        }
        if count * link.pilot_count >= link.tx_count:
            snr_db = SNR_DB + 10 * np.log10(count * link.pilot_count / link.tx_count)
            rivals["least squares"] = baselines.least_squares(rng, channel, snr_db), channel
        measures |= {(f"{k}: {count}", "nmse_db"): nmse_up_to_factor(*v) for k, v in rivals.items()}
        measures |= honesty(f"tracker: {count}", found, channel, nmse_up_to_factor)
        measures |= trust(f"paths: {count}", link, found, channel, nmse_up_to_factor)
    return measures


def _outlier_trial(rng: np.random.Generator, index: int) -> Measures:
    """4 paths at 10 dB. The bound of n frames is taken as an n-th of one frame's."""
    paths, tracker, measures = random_paths(rng, 4), Tracker(LINK), {}
    channel = LINK.channel(paths)
    for count, heard in enumerate(_heard(rng, LINK, [channel] * 4, 10), 1):
        error = nmse_up_to_factor(tracker(*heard).channel, channel)
        measures[f"tracker: {count}", "outlier"] = (
            error > OUTLIER * nmse_bound(LINK, paths, heard[2]) / count
        )
    return measures


def _from_drops(drops: Drops, kind: str, rng: np.random.Generator, index: int) -> list[NDArray]:
    before, drop = rng.choice(len(drops), 2, replace=len(drops) < 2)
    metres = METRES_PER_FRAME * (kind == "moving") * np.arange(FRAMES[-1] + AHEAD)
    replaced = [drops.build(before, 0).matrix] * 8 * (kind == "replaced")
    return replaced + [drops.build(drop, gone).matrix for gone in metres]


def _in_a_room(rng: np.random.Generator, index: int) -> list[NDArray]:
    return [FurnishedRoom(Room(), LINK, rng).channel()] * (FRAMES[-1] + AHEAD)


def against_frames(trials: int, given: Callable[[Link], Mapping[str, Drops]]) -> list[Case]:
    """`given(link)` are the user's drops that suit a link."""
    runs: dict[str, tuple[Link, Run]] = {"room": (LINK, _in_a_room)}
    for link in LINK, Link((4, 4), 1, hopping=True):
        for name, drops in given(link).items():
            for kind in "still", *["moving", "replaced"] * drops.moves:
                runs.setdefault(f"{name}, {kind}", (link, partial(_from_drops, drops, kind)))
    few = -(-trials // TRIAL_SHARE)
    cases = [Case({"channels": name}, partial(_trial, *run), few) for name, run in runs.items()]
    return [*cases, Case({"channels": "4 paths at 10 dB"}, _outlier_trial, trials)]
