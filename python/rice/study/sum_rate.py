"""The rates that several users get from given beams, and those that rivals would give them.

Channels are [subcarriers, antennas, elements], scaled so that a data subcarrier's noise is 1.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..data.zero_forcing import Rows, Turns, rows_of, strongest_row, weights_for
from ..model.link import Link
from ..model.paths import energy, hermitian
from . import codebooks

Frames = Sequence[Sequence[NDArray]]  # Each user's channel, frame by frame.


def rates(channels: Sequence[NDArray], served: NDArray, weights: NDArray) -> NDArray:
    """[users] in bit/s/Hz: log2(1 + SINR), for mobiles that combine their antennas best."""
    found = np.zeros(len(channels))
    for stream, user in enumerate(served):
        heard = channels[user] @ weights
        errors = np.linalg.inv(np.eye(len(served)) + hermitian(heard) @ heard)[:, stream, stream]
        found[user] = -np.log2(errors.real).mean()
    return found


def _from_codebook(link: Link, encode: Callable, channels: Sequence[NDArray]) -> Rows:
    """The codebook gets the true channel, and the base station its true gain and true error."""
    values, errors = [], []
    for channel in channels:
        row = strongest_row(channel)
        beams = codebooks.on_subcarriers(link, encode(link, codebooks.subband_beams(channel)).beams)
        values.append(beams.conj() * abs((row * beams).sum(1, keepdims=True)))
        errors.append((energy(row) - energy(values[-1])) / row.size)
    return Rows(np.stack(values, 1), np.maximum(errors, 0))


def _mean_sum(frames: Frames, known: Sequence[Rows]) -> float:
    turns, users = Turns(len(frames[0])), np.arange(len(frames[0]))
    sums = (rates(now, *turns.serve(users, rows)[:2]).sum() for now, rows in zip(frames, known))
    return sum(sums) / len(frames)


def rivals(link: Link, frames: Frames, first: int, delay: int, bits: int) -> dict[str, float]:
    """Mean sum rates from frame `first` on. The codebooks' feedback is `delay` frames old."""
    now, then = frames[first:], frames[first - delay : len(frames) - delay]
    perfect = [rows_of(channels, [0.0] * len(channels)) for channels in now]
    encoders: dict[str, Callable] = {
        "type_one": codebooks.type_one,
        "etype_two": partial(codebooks.best_type_two, most_bits=bits),
    }
    found = {"perfect": _mean_sum(now, perfect)}
    for name, encode in encoders.items():
        found[name] = _mean_sum(now, [_from_codebook(link, encode, channels) for channels in then])
    alone = [
        rates(channels, np.array([user]), weights_for(rows.of([user]))).sum()
        for channels, rows in zip(now, perfect)
        for user in range(len(channels))
    ]
    return found | {"one_at_a_time": float(np.mean(alone))}
