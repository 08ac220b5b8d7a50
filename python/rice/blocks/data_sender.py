"""The base station's transmitter: pilots, and each user's packets through zero forcing."""

import time
from functools import partial
from typing import Any

import numpy as np
import pmt
from numpy.typing import NDArray

from ..air.transmitter import Transmitter
from ..data.station import Station
from ..feedback.envelope import Envelope
from ..model.link import Link
from .base import Pmt
from .lead import Lead
from .messages import field, from_pdu, read_forecast
from .sender import Sender

STATUS_SECONDS = 0.25


class data_sender(Sender):
    """A part of `base_station`, which documents it."""

    def __init__(self, link: Link, station: Station, max_lead: int, **settings: Any) -> None:
        if settings.get("framing") == "snapshots":
            raise ValueError("data needs air frames; set the framing to air or sounding")
        self.station, self._lead = station, Lead(max_lead, len(station.users))
        self._reported_at = 0.0
        handlers = {f"data{n}": partial(self._on_data, user=n) for n in range(len(station.users))}
        ports = handlers | {"data": self._on_data, "feedback": self._on_feedback}
        super().__init__(link, (), ports, ["beam", "status", "end"], **settings)
        self.outlast_senders()

    def _on_data(self, message: Pmt, user: int | None = None) -> None:
        packet = from_pdu(message)
        user = field(pmt.car(message), "user", 0) if user is None else user
        if not self.station.user(user).queue.add(packet):
            self.complain(
                "dropped", f"user {user}'s queue is full; send slower, or raise queue_bytes"
            )

    def _on_feedback(self, message: Pmt) -> None:
        envelope = Envelope(
            field(message, "user", 0), *(field(message, key, None) for key in Envelope._fields[1:])
        )
        forecast = read_forecast(self.link, message)
        self.station.update(
            envelope, forecast.sequence, forecast.predict, forecast.expected_nmse_db
        )
        self._lead.answered(envelope.user, forecast.sequence)

    def may_start(self) -> bool:
        return self._settings["framing"] == "sounding" or self._lead.allows(self._number)

    def started(self, transmitter: Transmitter, number: int) -> None:
        served = self.station.next_frame(number) if transmitter.framing == "air" else None
        weights, users = np.zeros(0, complex), np.zeros(0, int)
        if served:
            weights, users = transmitter.load_grid(served.grid, served.weights), served.users
        else:
            transmitter.unload()
        self.counts["steered" if served else "missing"] += 1
        self.counts["packets"] = sum(user.queue.sent for user in self.station.users)
        if self.has_subscribers("beam"):
            state = "steered" if served else "missing"
            self.publish(
                "beam", {"frame": number, "state": state, "users": users, "weights": weights}
            )
        if time.monotonic() > self._reported_at + STATUS_SECONDS or not self._frames_left:
            self._reported_at = time.monotonic()
            self.publish("status", self._status())

    def _status(self) -> dict[str, Any]:
        users = self.station.users
        present = np.array([self.station.is_present(user) for user in users], int)
        return {
            "state": "serving" if present.any() else "waiting",
            "present": present,
            "sinr_db": np.array([user.sinr_db for user in users]),
            "mode": np.array([user.mode for user in users]),
            "queued": np.array([len(user.queue) for user in users]),
            "sent": np.array([user.queue.sent % 2**31 for user in users]),
            "dropped": np.array([user.queue.dropped % 2**31 for user in users]),
        }

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        return 0, self.send(outputs)
