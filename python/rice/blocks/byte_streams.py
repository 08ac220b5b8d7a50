"""A stream of bytes into a base station, and out of a mobile. An empty packet ends it."""

import threading
from collections import deque

import numpy as np
from numpy.typing import NDArray

from ..data.backlog import Backlog
from .base import WORK_DONE, Block

PACKET_BYTES = 8192  # At most. Fewer go at once if no more are there.
MOST_HELD = 1 << 22  # Bytes that wait for the block after a mobile.
_WAIT_SECONDS = 0.05
_RESTARTED = (
    "GNU Radio empties its buffers when a flowgraph is locked or stopped, so the byte stream may "
    "have a gap here; send it again"
)


class byte_inlet(Block):
    """Takes bytes as fast as the `sender` makes room for them."""

    def __init__(self, sender: Block, backlog: Backlog) -> None:
        self._sender, self._backlog, self.has_ended = sender, backlog, False
        super().__init__(sender.link, [np.uint8])

    def start(self) -> bool:
        if self.counts["bytes"] and not self.has_ended:
            self.complain("restart", _RESTARTED)
        self.has_ended, self.counts["bytes"] = False, 0
        return super().start()

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        if self._sender.has_finished():
            return 0, WORK_DONE
        packet = inputs[0][:PACKET_BYTES].tobytes()
        taken = len(packet) * self._backlog.add(packet, _WAIT_SECONDS, is_kept=True)
        self.counts["bytes"] += taken
        return taken, 0

    def stop(self) -> bool:
        # A flowgraph that is stopped or locked leaves its blocks unfinished.
        if self.has_finished() and not self._sender.has_finished():
            self._backlog.add(b"", is_kept=True)
            self.has_ended = True
        return super().stop()


class byte_outlet(Block):
    """Gives the bytes of the packets that the `receiver` adds, and ends with them or with it."""

    def __init__(self, receiver: Block) -> None:
        self._receiver, self._changed = receiver, threading.Condition()
        self._packets: deque[memoryview] = deque()
        self._held, self.has_ended = 0, False
        super().__init__(receiver.link, out_sig=[np.uint8])
        self.set_blkd_input_timer_value(1)

    @property
    def is_full(self) -> bool:
        return self._held > MOST_HELD

    def start(self) -> bool:
        if self.counts["bytes"] and (self._packets or not self.has_ended):
            self.complain("restart", _RESTARTED)
        self.has_ended, self.counts["bytes"] = self.has_ended and bool(self._packets), 0
        return super().start()

    def add(self, packet: bytes) -> None:
        with self._changed:
            if packet and not self.has_ended:
                self._packets.append(memoryview(packet))
                self._held += len(packet)
            self.has_ended |= not packet
            self._changed.notify()

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        is_last, made, out = self._receiver.has_finished(), 0, outputs[0]
        with self._changed:
            self._changed.wait_for(lambda: self._packets or self.has_ended, _WAIT_SECONDS)
            while self._packets and made < len(out):
                packet = self._packets.popleft()
                count = min(len(packet), len(out) - made)
                out[made : made + count] = np.frombuffer(packet[:count], np.uint8)
                self._packets.extendleft([packet[count:]] * (count < len(packet)))
                made += count
            self._held -= made
            self.counts["bytes"] += made
            if made or not (is_last or self.has_ended):
                return 0, made
        if not self.has_ended:
            self.complain("cut", "the samples ended before the byte stream did; it is not whole")
        return 0, WORK_DONE
