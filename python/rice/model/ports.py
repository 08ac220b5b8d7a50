"""Between the elements of the arrays and the radio channels that are cabled to them."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .link import Link


class Corrections(Protocol):
    """What the transmitter and the receiver need of a `Calibration`: a factor per element."""

    def tx_correction(self, link: Link) -> NDArray: ...

    def rx_correction(self, link: Link) -> NDArray: ...


def by_radio_channel(link: Link) -> tuple[NDArray, ...]:
    """The index that takes an [Mr, Mx*My] matrix from the order of elements to that of ports."""
    return np.ix_(np.argsort(link.rx_ports), np.argsort(link.tx_ports))
