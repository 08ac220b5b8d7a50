"""The figures of docs/accuracy.md that need no radio: `ml` against the bound, and `trusted`."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..emulation.channels import complex_noise, random_paths, random_paths_for
from ..emulation.emulator import port_gains
from ..feedback.codec import FeedbackCodec
from ..model.link import Link
from ..model.paths import Paths
from .bound import OUTLIER, nmse_bound
from .runner import Case, Measures, estimator
from .scenes import nmse, observe


def _judge(
    link: Link,
    channel: NDArray,
    frame: NDArray,
    noise_var: float,
    count: int | None,
    bound: float,
    method: str = "ml",
) -> dict[tuple[str, str], float]:
    measures: dict[tuple[str, str], float] = {}
    for series, given in ("noise given", noise_var), ("noise unknown", None):
        estimate = estimator(link, method, count)(frame, given)
        error = nmse(link.channel(estimate.paths), channel)
        measures |= {(series, "nmse_db"): error, (series, "trusted"): estimate.trusted}
        measures[series, "paths"] = len(estimate.paths)
        if bound:
            measures[series, "outlier"] = error > OUTLIER * bound
            measures[series, "trusted_outlier" if error > OUTLIER * bound else "trusted_good"] = (
                estimate.trusted
            )
    return measures


def random_trial(
    link: Link,
    count: int,
    snr_db: float,
    rng: np.random.Generator,
    index: int,
    counted: bool = True,
    one_arrival: bool = False,
    method: str = "ml",
) -> Measures:
    paths = random_paths_for(link, rng, count)
    if one_arrival:
        paths = Paths(paths.omega_r[[0] * count], paths.omega_x, paths.omega_y, paths.gain)
    channel = link.channel(paths)
    frame, noise_var = observe(rng, link, channel, snr_db)
    bound = nmse_bound(link, paths, noise_var)
    measures = _judge(link, channel, frame, noise_var, count if counted else None, bound, method)
    right = {(s, "count_right"): n == count for (s, key), n in measures.items() if key == "paths"}
    return {**measures, **right, ("bound", "nmse_db"): bound}


def _given_trial(channels: NDArray, errors: str, rng: np.random.Generator, index: int) -> Measures:
    """On a drop of `channels`, or on 4 random paths; with errors on the "tx" and "rx" ports."""
    link = Link()
    channel = (
        channels[index % len(channels)] if len(channels) else link.channel(random_paths(rng, 4))
    )
    rx, tx = (
        port_gains(rng, n, 3 if side in errors else None)
        for side, n in zip(("rx", "tx"), channel.shape)
    )
    frame, noise_var = observe(rng, link, channel * np.outer(rx, tx), 20)
    return _judge(link, channel, frame, noise_var, None, 0)


def _noise_trial(rng: np.random.Generator, index: int) -> Measures:
    return _judge(Link(), np.ones((4, 100)), complex_noise(rng, (4, 16)), 1.0, None, 0)


def _codec_trial(rng: np.random.Generator, index: int) -> Measures:
    link, paths = Link(), random_paths(rng, 4)
    codecs = (FeedbackCodec(link, size) for size in (16, 20, 24, 32))
    decoded = {f"{c.max_bytes} bytes": c.decode(c.encode(paths)).paths for c in codecs}
    return {(k, "nmse_db"): nmse(link.channel(p), link.channel(paths)) for k, p in decoded.items()}


def accuracy(trials: int, channel_sets: Mapping[str, NDArray]) -> list[Case]:
    few, many = Link(), Link(pilots=(6, 6))
    named: dict[str, partial] = {
        f"{link.pilot_count} pilots, 4 paths, {snr_db} dB": partial(random_trial, link, 4, snr_db)
        for link in (few, many)
        for snr_db in (10, 20)
    }
    for link, count in (few, 4), (many, 1), (many, 2), (many, 4), (many, 6):
        name = f"{link.pilot_count} pilots, {count} paths uncounted, 20 dB"
        named[name] = partial(random_trial, link, count, 20, counted=False)
    named["36 pilots, one arrival, 30 dB"] = partial(random_trial, many, 2, 30, one_arrival=True)
    named["36 pilots, one antenna, 30 dB"] = partial(random_trial, Link(rx=1, pilots=(6, 6)), 3, 30)
    for name, channels in {"random": np.empty(0), **channel_sets}.items():
        for errors in "", "tx", "rx", "tx rx":
            named[f"{name}, errors: {errors or 'none'}"] = partial(_given_trial, channels, errors)
    named |= {"noise alone": partial(_noise_trial), "codec alone": partial(_codec_trial)}
    return [Case({"case": name}, trial, trials) for name, trial in named.items()]
