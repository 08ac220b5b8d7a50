"""The dashboard's headline figures: the sum rate and the feedback, beside those of the rivals."""

import math
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from ..blocks.as_sent import at_ports, over_noise
from ..blocks.messages import field
from ..blocks.testbed import LOOP_DELAY
from ..model.link import Link
from ..study import sum_rate
from .inbox import Inbox

MEAN_OF = 8  # Frames.
WORKING_SHARE = 0.12  # Of the time. The codebooks are slow, so they get only some of the frames.


class Score(NamedTuple):
    sum_rate: float | None  # In bit/s/Hz.
    feedback_bytes: float | None  # Of one user, for one frame.


class Scores:
    """`latest` has "ours", "true_channel", "etype_two" and "type_one", as far as they are known."""

    def __init__(self, link: Link, inbox: Inbox) -> None:
        self._link, self._inbox = link, inbox
        self.latest: dict[str, Score] = {}
        self._thread, self._due = ThreadPoolExecutor(1), 0.0
        self._job: Future | None = None
        self._setting: tuple = ()
        self._judged = -1

    def refresh(self) -> None:
        """Has them worked out on another thread, and raises what that last raised."""
        if (job := self._job) and not job.done() or time.monotonic() < self._due:
            return
        self._job = self._thread.submit(self._work)
        if job:
            job.result()

    def _work(self) -> None:
        started = time.thread_time()
        self.update()
        self._due = time.monotonic() + (time.thread_time() - started) / WORKING_SHARE

    def update(self) -> None:
        inbox, users = self._inbox, self._inbox.users()
        recent = (m for user in users for m in inbox.all("feedback", user)[-MEAN_OF:])
        sizes = [field(m, "packet_bytes", field(m, "bytes", 0)) for m in recent]
        size, beam = float(np.mean(sizes)) if sizes else None, inbox.latest("beam")
        matrix_bytes = 8 * math.prod(self._link.channel_shape)
        truths = [inbox.latest("truth", user) for user in users]
        is_known = all(truth and field(truth, "noise_var", 0) > 0 for truth in truths)
        if not (sizes and is_known and beam and field(beam, "most_streams", 0)):
            ours = Score(self._measured(users), size)
            matrix = {"true_channel": Score(None, matrix_bytes)} if sizes else {}
            self.latest = {"ours": ours, **matrix} if ours != (None, None) else {}
        elif self._judge(users, field(beam, "most_streams"), 8 * max(sizes)):
            rivals = self._rivals.means()
            self.latest = {
                "ours": Score(float(np.mean(list(self._ours))), size),
                **{
                    name: Score(rivals[name].sum_rate, (rivals[name].bits or 8 * matrix_bytes) / 8)
                    for name in ("etype_two", "type_one", "true_channel")
                },
            }

    def _judge(self, users: list[int], streams: int, most_bits: int) -> bool:
        """Gives every method the newest frame whose truth has come. False if that is no new one."""
        link, inbox = self._link, self._inbox
        if (setting := (inbox.runs, users, streams)) != self._setting:
            self._setting, self.latest = setting, {}
            self._ours: deque[float] = deque(maxlen=MEAN_OF)
            self._rivals = sum_rate.Rivals(link, len(users), streams, MEAN_OF)
        for beam in reversed(inbox.all("beam")[LOOP_DELAY:]):
            if (number := field(beam, "frame")) == self._judged:
                break
            frames = number, number - LOOP_DELAY
            truths = [[inbox.of_frame("truth", user, n) for user in users] for n in frames]
            served, weights = at_ports(link, beam)
            if all(map(all, truths)) and {*served} <= {*users}:
                now, then = ([over_noise(link, truth, beam) for truth in each] for each in truths)
                self._ours.append(
                    sum_rate.rates(now, np.searchsorted(users, served), weights).sum()
                )
                self._rivals.add(now, then, most_bits)
                self._judged = number
                return True
        return False

    def _measured(self, users: list[int]) -> float | None:
        """From the SINRs at the mobiles, over the recent frames of each, served or not."""
        rates = []
        for user in users:
            numbers = [field(m, "frame", 0) for m in self._inbox.all("estimate", user)[-MEAN_OF:]]
            heard = [m for m in self._inbox.all("measurement", user) if field(m, "streams", 0)]
            if heard and numbers:
                sums = (
                    field(m, "streams") * math.log2(1 + 10 ** (field(m, "sinr_db") / 10))
                    for m in heard
                    if field(m, "frame") in numbers
                )
                rates.append(sum(sums) / len(numbers))
        return sum(rates) if rates else None
