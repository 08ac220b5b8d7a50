"""The base station's half of the uplink, for one mobile."""

from typing import NamedTuple

from numpy.typing import NDArray

from ..data.inbox import Inbox
from ..data.modem import Modem
from ..estimation.estimate import decibels
from ..feedback.envelope import AirClock
from . import notes
from .notes import Note
from .plan import Uplink

MOST_UNTOLD = 8  # Bursts, after which a mobile is owed a note even if it has sent no packet.


class Heard(NamedTuple):
    feedback: list[bytes]
    packets: list[bytes]
    is_damaged: bool


class Hearer:
    """One thread gives it bursts, and another may ask for notes."""

    def __init__(self, uplink: Uplink, user: int, clock: AirClock | None) -> None:
        self._clock = clock
        self._modem, self._control, self.inbox = Modem(uplink.burst, user), Inbox(), Inbox()
        self._last: tuple[int | None, float] = None, 0.0
        self._untold = 0

    @property
    def sinr_db(self) -> float | None:
        return None if self._last[0] is None else self._last[1]

    @property
    def is_owed(self) -> bool:
        """Whether its mobile should be served even if no packet waits for it."""
        return self._untold >= MOST_UNTOLD

    def hear(self, number: int, payload: NDArray) -> Heard:
        found = self._modem.demodulate(payload, may_end_early=True)
        feedback, packets, weight = [], [], 1
        for heard in found.heard:
            control, data = notes.parted(heard.block or b"")
            feedback += self._control.add(control)
            packets += self.inbox.add(data)
            weight = MOST_UNTOLD if data or heard.block is None else weight
        self._last, self._untold = (number, decibels(found.sinr[0])), self._untold + weight
        is_damaged = not found.heard or any(heard.block is None for heard in found.heard)
        return Heard(feedback, packets, is_damaged)

    def note(self) -> bytes:
        # The burst is read first, so that the acknowledgement is at least as new.
        last, self._untold = self._last, 0
        return Note(
            *last, self._clock.now if self._clock else None, self.inbox.acknowledgement()
        ).packed()
