"""Each port's delay, from how a wideband reference turns across the subcarriers."""

import math

import numpy as np
from numpy.typing import NDArray

from ..model.band import best_turn
from ..model.link import Link
from ..model.paths import energy


def without_delays(link: Link, channel: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """An [F, rx, tx] channel without its delays, and its rows' and columns' delays in samples."""
    offsets = link.subcarrier_offsets

    def slopes(products: NDArray) -> NDArray:
        return np.array([best_turn(column, offsets)[1] for column in products.T])

    strongest = channel[:, energy(channel, (0, 2)).argmax()]
    rx = slopes((channel @ strongest.conj()[..., None])[..., 0])
    level = channel * np.exp(-1j * np.outer(offsets, rx))[..., None]
    rows = level.swapaxes(0, 1).reshape(len(rx), -1)
    tx = slopes(np.linalg.eigh(rows @ rows.conj().T)[1][:, -1].conj() @ level)
    level = level * np.exp(-1j * np.outer(offsets, tx))[:, None]
    return level, -rx * link.fft_size / math.tau, -tx * link.fft_size / math.tau
