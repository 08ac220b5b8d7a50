"""A learned codec: the strongest beam, by its principal components over a set of channels."""

from collections.abc import Iterator

import numpy as np
from gnuradio import rice

TRAINING_CHANNELS = 2000


def training_channels(link: rice.Link) -> Iterator[np.ndarray]:
    """Put your own here. Both ends must learn from the same."""
    rng = np.random.default_rng(0)
    for _ in range(TRAINING_CHANNELS):
        across, up = rng.uniform(-60, 60, 3), rng.uniform(-20, 5, 3)
        yield link.channel(link.paths(rng.uniform(-60, 60, 3), across, up, [1, 0.5, 0.3]))


def strongest_row(channel: np.ndarray) -> np.ndarray:
    return np.linalg.svd(channel.reshape(-1, channel.shape[-1]), full_matrices=False)[2][0]


class Pca:
    def __init__(self, link: rice.Link, max_bytes: int = 48) -> None:
        rows = np.array([strongest_row(channel) for channel in training_channels(link)])
        self.basis = np.linalg.svd(rows, full_matrices=False)[2]  # The usual components first.
        self.shape, self.count = link.channel_shape, max_bytes // 2

    def encode(self, channel: np.ndarray) -> bytes:
        parts = (self.basis[: self.count].conj() @ strongest_row(channel)).view(float)
        return np.rint(127 * parts / abs(parts).max()).astype(np.int8).tobytes()

    def decode(self, data: bytes) -> np.ndarray:
        weights = np.frombuffer(data, np.int8).astype(float).view(complex)
        channel = np.zeros(self.shape, complex)
        channel[..., 0, :] = weights @ self.basis[: len(weights)]
        return channel
