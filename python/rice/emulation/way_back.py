"""One mobile's uplink: the downlink's rays and oscillator, at the other carrier."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.paths import Paths, energy
from .channels import Channels
from .drops import Truth
from .emulator import Emulator
from .impairments import Impairments

USUAL_RATIO = 0.96  # Of the carriers, where they are not given.
LONGEST_WAY = 300.0  # In wavelengths, by which rays differ beside their stated delays.


class WayBack:
    """The mobile sends on its first antenna, and the base station listens on its first elements.

    `burst` is the uplink's link. `channels` are the downlink's again, at the carriers' `ratio`, and
    the other arguments are its `Emulator`'s. Matrices have no rays to turn, and serve as they are.
    """

    def __init__(
        self,
        link: Link,
        burst: Link,
        ratio: float,
        channels: Channels,
        impairments: Impairments,
        seed: int,
        samp_rate: float,
    ) -> None:
        if burst.rx > (present := np.flatnonzero(link.tx_present)).size:
            raise ValueError(f"the emulator listens on the elements of {link}; use fewer antennas")
        self._burst, self._ratio, self._elements = burst, ratio, present[: burst.rx]
        self._link, self._seed, self._channels = link, seed, channels
        # A clock that is slow at one end is fast as seen from the other.
        own = Impairments(
            offset=-impairments.offset * ratio,
            delay=impairments.delay,
            clock_ppm=-impairments.clock_ppm,
            phase_noise=impairments.phase_noise,
        )
        self._emulator = Emulator(burst, None, own, seed, samp_rate)
        self._ports = np.exp(2j * np.pi * np.random.default_rng([seed, 6]).random(burst.rx))
        self.begin(0.0)

    def begin(self, seconds: float) -> None:
        """So much later, the channel is taken anew. It has a mean power of 1 on the subcarriers."""
        self._channels.wait(seconds)
        heard = self._by_subcarrier(next(self._channels)) * self._ports
        heard /= math.sqrt(energy(heard) / heard.size + 1e-300)
        self.truth = Truth(np.stack([heard, 0 * heard], 2), None)
        self._emulator.begin(self.truth, np.ones(2))

    def _by_subcarrier(self, truth: Truth) -> NDArray:
        """[subcarriers, antennas]"""
        link, burst = self._link, self._burst
        if (paths := truth.paths) is None:
            rows = truth.matrix.reshape(-1, *link.channel_shape[-2:])[:, 0, self._elements]
            at = link.subcarrier_offsets / (link.fft_size or 1)
            wanted = burst.subcarrier_offsets / burst.fft_size
            return np.array([np.interp(wanted, at, column) for column in rows.T]).T
        ways = np.random.default_rng([self._seed, 7]).uniform(0, LONGEST_WAY, len(paths))
        gain = link.gains(paths)[:, 0, 0] * np.exp(2j * np.pi * (1 - self._ratio) * ways)
        arrival, x, y = self._ratio * np.array(paths.omegas)
        turned = Paths(arrival, x, y, gain, paths.delay * bool(link.subcarriers))
        wide = replace(burst, tx=link.tx, rx=1, pilots=(4, 4), tx_ports=(), rx_ports=())
        return wide.channel(turned)[:, 0, self._elements]

    def __call__(self, sent: NDArray) -> NDArray:
        """[n, antennas], or with a clock error nearly as many."""
        return self._emulator(np.stack([sent, 0 * sent], 1))
