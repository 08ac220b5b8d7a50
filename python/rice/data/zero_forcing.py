"""Beams for several users at once, and which users to serve together.

A user is one row of a channel on each subcarrier: what the best mixture of the antennas hears.
Rows are scaled so that noise has power 1, and weights so that a port's full scale is 1.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..air.modes import MODES
from ..air.ofdm.payload import BACK_OFF
from ..model.band import run_on
from ..model.paths import energy, hermitian

PORT_POWER = BACK_OFF**-2
LEAST_SINR = 10 ** (MODES[0].least_sinr_db / 10)
# The busiest port usually has about this many times the mean power of all.
UNEVEN_PORTS = 1.7
_TRIED_SUBCARRIERS = 6
# Two polarisations can be about as strong, and the best mixture would then jump from subcarrier to
# subcarrier. So each leans towards the band's best, by this share of its power.
LEANING = 0.15


class Rows(NamedTuple):
    values: NDArray  # [subcarriers, users, elements]
    errors: NDArray  # [users]: the variance of each value's error.

    def of(self, users: NDArray | list[int]) -> "Rows":
        return Rows(self.values[:, users], self.errors[users])


def strongest_row(channel: NDArray) -> NDArray:
    """[subcarriers, elements], whose phase runs on from one subcarrier to the next."""
    channel = channel.reshape(-1, *channel.shape[-2:])
    grams = channel @ hermitian(channel)
    usual = np.linalg.eigh(grams.sum(0))[1][:, -1:]
    leaning = LEANING * energy(channel, (1, 2))[:, None, None] * (usual @ hermitian(usual))
    mixtures = np.linalg.eigh(grams + leaning)[1][..., -1:]
    return (hermitian(mixtures * run_on(mixtures)) @ channel)[:, 0]


def rows_of(channels: Sequence[NDArray], nmses: Sequence[float]) -> Rows:
    values = np.stack([strongest_row(channel) for channel in channels], 1)
    return Rows(values, np.array(nmses) * (abs(values) ** 2).mean((0, 2)))


def _total_power(rows: Rows) -> float:
    return PORT_POWER * rows.values.shape[2] / UNEVEN_PORTS


def weights_for(rows: Rows) -> NDArray:
    """[subcarriers, elements, users]: regularised zero forcing, with the same power for all users.

    What the rows' errors will let through acts as more noise, so nulls are only as deep as pays.
    The busiest port has the mean power PORT_POWER.
    """
    users = len(rows.errors)
    load = users / _total_power(rows) + rows.errors.sum()
    gram = rows.values @ hermitian(rows.values)
    weights = hermitian(np.linalg.solve(gram + load * np.eye(users), rows.values))
    weights /= np.sqrt(energy(weights, 1).mean(0) + 1e-300)
    return weights * np.sqrt(PORT_POWER / (energy(weights, 2).mean(0).max() + 1e-300))


def expected_sinr(rows: Rows, weights: NDArray) -> NDArray:
    """[users]: the one that would give the same capacity on all subcarriers."""
    heard, sent = abs(rows.values @ weights) ** 2, energy(weights, 1)
    own = heard.diagonal(0, 1, 2)
    noise = 1 + heard.sum(2) - own + (sent.sum(1, keepdims=True) - sent) * rows.errors
    return np.expm1(np.log1p(own / noise).mean(0))


@cache
def _groups(users: int) -> NDArray:
    """[2^users - 1, users]: whether each user is in each group."""
    return np.arange(1, 2**users)[:, None] >> np.arange(users) & 1


def best_group(rows: Rows, worths: NDArray) -> NDArray:
    """The users whose rates, times their `worths`, add up to most when they are served together.

    A user who would stay below LEAST_SINR is served only alone.
    """
    groups, values = (
        _groups(len(worths)),
        rows.values[:: -(-len(rows.values) // _TRIED_SUBCARRIERS)],
    )
    sizes, total = groups.sum(1, keepdims=True), _total_power(rows)
    # [groups, subcarriers, users, users]
    gram = (values @ hermitian(values)) * (groups[:, :, None] * groups[:, None])[:, None]
    loads = sizes / total + groups @ rows.errors[:, None]
    inverse = np.linalg.inv(gram + loads[..., None, None] * np.eye(len(worths)))
    heard = gram @ inverse
    sent = (inverse.conj() * heard).real.sum(2).mean(1) + 1e-300
    powers = abs(heard) ** 2 * (groups * total / sizes / sent)[:, None, None]
    own, leaks = powers.diagonal(0, 2, 3), total * (1 - 1 / sizes) * rows.errors
    rates = np.log1p(own / (1 + powers.sum(3) - own + leaks[:, None])).mean(1)
    too_weak = ((rates < np.log1p(LEAST_SINR)) & (groups > 0)).any(1) & (sizes[:, 0] > 1)
    return np.flatnonzero(groups[np.where(too_weak, -1, rates @ worths).argmax()])


class Turns:
    """Proportional fairness: a user's worth is one over the rate that it has had of late."""

    MEMORY = 10  # Frames.

    def __init__(self, users: int) -> None:
        self._rates = np.ones(users)

    def serve(self, users: NDArray, rows: Rows) -> tuple[NDArray, NDArray, NDArray]:
        """Of these users with these rows: who is served, the weights, and the SINRs to expect."""
        group = best_group(rows, 1 / self._rates[users])
        weights = weights_for(rows.of(group))
        sinr = expected_sinr(rows.of(group), weights)
        self._rates[users] = np.maximum(self._rates[users] * (1 - 1 / self.MEMORY), 1e-3)
        # A user who is out of reach must not get ever more turns.
        self._rates[users[group]] += np.log2(1 + np.maximum(sinr, LEAST_SINR)) / self.MEMORY
        return users[group], weights, sinr
