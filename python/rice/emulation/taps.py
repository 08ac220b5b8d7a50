"""A channel as a filter: [delays, Pr*Mr, Pt*Mx*My] taps, and the samples through them."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg

from ..model.link import Link
from ..model.paths import Paths, energy
from .delays import windowed_sinc
from .drops import Truth

# A delay between samples rings before it arrives, so wideband channels are all this much later.
LATENCY = 12
_DIRECT_TAPS = 8  # Up to which a filter is quicker without an FFT.


def with_spread(link: Link, truth: Truth, spread: int) -> Truth:
    """On a wideband link, a `delay_spread` takes the place of the paths' own delays."""
    if not (spread and link.subcarriers and truth.paths):
        return truth
    paths = truth.paths
    paths = Paths(*paths.omegas, paths.gain, np.linspace(0, spread, len(paths)).round())
    return truth._replace(matrix=link.channel(paths), paths=paths)


def taps_of(link: Link, truth: Truth, spread: int) -> NDArray:
    if not link.subcarriers:
        return _spread(link, truth, spread)
    return _of_matrices(link, truth.matrix) if truth.paths is None else _of_paths(link, truth.paths)


def _spread(link: Link, truth: Truth, spread: int) -> NDArray:
    """One matrix per sample of delay. A matrix's singular vectors serve as paths."""
    if spread == 0:
        return truth.matrix[None]
    if (paths := truth.paths) is not None:
        delays = np.linspace(0, spread, len(paths)).round()
        return np.array([link.channel(paths[delays == delay]) for delay in range(spread + 1)])
    left, gain, right = np.linalg.svd(truth.matrix, full_matrices=False)
    delays = np.linspace(0, spread, len(gain)).round()
    return (left * gain * (delays == np.arange(spread + 1)[:, None, None])) @ right


def _of_paths(link: Link, paths: Paths) -> NDArray:
    delays = paths.delay - paths.delay.min(initial=0)
    times = np.arange(int(delays.max(initial=0)) + 2 * LATENCY + 1)
    return link.superposed(paths, windowed_sinc(times[:, None] - LATENCY - delays, LATENCY))


def _of_matrices(link: Link, matrices: NDArray) -> NDArray:
    """Many filters give these values on the subcarriers. Take the most compact, by reweighting."""
    values, size = matrices.reshape(len(matrices), -1), link.fft_size
    waves = np.exp(-2j * np.pi * np.outer(link.subcarrier_offsets, range(size)) / size)
    profile = energy((waves.conj().T * np.hanning(len(values) + 2)[1:-1]) @ values, 1)
    for _ in range(2):
        weighted = waves * (profile / (profile.max() + 1e-300) + 1e-8)
        taps = weighted.conj().T @ linalg.solve(weighted @ waves.conj().T, values, assume_a="pos")
        profile = energy(taps, 1)
    # Timing is free, so the filter begins where the prefix holds most of it.
    held = np.convolve(np.tile(profile, 2), np.ones(link.prefix + 1), "valid")[:size]
    taps = np.roll(taps, LATENCY - int(held.argmax()), 0)
    return taps.reshape(size, *matrices.shape[1:])


class Filter:
    """Samples are [n, channels]. What is still on its way outlasts a change of the taps."""

    def __init__(self, inputs: int, outputs: int) -> None:
        self._echoes = np.zeros((0, outputs), np.complex64)
        self.set_taps(np.zeros((1, outputs, inputs)))

    def set_taps(self, taps: NDArray) -> None:
        self.length, self._taps = len(taps), taps.swapaxes(1, 2).astype(np.complex64)
        if self.length > _DIRECT_TAPS:
            self._taps = fft.fft(self._taps, fft.next_fast_len(3 * self.length), 0)

    def __call__(self, sent: NDArray) -> NDArray:
        count, heard = len(sent), self._convolved(sent)
        out = np.zeros((max(len(heard), len(self._echoes)), heard.shape[1]), complex)
        out[: len(heard)] = heard
        out[: len(self._echoes)] += self._echoes
        self._echoes = out[count:]
        return out[:count]

    def _convolved(self, sent: NDArray) -> NDArray:
        heard = np.zeros((len(sent) + self.length - 1, self._taps.shape[2]), np.complex64)
        if self.length <= _DIRECT_TAPS:
            for delay, tap in enumerate(self._taps):
                heard[delay : delay + len(sent)] += sent @ tap
        elif sent.any():
            size, step = len(self._taps), len(self._taps) - self.length + 1
            blocks = np.pad(sent, ((0, -len(sent) % step), (0, 0))).reshape(-1, step, sent.shape[1])
            spectra = fft.fft(blocks.astype(np.complex64, copy=False), size, 1).swapaxes(0, 1)
            for index, block in enumerate(fft.ifft(spectra @ self._taps, axis=0).swapaxes(0, 1)):
                heard[index * step :][:size] += block[: len(heard) - index * step]
        return heard
