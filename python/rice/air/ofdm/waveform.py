"""The samples of an OFDM frame."""

import numpy as np
from numpy.typing import NDArray

from ...model import layers
from ...model.link import Link
from ...model.pilots import hops
from ..feed import Feed
from ..frame import sounding_matrix
from .layout import layout
from .payload import steer

LARGEST_VALUE = 4.0  # Of data, whose mean power should be 1.
# Turns per subcarrier between the polarisations' beacons. It lies between two shifts of a header.
_SECOND_HOP = 27 / 64
_MOST_VALUES = 1 << 19  # That are transformed at once.


def beacon(link: Link, offsets: NDArray) -> NDArray:
    """[subcarriers, elements]: the column of the preamble, which hops so as to reach everywhere."""
    column = np.kron(link.sy[:, -1], link.sx[:, -1]) * hops(link.tx, link.pilots, offsets).elements
    second = column * np.exp(2j * np.pi * _SECOND_HOP * offsets)[:, None]
    return np.hstack([column, second][: link.polarisations[0]])


class OfdmWaveform:
    def __init__(self, link: Link, sounding: bool, feed: Feed) -> None:
        self._link, self._feed, self._layout = link, feed, layout(link, sounding)
        self.length, self._symbols = self._layout.length, self._layout.symbols
        # Early ports wait for whole samples, and are turned on each subcarrier for the rest.
        self._waits, self._fractions = np.divmod(feed.waits, 1)
        self._waits = self._waits[feed.elements].astype(int)
        self._beacon = self._to_ports(beacon(link, self._layout.offsets)[..., None])[:, 0]
        # [columns, elements] before they hop, and the factors on those two by subcarrier.
        self._columns = (
            sounding_matrix(link.tx_channels) if sounding else layers.unhopped(link)
        ).T.astype("F")
        self._hop = np.ones((1, 1), "F"), np.ones((link.subcarriers, len(self._columns)), "F")
        self._pilot_wave = self._layout.pilot_wave.astype("F")[:, None]
        self._is_known = np.isin(np.arange(self._layout.count), self._layout.known)
        self.unload()

    def unload(self) -> None:
        self._payload: NDArray = np.zeros((0, len(self._feed.elements)), np.complex64)

    def _to_ports(self, values: NDArray) -> NDArray:
        """[subcarriers, n, ports] from [subcarriers, elements, n]."""
        by_port = self._feed.to_ports(values)
        if self._fractions.any():
            offsets = self._symbols._replace(width=len(values)).offsets
            turns = np.outer(offsets, self._fractions[self._feed.elements]) / self._symbols.size
            by_port *= np.exp(-2j * np.pi * turns)[:, None]
        return by_port / np.float32(self._layout.peak)

    def begin(self, number: int) -> None:
        self._known = self._layout.known_waves(number).astype(np.complex64)
        if self._link.hopping and not self._layout.sounding:
            _, elements, columns = self._link.hop(number)
            count = self._link.polarisations[0]
            self._hop = np.tile(elements.astype("F"), count), np.tile(columns.astype("F"), count)

    def load(self, data: NDArray, weights: NDArray) -> NDArray:
        shape = self._layout.payload_symbols, self._symbols.width, data.shape[1]
        grid = np.zeros(shape, np.complex64)
        grid.reshape(-1, shape[2])[: len(data)] = data
        return self.load_grid(grid, weights)

    def load_grid(self, grid: NDArray, weights: NDArray) -> NDArray:
        self._payload, weights = steer(self._symbols, self._feed, grid, weights, self._fractions)
        return weights

    def render(self, start: int, out: NDArray) -> None:
        if not self._waits.any():
            return self._render_in_step(start, out)
        history = self._waits.max()
        lead, stretch = min(start, history), np.zeros((history + len(out), out.shape[1]), out.dtype)
        self._render_in_step(start - lead, stretch[history - lead :])
        out[:] = np.take_along_axis(
            stretch, np.arange(history, len(stretch))[:, None] - self._waits, 0
        )
        return None

    def _render_in_step(self, start: int, out: NDArray) -> None:
        period, body = self._symbols.period, self._layout.body
        step = max(_MOST_VALUES // (period * self._link.tx_channels), 1)
        done, end = 0, min(len(out), body - start)
        while done < end:
            first, skipped = divmod(start + done, period)
            count = min(step, -(-(skipped + end - done) // period))
            samples = self._body(np.arange(first, first + count))[skipped:][: end - done]
            out[done : done + len(samples)] = samples
            done += len(samples)
        data = self._payload[max(start - body, 0) :][: len(out) - done]
        out[done : done + len(data)], out[done + len(data) :] = data, 0

    def _body(self, places: NDArray) -> NDArray:
        """[samples, ports] of these symbols before the payload."""
        shape, layout = (-1, self._symbols.period, len(self._waits)), self._layout
        samples = np.empty((len(places), *shape[1:]), np.complex64)
        is_known = self._is_known[places]
        waves = self._known[np.searchsorted(layout.known, places[is_known])]
        samples[is_known] = self._symbols.modulate(
            waves[..., None], self._beacon[:, None]
        ).samples.reshape(shape)
        columns = np.searchsorted(layout.pilots, places[~is_known]) % layout.columns
        elements, factors = self._hop
        values = (
            (factors[:, columns] * self._pilot_wave).T[..., None]
            * elements
            * self._columns[columns, None]
        )
        pilots = self._to_ports(values.transpose(1, 2, 0)).swapaxes(0, 1)
        if self._feed.band is not None:
            pilots *= self._feed.band[:, self._feed.elements]
        samples[~is_known] = self._symbols.modulate(pilots).samples.reshape(shape)
        return samples.reshape(-1, shape[2])
