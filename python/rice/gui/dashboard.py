"""The block behind the live dashboard."""

from collections import deque

from ..blocks.base import Block, Pmt
from ..model import checks
from ..model.link import Link
from .panels import Panels

_PORTS = ("estimate", "truth", "beam", "status")
# The truth and the beam of a frame come before its estimate, by up to this many frames.
_KEPT = 128


class dashboard(Block):
    """Shows the messages on `estimate`, `truth`, `beam` and `status`; all are optional.

    Add `widget` to a Qt layout. The handlers only put messages aside, and the widget draws the
    latest every `interval` seconds, so a slow screen never holds up the flowgraph.
    """

    paces_senders = False

    def __init__(self, link: Link, interval: float = 0.1) -> None:
        self._inbox: dict[str, deque[Pmt]] = {port: deque(maxlen=_KEPT) for port in _PORTS}
        interval = checks.number("interval, in seconds,", interval, 0.02, 60)
        checks.instance("link", link, Link)
        super().__init__(link, handlers={port: box.append for port, box in self._inbox.items()})
        self.widget = Panels(link, self._inbox, interval, self.complain)
