"""Beams from the fed-back channel, and what to send when there are none."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model import checks
from ..model.band import run_on
from ..model.link import Link
from ..model.paths import energy, hermitian

METHODS = ("eigen", "mrt", "zf")
FALLBACKS = ("wide", "hold", "mute")
# An estimate's error is unrelated to the estimate. So on average a beam along it beats a wide one
# as soon as anything is known, which is whenever the expected NMSE is below this.
USEFUL_NMSE_DB = -0.25


def beams(channel: NDArray, method: str, streams: int, regularisation: float = 0.0) -> NDArray:
    """[..., Mx*My, streams] weights of unit total power for [..., Mr, Mx*My] channels.

    "eigen" sends each stream along a singular vector. "mrt" (maximum ratio) and "zf" (zero
    forcing) aim stream i at receive antenna i. `regularisation` is relative to a row's power.
    """
    rows = channel[..., :streams, :]
    if method == "eigen":
        weights = hermitian(np.linalg.svd(channel, full_matrices=False)[2][..., :streams, :])
    elif method == "mrt":
        weights = hermitian(rows)
    else:
        load = regularisation * energy(rows, (-2, -1))[..., None, None] / streams
        weights = hermitian(rows) @ np.linalg.pinv(rows @ hermitian(rows) + load * np.eye(streams))
    return weights / np.sqrt(energy(weights, (-2, -1)) + 1e-300)[..., None, None]


def strongest_beams(channel: NDArray) -> NDArray:
    """[..., Pt*Mx*My]: the first right singular vector of each matrix."""
    combiner = np.linalg.eigh(channel @ hermitian(channel))[1][..., -1:].copy()  # See `inner`.
    beam = (hermitian(channel) @ combiner)[..., 0]
    return beam / np.sqrt(energy(beam, -1) + 1e-300)[..., None]


def beam_match(estimate: NDArray, channel: NDArray) -> float:
    """The squared cosine between their strongest beams, in the mean over any subcarriers (SGCS)."""
    return float(
        np.mean(abs((strongest_beams(estimate).conj() * strongest_beams(channel)).sum(-1)) ** 2)
    )


def mixture_nmse(sent: NDArray, channel: NDArray) -> float:
    """The share of the strongest beam of `sent` that no mixture of the channel's antennas has."""
    rows, gram = strongest_beams(sent).conj()[..., None, :], channel @ hermitian(channel)
    # Mixtures that are 20 dB weaker than the whole are of no use.
    loading = 0.01 * energy(channel, (-2, -1))[..., None, None] + 1e-300
    mixtures = np.linalg.solve(gram + loading * np.eye(gram.shape[-1]), channel @ hermitian(rows))
    nearest = hermitian(mixtures) @ channel
    matches = abs((nearest * rows.conj()).sum(-1)) ** 2 / (energy(nearest, -1) + 1e-300)
    return float(max(1 - matches.mean(), 0))


def wide_beams(link: Link, streams: int) -> NDArray:
    """The longest pilot column, which reaches all directions, turned for each stream."""
    column = np.tile(np.kron(link.sy[:, -1], link.sx[:, -1]), link.polarisations[0])
    turns = np.outer(range(len(column)), range(streams)) / max(streams, 1)
    return column[:, None] * np.exp(2j * np.pi * turns) / np.sqrt(len(column) * streams)


def gain_db(channel: NDArray, weights: NDArray) -> float:
    """The received power over what one antenna with the same total power gives on average."""
    one_antenna = np.sum(energy(channel, (-2, -1)) * energy(weights, (-2, -1))) / channel.shape[-1]
    return float(10 * np.log10(max(energy(channel @ weights) / (one_antenna + 1e-300), 1e-10)))


class Beam(NamedTuple):
    weights: NDArray  # [Pt*Mx*My, streams], with any subcarriers first.
    state: str  # "steered", or why not: "missing", "untrusted" or "old".
    age: int  # Frames since useful feedback came, or -1.


class Beamformer:
    """Keeps the latest useful feedback, and gives the weights for one frame after another.

    Without useful feedback from the last `max_age` frames, the `fallback` applies: a "wide" beam,
    "hold" the last weights (wide if none), or "mute".
    """

    def __init__(
        self,
        link: Link,
        method: str = "eigen",
        streams: int = 1,
        regularisation: float = 0.01,
        max_age: int = 10,
        fallback: str = "wide",
    ) -> None:
        self._link = link
        self.streams = checks.integer(
            f"with {link}, streams", streams, 1, min(link.rx_channels, link.tx_channels)
        )
        self._regularisation = checks.number("regularisation", regularisation, 0, 1e6)
        self._max_age = checks.integer("max_age, in frames,", max_age, 1, 2**31)
        self._fallback = checks.choice("fallback", fallback, FALLBACKS)
        self._wide = np.broadcast_to(
            wide_beams(link, streams), (*link.channel_shape[:-2], link.tx_channels, streams)
        )
        self._channel: NDArray | None = None
        self._predict: Callable[[int], NDArray] | None = None
        self._age, self._doubted = -1, False
        self.set_method(method)

    def set_method(self, method: str) -> None:
        self._method = checks.choice("method", method, METHODS)

    def update(
        self, predict: Callable[[int], NDArray], number: int, expected_nmse_db: float
    ) -> None:
        """Feedback about the frame with this number. `predict` gives the channel at any frame's."""
        peak = abs(predict(number)).max()
        self._doubted = not (expected_nmse_db < USEFUL_NMSE_DB and 1e-300 < peak < np.inf)
        if not self._doubted:
            self._channel, self._age, self._predict = predict(number), 0, predict

    def next_frame(self, number: int = 0) -> Beam:
        age = self._age
        self._age += age >= 0
        fresh = 0 <= age < self._max_age
        channel = self._channel = (
            self._predict(number) if fresh and self._predict else self._channel
        )
        state = "untrusted" if self._doubted else "missing" if channel is None else "old"
        if channel is not None and (fresh or self._fallback == "hold"):
            weights = beams(
                channel / (abs(channel).max() + 1e-300),
                self._method,
                self.streams,
                self._regularisation,
            )
            weights = weights * run_on(channel @ weights) if channel.ndim == 3 else weights
        else:
            weights = self._wide * (self._fallback != "mute")
        return Beam(weights, "steered" if fresh else state, age)
