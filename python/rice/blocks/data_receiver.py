"""The mobile's receiver, which also takes its user's packets out of each frame."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..air.sync import Frame
from ..data.inbox import Inbox
from ..data.modem import Modem, Received
from ..data.version1 import LEAST_SINRS_DB
from ..estimation.estimate import decibels
from ..feedback.envelope import MAX_USERS
from ..model import checks
from ..model.link import Link
from .base import WORK_DONE
from .byte_streams import byte_outlet
from .messages import pack, symbols_pdu, to_pdu
from .receiver import receiver
from .uplink_sender import uplink_sender
from .worker import Worker

_REMEMBERED = 256  # Frames whose answers wait for their estimate.
_WORRYING_RUN = 10


class data_receiver(receiver):
    """A part of `mobile`, which documents it."""

    keeps_payload = True
    more_outputs = ("data", "measurement", "symbols")

    def __init__(
        self, link: Link, user: int, byte_stream: bool, acknowledge: bool, **settings: Any
    ) -> None:
        self._user = checks.integer("user", user, 0, MAX_USERS - 1)
        link, backend = checks.instance("link", link, Link), settings.get("backend", "auto")
        self._modem, self._inbox = Modem(link, user, backend), Inbox()
        self._acknowledges, self._damaged_run = bool(acknowledge), 0
        self._answers: dict[int, dict[str, Any]] = {}
        self._decoder: Worker | None = None
        self.uplink: uplink_sender | None = None
        self.tell_of_gap: Callable[[int, bytes], None] | None = None
        super().__init__(link, **settings)
        self.outlet = byte_outlet(self) if byte_stream else None

    def start(self) -> bool:
        self._inbox.is_closing = False
        if self.is_live:
            # Decoding takes as long as finding the frames, and can have a core of its own.
            self._decoder = Worker(self._decode, lambda: False, live=False)
        return super().start()

    def stop(self) -> bool:
        if self._decoder:
            self._decoder.finish()
            self._decoder = None
        return super().stop()

    def is_busy(self) -> bool:
        return bool(self._decoder and self._decoder.is_busy) or super().is_busy()

    def received_all(self, frames: list[Frame]) -> None:
        if self.uplink:
            air_frames = [frame for frame in frames if not frame.is_reference]
            self.uplink.follow(air_frames, self._sync.position, self._tags.time)
        if not self._decoder:
            super().received_all(frames)
        elif frames:
            self._decoder.give(frames)

    def _decode(self, frames: list[Frame]) -> None:
        try:
            super().received_all(frames)
        except Exception as error:
            self.complain("failed", f"could not read a frame: {error!r}")

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        used, made = super().process(inputs, outputs)
        # The outlet ends with its stream, or else because the block after it wants no more.
        outlet = self.outlet
        is_over = outlet and (self._inbox.is_closing if outlet.has_ended else outlet.has_finished())
        return used, WORK_DONE if is_over else made

    def received(self, frame: Frame) -> None:
        if frame.payload is not None and not frame.is_reference:
            found = self._modem.demodulate(frame.payload)
            sinrs_db = [decibels(sinr) for sinr in found.sinr]
            is_damaged = any(heard.block is None for heard in found.heard)
            self._count_damage(is_damaged, bool(found.heard))
            if is_damaged and found.version == 1:
                # That is how a base station that gets no acknowledgements learns of the loss.
                sinrs_db[0] = min(sinrs_db[0], LEAST_SINRS_DB[found.heard[0].mode])
            gaps, delivered = self._inbox.gaps, self._deliver(frame, found)
            if self.is_live and self.tell_of_gap and self._inbox.gaps > gaps:
                # All later packets wait for the lost ones, and the next estimate may be far off.
                self.tell_of_gap(frame.number, self._inbox.acknowledgement().packed())
            self._answers[frame.number % _REMEMBERED] = self._answer(sinrs_db)
            if found.heard and self.has_subscribers("measurement"):
                self._publish_measurement(frame, found, delivered, is_damaged)
            if found.heard and self.has_subscribers("symbols"):
                metadata = pack({"user": self._user, "mode": found.heard[0].mode})
                self.publish("symbols", symbols_pdu(found.heard[0].values, metadata))
        super().received(frame)

    def _count_damage(self, is_damaged: bool, is_served: bool) -> None:
        """A damaged frame now and then is the price of a fast mode, and no reason to warn."""
        self.counts["damaged"] += is_damaged
        self._damaged_run = (
            self._damaged_run + 1 if is_damaged else self._damaged_run * (not is_served)
        )
        if self._damaged_run == _WORRYING_RUN:
            advice = "raise the SNR, or set the modulation to auto"
            self.complain(
                "failing", f"the data of {_WORRYING_RUN} frames in a row is damaged; {advice}"
            )

    def _deliver(self, frame: Frame, found: Received) -> int:
        """Returns the bytes that were given out."""
        if self.outlet and self.outlet.is_full:
            self.complain("blocked", "the byte stream is not being read, so data must come again")
            return 0
        blocks = [heard.block for heard in found.heard if heard.block is not None]
        packets = [packet for block in blocks for packet in self._inbox.add(block, found.version)]
        if self.uplink and self._inbox.note:
            self.uplink.tell(self._inbox.note)
            self._inbox.note = b""
        if self.has_subscribers("data"):
            metadata = pack({"user": self._user, "frame": frame.number})
            for packet in packets:
                self.publish("data", to_pdu(packet, metadata))
        if self.outlet:
            for packet in packets:
                self.outlet.add(packet)
        if lost := self._inbox.lost - self.counts["lost"]:
            what = "the byte stream has a gap" if self.outlet else "packets are lost for good"
            self.complain("lost", f"{what}: the base station gave up, or does not resend", lost)
        self.counts["packets"] += len(packets)
        self.counts["bytes"] += (delivered := sum(map(len, packets)))
        return delivered

    def _publish_measurement(
        self, frame: Frame, found: Received, delivered: int, is_damaged: bool
    ) -> None:
        modes = {heard.stream: heard.mode for heard in found.heard}
        sinr = found.sinr[sorted(modes)]
        fields = {
            "frame": frame.number,
            "sample": frame.sample,
            "user": self._user,
            "bytes": delivered,
            "mode": modes[min(modes)],
            "damaged": is_damaged,
            "sinr_db": decibels(np.expm1(np.log1p(sinr).mean())),
            "evm_db": decibels(sum(heard.evm for heard in found.heard) / len(found.heard)),
            "streams": len(modes),
            "stream_modes": np.array([modes[stream] for stream in sorted(modes)]),
            "stream_sinrs_db": np.array([*map(decibels, sinr)]),
        }
        self.publish("measurement", fields)

    @property
    def is_relative(self) -> bool:
        return self._inbox.is_relative or super().is_relative

    def about(self, frame: Frame | None) -> dict[str, Any]:
        if not frame:
            counted = {key: self.counts[key] for key in ("packets", "bytes", "damaged", "lost")}
            return {"user": self._user, **counted}
        answer = self._answers[frame.number % _REMEMBERED]
        # Beside a radio the newest word is best. Elsewhere it must not depend on threads' timing.
        return answer | self._acknowledgement() if self.is_live else answer

    def _answer(self, sinrs_db: list[float]) -> dict[str, Any]:
        """What a frame's feedback tells the base station beside the channel."""
        first, *more = sinrs_db
        fields: dict[str, Any] = {"user": self._user, "sinr_db": first}
        fields |= {"more_sinrs_db": np.array(more)} if more else {}
        return fields if self.is_live else fields | self._acknowledgement()

    def _acknowledgement(self) -> dict[str, Any]:
        if not self._acknowledges:
            return {}
        fields: dict[str, Any] = {"ack": np.array([*self._inbox.acknowledgement().packed()], int)}
        if self._inbox.is_asked:
            fields["signatures_wanted"], self._inbox.is_asked = True, False
        return fields
