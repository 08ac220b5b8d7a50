"""Between values on subcarriers and samples."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...model.band import margin_of, offsets_of
from ...model.link import Link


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

    def modulate(self, values: NDArray) -> NDArray:
        """[samples, n] from [symbols, subcarriers, n], at the same mean power."""
        bins = np.zeros((len(values), self.size, values.shape[2]), np.complex64)
        bins[:, offsets_of(values.shape[1])] = values / math.sqrt(values.shape[1])
        waves = fft.ifft(bins, axis=1, norm="forward", overwrite_x=True)
        return np.hstack([waves[:, -self.guard :], waves]).reshape(-1, values.shape[2])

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
