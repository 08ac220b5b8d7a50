"""Between the elements of the arrays and the radio channels that are cabled to them."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from .link import Link
from .paths import energy


class Correction(NamedTuple):
    """What undoes the ports of one array, by element."""

    factor: NDArray  # For each element's signal.
    delay: NDArray  # How late each is, in samples.
    unmix: NDArray | None = None  # The matrix that undoes coupling, nearer the air than `factor`.
    band: NDArray | None = None  # [subcarriers, elements]: what undoes the frequency responses.

    @property
    def noise_gain(self) -> NDArray:
        """What each receive element's noise adds to the power of all."""
        band = 1 if self.band is None else energy(self.band, 0) / len(self.band)
        return abs(self.factor) ** 2 * band * (1 if self.unmix is None else energy(self.unmix, 0))

    def advance(self, link: Link) -> NDArray:
        """[subcarriers, elements]: what undoes the delays and the responses on a wideband link."""
        turns = np.exp(2j * np.pi * np.outer(link.subcarrier_offsets, self.delay) / link.fft_size)
        return turns if self.band is None else turns * self.band

    def after(self, heard: NDArray) -> NDArray:
        """[..., elements, n] that a receive array has heard, corrected but for the delays."""
        scaled = self.factor[:, None] * heard
        return scaled if self.unmix is None else self.unmix @ scaled

    def before(self, channel: NDArray) -> NDArray:
        """[..., elements] channels of a transmit array, as they are once it is corrected."""
        return channel * self.factor if self.unmix is None else channel * self.factor @ self.unmix


def uncorrected(elements: int) -> Correction:
    return Correction(np.ones(elements, complex), np.zeros(elements))


class Corrections(Protocol):
    """What the transmitter and the receiver need of a `Calibration`."""

    @property
    def rx_gain(self) -> NDArray | None: ...

    def for_transmitter(self, link: Link) -> Correction: ...

    def for_receiver(self, link: Link) -> Correction: ...

    def frequency_warning(self, frequency: float) -> str | None: ...


def by_radio_channel(link: Link) -> tuple:
    """The index that takes the last two axes of H from the order of elements to that of ports."""
    return ..., *np.ix_(np.argsort(link.rx_ports), np.argsort(link.tx_ports))


def present_channels(link: Link) -> NDArray:
    """[Pt*Mx*My]: False for the columns of H whose elements are missing."""
    return np.tile(link.tx_present, link.polarisations[0])


def missing_ports(link: Link) -> list[int]:
    """The radio channels of those."""
    return np.array(link.tx_ports)[~present_channels(link)].tolist()
