"""Hands frames' payloads to a block's output streams."""

from collections import deque

import pmt
from numpy.typing import NDArray

from ..air.equaliser import combine_blindly
from ..air.sync import Frame
from ..model import checks
from ..model.link import Link
from .base import Block
from .messages import FRAME_TAG, symbol


class Payloads:
    """It is true while some are still to be handed over."""

    def __init__(self, link: Link, streams: int) -> None:
        self._streams = checks.integer(
            f"with {link}, payload_streams", streams, 0, link.rx_channels
        )
        if streams and not link.payload:
            raise ValueError("payload_streams needs a link whose payload is not 0")
        self._link, self._done = link, 0
        self._waiting: deque[tuple[int, NDArray]] = deque()

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def add(self, frame: Frame) -> None:
        if self._streams and frame.payload is not None:
            combined = combine_blindly(frame.payload, self._link.subcarriers or 1, self._streams)
            self._waiting.append((frame.number, combined))

    def hand_over(self, block: Block, outputs: list[NDArray]) -> int:
        number, values = self._waiting[0]
        count = min(len(outputs[0]), values.shape[1] - self._done)
        for port, (output, stream) in enumerate(zip(outputs, values)):
            output[:count] = stream[self._done : self._done + count]
            for key, value in ((FRAME_TAG, number), (symbol("packet_len"), len(stream))) * (
                not self._done
            ):
                block.gateway.add_item_tag(
                    port, block.nitems_written(port), key, pmt.from_long(value)
                )
        self._done = (self._done + count) % values.shape[1]
        if not self._done:
            self._waiting.popleft()
        return count
