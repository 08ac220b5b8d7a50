"""Runs seeded trials on all cores, and sums them up as rows of a table."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..estimation.estimator import Estimator

# What one trial measures, by series and quantity. A quantity that ends in `_db` is given as a power
# ratio, and turned into decibels after the statistics are taken.
Measures = Mapping[tuple[str, str], float]
Row = dict[str, Any]
_CHUNK = 25

estimator = lru_cache(64)(Estimator)


class Case(NamedTuple):
    labels: dict[str, Any]
    trial: Callable[[np.random.Generator, int], Measures]
    trials: int


def _run_chunk(case: Case, seed: int, first: int) -> list[Measures]:
    stream = zlib.crc32(repr(case.labels).encode())
    trials = range(first, min(first + _CHUNK, case.trials))
    return [case.trial(np.random.default_rng([seed, stream, trial]), trial) for trial in trials]


def run_trials(cases: Sequence[Case], seed: int, jobs: int, title: str) -> list[list[Measures]]:
    """Every trial of every case. The results depend on the seed, and not on `jobs`."""
    from joblib import Parallel, delayed
    from tqdm import tqdm

    chunks = [(i, first) for i, case in enumerate(cases) for first in range(0, case.trials, _CHUNK)]
    tasks = (delayed(_run_chunk)(cases[i], seed, first) for i, first in chunks)
    # The bar counts tasks as they are handed out, which runs a few ahead of their results.
    done = Parallel(jobs, batch_size=1)(tqdm(tasks, title, len(chunks), leave=False, disable=None))
    results: list[list[Measures]] = [[] for _ in cases]
    for (i, _), measures in zip(chunks, done):
        results[i] += measures
    return results


def summarise(cases: Sequence[Case], results: Sequence[Sequence[Measures]]) -> list[Row]:
    rows = []
    for case, trials in zip(cases, results):
        for series, quantity in dict.fromkeys(key for measures in trials for key in measures):
            values = np.array(
                [m[series, quantity] for m in trials if (series, quantity) in m], float
            )
            figures = np.array([values.mean(), *np.percentile(values, [50, 90])])
            if quantity.endswith("_db"):
                figures = 10 * np.log10(np.maximum(figures, 1e-30))
            rounded = (float(f"{figure:.5g}") for figure in figures)
            named = dict(zip(("mean", "median", "p90"), rounded), trials=len(values))
            rows.append({**case.labels, "series": series, "quantity": quantity, **named})
    return rows
