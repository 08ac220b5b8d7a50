"""How late each transmit element is in a sounding frame, to the nearest sample or so.

All functions take one stream of the frame's preamble and pilots, without its frequency offset.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..air import frame
from ..air.frame import CELL, PREAMBLE, SYMBOL
from ..air.lags import STANDS_OUT, preamble_match, preamble_signs
from ..model.paths import energy

NEAR = 42  # Further off, an element passes for its neighbour in the sounding sequence.
FAR = 1024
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


def two_preambles(stream: NDArray, header: frame.Header) -> tuple[int, int] | None:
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
