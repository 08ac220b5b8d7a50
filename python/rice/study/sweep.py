"""Estimators and codecs side by side, over SNRs, feedback sizes and user counts."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..data.scheduler import Turns
from ..data.zero_forcing import Rows, joined, rows_of
from ..emulation.channels import complex_noise
from ..estimation.estimate import Estimate
from ..feedback.codec import FeedbackCodec
from ..feedback.precoding import beam_match, mixture_nmse
from ..model.link import Link
from ..model.paths import energy, nmse_up_to_factor
from ..plugins.codec import OwnCodec
from ..plugins.estimator import OwnEstimator
from ..plugins.guard import PluginError, loaded
from . import rivals, sum_rate
from .runner import estimator

OURS, UNCODED, PERFECT = "gr-rice", "none", "true channel"
RESAMPLES, CONFIDENCE = 1000, 95
TURNS = 4  # Frames over which the scheduler shares out its users.

_own_estimator, _own_codec = lru_cache(16)(OwnEstimator), lru_cache(64)(OwnCodec)


class Sweep(NamedTuple):
    snrs_db: Sequence[float]
    sizes: Sequence[int]
    users: Sequence[int]
    estimators: Sequence[Any]  # The user's, beside ours and the linear one.
    codecs: Sequence[Any]
    paths: int | None
    backend: str


class Point(NamedTuple):
    """`bytes` is the budget, and 0 without feedback. `users` is 0 for what concerns one alone."""

    estimator: str
    codec: str
    snr_db: float
    bytes: int
    users: int
    measure: str


class _Known(NamedTuple):
    """What the base station has of one user."""

    channel: NDArray
    size: int = 0
    fault: str = ""


Found = dict[Point, list[float]]


def _estimates(
    link: Link, sweep: Sweep, y: NDArray, noise_var: float
) -> Iterator[tuple[str, Estimate, str]]:
    yield "ml", estimator(link, "ml", sweep.paths, sweep.backend)(y, noise_var), ""
    usual = rivals.linear_band if link.subcarriers else rivals.linear
    for given in dict.fromkeys([usual, *sweep.estimators]):
        own = _own_estimator(link, given)
        try:
            yield own.name, own(y, noise_var, 0), ""
        except PluginError as error:
            yield own.name, own.nothing(y, noise_var), str(error)


def _fed_back(
    link: Link, sweep: Sweep, name: str, estimate: Estimate
) -> Iterator[tuple[str, int, _Known]]:
    """Every estimate goes by our codec and the user's, and that of `ml` by the codebooks too."""
    books = [rivals.EnhancedTypeTwo, rivals.TypeOne] * (name == "ml")
    for size in sweep.sizes:
        ours = FeedbackCodec(link, size, backend=sweep.backend)
        packet = ours.encode(estimate)
        yield OURS, size, _Known(ours.decode(packet).channel, len(packet))
        for given in dict.fromkeys([*books, *sweep.codecs]):
            own = _own_codec(link, given, size)
            try:
                data, channel = own.there_and_back(estimate.channel)
                yield own.name, size, _Known(channel, len(data))
            except PluginError as error:
                yield own.name, size, _Known(0 * estimate.channel, 0, str(error))


def _rows(user: int, known: NDArray, channel: NDArray) -> Rows:
    """Each is told its true gain and its true error, so that only the feedback's shape counts."""
    if not known.any():
        return rows_of(user, np.ones_like(channel), 1, (1e6, 1e6))
    rows = rows_of(user, known / abs(known).max(), 1, (mixture_nmse(known, channel), 1))
    ratio = energy(rows_of(user, channel, 1).values) / energy(rows.values)
    return rows._replace(values=rows.values * math.sqrt(ratio), errors=rows.errors * ratio)


def _sum_rate(known: Sequence[NDArray], channels: Sequence[NDArray]) -> float:
    rows = joined([_rows(user, *pair) for user, pair in enumerate(zip(known, channels))])
    turns, banded = Turns(len(channels)), [h.reshape(-1, *h.shape[-2:]) for h in channels]
    return float(
        np.mean([sum_rate.rates(banded, *turns.serve(rows)[:2]).sum() for _ in range(TURNS)])
    )


def trial(
    link: Link, sweep: Sweep, channels: NDArray, rng: np.random.Generator, index: int
) -> tuple[Found, list[str]]:
    """For a group of drops, and the plug-ins' faults. All SNRs and methods see the same noise."""
    found: Found = defaultdict(list)
    faults, drops = [], [h / math.sqrt(energy(h) / h.size) for h in channels]
    noises = [complex_noise(rng, link.frame_shape) for _ in drops]
    for snr_db in sweep.snrs_db:
        known: dict[tuple[str, str, int], list[NDArray]] = defaultdict(list)
        scaled = []
        for channel, noise in zip(drops, noises):
            clean = link.snapshots(channel)
            noise_var = float(energy(clean)) / clean.size / 10 ** (snr_db / 10)
            scaled.append(channel / math.sqrt(noise_var))
            for name, estimate, fault in _estimates(
                link, sweep, clean + math.sqrt(noise_var) * noise, noise_var
            ):
                uncoded = UNCODED, 0, _Known(estimate.channel, 0, fault)
                for codec, size, got in uncoded, *_fed_back(link, sweep, name, estimate):
                    known[name, codec, size].append(got.channel)
                    faults += [got.fault] * bool(got.fault)
                    for measure, value in _measures(got, channel).items():
                        found[Point(name, codec, snr_db, size, 0, measure)].append(value)
        known[PERFECT, UNCODED, 0] = scaled
        for (key, told), users in itertools.product(known.items(), sweep.users):
            for first in range(0, len(drops) - users + 1, users):
                rate = _sum_rate(told[first:][:users], scaled[first:][:users])
                found[Point(key[0], key[1], snr_db, key[2], users, "sum_rate")].append(rate)
    return dict(found), faults


def _measures(got: _Known, channel: NDArray) -> dict[str, float]:
    return {
        "nmse_db": 10 * math.log10(nmse_up_to_factor(got.channel, channel) + 1e-30),
        "sgcs": beam_match(got.channel, channel) * bool(got.channel.any()),
        "bytes_used": got.size,
    }


def check(link: Link, sweep: Sweep) -> None:
    """Loads the plug-ins, so that a wrong name is told at once."""
    for kind, given in ("estimator", sweep.estimators), ("codec", sweep.codecs):
        names = [loaded(each, kind)[1] for each in dict.fromkeys(given)]
        if len({*names, "ml", OURS, UNCODED}) < len(names) + 3:
            raise ValueError(f"each {kind} needs a name of its own, unlike {', '.join(names)}")
    for codec in sweep.codecs:
        _own_codec(link, codec, sweep.sizes[0])


def summarised(parts: Sequence[Found]) -> list[dict[str, Any]]:
    """A row for each point: the median of NMSEs or the mean of others, with bootstrap limits."""
    rows = []
    for point in dict.fromkeys(point for part in parts for point in part):
        values = np.array([value for part in parts for value in part.get(point, [])], float)
        statistic: Any = np.median if point.measure == "nmse_db" else np.mean
        drawn = np.random.default_rng(0).choice(values, (RESAMPLES, len(values)))
        ends = np.percentile(statistic(drawn, 1), [50 - CONFIDENCE / 2, 50 + CONFIDENCE / 2])
        figures = (float(f"{figure:.5g}") for figure in (statistic(values), *ends))
        if point.bytes or point.measure != "bytes_used":
            labels = point._replace(users=point.users or 1)._asdict()
            rows.append(
                labels | dict(zip(("value", "ci_low", "ci_high"), figures), samples=len(values))
            )
    return rows
