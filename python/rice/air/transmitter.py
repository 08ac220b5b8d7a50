"""Renders frames, any stretch at a time, for all of an array's ports or some."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..model import checks
from ..model.link import Link
from ..model.ports import Correction, Corrections, uncorrected
from . import frame
from .lags import PortDelay

FRAMINGS = ("air", "sounding", "snapshots")
# A radio's interpolation filters overshoot at the steps between columns.
AMPLITUDE = 0.7


class Transmitter:
    """The samples of a frame, as [samples, ports].

    framing:     "air"; "sounding", the air frame that calibration needs, which ignores
                 `calibration`; or "snapshots", the bare Nx*Ny pilot columns of the paper.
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
        self.amplitude = checks.number("amplitude", amplitude, 1e-6, 1)
        everything = isinstance(ports, tuple | list) and not ports
        ports = checks.port_numbers(
            "ports", range(link.tx_count) if everything else ports, link.tx_count
        )
        self._elements = np.argsort(link.tx_ports)[list(ports)]
        self._every = checks.integer("sounding_every", sounding_every, 0, frame.NUMBERS)
        if self._every and framing == "snapshots":
            raise ValueError("sounding_every needs air frames; set it to 0, or the framing to air")
        self._use(self._correction(calibration))
        self._reference: Transmitter | None = None
        if self._every and framing == "air":
            self._reference = _Reference(link, "sounding", amplitude, calibration, ports)
        pilots = np.kron(link.sy, link.sx)
        self._column: NDArray
        self._factor: NDArray
        if framing == "snapshots":
            self.length = link.pilot_count
            self._column, self._factor = np.arange(self.length), np.ones(self.length, np.complex64)
        else:
            self.length = frame.frame_length(link, framing == "sounding")
            self._column, self._factor = _air_schedule(link, framing == "sounding")
            body = frame.sounding_matrix(link.tx_count) if framing == "sounding" else pilots
            pilots = np.hstack([pilots[:, frame.preamble_columns(link)], body])
        self._columns = self._to_ports(pilots)
        self._first_pilots = pilots[:, -link.pilot_count :]
        self._preamble = self._factor[: frame.PREAMBLE].copy()
        self._data: tuple[NDArray, NDArray] | None = None
        self._own_length = self.length
        self.begin(0)

    def _correction(self, calibration: Corrections | None) -> Correction:
        if calibration and self.framing != "sounding":
            return calibration.for_transmitter(self.link)
        return uncorrected(self.link.tx_count)

    def _use(self, correction: Correction) -> None:
        self._factors, self._unmix = correction.factor, correction.unmix
        self._delay: PortDelay | None = None
        self._overshoot = 1.0
        if self._unmix is not None:
            # No element's signal exceeds 1, so no port's exceeds the sum of its row.
            self._factors = self._factors / (abs(self._factors) * abs(self._unmix).sum(1)).max()
        if np.ptp(correction.delay) and self.framing != "snapshots":
            waits = correction.delay.max() - correction.delay
            self._delay = PortDelay(waits[self._elements])
            # Hosts that drive other ports of the array must send at the same level.
            self._overshoot = PortDelay(waits).gain
            self._factors = self._factors / self._overshoot

    @property
    def port_count(self) -> int:
        return len(self._elements)

    def _to_ports(self, by_element: NDArray) -> NDArray:
        """[elements, n] as [n, ports]. The margin keeps rounding inside full scale."""
        unmixed = by_element if self._unmix is None else self._unmix @ by_element
        corrected = self.amplitude * (1 - 2**-21) * self._factors[:, None] * unmixed
        return np.ascontiguousarray(corrected[self._elements].T, np.complex64)

    def begin(self, number: int) -> None:
        """Start the frame with this number. The preamble does not hop, and nor does sounding.

        `length` then counts any reference that follows it.
        """
        self.length = self._own_length
        if self._reference and (number + 1) % self._every == 0:
            self._reference.begin(number)
            self.length += self._reference.length
        if self.link.hopping and self.framing != "sounding":
            hop = self.link.hop(number)
            turns = np.outer(hop.elements, hop.columns)
            self._columns[-len(hop.columns) :] = self._to_ports(self._first_pilots * turns)
        if self.framing != "snapshots":
            sounding = self.framing == "sounding"
            header = frame.Header(number % frame.NUMBERS, frame.link_id(self.link), sounding)
            signs = np.concatenate([frame.SYNC, header.symbols()]).repeat(frame.SYMBOL)
            self._factor[: frame.PREAMBLE] = self._preamble * signs

    def load(self, data: NDArray, weights: NDArray) -> NDArray:
        """Set the payload: [samples, streams] of data, sent through [elements, streams] weights.

        Data is held to magnitude 1, and the weights are scaled so that the busiest port can just
        reach `amplitude`. Returns the weights so scaled.
        """
        unmixed = weights if self._unmix is None else self._unmix @ weights
        busiest = (abs(unmixed).sum(1) * abs(self._factors)).max() * self._overshoot
        weights = weights / busiest if busiest > 0 else weights
        data = np.where(np.isfinite(data), data, 0)
        self._data = data / np.maximum(abs(data), 1), self._to_ports(weights)
        return weights

    def render(self, start: int, out: NDArray) -> None:
        """Fill `out`, [samples, ports], from the frame's sample `start` on, then with zeros."""
        if self._delay:
            lead = min(start, self._delay.history)
            stretch = np.zeros((self._delay.history + len(out), out.shape[1]), np.complex64)
            self._render_in_step(start - lead, stretch[self._delay.history - lead :])
            out[:] = self._delay(stretch)
        else:
            self._render_in_step(start, out)
        if self._reference and self.length > self._own_length:
            ahead = self._own_length - start
            self._reference.render(max(-ahead, 0), out[max(ahead, 0) :])

    def _render_in_step(self, start: int, out: NDArray) -> None:
        column, factor = self._column[start:][: len(out)], self._factor[start:][: len(out)]
        np.multiply(self._columns.take(column, 0), factor[:, None], out=out[: len(column)])
        out[len(column) :] = 0
        if self._data:
            data, weights = self._data
            ahead = len(self._column) - start
            data = data[max(-ahead, 0) : max(len(out) - ahead, 0)]
            out[max(ahead, 0) :][: len(data)] = data @ weights

    def render_ports(self, start: int, ports: Sequence[NDArray]) -> None:
        """The same into one array per port."""
        sounded = min(max(self.length - start, 0), len(ports[0]))
        samples = np.empty((sounded, len(ports)), np.complex64)
        self.render(start, samples)
        for port, column in zip(ports, samples.T):
            port[:sounded], port[sounded:] = column, 0

    def frame(self, number: int) -> NDArray:
        """One whole frame."""
        self.begin(number)
        out = np.empty((self.length, self.port_count), np.complex64)
        self.render(0, out)
        return out


class _Reference(Transmitter):
    """A sounding frame that is calibrated, and so sees the channel that air frames see."""

    def _correction(self, calibration: Corrections | None) -> Correction:
        link = self.link
        return calibration.for_transmitter(link) if calibration else uncorrected(link.tx_count)


def shortest_period(link: Link, framing: str, sounding_every: int) -> int:
    """Frames must be evenly spaced for the tracker, so every period has room for a reference."""
    if framing == "snapshots":
        return link.pilot_count
    return frame.frame_length(link) + frame.frame_length(link, True) * bool(sounding_every)


def _air_schedule(link: Link, sounding: bool) -> tuple[NDArray, NDArray]:
    """The column and the factor of each sample before the payload, without the preamble's signs.

    Columns 0 to 15 are the preamble's, and the pilots' follow.
    """
    n = np.arange(frame.PREAMBLE) % frame.SYMBOL
    repeats, columns = frame.pilot_shape(link, sounding)
    forward = 16 + np.tile(np.arange(columns), repeats)
    cell = np.exp(2j * np.pi * np.outer([frame.TONE, -frame.TONE], frame.SLOT_TIME)).ravel()
    passes = np.tile(cell, len(forward))
    column = np.concatenate(
        [n // frame.BLOCK * 4 + n % 4, np.r_[forward, forward[::-1]].repeat(frame.CELL)]
    )
    factor = np.concatenate([np.where(n % frame.BLOCK < 4, 1, -1), passes, -passes])
    return column, factor.astype(np.complex64)
