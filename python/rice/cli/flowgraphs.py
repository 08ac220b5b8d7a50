"""Small helpers for the commands that build flowgraphs."""

import time
from collections.abc import Callable
from typing import Any

from gnuradio import gr

from ..blocks.base import Block, Pmt
from ..model.link import Link


class Tap(Block):
    """Calls a function with each message of one port."""

    def __init__(self, link: Link, handler: Callable[[Pmt], Any]) -> None:
        super().__init__(link, handlers={"in": handler})


class Flowgraph(gr.top_block):
    def __init__(self, link: Link) -> None:
        super().__init__()
        self._link = link

    def connect_antennas(self, source: Any, sink: Any) -> None:
        for port in range(self._link.rx):
            self.connect((source, port), (sink, port))

    def tap(self, source: Any, port: str, handler: Callable[[Pmt], Any]) -> None:
        self.msg_connect(source, port, Tap(self._link, handler), "in")

    def collect(self, source: Any, port: str) -> list[Pmt]:
        messages: list[Pmt] = []
        self.tap(source, port, messages.append)
        return messages

    def timed_run(self) -> float:
        """Run to the end, and return the seconds that took."""
        started = time.perf_counter()
        self.run()
        return time.perf_counter() - started
