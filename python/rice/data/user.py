"""What the base station knows of one user, and how it fills that user's streams."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..air.modes import MODES, SLOWEST
from ..feedback.envelope import Envelope
from ..feedback.packet import SEQUENCES
from . import pieces
from .backlog import Backlog
from .layout import noise
from .modem import Modem, Stream
from .outbox import Outbox, Outcome
from .pieces import Ack
from .rate import RateControl
from .version1 import LEAST_SINRS_DB

# The next SINR is like any of so many last measurements. The older ones go once STEP_FRAMES in a
# row lie STEP_DB beyond all but the oddest of them.
REMEMBERED, STEP_FRAMES, STEP_DB = 16, 3, 1.5
SLOPE_PRIOR_DB = 6.0  # As if one swing of this size had been followed exactly.
MOST_GROUPS = 64  # Whose measurements are kept.
NEW_GROUP_DB = 2.0  # To spare, in a group in which the user has not been measured yet.
UNMEASURED_DB = 6.0  # To spare, for a mobile that never tells its SINR.
TOO_WEAK_DB = 1.5  # So far below the slowest mode's limit, packets wait.
# As `RateControl.choose` takes it: where a loss is sent again, and where it is for good.
CAUTION_RESENT, CAUTION_ONCE = 1.0, 1.5
VERSION_1_DB = 2.0  # What its blocks need beyond the modes' limits.

Group = tuple[int, ...]  # The user of each stream in a frame.


class Noter(Protocol):
    """What has heard a user's uplink."""

    @property
    def is_owed(self) -> bool: ...

    def note(self) -> bytes: ...


class _Promise(NamedTuple):
    """How the user was served in a frame."""

    frame: int
    group: Group
    expected: NDArray  # [streams]: the SINR that the beams should give.
    modes: list[int]


class User:
    """`predict` gives the channel at a frame's number, and `scale` takes that to a noise of 1.

    nmses:   of that channel's strongest stream, and of any other.
    age:     frames since useful feedback came; -1 if none has.
    useless_run: how many packets of feedback have come since.
    version: of its blocks: 2 if it acknowledges, and otherwise 1.
    sinr_db: of its first stream, as last measured.
    modes:   of its streams, as last sent; none while its packets wait.
    is_proven: False while its feedback could be a replay. It then gets notes, and no packets.
    """

    def __init__(self, modem: Modem, backlog: Backlog, resend: bool) -> None:
        self.modem = modem
        self.backlog = backlog
        self.outbox = Outbox(backlog)
        self._resend = resend
        self.predict: Callable[[int], NDArray] | None = None
        self.scale = 1.0
        self.nmses = (1.0, 1.0)
        self.age = -1
        self.useless_run = 0
        self.version = 2
        self.sinr_db = np.nan
        self.modes: list[int] = []
        self.is_proven = True
        self.uplink: Noter | None = None
        self._rate, self._room = RateControl(), self._rooms()
        self._promises: dict[int, _Promise] = {}  # By sequence number.
        # By group, the latest last: pairs of the SINRs that were expected and that were measured.
        self._measured: dict[Group, deque[NDArray]] = {}
        # By frame and stream: whether each block came, until that frame's SINR is known.
        self._arrivals: dict[tuple[int, int], list[bool]] = {}
        self.outbox.set_resend(resend)

    @property
    def is_waiting(self) -> bool:
        """Whether there is anything to send to it."""
        return bool(self.outbox or not self.is_proven or self.uplink and self.uplink.is_owed)

    @property
    def _resends(self) -> bool:
        return self._resend and self.version > 1

    def _rooms(self) -> list[int]:
        """By mode: the bytes of packets that a stream can carry in a frame."""
        count = len(MODES) if self.version > 1 else len(LEAST_SINRS_DB)
        spent = pieces.PIECE_BYTES + pieces.HEAD_BYTES * (self.version > 1)
        return [
            sum(max(size - spent, 0) for size in self.modem.capacities(mode, self.version))
            for mode in range(count)
        ]

    def begin_frame(self, number: int, seconds: float) -> None:
        self._promises.pop(number % SEQUENCES, None)
        usual = sum(self._room[mode] for mode in self.modes) or max(self._room)
        self.outbox.tick(seconds, usual, self.age < 0)
        self.age += self.age >= 0

    def forget_sinrs(self) -> None:
        self._measured.clear()

    def take_in(self, envelope: Envelope, sequence: int, frame: int) -> None:
        """What the mobile says of the frame with this sequence number, which was the `frame`-th."""
        if (version := 1 + (envelope.ack is not None)) != self.version:
            self.version, self.modes, self._promises = version, [], {}
            self._room = self._rooms()
            self.outbox.set_resend(self._resends)
        if envelope.ack is not None:
            self._note(self.outbox.acknowledge(Ack.of(envelope.ack), frame), frame)
        if not (promise := self._promises.pop(sequence % SEQUENCES, None)):
            return
        measured = promise.expected * 10 ** (-UNMEASURED_DB / 10)
        self.sinr_db = np.nan if envelope.sinr_db is None else envelope.sinr_db
        if envelope.sinr_db is not None:
            told = [envelope.sinr_db, *envelope.more_sinrs_db]
            # A stream that the mobile has not found is of no use.
            told_db = np.array([*told, *[-30.0] * len(measured)][: len(measured)])
            measured = 10 ** (told_db / 10)
            for stream, (mode, sinr_db) in enumerate(zip(promise.modes, told_db)):
                self._learn(mode, sinr_db, self._arrivals.get((promise.frame, stream)))
        pairs = self._measured.pop(promise.group, None) or deque(maxlen=REMEMBERED)
        pairs.appendleft(np.array([promise.expected, measured]))
        self._measured[promise.group] = _since_last_step(pairs)
        if len(self._measured) > MOST_GROUPS:
            del self._measured[next(iter(self._measured))]

    def _note(self, outcomes: list[Outcome], frame: int) -> None:
        """An acknowledgement may be newer than the estimate that it comes with."""
        self._arrivals = {key: found for key, found in self._arrivals.items() if key[0] >= frame}
        for outcome in outcomes:
            self._arrivals.setdefault(outcome[:2], []).append(outcome.arrived)

    def _learn(self, mode: int, sinr_db: float, arrivals: list[bool] | None) -> None:
        if self.version > 1 and arrivals:
            self._rate.learn(mode, sinr_db, sum(arrivals) / len(arrivals))
        elif self.version == 1:
            self._rate.learn(mode, sinr_db - VERSION_1_DB, sinr_db > LEAST_SINRS_DB[mode])

    def serve(
        self,
        frame: int,
        number: int,
        group: Group,
        expected: NDArray,
        fixed: int | None,
        closing: bool,
    ) -> NDArray:
        """[streams, symbols, subcarriers], for streams that should have these SINRs."""
        chosen = [self._mode(group, n, sinr, fixed) for n, sinr in enumerate(expected)]
        chosen = chosen if self.is_proven else [None] * len(chosen)
        slowest = SLOWEST if self.version > 1 and self._room[SLOWEST] else 0
        modes = [slowest if mode is None else mode for mode in chosen]
        self.modes = [mode for mode in chosen if mode is not None]
        self._promises[number % SEQUENCES] = _Promise(frame, group, expected, modes)
        sizes = [self.modem.capacities(mode, self.version) for mode in modes]
        blocks: list[list[bytes]] = [[] for _ in modes]
        note = self.uplink.note() if self.uplink else b""
        for slot in zip(*sizes):
            for stream, size in enumerate(slot):
                room = size * (chosen[stream] is not None)
                if self.version > 1:
                    # Each slot's first block has the note, so that one lost block does not lose it.
                    told = note * (not stream and pieces.HEAD_BYTES + len(note) < size)
                    blocks[stream].append(self.outbox.block(room, frame, stream, closing, told))
                else:
                    blocks[stream].append(self._bare_block(room, size))
        return self.modem.modulate([*map(Stream, modes, blocks)], self.version)

    def _bare_block(self, room: int, size: int) -> bytes:
        # A piece of no length ends the block. Older decoders fail on a long run of zeros after it.
        ended = self.outbox.bare_block(room) + bytes(pieces.PIECE_BYTES)
        return (ended + noise("filler", size).tobytes())[:size]

    def _mode(self, group: Group, stream: int, expected: float, fixed: int | None) -> int | None:
        """None while packets had better wait: the stream is too weak, or must be measured first."""
        if fixed is not None:
            return min(fixed, len(self._room) - 1)
        if not (self._measured or self._resends):
            return None
        latest = next(reversed(self._measured.values()), None) or [np.ones((2, 1))]
        pairs = self._measured.get(group) or latest
        then, measured = np.transpose([pair[:, min(stream, pair.shape[1] - 1)] for pair in pairs])
        now = then * (expected / then) ** (_slope(then, measured) if group in self._measured else 1)
        # What was missing is taken as more noise, and what was in excess as more signal.
        missing = np.maximum(1 / measured - 1 / then, 0)
        sinrs_db = 10 * np.log10(np.maximum(measured / then, 1) / (1 / now + missing))
        sinrs_db -= NEW_GROUP_DB * (group not in self._measured) + VERSION_1_DB * (
            self.version == 1
        )
        caution = CAUTION_RESENT if self._resends else CAUTION_ONCE
        mode = self._rate.choose(sinrs_db, self._room, caution)
        least_db = min(m.least_sinr_db for m, room in zip(MODES, self._room) if room)
        # Waiting is of no use to a mobile that will never say when it has become stronger.
        is_weak = sinrs_db.max() < least_db - TOO_WEAK_DB and not np.isnan(self.sinr_db)
        return None if is_weak else mode


def _slope(expected: NDArray, measured: NDArray) -> float:
    """How far measurements have followed what was expected, from 0 to 1, by regression in dB.

    Noise that comes and goes moves the expected SINR too, but says nothing of the next frame's.
    """
    x, y = (values - values.mean() for values in 10 * np.log10([expected, measured]))
    return float(np.clip((x @ y + SLOPE_PRIOR_DB**2) / (x @ x + SLOPE_PRIOR_DB**2), 0, 1))


def _since_last_step(pairs: deque[NDArray]) -> deque[NDArray]:
    if len(pairs) < 2 * STEP_FRAMES:
        return pairs
    measured_db = 10 * np.log10([pair[1, 0] for pair in pairs])
    new, old = measured_db[:STEP_FRAMES], np.sort(measured_db[STEP_FRAMES:])
    has_stepped = new.max() < old[1] - STEP_DB or new.min() > old[-2] + STEP_DB
    return deque([*pairs][:STEP_FRAMES], REMEMBERED) if has_stepped else pairs
