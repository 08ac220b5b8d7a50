"""The blocks at either end of the feedback link."""

import time
from collections.abc import Sequence

import numpy as np

from ..feedback.codec import FeedbackCodec
from ..feedback.freshness import Freshness
from ..feedback.packet import CAUSES, PacketError
from ..model.link import Link
from .base import Block, Pmt
from .messages import field, from_pdu, path_fields, read_paths, to_pdu


class feedback_quantizer(Block):
    """Turns each message on `estimate` into a PDU of bytes on `packet`, as `FeedbackCodec` does.

    The packet's sequence number is the frame's number, modulo 256.
    """

    def __init__(self, link: Link, max_bytes: int = 24, bits: Sequence[int] | None = None) -> None:
        self._codec = FeedbackCodec(link, max_bytes, None if np.size(np.array(bits)) == 0 else bits)
        super().__init__(link, handlers={"estimate": self._on_estimate}, outputs=["packet"])

    def set_max_bytes(self, max_bytes: int) -> None:
        with self.changing("the byte budget"):
            self._codec = FeedbackCodec(self.link, max_bytes, self._codec.bits)

    def _on_estimate(self, message: Pmt) -> None:
        sequence = field(message, "frame", self.counts["packets"])
        packet = self._codec.encode(read_paths(message), sequence, field(message, "trusted", True))
        self.counts["packets"] += 1
        self.publish("packet", to_pdu(packet))


class feedback_decoder(Block):
    """Turns each sound, new PDU on `packet` into paths on `feedback`.

    Every other packet is counted by cause, and the counts are published on `status`.
    """

    def __init__(self, link: Link) -> None:
        self._codec, self._freshness = FeedbackCodec(link), Freshness()
        super().__init__(link, handlers={"packet": self._on_packet}, outputs=["feedback", "status"])

    def _on_packet(self, message: Pmt) -> None:
        packet = from_pdu(message)
        try:
            paths, sequence, trusted = self._codec.decode(packet)
        except PacketError as error:
            self.complain(error.cause, str(error))
            return self._report(error.cause)
        if objection := self._freshness.objection(packet, sequence, time.monotonic()):
            self.counts[objection] += 1
            return self._report(objection)
        self.counts["accepted"] += 1
        fields = {"sequence": sequence, "trusted": trusted, "bytes": len(packet)}
        return self.publish("feedback", {**fields, **path_fields(paths)})

    def _report(self, cause: str) -> None:
        counts = {key: self.counts[key] for key in ("accepted", "stale", "repeated", *CAUSES)}
        self.publish("status", {"cause": cause, **counts})
