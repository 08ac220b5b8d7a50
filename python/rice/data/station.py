"""The base station's users, and what each frame carries for which of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..air.modes import FIXED_MODES, MODULATIONS, data_gain, snapshot_gain
from ..feedback.envelope import MAX_USERS, Envelope
from ..feedback.packet import SEQUENCES
from ..feedback.precoding import USEFUL_NMSE_DB
from ..model import checks
from ..model.link import Link
from ..model.paths import energy
from .backlog import MAX_DELAY, QUEUE_BYTES, Backlog
from .layout import MAX_STREAMS
from .modem import Modem
from .scheduler import Turns
from .user import User
from .zero_forcing import Rows, joined, rows_of

USUAL_ELEMENT_SNR_DB = 10.0  # For feedback that does not state one.
STALE = 1e-4  # The NMSE by which a forecast may move before the beams follow it.


class Service(NamedTuple):
    """The settings of a `Station`, which `base_station` documents."""

    users: int = 1
    modulation: str = "auto"
    max_age: int = 10
    queue_bytes: int = QUEUE_BYTES
    streams: int = 1
    resend: bool = True
    max_delay: float = MAX_DELAY


class Served(NamedTuple):
    users: NDArray  # [streams]
    grid: NDArray  # [symbols, subcarriers, streams]
    weights: NDArray  # [subcarriers, elements, streams]


class Station:
    """One thread serves it, and any other may add to its users' backlogs."""

    def __init__(self, link: Link, service: Service) -> None:
        self._link = checks.instance("link", link, Link)
        most_bytes = checks.integer("queue_bytes", service.queue_bytes, 1, 1 << 30)
        max_delay = checks.number("max_delay, in seconds,", service.max_delay, 1e-3, 1e6)
        self.users = [
            User(Modem(link, number), Backlog(most_bytes, max_delay), bool(service.resend))
            for number in range(checks.integer("users", service.users, 1, MAX_USERS))
        ]
        streams = checks.integer("streams", service.streams, 1, MAX_STREAMS)
        self.streams = min(streams, self.users[0].modem.layout.most_streams)
        self._max_age = checks.integer("max_age, in frames,", service.max_age, 1, 2**31)
        self._turns, self._frame = Turns(len(self.users)), -1
        self._frames = [-1] * SEQUENCES  # The latest count of frames with each sequence number.
        # By user, the channel that its rows were made from and those; and the last users' rows.
        self._known: dict[int, tuple[NDArray, Rows]] = {}
        self._joined: tuple[list[int], Rows] | None = None
        self.set_modulation(service.modulation)

    def set_modulation(self, modulation: str) -> None:
        self._fixed = FIXED_MODES.get(checks.choice("modulation", modulation, MODULATIONS))

    def user(self, number: int) -> User:
        last = len(self.users) - 1
        return self.users[
            checks.integer(f"with {last + 1} users, a user's number", number, 0, last)
        ]

    def is_present(self, user: User) -> bool:
        return 0 <= user.age < self._max_age

    def update(
        self, envelope: Envelope, sequence: int, predict: Callable[[int], NDArray], nmse_db: float
    ) -> None:
        """Take in a user's feedback about the frame with this sequence number."""
        user, power = self.user(envelope.user), energy(predict(sequence))
        if not self.is_present(user):
            user.forget_sinrs()
        elif user.is_proven and not envelope.is_proven:
            return
        if user.version != 1 + (envelope.ack is not None):
            self._known.pop(envelope.user, None)
        user.is_proven = envelope.is_proven
        if envelope.is_proven:
            user.take_in(envelope, sequence, self._frames[sequence % SEQUENCES])
        accuracy_db = envelope.mixture_accuracy_db
        first_db = nmse_db if accuracy_db is None else -accuracy_db
        is_useful = first_db < USEFUL_NMSE_DB and 1e-200 < power < 1e200
        user.useless_run = 0 if is_useful else user.useless_run + 1
        if is_useful:
            link, snr_db = self._link, envelope.element_snr_db
            snr = 10 ** ((USUAL_ELEMENT_SNR_DB if snr_db is None else snr_db) / 10)
            snr *= data_gain(link) / snapshot_gain(link)
            user.scale = np.sqrt(snr * np.prod(link.channel_shape) / power)
            user.predict, user.age = predict, 0
            self._known.pop(envelope.user, None)
            user.nmses = 10 ** (first_db / 10), 10 ** (min(nmse_db, 0) / 10)

    def acknowledge(self, envelope: Envelope, sequence: int) -> None:
        """Take in feedback that has come before, for the sake of its newer acknowledgement."""
        self.user(envelope.user).take_in(envelope, sequence, self._frames[sequence % SEQUENCES])

    def _rows_of(self, numbers: list[int], frame: int) -> Rows:
        """They are made anew only once feedback has come, or a forecast has moved."""
        for number in numbers:
            user, known = self.users[number], self._known.get(number)
            assert user.predict
            channel = user.predict(frame)
            if known and (
                channel is known[0] or energy(channel - known[0]) < STALE * energy(channel)
            ):
                continue
            rank = self.streams if user.version > 1 else 1
            rows = rows_of(number, user.scale * channel, rank, user.nmses)
            self._known[number], self._joined = (channel, rows), None
        if not (self._joined and self._joined[0] == numbers):
            self._joined = numbers, joined([self._known[number][1] for number in numbers])
        return self._joined[1]

    def next_frame(self, number: int, seconds: float, closing: bool = False) -> Served | None:
        """For a frame that takes so long, with its gap.

        Users with packets go first. If none has any, all are served, and so measured.
        """
        self._frames[number % SEQUENCES] = self._frame = self._frame + 1
        present = [n for n, user in enumerate(self.users) if self.is_present(user)]
        for user in self.users:
            user.begin_frame(number, seconds)
        if not (wanting := [n for n in present if self.users[n].is_waiting] or present):
            return None
        served, weights, sinr = self._turns.serve(self._rows_of(wanting, number))
        group = tuple(served.tolist())
        grids = [
            self.users[n].serve(
                self._frame, number, group, sinr[served == n] + 1e-30, self._fixed, closing
            )
            for n in dict.fromkeys(group)
        ]
        return Served(served, np.concatenate(grids).transpose(1, 2, 0), weights)
