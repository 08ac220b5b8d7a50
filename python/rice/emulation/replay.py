"""Puts a stream of transmitted samples through the emulator, with a channel for each frame."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..air import frame
from ..air.buffer import PIECE, Buffer
from ..air.frame import Header
from ..air.search import Search
from .channels import Channels
from .drops import Truth
from .emulator import Emulator
from .host import Host, Mark

_WATCHED_PORTS = 4
_FLUSH = 2 * frame.PREAMBLE  # Zeros that carry the search over the last preamble.


class Sent(NamedTuple):
    """A frame that has gone through the emulator."""

    header: Header
    sample: int  # Where it starts among the transmitted samples.
    truth: Truth
    noise_var: float  # Of a received sample.


def by_frames(pieces: Iterable[NDArray]) -> Iterator[tuple[Header | None, NDArray]]:
    """Cuts [samples, ports] anew, so that each frame begins a piece, which has its header.

    A reference stays with the air frame before it.
    """
    held = None
    done, last = 0, None
    for piece in _then_none(pieces):
        if held is None:
            assert piece is not None
            buffer = Buffer(min(piece.shape[1], _WATCHED_PORTS), _FLUSH)
            search, held, header = Search(buffer, native.kernels()), piece[:0], None
        watched = np.zeros((_FLUSH, len(buffer.rows))) if piece is None else piece
        held = held if piece is None else np.concatenate([held, piece])
        for start in range(0, len(watched), PIECE):
            buffer.append(watched[start : start + PIECE, : len(buffer.rows)].T)
            while found := search.next():
                if not (last and found[0].is_reference_of(last)):
                    count = max(buffer.origin + buffer.cursor - done, 0)
                    yield header, held[:count]
                    held, done, header = held[count:], done + count, found[0]
                last = found[0]
                buffer.cursor += frame.PREAMBLE
        # A preamble may be found a little before the cursor.
        count = len(held) if piece is None else buffer.origin + buffer.cursor - frame.SYMBOL - done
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
    pieces: Iterable[NDArray],
    channels: Channels,
    emulator: Emulator,
    host: Host,
    samp_rate: float,
    on_frame: Callable[[Sent], None],
) -> Iterator[tuple[NDArray, list[Mark]]]:
    """What the host gets of [samples, ports] pieces, and the marks on it."""
    position, began = 0, None
    for header, sent in by_frames(pieces):
        if header:
            channels.wait(0 if began is None else (position - began) / samp_rate)
            truth, began = next(channels), position
            emulator.begin(truth, _port_levels(sent))
            host.begin(len(truth.matrix))
            on_frame(Sent(header, position, truth, emulator.noise_var))
        if len(sent):
            position += len(sent)
            yield host(emulator(sent))
    if position:
        yield host(emulator(np.zeros((emulator.latency, sent.shape[1]), np.complex64)))


def _port_levels(preamble: NDArray) -> NDArray:
    """The amplitude of each port: the largest over a symbol, in which each has some."""
    return abs(preamble[frame.SYMBOL : 2 * frame.SYMBOL]).max(0, initial=0)
