"""A known QPSK payload, and its error vector magnitude and bit errors as received."""

import hashlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model import checks
from ..model.link import Link

SAMPLES_PER_SYMBOL = 4
TRAINING_EVERY = 4


class Measurement(NamedTuple):
    symbols: NDArray  # [data symbols, streams], equalised.
    evm_db: float
    bits: int
    errors: int


class Qpsk:
    """Every frame carries the same symbols. Every fourth trains the receiver's combiner."""

    def __init__(self, link: Link, streams: int) -> None:
        checks.integer(f"with {link}, streams", streams, 1, min(link.rx, link.tx_count))
        least = 8 * link.rx * SAMPLES_PER_SYMBOL * TRAINING_EVERY
        if link.payload < least:
            raise ValueError(f"QPSK needs a link whose payload is at least {least} samples")
        count = link.payload // SAMPLES_PER_SYMBOL
        noise = (hashlib.shake_128(b"gr-rice qpsk %d" % s).digest(count) for s in range(streams))
        quadrants = np.array([list(stream) for stream in noise]).T % 4
        self._sent = np.exp(0.5j * np.pi * (quadrants + 0.5))
        self._training = np.arange(count) % TRAINING_EVERY == 0
        self.payload = np.zeros((link.payload, streams), np.complex64)
        self.payload[: count * SAMPLES_PER_SYMBOL] = self._sent.repeat(SAMPLES_PER_SYMBOL, 0)

    def _combine(self, taps: NDArray) -> NDArray:
        return taps @ np.linalg.lstsq(taps[self._training], self._sent[self._training], 1e-6)[0]

    def measure(self, samples: NDArray) -> Measurement:
        """Equalise a frame's [Mr, payload] samples, from the middle two of each symbol."""
        count, training = len(self._sent), self._training
        symbols = samples[:, : count * SAMPLES_PER_SYMBOL].reshape(len(samples), count, -1)
        taps = np.nan_to_num(np.hstack(list(symbols[..., 1:3])), nan=0, posinf=0, neginf=0)
        # What is left of the frequency offset turns the second half against the first.
        early, late = np.array_split((self._combine(taps) * self._sent.conj())[training], 2)
        turn = np.angle(late.sum() * early.sum().conjugate()) / (count / 2)
        combined = self._combine(taps * np.exp(-1j * turn * np.arange(count))[:, None])
        # Least squares shrinks its output as noise grows.
        shrink = (combined[training] * self._sent[training].conj()).real.mean(0)
        received, sent = combined[~training] / (shrink + 1e-12), self._sent[~training]
        wrong = [(part(received) > 0) != (part(sent) > 0) for part in (np.real, np.imag)]
        evm_db = 10 * np.log10(np.mean(abs(received - sent) ** 2) + 1e-30)
        return Measurement(received, float(evm_db), 2 * sent.size, int(np.sum(wrong)))
