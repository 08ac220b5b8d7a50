"""Lays several files side by side, by their places in the radio's stream."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .dataset import Capture, Dataset

# A radio's stream begins anew at each restart. Adding this keeps its places in order.
_EPOCH = 1 << 80


class _Run(NamedTuple):
    """Samples of one file with none lost between them."""

    place: int  # In the stream.
    start: int
    length: int
    frequency: float


class Span(NamedTuple):
    """Samples that all files have."""

    starts: list[int]  # In each file.
    length: int
    frequency: float  # 0 if no file tells it.
    cause: str | None  # "overflow", "retune" or "restart", if the stream broke before them.


def _runs(dataset: Dataset, captures: Sequence[Capture]) -> list[_Run]:
    runs: list[_Run] = []
    ahead, frequency, epoch = dataset.first_index, 0.0, 0
    ends = [min(capture.start, dataset.length) for capture in captures[1:]]
    for capture, end in zip(captures, [*ends, dataset.length]):
        before, ahead = ahead, ahead if capture.place is None else capture.place - capture.start
        epoch += bool(runs) and (capture.restart or ahead < before)
        frequency = frequency if capture.frequency is None else abs(capture.frequency)
        if end > capture.start:
            place = epoch * _EPOCH + ahead + capture.start
            runs.append(_Run(place, capture.start, end - capture.start, frequency))
    return runs


def _captures(dataset: Dataset, others: Sequence[Dataset]) -> list[Capture]:
    """A file that tells no places is taken to have lost what another of its length has lost."""
    marked = [other for other in others if any(c.place is not None for c in other.captures)]
    if any(other is dataset for other in marked) or not marked:
        return dataset.captures
    twin = next((other for other in marked if other.length == dataset.length), None)
    guide = _runs(twin or marked[0], (twin or marked[0]).captures)
    if not guide:
        return dataset.captures
    # It starts at 0, as SigMF has it, unless the others all come after its end.
    far = guide[0].place >= dataset.first_index + dataset.length
    shift = 0 if far else dataset.first_index - guide[0].place
    lent = [Capture(run.start, place=run.place + shift) for run in (guide if twin else guide[:1])]
    return sorted([*dataset.captures, *lent], key=lambda capture: capture.start)


def _check_alike(datasets: Sequence[Dataset], values: Sequence[float], what: str) -> float:
    told = [(value, dataset.path) for value, dataset in zip(values, datasets) if value]
    for value, path in told[1:]:
        if not math.isclose(value, told[0][0], rel_tol=1e-8):
            raise ValueError(
                f"{told[0][1]} has a {what} of {told[0][0]:.10g} Hz and {path} of {value:.10g} Hz; "
                "all channels must be recorded together, at one rate and carrier"
            )
    return told[0][0] if told else 0.0


def shared_rate(datasets: Sequence[Dataset]) -> float:
    return _check_alike(datasets, [dataset.samp_rate for dataset in datasets], "sample rate")


def spans(datasets: Sequence[Dataset]) -> list[Span]:
    waiting = [_runs(dataset, _captures(dataset, datasets))[::-1] for dataset in datasets]
    found: list[Span] = []
    last_end, last_tuning = 0, [0.0]
    while all(waiting):
        runs = [queue[-1] for queue in waiting]
        first, end = max(r.place for r in runs), min(r.place + r.length for r in runs)
        if first < end:
            tuning, cause = [run.frequency for run in runs], None
            if not found:
                frequency = _check_alike(datasets, tuning, "carrier")
            elif changed := [(old, new) for old, new in zip(last_tuning, tuning) if old != new]:
                frequency, cause = changed[0][1], "retune" if changed[0][0] else None
            if found and first > last_end:
                cause = "restart" if first - last_end > _EPOCH // 2 else cause or "overflow"
            starts = [run.start + first - run.place for run in runs]
            found.append(Span(starts, end - first, frequency, cause))
            last_end, last_tuning = end, tuning
        for queue, run in zip(waiting, runs):
            if run.place + run.length == end:
                queue.pop()
    if not found and all(dataset.length for dataset in datasets):
        raise ValueError(
            "the files have no sample in common, going by the places that they state "
            "(core:global_index, core:offset or rx_time); record all channels together"
        )
    return found
