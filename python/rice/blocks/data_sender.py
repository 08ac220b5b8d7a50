"""The base station's transmitter: pilots, and each user's packets through zero forcing."""

import math
import time
from functools import partial
from typing import Any

import numpy as np
import pmt
from numpy.typing import NDArray

from ..air.transmitter import Transmitter
from ..calibration.gains import Calibration
from ..calibration.learner import Learner
from ..data.station import Station
from ..feedback.envelope import AirClock
from ..model.link import Link
from ..uplink.plan import GUARD
from .base import WORK_DONE, Block, Pmt
from .byte_streams import byte_inlet
from .lead import Lead
from .messages import field, from_pdu, read_envelope, read_forecast, symbol
from .self_calibration import SelfCalibration
from .sender import SAMP_RATE
from .steered_sender import Answer, SteeredSender
from .uplink_receiver import uplink_receiver

STATUS_SECONDS = 0.25
PAUSE_SECONDS = 5.0  # For so long after a stop, which may be a lock, `send` goes on waiting.
WORRYING_RUN = 10  # Of packets of feedback that are of no use.
CLOSING_FRAMES = 16  # That tell the mobiles of the end, once all byte streams are through.


class data_sender(SteeredSender):
    """A part of `base_station`, which documents it."""

    def __init__(
        self,
        link: Link,
        station: Station,
        max_lead: int,
        byte_streams: bool,
        self_calibrate: bool,
        **settings: Any,
    ) -> None:
        self.station = station
        is_timed = settings.get("timing") == "timed"
        self._own = SelfCalibration(Learner(link, is_timed)) if self_calibrate else None
        if self_calibrate and len(settings.get("ports") or link.tx_ports) < link.tx_channels:
            raise ValueError("self_calibrate needs all ports on one host; use a reference instead")
        self._uplink: uplink_receiver | None = None
        self.air_clock, self._sent_samples = AirClock(True), 0
        self._reported_at, self._closing_left = 0.0, CLOSING_FRAMES
        handlers = {f"data{n}": partial(self._on_data, user=n) for n in range(len(station.users))}
        handlers["data"], pace = partial(self._on_data), Lead(max_lead, len(station.users))
        super().__init__(link, pace, (), handlers, ["status", "end"], **settings)
        self.outlast_senders()
        self._samp_rate = settings.get("samp_rate", SAMP_RATE)
        self.inlets = [byte_inlet(self, user.backlog) for user in station.users if byte_streams]

    def listen_by(self, uplink: uplink_receiver, decoder: Block) -> None:
        self._uplink, self._decoded = uplink, decoder.counts
        for user, hearer in zip(self.station.users, uplink.hearers):
            user.uplink = hearer
        self.set_blkd_input_timer_value(1 if self.is_live else 2)

    def start(self) -> bool:
        self._closing_left = CLOSING_FRAMES
        for user in self.station.users:
            user.backlog.shut(math.inf)
        return super().start()

    @property
    def _learning(self) -> SelfCalibration | None:
        """A calibration that is given goes first."""
        return None if self._settings["calibration"] else self._own

    def own_calibration(self) -> Calibration | None:
        return self._own.learner.calibration if self._own else None

    def stop(self) -> bool:
        for user in self.station.users:
            user.backlog.shut(0 if self.has_finished() else PAUSE_SECONDS)
        return super().stop()

    def queue(self, packet: bytes, user: int, timeout: float | None = 0.0) -> bool:
        if self.inlets:
            raise ValueError(
                "this base station takes byte streams; set byte_streams=False for packets"
            )
        if not (is_taken := self.station.user(user).backlog.add(packet, timeout)):
            advice = "send slower, let `send` wait, or raise queue_bytes and max_delay"
            self.complain("dropped", f"user {user}'s queue is full; {advice}")
        return is_taken

    def _on_data(self, message: Pmt, user: int | None = None) -> None:
        packet = from_pdu(message)
        self.queue(packet, field(pmt.car(message), "user", 0) if user is None else user)

    def read_answer(self, message: Pmt) -> Answer:
        envelope = read_envelope(message)
        if field(message, "repeated", False):
            sequence = field(message, "sequence")
            use = partial(self.station.acknowledge, envelope, sequence)
            return Answer(envelope.user, sequence, use)
        forecast = read_forecast(self.link, message)
        if self._learning and envelope.is_proven:
            envelope, forecast = self._learning.take_in(envelope, forecast)
        told = envelope, forecast.sequence, forecast.predict, forecast.expected_nmse_db
        return Answer(envelope.user, forecast.sequence, partial(self.station.update, *told))

    def make_repeatable(self) -> None:
        super().make_repeatable()
        for user in self.station.users:
            user.outbox.session = 0

    def is_ready(self) -> bool:
        if self._learning and self._learning.learner.has_changed(self.counts["frames"]):
            self.counts["self_calibrated"] += 1
            self._rebuild()
        return self._closing_left > 0

    def is_answered(self) -> bool:
        if not self._uplink:
            return super().is_answered()
        behind = (self._sent_samples - self._uplink.position - GUARD // 4) / self._period
        is_decoding = self._uplink.counts["feedback"] > sum([*self._decoded.values()])
        behind += is_decoding or self.gateway.nmsgs(symbol("feedback")) > 0
        return self._lead.allows_by_air(behind)

    def load(self, transmitter: Transmitter, number: int) -> dict[str, Any]:
        served, everyone = None, self.station.users
        self.air_clock.tick()
        self._sent_samples += self._span
        has_ended = bool(self.inlets) and all(inlet.has_ended for inlet in self.inlets)
        self._closing_left -= (is_closing := has_ended and not any(u.outbox for u in everyone))
        own, count = self._learning, self.counts["frames"] - 1
        if own:
            own.note(number, count, transmitter.factor)
        for n, user in enumerate(everyone):
            if user.useless_run >= WORRYING_RUN:
                advice, user.useless_run = "raise its max_bytes, or the SNR", 0
                self.complain("useless", f"user {n}'s feedback is too rough to steer by; {advice}")
            user.outbox.notice = self._is_relative, bool(own and own.learner.wants(n, count))
        if transmitter.framing == "air":
            served = self.station.next_frame(number, self._period / self._samp_rate, is_closing)
        weights, users = np.zeros(0, complex), np.zeros(0, int)
        if served:
            weights = served.weights / transmitter.factor[:, None] if own else served.weights
            weights, users = transmitter.load_grid(served.grid, weights), served.users
        self.counts["packets"] = sum(user.outbox.sent for user in everyone)
        self.counts["resent"] = sum(user.outbox.resent for user in everyone)
        self.counts["lost"] = sum(user.outbox.lost for user in everyone)
        if expired := sum(user.backlog.expired for user in everyone) - self.counts["expired"]:
            self.complain("expired", "dropped packets that could not go within max_delay", expired)
        is_last = is_closing or not self._frames_left
        if time.monotonic() > self._reported_at + STATUS_SECONDS or is_last:
            self._reported_at = time.monotonic()
            self.publish("status", self._status())
        beam = {"users": users, "weights": weights, "most_streams": self.station.streams}
        return {"state": "steered" if served else "missing", **beam}

    @property
    def _is_relative(self) -> bool:
        given = self._settings["calibration"]
        return given.relative if given else bool(self._own)

    def _status(self) -> dict[str, Any]:
        users = self.station.users
        present = np.array([self.station.is_present(user) for user in users], int)
        learnt = self._learning and self.own_calibration()
        return {
            **({"calibration_nmse_db": learnt.expected_nmse_db} if learnt else {}),
            **(self._uplink.status() if self._uplink else {}),
            "state": "serving" if present.any() else "waiting",
            "present": present,
            "sinr_db": np.array([user.sinr_db for user in users]),
            "mode": np.array([[*user.modes, -1][0] for user in users]),
            "streams": np.array([len(user.modes) for user in users]),
            "queued": np.array([user.outbox.queued for user in users]),
            "sent": np.array([user.outbox.sent % 2**31 for user in users]),
            "resent": np.array([user.outbox.resent % 2**31 for user in users]),
            "lost": np.array([user.outbox.lost % 2**31 for user in users]),
            "dropped": np.array([user.backlog.dropped % 2**31 for user in users]),
        }

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        return 0, self.send(outputs) or (0 if self._closing_left else WORK_DONE)
