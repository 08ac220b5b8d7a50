"""The linear rival of a wideband link: LMMSE that learns the power delay profile (PDP).

It knows no geometry. Between each pair of ports, the channel on the subcarrier at offset n is

    h[n] = sum over taps t of g[t] exp(-j 2 pi n t / T),

with independent Gaussian g[t] of variance p[t]. All pairs share that profile p. The T taps cover
every delay that the band can tell apart, so a channel may start anywhere.

The pilots hop by equal steps from one subcarrier to the next. So the covariance C of the snapshots
y is block Toeplitz, and the estimate is exact with no reduction of rank. If A[t] maps tap t to the
snapshots, its estimate is p[t] A[t]^H C^-1 y. MacKay's update raises the likelihood of the profile:

    p[t] <- p[t] |A[t]^H C^-1 y|² / trace(A[t]^H C^-1 A[t])
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..model import layers
from ..model.link import Link
from ..model.paths import energy, hermitian
from ..model.pilots import hops
from .toeplitz import ToeplitzInverse

UPDATES = 7
TAPS_PER_SUBCARRIER = 2
# Of (subcarriers solved together)² x (rank of the pilots)³: about a second for each update.
MOST_WORK = 1 << 31
# Against the snapshots' power. With less noise, C is too near singular for the recursion.
LEAST_NOISE = 1e-7


def linear_over_band(link: Link, frame: NDArray, noise_var: float) -> NDArray:
    """The channel, from the snapshots of frame 0 on all subcarriers."""
    # Pilots that repeat others add nothing once they are averaged, and neither do the two rounds.
    modes, strengths, mixtures = np.linalg.svd(layers.fixed_pilots(link), full_matrices=False)
    rank = link.pilot_rank
    pilots = (modes * strengths)[:, :rank].T
    heard = (layers.unmixed(link, frame, 0) @ hermitian(mixtures[:rank])).swapaxes(1, 2)
    level = math.sqrt(energy(heard) / heard.size)
    if not level:
        return np.zeros(link.channel_shape, complex)
    noise = max(noise_var / link.polarisations[0] / level**2, LEAST_NOISE)

    offsets = link.subcarrier_offsets
    starts, length = _windows(offsets, rank)
    on_grid = np.zeros((link.band_span, *heard.shape[1:]), complex)
    on_grid[offsets - offsets[0]] = heard / level
    windows = np.concatenate([on_grid[start - offsets[0] :][:length] for start in starts], 2)
    empty = np.setdiff1d(range(length), offsets - offsets[0]).tolist() if len(starts) == 1 else []
    found = _learn_and_estimate(_Sounding(link, pilots, length), windows, noise, empty)

    # Each subcarrier is taken from the window that holds it nearest to the middle.
    places = offsets[:, None] - starts
    chosen = abs(places - (length - 1) / 2).argmin(1)
    by_window = found.reshape(length, link.tx_count, len(starts), -1)
    channel = by_window[offsets - starts[chosen], :, chosen] * level
    channel *= _turns(link, starts)[chosen, :, None].conj()
    return layers.from_layers(link, channel.swapaxes(1, 2))


def _turns(link: Link, offsets: NDArray) -> NDArray:
    """[n, Mx*My]: how hopping turns each element's pilots over so many subcarriers."""
    return hops(link.tx, link.pilots, offsets * link.hopping).elements


def _windows(offsets: NDArray, rank: int) -> tuple[NDArray, int]:
    """The first offsets and the length of the runs of subcarriers that are solved together.

    That is the whole band if the work allows. If not, they overlap by half, on either side of the
    carrier. They then share one covariance, and cost little more than one does.
    """
    low, high, length = int(offsets[0]), int(offsets[-1]), math.isqrt(MOST_WORK // rank**3)
    if high - low < length:
        return np.array([low]), high - low + 1
    length = min(max(length, 1), -low)
    count = math.ceil(2 * (high - length) / length) + 1
    sides = np.linspace([low, 1], [-length, high + 1 - length], count)
    return np.unique(sides.round().astype(int)), length


class _Sounding:
    """The maps A[t] for a run of N subcarriers, whose first has these [P, Mx*My] pilots."""

    def __init__(self, link: Link, pilots: NDArray, length: int) -> None:
        self._pilots, self._turns = pilots, _turns(link, np.arange(length))
        self.taps = fft.next_fast_len(TAPS_PER_SUBCARRIER * length)
        # [N, P, P]: the covariance at each lag that a tap of power 1 and no delay gives.
        self.lags = np.array([pilots * turn @ hermitian(pilots) for turn in self._turns])

    def matched(self, values: NDArray) -> NDArray:
        """[T, Mx*My, n]: A[t]^H times [N, P, n] values."""
        by_element = hermitian(self._pilots) @ values * self._turns.conj()[..., None]
        return fft.ifft(by_element, self.taps, axis=0, norm="forward")

    def covariance(self, profile: NDArray, noise: float) -> NDArray:
        """[N, P, P]: the lags of C."""
        lags = self.lags * fft.fft(profile)[: len(self.lags), None, None]
        lags[0] += noise * np.eye(len(self._pilots))
        return lags

    def traces(self, inverse: ToeplitzInverse) -> NDArray:
        """[T]: trace(A[t]^H C^-1 A[t])."""
        by_lag = (inverse.diagonal_sums() * self.lags.conj()).sum((1, 2))
        return 2 * fft.ifft(by_lag, self.taps, norm="forward").real - by_lag[0].real


def _learn_and_estimate(
    sounding: _Sounding, heard: NDArray, noise: float, missing: list[int]
) -> NDArray:
    """[N, Mx*My, n] channels, from [N, P, n] snapshots of mean power 1."""
    # Noise and the other elements' taps put a floor under the matched filter. Start above that.
    response = energy(sounding.matched(heard), (1, 2))
    profile = np.maximum(response / np.median(response) - 1, 1e-3) ** 2
    profile /= profile.sum() * sounding.lags[0].diagonal().real.mean()
    for update in range(UPDATES + 1):
        inverse = ToeplitzInverse(sounding.covariance(profile, noise), missing)
        matched = sounding.matched(inverse.solve(heard))
        if update < UPDATES:
            profile *= energy(matched, (1, 2)) / (heard.shape[2] * sounding.traces(inverse))
    return fft.fft(profile[:, None, None] * matched, axis=0)[: len(heard)]
