"""One user's blocks of bytes in one frame's payload, there and back."""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..air.equaliser import Equalised, equalise
from ..air.modes import MODES
from ..model.link import Link
from ..model.paths import energy
from . import decisions
from .layout import Layout, Slot
from .version1 import Block1
from .version2 import Block2

SHOWN_VALUES = 320


class Stream(NamedTuple):
    """What one of a user's streams carries in a frame."""

    mode: int
    blocks: Sequence[bytes]  # One for each of `Modem.capacities`.


class Heard(NamedTuple):
    """A block whose header was read."""

    stream: int
    mode: int
    block: bytes | None  # None unless its check holds.
    kind: Block1 | Block2
    streams: int  # That the user has in this slot.
    equalised: NDArray  # All its values, in one row.
    precisions: NDArray  # One over the noise variance of each.

    @property
    def values(self) -> NDArray:
        """The first of its data, for a constellation."""
        header = self.kind.header
        return np.delete(self.equalised[:SHOWN_VALUES], header[header < SHOWN_VALUES])

    @property
    def evm(self) -> float:
        """The power of the values' errors, as far as those are known."""
        if self.block is None:
            return float(1 / max(np.expm1(np.log1p(self.precisions).mean()), 1))
        sent = self.kind.write(self.streams, self.mode, self.block)
        return float(energy(self.equalised - sent) / sent.size)


class Received(NamedTuple):
    sinr: NDArray  # [streams]: the one that would give the same capacity on all subcarriers.
    heard: Sequence[Heard] = ()  # In the order in which they were filled: by slot, then by stream.
    version: int = 2


class Modem:
    """For the user with this number. One object serves one thread."""

    def __init__(self, link: Link, user: int = 0, backend: str = "auto") -> None:
        self._link, self.layout, kernels = link, Layout(link), native.kernels(backend)
        self._kernels = kernels
        self._references, (count, width) = self.layout.references(user), self.layout.shape
        self._rows = np.delete(np.arange(count), self.layout.places)
        self._block1 = cache(partial(Block1, (len(self._rows), width), user, kernels))
        self._block2 = cache(lambda rows, stream: Block2((rows, width), user, stream, kernels))
        self._streams = 1  # As last heard, and so tried first.

    def _blocks(self, version: int, stream: int) -> list:
        if version == 1:
            return [self._block1()]
        return [self._block2(len(slot.rows), stream) for slot in self.layout.slots]

    def capacities(self, mode: int, version: int = 2) -> list[int]:
        """The bytes in each of a stream's blocks."""
        return [block.capacity(mode) for block in self._blocks(version, 0)]

    def modulate(self, streams: Sequence[Stream], version: int = 2) -> NDArray:
        """complex64 [streams, symbols, subcarriers], which end with the last block given."""
        grids = np.empty((len(streams), *self.layout.shape), np.complex64)
        grids[:, self.layout.places] = self._references[: len(streams)]
        count = len(streams[0].blocks)
        end = self.layout.slots[count - 1].symbols.stop if version > 1 else self.layout.shape[0]
        rows = self._rows[self._rows < end]
        for number, (mode, blocks) in enumerate(streams):
            pairs = zip(self._blocks(version, number)[:count], blocks, strict=True)
            values = [kind.write(len(streams), mode, block) for kind, block in pairs]
            grids[number, rows] = np.concatenate(values).reshape(len(rows), -1)
        return grids[:, :end]

    def demodulate(self, payload: NDArray, may_end_early: bool = False) -> Received:
        """From [antennas, link.payload], as a `Frame` has it. What is not finite is erased."""
        if not math.isfinite(energy(payload)):
            payload = np.where(np.isfinite(payload), payload, 0)
        heard: list[Heard] = []
        slots, lateness = list[Equalised](), 0
        for slot in self.layout.slots:
            found, modes = self._streams_of(slot, self._grid(payload, slot, lateness))
            if may_end_early and slots and not modes:
                break
            slots.append(found)
            for stream, mode in modes.items():
                kind = self._block2(len(slot.rows), stream)
                values, sinr = found.values[stream], found.sinr[stream]
                heard.append(self._read(kind, stream, mode, values, sinr))
            lateness += self._lateness(found)
        sinr = np.array([_effective(slots, n) for n in range(max(len(s.sinr) for s in slots))])
        if heard or may_end_early or not (old := self._as_version_1(slots)):
            return Received(sinr, heard)
        return Received(sinr, [old], 1)

    def _grid(self, payload: NDArray, slot: Slot, lateness: int) -> NDArray:
        symbols, (first, end, _) = self.layout.numerology, slot.symbols.indices(payload.shape[1])
        if self._link.subcarriers:
            values = payload[:, first * symbols.width : end * symbols.width]
            return values.reshape(len(payload), -1, symbols.width)
        start = first * symbols.period + symbols.guard // 2 + lateness
        return symbols.demodulate(payload, max(start, 0), end - first, self._kernels)

    def _lateness(self, found: Equalised) -> int:
        """The samples by which the next slot's windows must move, to follow a narrowband clock."""
        symbols = self.layout.numerology
        late = -found.slope * symbols.size / math.tau - symbols.guard / 2
        return round(min(max(late, -2), 2)) * bool(found.sinr[0].mean() > 0.5)

    def _streams_of(self, slot: Slot, grid: NDArray) -> tuple[Equalised, dict[int, int]]:
        """The slot's data, and the mode of each stream whose header is read.

        The headers tell how many streams there are. They can be read with a wrong count.
        """
        found, headers = self._tried(slot, grid, self._streams)
        counts = [count for count, _ in headers.values()]
        count = min(max(counts, key=counts.count, default=1), self.layout.most_streams)
        if count != self._streams:
            found, headers = self._tried(slot, grid, count)
        self._streams = count if headers else self._streams
        return found, {stream: mode for stream, (_, mode) in headers.items()}

    def _tried(
        self, slot: Slot, grid: NDArray, streams: int
    ) -> tuple[Equalised, dict[int, tuple[int, int]]]:
        references, headers = self._references[:streams, slot.references], {}
        found = equalise(grid, slot.places, references, slot.rows, self._kernels)
        for stream, (values, sinr) in enumerate(zip(found.values, found.sinr)):
            kind = self._block2(len(slot.rows), stream)
            if header := kind.read_header(
                values.flat[kind.header], sinr.take(kind.header, mode="wrap")
            ):
                headers[stream] = header
        return found, headers

    def _as_version_1(self, slots: list[Equalised]) -> Heard | None:
        values, kind = np.vstack([slot.values[0] for slot in slots]), self._block1()
        sinr = np.mean([slot.sinr[0] for slot in slots], 0)
        header = kind.read_header(values.flat[kind.header], np.take(sinr, kind.header, mode="wrap"))
        return header and self._read(kind, 0, header[1], values, sinr)

    def _read(
        self, kind: Block1 | Block2, stream: int, mode: int, values: NDArray, sinr: NDArray
    ) -> Heard:
        values, precisions = decisions.refined(
            values, sinr, MODES[mode].bits, kind.header, self._kernels
        )
        read = values.ravel(), precisions.ravel()
        return Heard(stream, mode, kind.read(mode, *read), kind, self._streams, *read)


def _effective(slots: list[Equalised], stream: int) -> float:
    rates = [np.log1p(slot.sinr[stream]).mean() for slot in slots if stream < len(slot.sinr)]
    return float(np.expm1(np.mean(rates)))
