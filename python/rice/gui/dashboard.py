"""The block behind the live dashboard."""

from functools import partial

from ..blocks.base import Block
from ..model import checks
from ..model.link import Link
from .inbox import PORTS, Inbox
from .panels import Panels


class dashboard(Block):
    """Shows `estimate`, `status`, `truth`, `beam`, `measurement`, `symbols` and `accuracy`.

    All are optional, and several users' blocks may send to one port. Add `widget` to a Qt layout.
    The handlers only put messages aside, so a slow screen never holds up the flowgraph.

    interval:  the seconds from one drawing to the next.
    samp_rate: for the throughput.
    """

    paces_senders = False

    def __init__(self, link: Link, interval: float = 0.1, samp_rate: float = 1e6) -> None:
        self._inbox = Inbox()
        interval = checks.number("interval, in seconds,", interval, 0.02, 60)
        checks.instance("link", link, Link), checks.number("samp_rate", samp_rate, 1)
        super().__init__(link, handlers={port: partial(self._inbox.add, port) for port in PORTS})
        self.widget = Panels(link, self._inbox, interval, samp_rate, self.complain)

    def start(self) -> bool:
        self._inbox.clear()
        return True
