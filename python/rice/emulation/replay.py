"""Puts a stream of transmitted samples through the emulator, with a channel for each frame."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..air import frame
from ..air.buffer import PIECE, Buffer
from ..air.header import Header
from ..air.ofdm.search import OfdmSearch
from ..air.ofdm.symbols import Numerology
from ..air.search import PreambleSearch
from ..model.link import Link
from .channels import Channels
from .drops import Truth
from .emulator import Emulator, port_levels
from .host import Host, Mark

_WATCHED_PORTS = 4


class Sent(NamedTuple):
    """A frame that has gone through the emulator."""

    header: Header
    sample: int  # Where it starts among the transmitted samples.
    truth: Truth
    noise_var: float  # Of a received sample.


def _searching(link: Link, ports: int) -> tuple[Buffer, PreambleSearch | OfdmSearch]:
    longest = 2 * frame.pilot_span(link).start
    if link.subcarriers:
        buffer = Buffer(ports, longest, 2 * Numerology.of(link).period)
        return buffer, OfdmSearch(link, buffer, native.kernels())
    buffer = Buffer(ports, longest)
    return buffer, PreambleSearch(buffer, native.kernels())


def by_frames(link: Link, pieces: Iterable[NDArray]) -> Iterator[tuple[Header | None, NDArray]]:
    """Cuts [samples, ports] anew, so that each frame begins a piece, which has its header.

    A reference stays with the air frame before it.
    """
    held, preamble = None, frame.pilot_span(link).start
    done, last = 0, None
    for piece in _then_none(pieces):
        if held is None:
            assert piece is not None
            buffer, search = _searching(link, min(piece.shape[1], _WATCHED_PORTS))
            held, header = piece[:0], None
        # Zeros carry the search over the last preamble.
        watched = np.zeros((2 * preamble, len(buffer.rows))) if piece is None else piece
        held = held if piece is None else np.concatenate([held, piece])
        for start in range(0, len(watched), PIECE):
            buffer.append(watched[start : start + PIECE, : len(buffer.rows)].T)
            while found := search.next():
                if not (last and found[0].is_reference_of(last)):
                    count = max(buffer.origin + buffer.cursor - done, 0)
                    yield header, held[:count]
                    held, done, header = held[count:], done + count, found[0]
                last = found[0]
                buffer.cursor += preamble
        # A preamble may be found a little before the cursor.
        count = (
            len(held) if piece is None else buffer.origin + buffer.cursor - 2 * buffer.early - done
        )
        if count > 0:
            yield header, held[:count]
            held, done, header = held[count:], done + min(count, len(held)), None


def _then_none(pieces: Iterable[NDArray]) -> Iterator[NDArray | None]:
    piece = None
    for piece in pieces:
        yield piece
    if piece is not None:
        yield None


def replay(
    link: Link,
    pieces: Iterable[NDArray],
    channels: Channels,
    emulator: Emulator,
    host: Host,
    samp_rate: float,
    on_frame: Callable[[Sent], None],
) -> Iterator[tuple[NDArray, list[Mark]]]:
    """What the host gets of [samples, ports] pieces, and the marks on it."""
    position, began = 0, None
    for header, sent in by_frames(link, pieces):
        if header:
            channels.wait(0 if began is None else (position - began) / samp_rate)
            truth, began = emulator.begin(next(channels), _port_levels(link, sent)), position
            host.begin(link)
            on_frame(Sent(header, position, truth, emulator.noise_var))
        if len(sent):
            position += len(sent)
            yield host(emulator(sent))
    if position:
        yield host(emulator(np.zeros((emulator.latency, sent.shape[1]), np.complex64)))


def _port_levels(link: Link, preamble: NDArray) -> NDArray:
    """The amplitude of each port: the largest over a symbol, in which each has some."""
    if link.subcarriers:
        return port_levels(link, preamble)
    return abs(preamble[frame.SYMBOL : 2 * frame.SYMBOL]).max(0, initial=0)
