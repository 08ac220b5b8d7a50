"""A channel as the encoder sees it: by its inner products with plane waves.

A wave's place is [4] radians: per element of the three axes, and per subcarrier. Waves have phase 0
at the arrays' centres and at the carrier, and a mean power of 1.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...model.link import Link
from ...model.paths import energy, hermitian, khatri_rao, wrap

POLISHING_STEPS = 3
MOST_POLISHED = 32  # The waves after so many keep their places.
PEAK_RANGE = 0.1  # Peaks below this share of the highest may be its sidelobes, which reach 0.05.
_MOST_CELLS = 1 << 20  # Of the grid on which peaks are sought, unless one cell a beam is more.


class Target:
    def __init__(self, link: Link, by_layer: NDArray) -> None:
        """`by_layer` is [subcarriers, layers, Mr, Mx*My]."""
        self._link, self.values, self.layers = link, by_layer, by_layer.shape[1]
        self.power = energy(by_layer) / by_layer[:, 0].size
        centred = [np.arange(size) - (size - 1) / 2 for size in link.elements]
        self._levers = [centred[0], -centred[1], -centred[2], -1.0 * link.subcarrier_offsets]

    def _vectors(self, places: NDArray) -> list[NDArray]:
        return [np.exp(1j * np.outer(lever, place)) for lever, place in zip(self._levers, places)]

    def _matched(self, vectors: list[NDArray]) -> NDArray:
        receive, x, y, band = (vector.conj() for vector in vectors)
        by_beam = self.values.reshape(-1, len(x) * len(y)) @ khatri_rao(y, x)
        by_beam = by_beam.reshape(*self.values.shape[:3], x.shape[1])
        return np.einsum("flrk,fk,rk->kl", by_beam, band, receive) / self.values[:, 0].size

    def _gram(self, vectors: list[NDArray]) -> NDArray:
        receive, x, y, band = (hermitian(vector) @ vector / len(vector) for vector in vectors)
        if not (link := self._link).tx_missing:
            return receive * x * y * band
        up, across = np.divmod(link.tx_missing, link.tx[0])
        holes = vectors[1][across] * vectors[2][up]
        return receive * (x * y - hermitian(holes) @ holes / link.tx_count) * band

    def products(self, places: NDArray) -> tuple[NDArray, NDArray]:
        """Of these [4, K] waves with each other, [K, K], and with the channel, [K, layers]."""
        vectors = self._vectors(places)
        return self._gram(vectors), self._matched(vectors)

    def likeness(self, ours: NDArray, theirs: NDArray) -> NDArray:
        """[K, L]: the magnitudes of the inner products of two sets of waves."""
        pairs = zip(self._vectors(ours), self._vectors(theirs))
        return abs(np.prod([hermitian(a) @ b / len(a) for a, b in pairs], 0))

    def fitted(self, places: NDArray, ridge: float) -> tuple[NDArray, float]:
        """The gains, and the power that they leave with the penalty `ridge` on their own."""
        gram, matched = self.products(places)
        gain = np.linalg.solve(gram + ridge * np.eye(len(gram)), matched)
        return gain, self.power - np.vdot(matched, gain).real

    def polished(self, places: NDArray, ridge: float) -> NDArray:
        """A few waves stand in best for many a little off their own places. By Gauss-Newton."""
        (gain, left), count = self.fitted(places, ridge), places.shape[1]
        axes = [axis for axis, lever in enumerate(self._levers) if len(lever) > 1]
        free = min(count, MOST_POLISHED)
        for _ in range(POLISHING_STEPS):
            vectors = [
                np.hstack(
                    [v, *(v[:, :free] * (1j * lever[:, None] if a == axis else 1) for a in axes)]
                )
                for axis, (v, lever) in enumerate(zip(self._vectors(places), self._levers))
            ]
            gram, gains = self._gram(vectors), np.tile(gain[:free], (len(axes), 1))
            cross = gram[count:, :count]
            pull = (gains.conj() * (self._matched(vectors)[count:] - cross @ gain)).real.sum(1)
            taken = cross @ np.linalg.solve(
                gram[:count, :count] + ridge * np.eye(count), hermitian(cross)
            )
            bend = ((gram[count:, count:] - taken) * (gains.conj() @ gains.T)).real
            bend += np.diag(0.05 * bend.diagonal() + 1e-9 * self.power)
            tried = places.copy()
            tried[axes, :free] += np.linalg.solve(bend, pull).reshape(len(axes), free)
            new_gain, new_left = self.fitted(tried := wrap(tried), ridge)
            if new_left >= left:
                break
            places, gain, left, before = tried, new_gain, new_left, left
            if left > 0.97 * before:
                break
        return places

    def peaks(self, places: NDArray, gain: NDArray, count: int) -> NDArray:
        """The places of up to `count` of the highest peaks, once these waves are taken out."""
        receive, x, y, band = self._vectors(places)
        heard = band[:, None, None] * gain.T[:, None] * receive
        left = self.values - heard @ (khatri_rao(y, x).T * self._link.tx_present)
        sizes = np.array([*self._link.elements, self._link.band_span])
        sizes = np.where(sizes > 1, sizes * (2 if 16 * left.size < _MOST_CELLS else 1), 1)
        grid = np.zeros((sizes[3], *left.shape[1:3], *self._link.tx[::-1]), np.complex64)
        left /= math.sqrt(self.power)
        grid[self._link.subcarrier_offsets] = left.reshape(len(left), *grid.shape[1:])
        # Axes in the order of a place. Only the receive array's waves turn forwards.
        heights = fft.ifftn(grid.transpose(1, 2, 4, 3, 0), sizes.tolist(), (1, 2, 3, 4))
        heights = energy(heights, 0)
        high = np.flatnonzero(heights >= PEAK_RANGE * heights.max())
        high = high[np.argsort(-heights.flat[high])[: 16 * count]]
        cells = np.array(np.unravel_index(high, heights.shape))
        beside = (
            cells[:, None] + np.hstack([np.eye(4, dtype=int), -np.eye(4, dtype=int)])[..., None]
        )
        around = heights[tuple(beside % sizes[:, None, None])].max(0)
        cells = cells[:, heights.flat[high] >= around][:, :count]
        return wrap(math.tau * cells / sizes[:, None] * [[-1], [1], [1], [1]])


def in_order_of_worth(
    gram: NDArray, matched: NDArray, most: int, ridge: float
) -> tuple[NDArray, NDArray]:
    """Orthogonal least squares: the waves that it takes, and the power that each adds."""
    own, matched = gram.diagonal().real + ridge, matched.copy()
    taken, order, worths = np.zeros((min(most, len(own)), len(own)), complex), [], []
    for row in range(len(taken)):
        worth = energy(matched, 1) / own
        order.append(best := int(worth.argmax()))
        worths.append(worth[best])
        taken[row] = (gram[:, best] - taken[:row, best].conj() @ taken[:row]) / math.sqrt(own[best])
        matched -= np.outer(taken[row], matched[best] / math.sqrt(own[best]))
        own = np.maximum(own - abs(taken[row]) ** 2, ridge)
        own[best] = np.inf
    return np.array(order, int), np.array(worths)
