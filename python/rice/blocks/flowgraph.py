"""A top block with shorthands, for the flowgraphs that the commands build."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from gnuradio import gr

from ..model.link import Link
from .base import Block, Pmt


class Tap(Block):
    """Calls a function with each message of one port."""

    def __init__(self, link: Link, handler: Callable[[Pmt], Any]) -> None:
        super().__init__(link, handlers={"in": handler})


class Flowgraph(gr.top_block):
    def __init__(self, link: Link) -> None:
        super().__init__()
        self._link = link

    def run(self) -> None:
        """GNU Radio would take Ctrl-C for the end of the stream, and the command would go on."""
        # One thread does all the waiting, for the reason that `stop_on_signals` gives.
        with ThreadPoolExecutor(1) as waiter:
            try:
                self.start()
                waiter.submit(self.wait).result()
            except BaseException:
                self.stop()
                waiter.submit(self.wait)
                raise

    def connect_antennas(self, source: Any, sink: Any) -> None:
        for port in range(self._link.rx_channels):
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
