"""The blocks at either end of the feedback link."""

import ipaddress
import threading
import time
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from ..air.header import NUMBERS
from ..calibration.learner import told
from ..estimation.estimate import decibels
from ..feedback.bits import CAUSES, PacketError
from ..feedback.codec import FeedbackCodec
from ..feedback.envelope import MAX_USERS, AirClock, Envelope, Opener, Sealer, read_key
from ..feedback.freshness import Freshness
from ..feedback.packet import SEQUENCES, is_of_own_codec
from ..feedback.precoding import mixture_nmse
from ..model import checks, textfile
from ..model.link import Link
from ..model.paths import energy
from ..model.table import path_columns
from ..plugins.codec import OwnCodec
from ..plugins.guard import PluginError
from .base import Block, Pmt, log
from .messages import (
    ChannelState,
    envelope_fields,
    field,
    from_pdu,
    has_field,
    read_envelope,
    read_paths,
    read_report,
    to_pdu,
)


class feedback_quantizer(Block):
    """Turns each message on `estimate` into a PDU of bytes on `packet`, as `FeedbackCodec` does.

    The packet's sequence number is the frame's number, modulo 256.

    version: of the packets. 1 sends only the paths, for a far end whose gr-rice knows no other.
             So does a message that has no `expected_nmse_db`.
    user:    this mobile's number, 0 to 7. It goes into an envelope of 4 more bytes, with the SNR.
             A mobile's acknowledgement, if the message has one, makes that about 12.
    key:     a file with the key that the decoder has too. Signing takes that envelope and 24 bytes.
    beams:   False never sends version 4, for a far end whose gr-rice reads only versions 1 to 3.
    codec:   a class of your own in place of ours, or its "FILE.py:NAME". The decoder needs it too.
    """

    def __init__(
        self,
        link: Link,
        max_bytes: int = 24,
        bits: Sequence[int] | None = None,
        version: int = 2,
        user: int | None = None,
        key: textfile.FilePath = "",
        beams: bool = True,
        codec: Any = None,
    ) -> None:
        self._make_own = partial(
            OwnCodec, link, codec, on_slow=partial(self.complain, "plugin_slow")
        )
        self._own = self._make_own(max_bytes) if codec else None
        self._version = checks.integer("version", version, 1, 2)
        self._sealer = Sealer(read_key(key)) if key or user is not None else None
        self._user = checks.integer("user", 0 if user is None else user, 0, MAX_USERS - 1)
        bits = None if np.size(np.array(bits)) == 0 else bits
        self._codec = FeedbackCodec(link, max_bytes, bits, beams=beams)
        self._last: tuple[int, Envelope, bytes] | None = None  # With its frame's number.
        self._in_order = threading.Lock()  # Signed packets must leave in the order of their times.
        super().__init__(link, handlers={"estimate": self._on_estimate}, outputs=["packet"])

    def sign_by(self, clock: AirClock) -> None:
        """For an uplink, on which the hosts' clocks must not matter."""
        if self._sealer:
            self._sealer.clock = clock

    def set_max_bytes(self, max_bytes: int) -> None:
        with self.changing("the byte budget"):
            bits, beams = self._codec.bits, self._codec.beams
            self._codec = FeedbackCodec(self.link, max_bytes, bits, beams=beams)
            self._own = self._own and self._make_own(max_bytes)

    def _of_own(self, own: OwnCodec, report: ChannelState, sequence: int) -> bytes:
        """Where there is nothing that it can send, a packet of ours says so."""
        try:
            if report.channel.any():
                return own.encode(report.channel, report.expected_nmse_db or 0, sequence)
        except PluginError as error:
            self.complain("plugin_failed", str(error))
        return self._codec.encode(0 * report.channel, sequence, False)

    def _on_estimate(self, message: Pmt) -> None:
        sequence, report = field(message, "frame", self.counts["packets"]), None
        if self._own:
            packet = self._of_own(self._own, report := read_report(self.link, message), sequence)
        elif self._version == 1 or not has_field(message, "expected_nmse_db"):
            trusted = field(message, "trusted", True)
            packet = self._codec.encode(read_paths(self.link, message), sequence, trusted)
        else:
            packet = self._codec.encode(report := read_report(self.link, message), sequence)
        self.counts["packets"] += 1
        envelope = self._sealer and self._envelope(message, report, packet)
        with self._in_order:
            if self._sealer and envelope:
                self._last, packet = (
                    (sequence, envelope, packet),
                    self._sealer.seal(envelope, packet),
                )
            self.publish("packet", to_pdu(packet))

    def repeat_with(self, frame: int, ack: bytes) -> None:
        """For a mobile, from any thread: the last packet again, with a newer acknowledgement."""
        with self._in_order:
            if self._sealer and self._last and (frame - self._last[0]) % NUMBERS < SEQUENCES // 2:
                _, envelope, packet = self._last
                self.publish(
                    "packet", to_pdu(self._sealer.seal(envelope._replace(ack=ack), packet))
                )

    def _envelope(self, message: Pmt, report: ChannelState | None, packet: bytes) -> Envelope:
        noise_var, snr_db, accuracy_db = field(message, "noise_var", 0), None, None
        if report and noise_var > 0:
            snr_db = decibels(energy(report.channel) / report.channel.size / noise_var)
        if report and self.link.polarisations[1] > 1 and not self._own:
            sent = self._codec.decode(packet).channel
            unknown = 10 ** ((report.expected_nmse_db or 0) / 10)
            accuracy_db = (
                -decibels(mixture_nmse(sent, report.channel) + unknown) if sent.any() else None
            )
        is_asked = report and field(message, "signatures_wanted", False)
        return read_envelope(message)._replace(
            signatures=told(self.link, report.channel, report.expected_nmse_db or 0)
            if report and is_asked
            else None,
            user=self._user,
            element_snr_db=snr_db,
            mixture_accuracy_db=accuracy_db,
        )


class feedback_decoder(Block):
    """Turns each sound, new PDU on `packet` into paths and a channel on `feedback`.

    Every other packet is counted by cause, and the counts are published on `status`. The last one
    is published again, with `repeated` set, if it comes with a new acknowledgement.

    key:        a file with the mobiles' key. Only packets that they have signed are then taken.
    listens_on: the address of the socket that feeds this block, to warn if others can reach it.
    codec:      that of your own which the quantizers have. One is made for each user.
    """

    def __init__(
        self, link: Link, key: textfile.FilePath = "", listens_on: str = "", codec: Any = None
    ) -> None:
        slow = partial(self.complain, "plugin_slow")
        self._own = cache(lambda user: OwnCodec(link, codec, None, slow)) if codec else None
        if self._own:
            self._own(0)
        self._codec, self._opener = FeedbackCodec(link), Opener(read_key(key))
        self._freshness = [Freshness() for _ in range(MAX_USERS)]
        self._last: dict[int, tuple[bytes, dict[str, Any]]] = {}  # Each user's packet, and fields.
        if listens_on and not key and not _is_loopback(listens_on):
            log.warning(
                "feedback is taken on %s without a key, so whoever can reach that port can steer "
                "the beams; give both ends a key file",
                listens_on,
            )
        super().__init__(link, handlers={"packet": self._on_packet}, outputs=["feedback", "status"])

    def check_by(self, clock: AirClock) -> None:
        """Also take packets that were signed for an uplink."""
        self._opener.clock = clock

    def _on_packet(self, message: Pmt) -> None:
        try:
            envelope, packet = self._opener.open(data := from_pdu(message))
            # What could be a replay must not unsettle the order of the real feedback.
            freshness = self._freshness[envelope.user] if envelope.is_proven else Freshness()
            if freshness.is_repeated(packet, time.monotonic()):
                return self._on_repeat(envelope, packet)
            own = self._own and is_of_own_codec(packet) and self._own(envelope.user)
            paths, sequence, trusted = feedback = (own or self._codec).decode(packet)
        except PluginError as error:
            self.complain("plugin_failed", str(error))
            return self._report("plugin_failed")
        except PacketError as error:
            self.complain(error.cause, str(error))
            return self._report(error.cause)
        if objection := freshness.objection(packet, sequence, time.monotonic()):
            self.counts[objection] += 1
            return self._report(objection)
        fields: dict[str, Any] = {"sequence": sequence, "trusted": trusted, "bytes": len(data)}
        fields |= envelope_fields(envelope) | {"packet_bytes": len(packet)}
        fields.update(channel=feedback.channel, doppler=feedback.doppler)
        if feedback.expected_nmse_db is not None:
            fields["expected_nmse_db"] = feedback.expected_nmse_db
        self.publish("feedback", fields := fields | path_columns(self.link, paths))
        self.counts["accepted" if envelope.is_proven else "unproven"] += 1
        if envelope.is_proven:
            self._last[envelope.user] = packet, fields
        return None

    def _on_repeat(self, envelope: Envelope, packet: bytes) -> None:
        last, fields = self._last.get(envelope.user, (b"", {}))
        if packet != last or not envelope.ack or envelope.ack == bytes([*fields.get("ack", ())]):
            self.counts["repeated"] += 1
            return self._report("repeated")
        fields |= {"ack": envelope_fields(envelope)["ack"], "repeated": True}
        self.publish("feedback", fields)
        self.counts["acks"] += 1
        return None

    def _report(self, cause: str) -> None:
        counts = {
            key: self.counts[key]
            for key in ("accepted", "stale", "repeated", "plugin_failed", *CAUSES)
        }
        self.publish("status", {"cause": cause, **counts})


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
