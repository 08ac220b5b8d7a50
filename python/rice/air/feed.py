"""From what the elements are to send, to the radio channels of one host."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..model import checks
from ..model.link import Link
from ..model.ports import Correction, present_channels


class Feed:
    """Signals of magnitude 1 stay within `amplitude` on every port, also those of other hosts."""

    def __init__(
        self, link: Link, amplitude: float, correction: Correction, ports: Sequence[int]
    ) -> None:
        self.amplitude, count = checks.number("amplitude", amplitude, 1e-6, 1), link.tx_channels
        everything = isinstance(ports, tuple | list) and not ports
        ports = checks.port_numbers("ports", range(count) if everything else ports, count)
        self.elements = np.argsort(link.tx_ports)[list(ports)]  # That of each port.
        self.factors = correction.factor * present_channels(link)
        self._unmix, self.band = correction.unmix, correction.band
        if self._unmix is not None:
            # No element's signal exceeds 1, so no port's exceeds the sum of its row.
            self.factors = self.factors / (abs(self.factors) * abs(self._unmix).sum(1)).max()
        self.waits = correction.delay.max() - correction.delay  # By element, in samples.

    def corrected(self, by_element: NDArray) -> NDArray:
        """[..., elements, n], for all hosts."""
        unmixed = by_element if self._unmix is None else self._unmix @ by_element
        return self.factors[:, None] * unmixed

    def to_ports(self, by_element: NDArray) -> NDArray:
        """[..., elements, n] as [..., n, ports]. The margin keeps rounding inside full scale."""
        unmixed = by_element if self._unmix is None else self._unmix @ by_element
        factors = self.amplitude * (1 - 2**-21) * self.factors[self.elements]
        by_port = unmixed.swapaxes(-1, -2).take(self.elements, -1)
        return (by_port * factors.astype(np.result_type(by_port, "F"))).astype(
            "F", order="C", copy=False
        )
