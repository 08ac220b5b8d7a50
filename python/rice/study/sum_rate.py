"""The rates that several users get from given beams, and those that rivals would give them.

Channels are [subcarriers, antennas, elements], scaled so that a data subcarrier's noise is 1.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..data.scheduler import Turns
from ..data.zero_forcing import Rows, joined, rows_of
from ..model.link import Link
from ..model.paths import energy, hermitian
from . import codebooks

Frames = Sequence[Sequence[NDArray]]  # Each user's channel, frame by frame.


class Rival(NamedTuple):
    sum_rate: float
    bits: float | None = None  # The mean that a codebook's reports really take.
    layers: int | None = None  # In each report.


def rates(channels: Sequence[NDArray], served: NDArray, weights: NDArray) -> NDArray:
    """[users] in bit/s/Hz: log2(1 + SINR) of all their streams, for linear MMSE receivers."""
    found = np.zeros(len(channels))
    for stream, user in enumerate(served):
        heard = channels[user] @ weights
        errors = np.linalg.inv(np.eye(len(served)) + hermitian(heard) @ heard)[:, stream, stream]
        found[user] -= np.log2(errors.real).mean()
    return found


def _from_codebook(
    link: Link, encode: Callable, layers: int, channels: Sequence[NDArray]
) -> tuple[Rows, float]:
    """The codebook gets the true channel, and the base station its true gain and true error."""
    values, errors, users, bits = [], [], [], 0
    for user, channel in enumerate(channels):
        report = encode(link, codebooks.subband_beams(channel, layers))
        bits += report.bits / len(channels)
        for beams in codebooks.on_subcarriers(link, report.beams):
            heard = channel @ beams[..., None]
            gains = np.sqrt(energy(heard, 1)) + 1e-100
            row = (hermitian(heard) @ channel)[:, 0] / gains
            values.append(beams.conj() * gains)
            errors.append(max(energy(row) - energy(gains), 0) / row.size)
            users.append(user)
    return Rows(np.stack(values, 1), np.array(errors), np.array(users)), bits


def _mean_sum(frames: Frames, known: Sequence[Rows]) -> float:
    turns = Turns(len(frames[0]))
    sums = (rates(now, *turns.serve(rows)[:2]).sum() for now, rows in zip(frames, known))
    return sum(sums) / len(frames)


def rivals(
    link: Link, frames: Frames, first: int, delay: int, bits: int, streams: int = 1
) -> dict[str, Rival]:
    """Mean sum rates from frame `first` on, with up to so many streams for each user.

    All use our scheduler, so none is a bound. The codebooks' feedback is `delay` frames old, and
    eType II reports the count of layers that serves it best.
    """
    now, then, count = frames[first:], frames[first - delay : len(frames) - delay], len(frames[0])

    def by_codebook(encode: Callable, layers: int) -> Rival:
        rows, used = zip(*(_from_codebook(link, encode, layers, channels) for channels in then))
        return Rival(_mean_sum(now, rows), float(np.mean(used)), layers)

    true = [joined([rows_of(n, h, streams) for n, h in enumerate(each)]) for each in now]
    alone = ([rows.of(rows.users == user) for rows in true] for user in range(count))
    type_two = partial(codebooks.best_type_two, most_bits=bits)
    return {
        "true_channel": Rival(_mean_sum(now, true)),
        "type_one": by_codebook(codebooks.type_one, 1),
        "etype_two": max(by_codebook(type_two, layers + 1) for layers in range(streams)),
        "one_at_a_time": Rival(sum(_mean_sum(now, rows) for rows in alone) / count),
    }
