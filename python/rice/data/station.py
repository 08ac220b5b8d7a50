"""The base station's users: what each has fed back, what waits for each, and who is served how."""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..air.modes import FIXED_MODES, MODES, MODULATIONS, data_gain, snapshot_gain
from ..feedback.envelope import MAX_USERS, Envelope
from ..feedback.packet import SEQUENCES
from ..feedback.precoding import USEFUL_NMSE_DB
from ..model import checks
from ..model.link import Link
from ..model.paths import energy
from .modem import Modem
from .packets import QUEUE_BYTES, Queue
from .zero_forcing import Turns, rows_of

# A mode needs this much to spare, and more in a group in which the user has not been measured yet.
MARGIN_DB, NEW_GROUP_DB = 2.0, 3.0
REMEMBERED = 4  # Measurements. The worst of them counts.
USUAL_ELEMENT_SNR_DB = 10.0  # For feedback that does not state one.


@dataclass
class User:
    queue: Queue
    predict: Callable[[int], NDArray] | None = None  # The channel at a frame's number.
    scale: float = 1.0  # From that channel to the noise of the data.
    nmse: float = 1.0
    age: int = -1  # Frames since useful feedback came.
    sinr_db: float = np.nan  # As last measured.
    mode: int = -1  # As last sent; -1 for no data.
    # By sequence number: the group that the user was in, and the SINR that was expected.
    promised: dict[int, tuple[tuple[int, ...], float]] = field(default_factory=dict)
    # By group: how much better than expected the SINR was, in dB.
    surprises: dict[tuple[int, ...], deque[float]] = field(
        default_factory=lambda: defaultdict(partial(deque, maxlen=REMEMBERED))
    )


class Served(NamedTuple):
    users: NDArray
    grid: NDArray  # [symbols, subcarriers, users]
    weights: NDArray  # [subcarriers, elements, users]


class Station:
    def __init__(
        self,
        link: Link,
        users: int,
        modulation: str = "auto",
        max_age: int = 10,
        queue_bytes: int = QUEUE_BYTES,
    ) -> None:
        self._link, self._modem = checks.instance("link", link, Link), Modem(link)
        checks.integer("queue_bytes", queue_bytes, 1, 1 << 30)
        count = checks.integer("users", users, 1, MAX_USERS)
        self.users, self._turns = [User(Queue(queue_bytes)) for _ in range(count)], Turns(count)
        self._max_age = checks.integer("max_age, in frames,", max_age, 1, 2**31)
        self.set_modulation(modulation)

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
            user.surprises.clear()
        promise = user.promised.pop(sequence % SEQUENCES, None)
        if promise and envelope.sinr_db is not None:
            user.sinr_db = envelope.sinr_db
            user.surprises[promise[0]].append(envelope.sinr_db - promise[1])
        if envelope.mixture_accuracy_db is not None:
            nmse_db = -envelope.mixture_accuracy_db
        if nmse_db < USEFUL_NMSE_DB and 1e-200 < power < 1e200:
            link, snr_db = self._link, envelope.element_snr_db
            snr = 10 ** ((USUAL_ELEMENT_SNR_DB if snr_db is None else snr_db) / 10)
            snr *= data_gain(link) / snapshot_gain(link)
            user.scale = np.sqrt(snr * np.prod(link.channel_shape) / power)
            user.predict, user.nmse, user.age = predict, 10 ** (nmse_db / 10), 0

    def next_frame(self, number: int) -> Served | None:
        """Users with packets go first. If none has any, all are served, and so measured."""
        present = [n for n, user in enumerate(self.users) if self.is_present(user)]
        for user in self.users:
            user.age += user.age >= 0
            user.promised.pop(number % SEQUENCES, None)
        if not (wanting := [n for n in present if self.users[n].queue] or present):
            return None
        users = [self.users[n] for n in wanting]
        channels = [user.scale * user.predict(number) for user in users if user.predict]
        rows = rows_of(channels, [user.nmse for user in users])
        group, weights, sinr = self._turns.serve(np.array(wanting), rows)
        grids, members = [], tuple(group.tolist())
        for n, expected_db in zip(members, (10 * np.log10(sinr + 1e-30)).tolist()):
            user = self.users[n]
            user.mode = self._mode(user, members, expected_db)
            user.promised[number % SEQUENCES] = members, expected_db
            block = user.queue.take(self._modem.capacity(user.mode)) if user.mode >= 0 else b""
            grids.append(self._modem.modulate(n, max(user.mode, 0), block))
        return Served(group, np.stack(grids, -1), weights)

    def _mode(self, user: User, group: tuple[int, ...], expected_db: float) -> int:
        """-1 while packets had better wait: the user is too weak, or has not been measured."""
        if self._fixed is not None:
            return self._fixed
        if not user.surprises:
            return -1
        if group in user.surprises:
            sinr_db = expected_db + min(user.surprises[group])
        else:
            sinr_db = expected_db + min(0, *map(min, user.surprises.values())) - NEW_GROUP_DB
        modes = sum(sinr_db >= mode.least_sinr_db + MARGIN_DB for mode in MODES)
        # The fastest mode leaves least room for what the feedback has missed.
        modes = modes if group in user.surprises else min(modes, len(MODES) - 1)
        return max(modes, sinr_db >= MODES[0].least_sinr_db) - 1
