"""Delays between radio channels: finding whole samples, and applying any."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import toeplitz

from .frame import PREAMBLE, SYMBOL, SYNC, header_symbols
from .header import Header

MAX_RX_DELAY = 1024  # Samples between the first and the last receive channel.
# The early ports of a transmitter wait for the late ones in the frame's tail of zeros.
MAX_TX_DELAY = 10.5
# A preamble's match stands this far above its median. Noise and the sidelobes reach about 10.
STANDS_OUT = 20


def preamble_signs(header: Header) -> NDArray:
    return np.r_[SYNC, header_symbols(header)]


def preamble_match(padded: NDArray, signs: NDArray) -> NDArray:
    """[..., lags]: the energy of a preamble that starts so far into the samples, in any channel.

    The samples have no frequency offset, and are a whole number of symbols.
    """
    symbols = padded.reshape(*padded.shape[:-1], -1, SYMBOL)
    starts = symbols.shape[-2] - len(signs) + 1
    shifted = toeplitz(np.r_[signs[0], np.zeros(starts - 1)], np.r_[signs, np.zeros(starts - 1)])
    power = (abs(shifted @ symbols) ** 2).reshape(*padded.shape[:-1], -1).cumsum(-1)
    return power[..., SYMBOL - 1 :] - np.insert(power[..., :-SYMBOL], 0, 0, -1)


def antenna_lags(samples: NDArray, header: Header, offset: float) -> NDArray:
    """By how many samples, give or take two, each antenna has a preamble later than the first.

    `samples` are that preamble as one antenna has it. One that does not show it counts as in step.
    """
    rows = np.where(np.isfinite(samples), samples, 0).astype(complex)
    rows = (rows - rows.mean(1, keepdims=True)) * np.exp(-1j * offset * np.arange(PREAMBLE))
    match = preamble_match(np.pad(rows, ((0, 0), (MAX_RX_DELAY,) * 2)), preamble_signs(header))
    shows = match.max(1) > STANDS_OUT * np.median(match, 1)
    if not shows.any():
        return np.zeros(len(rows), int)
    lags = match.argmax(1)
    lags = np.where(shows, lags, lags[shows].min())
    return np.minimum(lags - lags.min(), MAX_RX_DELAY)


class PortDelay:
    """Delays each column of [samples, ports] by its own amount, through the four nearest samples.

    `gain` is the most by which that can raise a magnitude.
    """

    def __init__(self, delays: NDArray) -> None:
        whole, part = np.divmod(delays[:, None] + 1, 1)
        nodes = np.arange(-1, 3)
        # Lagrange's cubic. The one sample that is added to every delay keeps it causal.
        self._lags = (whole + nodes).astype(int).T
        self._taps = np.array(
            [np.prod([(part[:, 0] - m) / (n - m) for m in nodes if m != n], 0) for n in nodes],
            np.float32,
        )
        self.history, self.gain = int(self._lags.max()), float(abs(self._taps).sum(0).max())

    def __call__(self, samples: NDArray) -> NDArray:
        """The first `history` samples only lead up to those that are returned."""
        out = np.zeros((len(samples) - self.history, samples.shape[1]), np.complex64)
        for lag in np.unique(self._lags):
            taps = (self._taps * (self._lags == lag)).sum(0)
            out += taps * samples[self.history - lag : len(samples) - lag]
        return out
