"""Renders frames, any stretch at a time, for all of an array's ports or some."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..model import checks
from ..model.link import Link
from ..model.ports import Corrections
from . import frame

FRAMINGS = ("air", "sounding", "snapshots")
# A radio's interpolation filters overshoot at the steps between columns.
AMPLITUDE = 0.7


class Transmitter:
    """The samples of a frame, as [samples, ports].

    framing:     "air"; "sounding", the air frame that calibration needs, which ignores
                 `calibration`; or "snapshots", the bare Nx*Ny pilot columns of the paper.
    amplitude:   the largest magnitude on any port, where full scale is 1.
    ports:       the radio channels that this host drives; all when empty.
    """

    def __init__(
        self,
        link: Link,
        framing: str = "air",
        amplitude: float = AMPLITUDE,
        calibration: Corrections | None = None,
        ports: Sequence[int] = (),
    ) -> None:
        self.link, self.framing = link, checks.choice("framing", framing, FRAMINGS)
        self.amplitude = checks.number("amplitude", amplitude, 1e-6, 1)
        everything = isinstance(ports, tuple | list) and not ports
        ports = checks.port_numbers(
            "ports", range(link.tx_count) if everything else ports, link.tx_count
        )
        self._elements = np.argsort(link.tx_ports)[list(ports)]
        self._correction: NDArray = np.ones(link.tx_count, complex)
        if calibration and framing != "sounding":
            self._correction = calibration.tx_correction(link)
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
        self._first_pilots = self._columns[-link.pilot_count :].copy()
        self._preamble = self._factor[: frame.PREAMBLE].copy()
        self._data: tuple[NDArray, NDArray] | None = None
        self.begin(0)

    @property
    def port_count(self) -> int:
        return len(self._elements)

    def _to_ports(self, by_element: NDArray) -> NDArray:
        """[elements, n] as [n, ports]. The margin keeps rounding inside full scale."""
        corrected = self.amplitude * (1 - 2**-21) * self._correction[:, None] * by_element
        return np.ascontiguousarray(corrected[self._elements].T, np.complex64)

    def begin(self, number: int) -> None:
        """Start the frame with this number. The preamble does not hop, and nor does sounding."""
        if self.link.hopping and self.framing != "sounding":
            hop = self.link.hop(number)
            turns = np.outer(hop.columns, hop.elements[self._elements])
            self._columns[-len(turns) :] = self._first_pilots * turns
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
        busiest = (abs(weights).sum(1) * abs(self._correction)).max()
        weights = weights / busiest if busiest > 0 else weights
        data = np.where(np.isfinite(data), data, 0)
        self._data = data / np.maximum(abs(data), 1), self._to_ports(weights)
        return weights

    def render(self, start: int, out: NDArray) -> None:
        """Fill `out`, [samples, ports], from the frame's sample `start` on, then with zeros."""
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
