"""Beams for several streams at once.

A stream is one row of a channel on each subcarrier: what one mixture of a user's antennas hears.
Rows are scaled so that noise has power 1, and weights so that a port's full scale is 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..air.ofdm.payload import BACK_OFF
from ..model.band import run_on
from ..model.paths import energy, hermitian

PORT_POWER = BACK_OFF**-2
# The busiest port usually has about this many times the mean power of all.
UNEVEN_PORTS = 1.2
EVENING_ROUNDS, LEAST_PORT = 2, 0.1  # A port with under that share of the mean gains little more.
# Two mixtures can be about as strong, and would then change places from subcarrier to subcarrier.
# So they lean towards those of the whole band, by this share of the subcarrier's power.
LEANING = 0.15


class Rows(NamedTuple):
    """A user's rows follow each other, the strongest first."""

    values: NDArray  # [subcarriers, streams, elements]
    errors: NDArray  # [streams]: the variance of each value's error.
    users: NDArray  # [streams]

    def of(self, streams: NDArray | list[int]) -> "Rows":
        return Rows(self.values[:, streams], self.errors[streams], self.users[streams])


def strongest_rows(channel: NDArray, count: int) -> NDArray:
    """[subcarriers, count, elements], whose phases run on from one subcarrier to the next."""
    channel = channel.reshape(-1, *channel.shape[-2:])
    grams, strongest = channel @ hermitian(channel), np.s_[..., : -count - 1 : -1]
    usual = np.linalg.eigh(grams.sum(0))[1][strongest]
    order = usual * (1 - np.arange(count) / count) @ hermitian(usual)
    leaning = LEANING * energy(channel, (1, 2))[:, None, None] * order
    mixtures = np.linalg.eigh(grams + leaning)[1][strongest]
    return hermitian(mixtures * run_on(mixtures)) @ channel


def rows_of(user: int, channel: NDArray, rank: int, nmses: tuple[float, float] = (0, 0)) -> Rows:
    """`nmses` are those of the channel's strongest row, and of any other against that one."""
    values = strongest_rows(channel, rank)
    errors = np.mean(abs(values[:, 0]) ** 2) * np.repeat(nmses, [1, rank - 1])
    return Rows(values, errors, np.full(rank, user))


def joined(rows: Sequence[Rows]) -> Rows:
    values, errors, users = zip(*rows)
    return Rows(np.hstack(values), np.concatenate(errors), np.concatenate(users))


def total_power(rows: Rows) -> float:
    return PORT_POWER * rows.values.shape[2] / UNEVEN_PORTS


def weights_for(rows: Rows) -> NDArray:
    """[subcarriers, elements, streams]: regularised zero forcing, with the same power for each.

    What the rows' errors will let through acts as more noise, so nulls are only as deep as pays.
    The busiest port has the mean power PORT_POWER, so each round shifts power to the idler ones.
    """
    streams, shares = len(rows.errors), np.ones(rows.values.shape[2])
    load = streams / total_power(rows) + rows.errors.sum()
    for _ in range(EVENING_ROUNDS + 1):
        favoured = rows.values * shares
        gram = favoured @ hermitian(rows.values)
        weights = hermitian(np.linalg.solve(gram + load * np.eye(streams), favoured))
        weights /= np.sqrt(energy(weights, 1).mean(0) + 1e-300)
        ports = energy(weights, 2).mean(0) + 1e-300
        shares = shares / np.sqrt(ports + LEAST_PORT * ports.mean())
        shares /= shares.mean()
    return weights * np.sqrt(PORT_POWER / ports.max())


def expected_sinr(rows: Rows, weights: NDArray) -> NDArray:
    """[streams]: the one that would give the same capacity on all subcarriers."""
    heard, sent = abs(rows.values @ weights) ** 2, energy(weights, 1)
    own = heard.diagonal(0, 1, 2)
    noise = 1 + heard.sum(2) - own + (sent.sum(1, keepdims=True) - sent) * rows.errors
    return np.expm1(np.log1p(own / noise).mean(0))
