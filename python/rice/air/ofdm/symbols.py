"""Between values on subcarriers and samples."""

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ... import native
from ...model.band import margin_of, offsets_of
from ...model.link import Link


class Waves(NamedTuple):
    samples: NDArray  # complex64 [samples, ports]
    peak: float  # Their largest magnitude.


class Numerology(NamedTuple):
    """A symbol is `size` samples, after a copy of their last `guard`."""

    width: int  # Subcarriers.
    size: int
    prefix: int

    @classmethod
    def of(cls, link: Link) -> "Numerology":
        """A narrowband link has one too, for the data in its payload."""
        return cls(link.subcarriers, link.fft_size, link.prefix) if link.subcarriers else NARROW

    @property
    def offsets(self) -> NDArray:
        return offsets_of(self.width)

    @property
    def margin(self) -> int:
        return margin_of(self.size)

    @property
    def guard(self) -> int:
        return self.prefix + self.margin

    @property
    def period(self) -> int:
        return self.size + self.guard

    @property
    def suits_kernels(self) -> bool:
        """Their FFT is slow for a size with a large prime factor."""
        return pow(2 * 3 * 5 * 7 * 11 * 13, 13, self.size) == 0

    def modulate(
        self, values: NDArray, weights: NDArray | None = None, backend: str = "auto"
    ) -> Waves:
        """From [symbols, subcarriers, n], at the same mean power.

        With [subcarriers, n, ports] `weights`, each port sends its own mixture of the n streams.
        It is quickest for complex64 values of which each stream is contiguous.
        """
        if self.suits_kernels and (kernels := native.kernels(backend)):
            sizes = self._replace(width=values.shape[1])
            return Waves(*kernels.modulate(sizes, values.transpose(2, 0, 1), weights))
        if weights is not None:
            values = (values.swapaxes(0, 1) @ weights).swapaxes(0, 1)
        bins = np.zeros((len(values), self.size, values.shape[2]), np.complex64)
        bins[:, offsets_of(values.shape[1])] = values / math.sqrt(values.shape[1])
        waves = fft.ifft(bins, axis=1, norm="forward", overwrite_x=True)
        samples = np.hstack([waves[:, -self.guard :], waves]).reshape(-1, values.shape[2])
        return Waves(samples, float(abs(waves).max(initial=0)))

    def demodulate(
        self, rows: NDArray, first: int, count: int, kernels: ModuleType | None = None
    ) -> NDArray:
        """[n, count, subcarriers], of the symbols that are cut from sample `first` on."""
        if kernels and self.suits_kernels:
            return kernels.demodulate(self, np.ascontiguousarray(rows, "F"), first, count)
        return self.spectra(rows, first, count, 0.0)[..., self.offsets]

    def windows(self, rows: NDArray, first: int, count: int) -> NDArray:
        """[n, count, size]: the samples to transform, from sample `first` of the rows on."""
        places = first + self.period * np.arange(count)[:, None] + np.arange(self.size)
        return rows.take(places, -1, mode="clip")

    def spectra(self, rows: NDArray, first: int, count: int, offset: float) -> NDArray:
        """[n, count, size]: every bin, without a frequency offset in radians per sample."""
        return fft.fft(self.windows(rows, first, count) * self.unturn(count, offset), norm="ortho")

    def unturn(self, count: int, offset: float) -> NDArray:
        starts, within = self.period * np.arange(count), np.arange(self.size) - (self.size - 1) / 2
        return np.outer(np.exp(-1j * offset * starts), np.exp(-1j * offset * within))


NARROW = Numerology(48, 64, 8)
