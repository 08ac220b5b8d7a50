"""The block behind the live dashboard."""

from functools import partial

from ..blocks.base import Block
from ..model import checks
from ..model.link import Link
from .inbox import PORTS, Inbox
from .panels import Panels
from .plots import Plots
from .scores import Scores
from .style import pg


class dashboard(Block):
    """Draws a link live. Add its `widget` to a Qt layout.

    Its ports are `estimate`, `status`, `truth`, `beam`, `feedback`, `measurement`, `symbols` and
    `accuracy`. All are optional, and several users' blocks may send to one.
    The handlers only put messages aside, so a slow screen never holds up the flowgraph.

    interval:  the seconds from one drawing to the next.
    samp_rate: for the throughput.
    height:    of the array above the mobiles, in metres, for the map. With 0, only `truth` tells.
    """

    paces_senders = False

    def __init__(
        self, link: Link, interval: float = 0.1, samp_rate: float = 1e6, height: float = 0.0
    ) -> None:
        self._inbox = inbox = Inbox()
        interval = checks.number("interval, in seconds,", interval, 0.02, 60)
        height = checks.number("height, in metres,", height, 0, 1e4)
        checks.instance("link", link, Link)
        checks.number("samp_rate", samp_rate, 1)
        super().__init__(link, handlers={port: partial(inbox.add, port) for port in PORTS})
        pg.mkQApp()
        plots = Plots(link, inbox, samp_rate, height)
        self.widget = Panels(plots, Scores(link, inbox), inbox, interval, self.complain)

    def start(self) -> bool:
        self._inbox.clear()
        return super().start()
