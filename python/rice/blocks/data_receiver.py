"""The mobile's receiver, which also takes its user's packets out of each frame."""

from typing import Any

from ..air.modes import MODES
from ..air.sync import Frame
from ..data.modem import Modem
from ..data.packets import Assembler
from ..estimation.estimate import decibels
from ..feedback.envelope import MAX_USERS
from ..model import checks
from ..model.link import Link
from .messages import pack, symbols_pdu, to_pdu
from .receiver import receiver

_REMEMBERED = 256  # Frames whose SINR waits for their estimate.


class data_receiver(receiver):
    """A part of `mobile`, which documents it."""

    keeps_payload = True
    more_outputs = ("data", "measurement", "symbols")

    def __init__(self, link: Link, user: int, **settings: Any) -> None:
        self._user = checks.integer("user", user, 0, MAX_USERS - 1)
        self._modem, self._assembler = Modem(checks.instance("link", link, Link)), Assembler()
        self._sinrs_db: dict[int, float] = {}
        super().__init__(link, **settings)

    def received(self, frame: Frame) -> None:
        if frame.payload is not None and not frame.is_reference:
            self._demodulate(frame)
        super().received(frame)

    def _demodulate(self, frame: Frame) -> None:
        assert frame.payload is not None
        found, delivered = self._modem.demodulate(self._user, frame.payload), 0
        sinr_db = decibels(found.sinr)
        if found.mode is not None and found.block is None:
            self.complain("damaged", "a frame's data is damaged, and its packets are lost")
            # Whatever the references say, the SINR was too low for this mode.
            sinr_db = min(sinr_db, MODES[found.mode].least_sinr_db)
        self._sinrs_db[frame.number % _REMEMBERED] = sinr_db
        for packet in self._assembler.packets(found.block or b""):
            self.publish("data", to_pdu(packet, pack({"user": self._user, "frame": frame.number})))
            self.counts["packets"] += 1
            delivered += len(packet)
        self.counts["lost"] = self._assembler.lost
        self.counts["bytes"] += delivered
        if found.mode is not None:
            fields = {
                "frame": frame.number,
                "sample": frame.sample,
                "user": self._user,
                "bytes": delivered,
            }
            fields |= {"mode": found.mode, "damaged": found.block is None}
            self.publish(
                "measurement",
                {**fields, "sinr_db": decibels(found.sinr), "evm_db": decibels(found.evm)},
            )
            if self.has_subscribers("symbols"):
                self.publish("symbols", symbols_pdu(found.symbols, pack({"user": self._user})))

    def about(self, frame: Frame | None) -> dict[str, Any]:
        if frame:
            return {"user": self._user, "sinr_db": self._sinrs_db[frame.number % _REMEMBERED]}
        counted = {key: self.counts[key] for key in ("packets", "bytes", "damaged", "lost")}
        return {"user": self._user, **counted}
