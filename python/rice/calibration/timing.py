"""How late each transmit element is in a sounding frame, to the nearest sample or so.

A `stream` is the frame's preamble and pilots on one antenna, without the frequency offset.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..air import frame
from ..air.frame import CELL, PREAMBLE, SYMBOL
from ..air.header import Header
from ..air.lags import STANDS_OUT, preamble_match, preamble_signs
from ..model.paths import energy

NEAR = 36  # Further off, an element may pass for a mirrored one, or for its neighbour.
# A copy of the preamble that is less than a symbol late seems to be a whole symbol late.
FAR_FROM, FAR = SYMBOL + 4, 1024
MAX_FAR_ELEMENTS = 128  # Up to which the elements of a far group are told apart.
_CELL_WAVE = np.exp(2j * np.pi * np.outer([frame.TONE, -frame.TONE], frame.SLOT_TIME)).ravel()


def near_lags(stream: NDArray, elements: int, noise_var: float) -> NDArray:
    """By a matched filter for each element; NaN for one that is not heard within NEAR samples.

    `noise_var` is that of a sample.
    """
    padded = np.pad(stream[PREAMBLE - NEAR :], (0, NEAR))
    cells = sliding_window_view(padded, CELL + 2 * NEAR)[::CELL]
    code = frame.sounding_matrix(elements).conj() / (2 * elements)
    despread = code @ (cells[:elements] - cells[: elements - 1 : -1])
    match = abs(sliding_window_view(despread, CELL, 1) @ _CELL_WAVE.conj())
    rows, best = np.arange(elements), match.argmax(1)
    power = energy(sliding_window_view(despread, CELL, 1)[rows, best], 1)
    noise = CELL * noise_var / (2 * elements)
    heard = match[rows, best] ** 2 > np.maximum(CELL * (power - noise) / 2, 25 * noise)
    if not heard.any():
        return np.full(elements, np.nan)
    # The match has lower peaks every 12 samples, so noise could lift a weak element's to the top.
    usual = int(np.median(best[heard]))
    best = np.where(match[rows, best] > match[:, usual] + 3 * np.sqrt(noise), best, usual)
    return np.where(heard, best - NEAR, np.nan)


def turning_backwards(samples: NDArray, header: Header, offset: float) -> NDArray:
    """Which of these [antennas, n] have the opposite frequency offset, as mirrored ones do."""
    rows = samples[:, :PREAMBLE] - samples[:, :PREAMBLE].mean(1, keepdims=True)
    unturn, signs = np.exp(-1j * offset * np.arange(PREAMBLE)), preamble_signs(header)
    plain, mirrored = (preamble_match(r * unturn, signs)[:, 0] for r in (rows, rows.conj()))
    return (mirrored > 4 * plain) & (mirrored > plain.max() / 30)


def two_preambles(stream: NDArray, header: Header) -> tuple[int, int] | None:
    """The lags of two copies of the preamble; None if there is one copy."""
    padded, signs = np.pad(stream[:PREAMBLE], FAR), preamble_signs(header)
    first = preamble_match(padded, signs)
    symbols = padded[first.argmax() :][:PREAMBLE].reshape(-1, SYMBOL)
    symbols -= np.outer(signs, signs @ symbols / len(signs))
    second = preamble_match(padded, signs)
    if second.max() <= max(first.max() / 1000, STANDS_OUT * np.median(second)):
        return None
    return int(first.argmax()) - FAR, int(second.argmax()) - FAR


def far_lags(stream: NDArray, sent: NDArray, lags: tuple[int, int]) -> NDArray:
    """Each element's lag, when each is near one of these two. `sent` is [samples, elements]."""
    padded = np.pad(sent[: len(stream)], ((FAR + 1, FAR + 1), (0, 0)))
    # The samples on either side take up fractions, and what the preambles' lags are off by.
    tried = [lag + step for lag in lags for step in (-1, 0, 1)]
    waves = np.hstack([padded[FAR + 1 - lag :][: len(stream)] for lag in tried])
    gram = (waves.conj().T @ waves).astype(complex)
    match = waves.conj().T @ stream.astype(np.complex64)
    gains = np.linalg.solve(gram + 1e-4 * len(stream) * np.eye(len(gram)), match)
    return np.array(lags, float)[abs(gains.reshape(2, 3, -1).sum(1)).argmax(0)]
