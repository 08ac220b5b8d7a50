"""The samples of a narrowband air frame, and of bare pilots."""

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from . import frame
from .feed import Feed
from .header import NUMBERS, Header, link_id
from .lags import PortDelay
from .ofdm.payload import steer
from .ofdm.symbols import NARROW


class BareWaveform:
    """A sample for each column of the pilots, and within a column for each subcarrier."""

    def __init__(self, link: Link, feed: Feed) -> None:
        self._link, self._feed = link, feed
        self.length = bare_length(link)
        self._samples = self._of_frame(0)

    def _of_frame(self, number: int) -> NDArray:
        by_port = self._feed.to_ports(self._link.pilot_matrix(number))
        return np.moveaxis(by_port, -2, 0).reshape(self.length, -1)

    def begin(self, number: int) -> None:
        self._samples = self._of_frame(number) if self._link.hopping else self._samples

    def render(self, start: int, out: NDArray) -> None:
        samples = self._samples[start:][: len(out)]
        out[: len(samples)], out[len(samples) :] = samples, 0


def bare_length(link: Link) -> int:
    return link.frame_shape[-1] * len(link.subcarrier_offsets)


class ToneWaveform:
    """Version 1. The preamble does not hop, and nor does sounding."""

    def __init__(self, link: Link, sounding: bool, feed: Feed) -> None:
        self._link, self._sounding, self._feed = link, sounding, feed
        self._delay: PortDelay | None = None
        self._overshoot = 1.0
        if feed.waits.any():
            self._delay = PortDelay(feed.waits[feed.elements])
            # Hosts that drive other ports of the array must send at the same level.
            self._overshoot = PortDelay(feed.waits).gain
        self.length, pilots = frame.frame_length(link, sounding), link.pilot_matrix()
        self._column, self._factor = _schedule(link, sounding)
        body = frame.sounding_matrix(link.tx_channels) if sounding else pilots
        self._columns = self._to_ports(np.hstack([pilots[:, frame.preamble_columns(link)], body]))
        self._preamble = self._factor[: frame.PREAMBLE].copy()
        self.unload()

    def unload(self) -> None:
        self._data: NDArray = np.zeros((0, len(self._feed.elements)), np.complex64)
        self._weights: NDArray | None = None  # Unless the data is by port already.

    def _to_ports(self, by_element: NDArray) -> NDArray:
        return self._feed.to_ports(by_element / self._overshoot)

    def begin(self, number: int) -> None:
        if self._link.hopping and not self._sounding:
            pilots = self._to_ports(self._link.pilot_matrix(number))
            self._columns[-len(pilots) :] = pilots
        header = Header(number % NUMBERS, link_id(self._link), self._sounding)
        signs = np.concatenate([frame.SYNC, frame.header_symbols(header)]).repeat(frame.SYMBOL)
        self._factor[: frame.PREAMBLE] = self._preamble * signs

    def load(self, data: NDArray, weights: NDArray) -> NDArray:
        busiest = abs(self._feed.corrected(weights)).sum(1).max()
        weights = weights / busiest if busiest > 0 else weights
        self._data, self._weights = data, self._to_ports(weights)
        return weights

    def load_grid(self, grid: NDArray, weights: NDArray) -> NDArray:
        samples, weights = steer(NARROW, self._feed, grid, weights)
        self._data, self._weights = samples / np.float32(self._overshoot), None
        return weights

    def render(self, start: int, out: NDArray) -> None:
        if not self._delay:
            return self._render_in_step(start, out)
        lead = min(start, self._delay.history)
        stretch = np.zeros((self._delay.history + len(out), out.shape[1]), np.complex64)
        self._render_in_step(start - lead, stretch[self._delay.history - lead :])
        out[:] = self._delay(stretch)
        return None

    def _render_in_step(self, start: int, out: NDArray) -> None:
        column, factor = self._column[start:][: len(out)], self._factor[start:][: len(out)]
        np.multiply(self._columns.take(column, 0), factor[:, None], out=out[: len(column)])
        out[len(column) :] = 0
        ahead = len(self._column) - start
        data = self._data[max(-ahead, 0) : max(len(out) - ahead, 0)]
        out[max(ahead, 0) :][: len(data)] = data if self._weights is None else data @ self._weights


def _schedule(link: Link, sounding: bool) -> tuple[NDArray, NDArray]:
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
