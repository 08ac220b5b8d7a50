"""The paper's experiments, under both readings of SNR, with `ml` and the bound added."""

import time
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..emulation.channels import complex_noise
from ..estimation.plan import METHODS
from ..feedback.precoding import beams
from ..model.link import Link
from ..model.paths import Paths, energy
from .baselines import Omp, least_squares
from .bound import nmse_bound
from .runner import Case, Measures, estimator
from .scenes import READINGS, identifiability_paths, nmse, observe, spread_paths

QPSK_SYMBOLS = 400
_omp = lru_cache(8)(Omp)


def _trial(
    link: Link,
    count: int,
    snr_db: float,
    reading: str,
    rng: np.random.Generator,
    index: int,
    scene: Callable[[np.random.Generator, int], Paths] = spread_paths,
    data: bool = False,
) -> Measures:
    """As in the paper, every method is told the number of paths, and none the noise."""
    paths = scene(rng, count)
    channel = link.channel(paths)
    frame, noise_var = observe(rng, link, channel, snr_db, reading)
    measures = {("bound", "nmse_db"): nmse_bound(link, paths, noise_var)}
    channels = {"least squares": least_squares(rng, channel, snr_db)}
    for name in *METHODS, "omp":
        find = _omp(link, count) if name == "omp" else estimator(link, name, count)
        started = time.thread_time()
        found = find(frame)
        measures[name, "seconds"] = time.thread_time() - started
        channels[name] = link.channel(found if isinstance(found, Paths) else found.paths)
    measures |= {(name, "nmse_db"): nmse(estimate, channel) for name, estimate in channels.items()}
    for name, estimate in (channels | {"perfect": channel}).items() if data else ():
        measures[name, "ber"] = _bit_error_rate(rng, channel, estimate, snr_db)
    return measures


def _bit_error_rate(
    rng: np.random.Generator, channel: NDArray, estimate: NDArray, snr_db: float
) -> float:
    """One zero-forced QPSK stream per antenna, at unit total power and this channel SNR."""
    signs = rng.choice([-1.0, 1.0], (len(channel), 2 * QPSK_SYMBOLS))
    received = channel @ beams(estimate, "zf", len(channel)) @ signs.view(complex) / np.sqrt(2)
    deviation = np.sqrt(energy(channel) / channel.size / 10 ** (snr_db / 10))
    received += deviation * complex_noise(rng, received.shape)
    return float(np.mean(received.view(float) * signs <= 0))


def _cases(trials: int, points: list[tuple[Link, int, float]], **options: Any) -> list[Case]:
    return [
        Case(
            {"reading": reading, "rx": link.rx, "paths": count, "snr_db": snr_db},
            partial(_trial, link, count, snr_db, reading, **options),
            trials,
        )
        for reading in READINGS
        for link, count, snr_db in points
    ]


IDENTIFIABILITY_POINTS: list[tuple[Link, int, float]] = [(Link(rx=3), 4, 20), (Link(), 8, 30)]


def identifiability(trials: int) -> list[Case]:
    return _cases(trials, IDENTIFIABILITY_POINTS, scene=identifiability_paths)


def against_snr(trials: int) -> list[Case]:
    return _cases(trials, [(Link(), 4, snr_db) for snr_db in range(0, 21, 5)])


def against_paths(trials: int) -> list[Case]:
    return _cases(trials, [(Link(), count, 10) for count in range(1, 7)])


def against_antennas(trials: int) -> list[Case]:
    return _cases(trials, [(Link(rx=rx, pilots=(6, 6)), rx + 3, 10) for rx in range(2, 8)])


def bit_errors(trials: int) -> list[Case]:
    points: list = [(Link(rx=3), count, snr_db) for count in (3, 4) for snr_db in range(-10, 21, 6)]
    return _cases(trials, points, data=True)
