"""The blocks at either end of the feedback link."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..feedback.bits import CAUSES, PacketError
from ..feedback.codec import FeedbackCodec
from ..feedback.freshness import Freshness
from ..model import checks
from ..model.link import Link
from ..model.table import path_columns
from .base import Block, Pmt
from .messages import field, from_pdu, read_paths, read_report, to_pdu


class feedback_quantizer(Block):
    """Turns each message on `estimate` into a PDU of bytes on `packet`, as `FeedbackCodec` does.

    The packet's sequence number is the frame's number, modulo 256.

    version: of the packets. 1 sends only the paths, for a far end whose gr-rice knows no other.
             So does a message that has no `expected_nmse_db`.
    """

    def __init__(
        self, link: Link, max_bytes: int = 24, bits: Sequence[int] | None = None, version: int = 2
    ) -> None:
        self._version = checks.integer("version", version, 1, 2)
        self._codec = FeedbackCodec(link, max_bytes, None if np.size(np.array(bits)) == 0 else bits)
        super().__init__(link, handlers={"estimate": self._on_estimate}, outputs=["packet"])

    def set_max_bytes(self, max_bytes: int) -> None:
        with self.changing("the byte budget"):
            self._codec = FeedbackCodec(self.link, max_bytes, self._codec.bits)

    def _on_estimate(self, message: Pmt) -> None:
        sequence = field(message, "frame", self.counts["packets"])
        if self._version == 1 or field(message, "expected_nmse_db", None) is None:
            trusted = field(message, "trusted", True)
            packet = self._codec.encode(read_paths(self.link, message), sequence, trusted)
        else:
            packet = self._codec.encode(read_report(self.link, message), sequence)
        self.counts["packets"] += 1
        self.publish("packet", to_pdu(packet))


class feedback_decoder(Block):
    """Turns each sound, new PDU on `packet` into paths and a channel on `feedback`.

    Every other packet is counted by cause, and the counts are published on `status`.
    """

    def __init__(self, link: Link) -> None:
        self._codec, self._freshness = FeedbackCodec(link), Freshness()
        super().__init__(link, handlers={"packet": self._on_packet}, outputs=["feedback", "status"])

    def _on_packet(self, message: Pmt) -> None:
        packet = from_pdu(message)
        try:
            paths, sequence, trusted = feedback = self._codec.decode(packet)
        except PacketError as error:
            self.complain(error.cause, str(error))
            return self._report(error.cause)
        if objection := self._freshness.objection(packet, sequence, time.monotonic()):
            self.counts[objection] += 1
            return self._report(objection)
        self.counts["accepted"] += 1
        fields: dict[str, Any] = {"sequence": sequence, "trusted": trusted, "bytes": len(packet)}
        fields.update(channel=feedback.channel, doppler=feedback.doppler)
        if feedback.expected_nmse_db is not None:
            fields["expected_nmse_db"] = feedback.expected_nmse_db
        return self.publish("feedback", {**fields, **path_columns(self.link, paths)})

    def _report(self, cause: str) -> None:
        counts = {key: self.counts[key] for key in ("accepted", "stale", "repeated", *CAUSES)}
        self.publish("status", {"cause": cause, **counts})
