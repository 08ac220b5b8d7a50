"""The mobile's half of the uplink: its newest feedback first, and its packets in what is left."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from ..air.modes import MODES, SLOWEST
from ..air.ofdm.layout import layout
from ..air.ofdm.payload import BACK_OFF
from ..air.transmitter import Transmitter
from ..data.backlog import Backlog
from ..data.modem import Modem, Stream
from ..data.outbox import Outbox
from ..data.pieces import HEAD_BYTES, PIECE_BYTES
from ..data.rate import RateControl
from ..data.user import CAUTION_ONCE, REMEMBERED
from ..feedback.envelope import MAX_USERS, AirClock
from . import notes
from .notes import Note
from .plan import NUMBERS, Uplink

SPARE_DB = 2.5  # Feedback is not sent again, so it takes a mode with this much to spare.
UNHEARD_BURSTS = 24  # After so many without word, the mode is the slowest again.
_LEAST_PART = HEAD_BYTES + PIECE_BYTES + 1
_FIRST_PORT = np.array([[1.0], [0.0]])


class Talker:
    """One thread serves it, and any other may add to `outbox.backlog`."""

    def __init__(
        self, uplink: Uplink, user: int, backlog: Backlog, amplitude: float, clock: AirClock
    ) -> None:
        self._link, self._user, self._clock = uplink.burst, user, clock
        self._modem, self._rate = Modem(self._link, user), RateControl()
        self._transmitter = Transmitter(self._link, amplitude=amplitude, ports=[0])
        self._rooms = [sum(self._modem.capacities(mode)) for mode in range(len(MODES))]
        self.outbox, self._control = Outbox(backlog), Outbox(Backlog())
        self._control.set_resend(False)
        self._feedback: bytes | None = None
        self._sinrs_db: deque[float] = deque(maxlen=REMEMBERED)
        self._modes: dict[int, int] = {}  # By the count of each burst that is not accounted for.
        self._count, self._heard = 0, -1  # Of the next burst, and of the last that was heard.
        self.mode = SLOWEST

    @property
    def sinr_db(self) -> float:
        return self._sinrs_db[-1] if self._sinrs_db else math.nan

    def offer(self, feedback: bytes) -> None:
        """It takes the place of any that has not been begun."""
        self._feedback = feedback

    def take_in(self, note: Note) -> None:
        if note.stamp:
            self._clock.set(note.stamp)
        if note.burst is None:
            return
        count = self._count - 1 - (self._count - 1 - note.burst) % NUMBERS
        if count not in self._modes:
            return  # That was told before, or is about a mobile that has been restarted since.
        arrived = [o.arrived for o in self.outbox.acknowledge(note.ack, count) if o.frame == count]
        if arrived:
            self._rate.learn(self._modes[count], note.sinr_db, sum(arrived) / len(arrived))
        self._sinrs_db.append(note.sinr_db)
        self._modes, self._heard = {n: m for n, m in self._modes.items() if n > count}, count

    def burst(self, seconds: float) -> NDArray | None:
        """The samples for a slot that comes so long after the last, if there is anything to say."""
        self.outbox.tick(seconds, self._rooms[self.mode], self._heard < 0)
        if self._feedback is not None and not self._control:
            self._control.backlog.add(self._feedback)
            self._feedback = None
        if not (self._control or self.outbox):
            return None
        self.mode, blocks = self._mode(), list[bytes]()
        for size in self._modem.capacities(self.mode):
            if blocks and not (self._control or self.outbox.has_due):
                break
            blocks.append(self._block(size - notes.LENGTH_BYTES))
        self._modes[self._count] = self.mode
        self._modes.pop(self._count - NUMBERS // 2, None)
        self._count += 1
        return self._samples(self._modem.modulate([Stream(self.mode, blocks)]))

    def _mode(self) -> int:
        if self._count - self._heard > UNHEARD_BURSTS:
            self._sinrs_db.clear()
        if not self._sinrs_db:
            return SLOWEST
        sinrs_db = np.array(self._sinrs_db) - SPARE_DB
        return self._rate.choose(sinrs_db, self._rooms, CAUTION_ONCE)

    def _block(self, room: int) -> bytes:
        control = self._control.block(room, self._count, 0) if self._control else b""
        has_room = room - len(control) >= _LEAST_PART
        data = (
            self.outbox.block(room - len(control), self._count, 0)
            if self.outbox and has_room
            else b""
        )
        return notes.joined(control, data)

    def _samples(self, grid: NDArray) -> NDArray:
        frame, transmitter = layout(self._link, False), self._transmitter
        transmitter.begin((self._count - 1) % NUMBERS * MAX_USERS + self._user)
        transmitter.load_grid(grid.transpose(1, 2, 0), _FIRST_PORT)
        unused = (frame.payload_symbols - grid.shape[1]) * frame.symbols.period
        samples = np.empty((frame.length - unused, 1), np.complex64)
        transmitter.render(0, samples)
        # All of a burst has one power, so that its preamble drowns no neighbour.
        samples[: frame.body] *= frame.peak / BACK_OFF
        return samples[:, 0]
