"""Renders frames, any stretch at a time, for all of an array's ports or some."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..model import checks
from ..model.link import Link
from ..model.ports import Corrections, uncorrected
from .feed import Feed
from .frame import frame_length
from .header import NUMBERS
from .ofdm.waveform import LARGEST_VALUE, OfdmWaveform
from .waveforms import BareWaveform, ToneWaveform, bare_length

FRAMINGS = ("air", "sounding", "snapshots")
# A radio's interpolation filters overshoot at the steps between columns.
AMPLITUDE = 0.7


class Transmitter:
    """The samples of a frame, as [samples, ports].

    framing:     "air"; "sounding", the air frame that calibration needs, which ignores
                 `calibration`; or "snapshots", the bare pilot columns of the paper.
    amplitude:   the largest magnitude on any port, where full scale is 1.
    ports:       the radio channels that this host drives; all when empty.
    sounding_every: unless 0, every so many air frames are followed by a reference, which is a
                 sounding frame with their number and their calibration.
    """

    def __init__(
        self,
        link: Link,
        framing: str = "air",
        amplitude: float = AMPLITUDE,
        calibration: Corrections | None = None,
        ports: Sequence[int] = (),
        sounding_every: int = 0,
    ) -> None:
        self.link, self.framing = link, checks.choice("framing", framing, FRAMINGS)
        self._every = checks.integer("sounding_every", sounding_every, 0, NUMBERS)
        if self._every and framing == "snapshots":
            raise ValueError("sounding_every needs air frames; set it to 0, or the framing to air")
        correction = uncorrected(link.tx_channels)
        if calibration and framing != "sounding":
            correction = calibration.for_transmitter(link)
        feed = Feed(link, amplitude, correction, ports)
        kind = OfdmWaveform if link.subcarriers else ToneWaveform
        self.amplitude, self.port_count = feed.amplitude, len(feed.elements)
        self.factor = correction.factor
        self._air = kind(link, framing == "sounding", feed)
        self._waveform = BareWaveform(link, feed) if framing == "snapshots" else self._air
        self._reference = kind(link, True, feed) if self._every and framing == "air" else None
        self.clipped = 0  # The values of the last `load` that were too large, or not finite.
        # Kept, since the system takes longer to hand out megabytes than we take to fill them.
        self._scratch: NDArray = np.empty(0)
        self.begin(0)

    def begin(self, number: int) -> None:
        """Start the frame with this number. `length` then counts any reference that follows it."""
        self._waveform.begin(number)
        self.length = self._waveform.length
        if self._reference and (number + 1) % self._every == 0:
            self._reference.begin(number)
            self.length += self._reference.length

    def load(self, data: NDArray, weights: NDArray) -> NDArray:
        """Set the payload: [values, streams] of data, sent through [elements, streams] weights.

        On a narrowband link the values are samples, and are held to magnitude 1. With subcarriers
        they fill one symbol after another, and the weights may have a leading axis for those.
        The weights are scaled so that no port exceeds `amplitude`, and returned.
        """
        sizes = np.where(np.isfinite(data), abs(data), np.inf)
        sizes /= LARGEST_VALUE if self.link.subcarriers else 1
        self.clipped = int(np.count_nonzero(sizes > 1 + 1e-6))
        return self._air.load(np.where(np.isfinite(data), data, 0) / np.maximum(sizes, 1), weights)

    def load_grid(self, grid: NDArray, weights: NDArray) -> NDArray:
        """The same for [symbols, subcarriers, streams] of `Numerology.of(link)`, on any link."""
        return self._air.load_grid(grid, weights)

    def unload(self) -> None:
        """The payload is silent from here on."""
        self._air.unload()

    def render(self, start: int, out: NDArray) -> None:
        """Fill `out`, [samples, ports], from the frame's sample `start` on, then with zeros."""
        self._waveform.render(start, out)
        if self._reference and self.length > self._waveform.length:
            ahead = self._waveform.length - start
            self._reference.render(max(-ahead, 0), out[max(ahead, 0) :])

    def render_ports(self, start: int, ports: Sequence[NDArray]) -> None:
        """The same into one array per port."""
        sounded = min(max(self.length - start, 0), len(ports[0]))
        if len(self._scratch) < sounded:
            self._scratch = np.empty((sounded, len(ports)), np.complex64)
        self.render(start, samples := self._scratch[:sounded])
        for port, column in zip(ports, samples.T):
            port[:sounded], port[sounded:] = column, 0

    def frame(self, number: int) -> NDArray:
        """One whole frame."""
        self.begin(number)
        out = np.empty((self.length, self.port_count), np.complex64)
        self.render(0, out)
        return out


def shortest_period(link: Link, framing: str, sounding_every: int) -> int:
    """Frames must be evenly spaced for the tracker, so every period has room for a reference."""
    if framing == "snapshots":
        return bare_length(link)
    return frame_length(link) + frame_length(link, True) * bool(sounding_every)
