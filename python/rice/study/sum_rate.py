"""The rates that several users get from given beams, and those that rivals would give them.

Channels are [subcarriers, antennas, elements], scaled so that a data subcarrier's noise is 1.
"""

from collections import defaultdict, deque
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
_Way = tuple[str, int]  # A rival, and its count of layers or its one user.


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


class Rivals:
    """Other ways to know the channel, frame by frame, with up to so many streams for each user.

    All use our scheduler, so none is a bound. Means are over the last `memory` frames, or all.
    """

    def __init__(self, link: Link, users: int, streams: int = 1, memory: int | None = None) -> None:
        self._link, self._streams = link, streams
        self._turns: dict[_Way, Turns] = defaultdict(partial(Turns, users))
        self._frames: dict[_Way, deque] = defaultdict(partial(deque, maxlen=memory))

    def add(self, now: Sequence[NDArray], then: Sequence[NDArray], most_bits: int) -> None:
        """The codebooks report the channels as they were `then`."""
        true = joined([rows_of(n, h, self._streams) for n, h in enumerate(now)])
        self._serve(("true_channel", 0), now, true)
        for user in range(len(now)):
            self._serve(("one_at_a_time", user), now, true.of(true.users == user))
        self._serve(("type_one", 1), now, *_from_codebook(self._link, codebooks.type_one, 1, then))
        type_two = partial(codebooks.best_type_two, most_bits=most_bits)
        for layers in range(1, self._streams + 1):
            known = _from_codebook(self._link, type_two, layers, then)
            self._serve(("etype_two", layers), now, *known)

    def _serve(self, way: _Way, now: Sequence[NDArray], known: Rows, bits: float = 0) -> None:
        self._frames[way].append((rates(now, *self._turns[way].serve(known)[:2]).sum(), bits))

    def means(self) -> dict[str, Rival]:
        """eType II reports the count of layers that serves it best."""
        found = defaultdict(list)
        for (name, number), frames in self._frames.items():
            rate, bits = np.mean(list(frames), 0).tolist()
            found[name].append(Rival(rate, bits, number) if bits else Rival(rate))
        alone = Rival(float(np.mean([rival.sum_rate for rival in found["one_at_a_time"]])))
        return {name: max(each) for name, each in found.items()} | {"one_at_a_time": alone}


def rivals(
    link: Link, frames: Frames, first: int, delay: int, bits: int, streams: int = 1
) -> dict[str, Rival]:
    """Mean sum rates from frame `first` on. The codebooks' feedback is `delay` frames old."""
    contest = Rivals(link, len(frames[0]), streams)
    for now, then in zip(frames[first:], frames[first - delay :]):
        contest.add(now, then, bits)
    return contest.means()
