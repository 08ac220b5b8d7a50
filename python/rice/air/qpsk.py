"""A known QPSK payload, and its error vector magnitude and bit errors as received."""

import hashlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model import checks
from ..model.link import Link
from .equaliser import equalise

SAMPLES_PER_SYMBOL = 4
TRAINING_EVERY = 4


class Measurement(NamedTuple):
    symbols: NDArray  # [data symbols, streams], equalised.
    evm_db: float
    bits: int
    errors: int


def least_payload(link: Link) -> int:
    if link.subcarriers:
        return 2 * TRAINING_EVERY * link.subcarriers
    return 8 * link.rx_channels * SAMPLES_PER_SYMBOL * TRAINING_EVERY


class Qpsk:
    """Every frame carries the same symbols. Every fourth trains the receiver's combiner."""

    def __init__(self, link: Link, streams: int) -> None:
        most = min(link.rx_channels, link.tx_channels)
        checks.integer(f"with {link}, streams", streams, 1, most)
        if link.payload < least_payload(link):
            raise ValueError(f"QPSK needs a link whose payload is at least {least_payload(link)}")
        # With subcarriers, a symbol is a value on one of them, and whole OFDM symbols train.
        self._width, repeats = link.subcarriers, 1 if link.subcarriers else SAMPLES_PER_SYMBOL
        row = self._width or 1
        count = link.payload // (repeats * row) * row
        noise = (hashlib.shake_128(b"gr-rice qpsk %d" % s).digest(count) for s in range(streams))
        quadrants = np.array([list(stream) for stream in noise]).T % 4
        self._sent = np.exp(0.5j * np.pi * (quadrants + 0.5))
        self._training = np.arange(count) // row % TRAINING_EVERY == 0
        self.payload = np.zeros((link.payload, streams), np.complex64)
        self.payload[: count * repeats] = self._sent.repeat(repeats, 0)

    def _combine(self, taps: NDArray) -> NDArray:
        return taps @ np.linalg.lstsq(taps[self._training], self._sent[self._training], 1e-6)[0]

    def _of_subcarriers(self, values: NDArray) -> NDArray:
        values = np.nan_to_num(values[:, : len(self._sent)], nan=0, posinf=0, neginf=0)
        grid = values.reshape(len(values), -1, self._width)
        rows = np.arange(grid.shape[1])
        places = np.flatnonzero(self._training[:: self._width])
        streams = self._sent.T.reshape(-1, *grid.shape[1:])
        return np.array(
            [equalise(grid, places, sent[None, places], rows).values.ravel() for sent in streams]
        ).T

    def _of_samples(self, samples: NDArray) -> NDArray:
        """From the middle two of each symbol."""
        count, training = len(self._sent), self._training
        symbols = samples[:, : count * SAMPLES_PER_SYMBOL].reshape(len(samples), count, -1)
        taps = np.nan_to_num(np.hstack(list(symbols[..., 1:3])), nan=0, posinf=0, neginf=0)
        # What is left of the frequency offset turns the second half against the first.
        early, late = np.array_split((self._combine(taps) * self._sent.conj())[training], 2)
        turn = np.angle(late.sum() * early.sum().conjugate()) / (count / 2)
        combined = self._combine(taps * np.exp(-1j * turn * np.arange(count))[:, None])
        # Least squares shrinks its output as noise grows.
        shrink = (combined[training] * self._sent[training].conj()).real.mean(0)
        return combined / (shrink + 1e-12)

    def measure(self, payload: NDArray) -> Measurement:
        """Equalise what each antenna has of a frame's payload."""
        equalised = (self._of_subcarriers if self._width else self._of_samples)(payload)
        received, sent = equalised[~self._training], self._sent[~self._training]
        wrong = [(part(received) > 0) != (part(sent) > 0) for part in (np.real, np.imag)]
        evm_db = 10 * np.log10(np.mean(abs(received - sent) ** 2) + 1e-30)
        return Measurement(received, float(evm_db), 2 * sent.size, int(np.sum(wrong)))
