"""A base station that calibrates itself, from the signatures that its mobiles send on request."""

import math
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.paths import energy
from ..model.ports import present_channels
from . import blind, signatures
from .gains import Calibration

USEFUL_NMSE_DB = -7.0  # A worse estimate is not sent.
PLACES = 4  # That are kept, or one for each user.
# In frames: how often a user is asked while there is something to learn, and after that; for how
# long an answer is kept; and the most that the mobiles' trackers are given to follow a change.
SOON, LATER, LIFETIME, MOST_SETTLING = 6, 32, 256, 12
# Beside a radio, each fit is followed by a rest that is so many times as long: while there is
# something to learn, and after that.
REST, QUIET_REST = 20, 100
QUIET_ROUNDS = 3  # Without a change, after which there is nothing to learn.
# New gains are taken if the waves then leave this share of what they leave now, their own expected
# error included, and if that is worth this much of the channel.
IMPROVEMENT, LEAST_WORTH = 0.7, 2e-4
# The ports have new phases if two waves leave this share of a user's channel, and so many times
# more than they did. So much more error in its feedback is a reason to ask.
LOST, JUMP, ALARM_DB = 0.4, 3.0, 6.0
MOST_SPREAD = 2.0  # No port is taken to be so many times stronger or weaker than the mean.


def told(link: Link, channel: NDArray, expected_nmse_db: float) -> bytes | None:
    """What a mobile sends of an estimate: the signatures that stand out of its error."""
    count = signatures.room(link.tx_channels)
    if not (count and expected_nmse_db < USEFUL_NMSE_DB and channel.any()):
        return None
    rows = blind.signatures_of(link, channel, count)
    return signatures.packed(rows[energy(rows, 1) > 10 ** (max(expected_nmse_db, -50) / 10)])


class _Place(NamedTuple):
    user: int
    frame: int
    rows: NDArray  # Signatures, as the ports would give them without a correction.


class Learner:
    """Frames are counted without a wrap. With `in_background`, no call waits for a fit.

    `calibration` is what has been learnt, if anything.
    """

    def __init__(self, link: Link, in_background: bool) -> None:
        if link.tx_channels > signatures.MOST_PORTS:
            raise ValueError(
                f"self_calibrate takes up to {signatures.MOST_PORTS} ports; use a reference"
            )
        if not link.hopping and link.pilot_rank < link.tx_present.sum():
            raise ValueError(
                f"self_calibrate needs pilots that see the whole array, unlike {link}; set hopping"
            )
        self._link, self._pool = link, ThreadPoolExecutor(1) if in_background else None
        views = math.ceil(link.tx_count / link.pilot_rank / len(link.subcarrier_offsets))
        self._settling = min(views + 2, MOST_SETTLING)
        self.calibration: Calibration | None = None
        self._gain = np.ones(self._link.tx_channels, complex)
        self._changed_at = self._fitted_at = -LIFETIME
        self._rests_since, self._fit_seconds = -math.inf, 0.0
        self._first_heard: dict[int, int] = {}
        self._forget()

    def _forget(self) -> None:
        self._places: deque[_Place] = deque()
        self._usual_db: dict[int, float] = {}  # By user: its feedback's error when it was asked.
        self._alarmed: set[int] = set()
        self._fitting: Future[blind.Ports | None] | None = None
        self._quiet, self._has_news = 0, False

    @property
    def _interval(self) -> int:
        return max(SOON, 2 * self._settling) if self._quiet < QUIET_ROUNDS else LATER

    @property
    def _is_rested(self) -> bool:
        rest = REST if self._quiet < QUIET_ROUNDS else QUIET_REST
        return time.monotonic() > self._rests_since + rest * self._fit_seconds

    def _last_of(self, user: int) -> _Place | None:
        return next((place for place in reversed(self._places) if place.user == user), None)

    def is_settling(self, frame: int) -> bool:
        """Whether this frame follows a change so closely that its estimates may be poor."""
        return 0 <= frame - self._changed_at < self._settling

    def wants(self, user: int, frame: int) -> bool:
        """Whether to ask this user in this frame."""
        if frame < max(self._changed_at, self._first_heard.get(user, frame)) + self._settling:
            return False
        last = self._last_of(user)
        return not last or user in self._alarmed or frame >= last.frame + self._interval

    def hear(
        self, user: int, frame: int, nmse_db: float, data: bytes | None, factor: NDArray
    ) -> None:
        """Feedback about a frame that was sent with this `factor`, and any signatures in it."""
        self._first_heard.setdefault(user, frame)
        if not self.is_settling(frame) and nmse_db > self._usual_db.get(user, 0) + ALARM_DB:
            self._alarmed.add(user)
        if not data or not self.wants(user, frame):
            return
        rows = signatures.unpacked(data, len(factor)) / factor * present_channels(self._link)
        if not rows.any():
            return
        rows = np.pad(
            rows / math.sqrt(energy(rows)), ((0, signatures.MOST_ROWS - len(rows)), (0, 0))
        )
        last = self._last_of(user)
        if last and (left := self._left_of(rows)) > LOST and left > JUMP * self._left_of(last.rows):
            self._forget()
        self._places.append(_Place(user, frame, rows))
        self._usual_db[user], self._has_news = nmse_db, True
        self._alarmed.discard(user)
        share, users = math.ceil(PLACES / len({place.user for place in self._places})), []
        kept = []
        for place in reversed(self._places):
            users.append(place.user)
            if users.count(place.user) <= share and place.frame > frame - LIFETIME:
                kept.append(place)
        self._places = deque(reversed(kept))

    def _in_spare_time(
        self, link: Link, places: list[NDArray], gain: NDArray
    ) -> blind.Ports | None:
        began, found = time.thread_time(), better_ports(link, places, gain)
        self._rests_since, self._fit_seconds = time.monotonic(), time.thread_time() - began
        return found

    def _left_of(self, rows: NDArray) -> float:
        fit = blind.begun(self._link, [rows], np.log(self._gain))
        return blind.grown(fit, blind.FIRST_WAVES, False).unexplained

    def has_changed(self, frame: int) -> bool:
        """Call it before each frame. It says whether there is a new `calibration`."""
        found, is_over = None, False
        if self._fitting:
            if is_over := self._fitting.done():
                fitting, self._fitting = self._fitting, None
                found = fitting.result()
        elif self._has_news and frame >= self._fitted_at + self._interval and self._is_rested:
            self._fitted_at, self._has_news = frame, False
            task = self._link, [place.rows for place in self._places], self._gain
            if self._pool:
                self._fitting = self._pool.submit(self._in_spare_time, *task)
            else:
                found, is_over = better_ports(*task), True
        self._quiet = 0 if found else self._quiet + is_over
        if found:
            self.calibration = Calibration(**found.fields(self._link))
            self._gain, self._changed_at = found.gain, frame
        return bool(found)


def better_ports(link: Link, places: list[NDArray], gain: NDArray) -> blind.Ports | None:
    """Gains that clearly beat these on the signatures, if there are any."""
    places = [places[place] for place in blind.distinct(places)]
    now = blind.grown(blind.begun(link, places, np.log(gain)), blind.MOST_WAVES, False)
    fits = blind.best_fits(link, places, now)
    best = fits[0]
    if best.unexplained + best.gain_error() > min(
        IMPROVEMENT * now.unexplained, now.unexplained - LEAST_WORTH
    ):
        return None
    found = blind.gains_of(best, gain)
    found *= np.clip(abs(found), 1 / MOST_SPREAD, MOST_SPREAD) / abs(found)
    return blind.Ports(found, None, blind.error_of(best, fits))
