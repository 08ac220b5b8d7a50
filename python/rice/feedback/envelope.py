"""What goes around a feedback packet: its user, that user's signal and data, and a signature.

docs/packets.md specifies it.
"""

import binascii
import hmac
import math
import secrets
import time
from typing import NamedTuple

from ..model import textfile
from .bits import PacketError

MAX_USERS = 8
_VERSIONS, _SIGNED = {0xE: 1, 0x9: 2, 0x8: 3}, 8  # By the first four bits.
MOST_SINRS, MOST_ACK_BYTES = 4, 63
HEAD_BYTES, TIME_BYTES, MAC_BYTES = 4, 8, 16
LEAST_KEY, MOST_KEY = 16, 4096
MOST_SKEW_SECONDS = 10.0
# Stamps from this on are an `AirClock`'s. It gains a step in each frame, and a window is how old
# its stamps may be.
AIR_STAMPS, AIR_STEP, AIR_WINDOW = 1 << 63, 1 << 8, 1 << 18
_LEAST_DB, _STEPS_PER_DB = -30, 2


class Envelope(NamedTuple):
    user: int = 0
    element_snr_db: float | None = None  # Of a snapshot from one element on one antenna.
    sinr_db: float | None = (
        None  # Of the user's first stream, in the frame that the packet is about.
    )
    # Of what the packet gives for the user's strongest mixture of antennas, over its error. That
    # is sent with two receive polarisations, where the rest of the channel may be far worse.
    mixture_accuracy_db: float | None = None
    # Version 2 adds these. Only a mobile that acknowledges sends it.
    ack: bytes | None = None
    more_sinrs_db: tuple[float, ...] = ()  # Of its further streams.
    # Version 3 adds these, and is sent only to a base station that has asked for them.
    signatures: bytes | None = None
    # Not sent. It is False if the signature holds, but was not made for this base station's run.
    is_proven: bool = True


class AirClock:
    """Stands for the time in signatures that go by the uplink, so that no host's clock matters.

    A base station's begins at random and counts its frames. A mobile's is set from the downlink.
    """

    def __init__(self, is_origin: bool) -> None:
        self.now = AIR_STAMPS + is_origin * (AIR_WINDOW + secrets.randbelow(AIR_STAMPS // 2))

    def tick(self) -> None:
        self.now += AIR_STEP

    def set(self, stamp: int) -> None:
        self.now = stamp


def read_key(path: textfile.FilePath) -> bytes:
    """Empty for no file. A key that is text may be saved with any line ends and encoding."""
    if not path:
        return b""
    try:
        with open(path, "rb") as file:
            key = file.read(MOST_KEY + 1)
    except OSError as error:
        raise ValueError(f"cannot read the key file {path}: {error.strerror}") from None
    too_long, text = len(key) > MOST_KEY, textfile.decode(key).strip()
    if text.isascii() and "".join(text.split()).isprintable():
        key = "".join(text.split()).encode()
    if too_long or len(key) < LEAST_KEY:
        raise ValueError(
            f"the key in {path} must have {LEAST_KEY} to {MOST_KEY} bytes; make one with "
            f"`head -c 32 /dev/urandom > FILE`"
        )
    return key


def _mac(key: bytes, data: bytes) -> bytes:
    return hmac.digest(key, data, "sha256")[:MAC_BYTES]


def _rechecked(head: bytes, packet: bytes) -> bytes:
    """The packet's checksum also guards the head. Doing this twice undoes it."""
    check = int.from_bytes(packet[-2:], "big") ^ binascii.crc_hqx(head, 0xFFFF)
    return packet[:-2] + check.to_bytes(2, "big")


def _byte(decibels: float | None) -> int:
    if decibels is None or math.isnan(decibels):
        return 0
    return round(min(max((decibels - _LEAST_DB) * _STEPS_PER_DB, 1), 255))


def _decibels(byte: int) -> float:
    return byte / _STEPS_PER_DB + _LEAST_DB


def _head(envelope: Envelope, is_signed: bool) -> bytes:
    ack, more = envelope.ack, envelope.more_sinrs_db
    magic = [*_VERSIONS][0 if ack is None else 1 + bool(envelope.signatures)]
    head = bytes([magic << 4 | _SIGNED * is_signed | envelope.user, *map(_byte, envelope[1:4])])
    if ack is None:
        return head
    if len(ack) > MOST_ACK_BYTES or len(more) >= MOST_SINRS:
        raise ValueError(f"an envelope holds {MOST_SINRS} SINRs and {MOST_ACK_BYTES} bytes of ack")
    head += bytes([len(more) << 6 | len(ack), *map(_byte, more)]) + ack
    if signatures := envelope.signatures:
        head += len(signatures).to_bytes(2, "big") + signatures
    return head


def _unwrapped(data: bytes) -> tuple[Envelope, bytes]:
    snr_db, sinr_db, accuracy_db = (_decibels(b) if b else None for b in data[1:HEAD_BYTES])
    envelope, end = Envelope(data[0] % MAX_USERS, snr_db, sinr_db, accuracy_db), HEAD_BYTES
    if _VERSIONS[data[0] >> 4] > 1 and len(data) > end:
        count, size = divmod(data[end], MOST_ACK_BYTES + 1)
        more, end = data[end + 1 :][:count], end + 1 + count + size
        envelope = envelope._replace(
            ack=data[end - size : end], more_sinrs_db=tuple(map(_decibels, more))
        )
    if _VERSIONS[data[0] >> 4] > 2:
        start, end = end + 2, end + 2 + int.from_bytes(data[end : end + 2], "big")
        envelope = envelope._replace(signatures=data[start:end])
    return envelope, _rechecked(data[:end], data[end:])


class Sealer:
    def __init__(self, key: bytes = b"") -> None:
        self._key, self._time = key, 0
        self.clock: AirClock | None = None  # In place of the host's.

    def seal(self, envelope: Envelope, packet: bytes) -> bytes:
        head = _head(envelope, bool(self._key))
        data = head + _rechecked(head, packet)
        if not self._key:
            return data
        now = self.clock.now if self.clock else time.time_ns() // 1000
        is_new_run = self.clock and abs(now - self._time) > AIR_WINDOW
        self._time = now if is_new_run else max(now, self._time + 1)
        data += self._time.to_bytes(TIME_BYTES, "big")
        return data + _mac(self._key, data)


class Opener:
    """With a key, it takes only packets that were signed with it a moment ago, and each once."""

    def __init__(self, key: bytes = b"") -> None:
        self._key, self._times = key, dict[tuple[int, bool], int]()
        self.clock: AirClock | None = None  # For what comes by an uplink.

    def open(self, data: bytes) -> tuple[Envelope, bytes]:
        """A packet without an envelope is user 0's."""
        has_envelope = len(data) > HEAD_BYTES + 2 and data[0] >> 4 in _VERSIONS
        is_signed = has_envelope and bool(data[0] & _SIGNED)
        if is_signed != bool(self._key):
            here = (
                "has a key, and it is not signed" if self._key else "has no key, and it is signed"
            )
            raise PacketError("unauthentic", f"this end {here}; give both ends one key file")
        if not has_envelope:
            return Envelope(), data
        if not is_signed:
            return _unwrapped(data)
        signed, mac = data[:-MAC_BYTES], data[-MAC_BYTES:]
        if not hmac.compare_digest(mac, _mac(self._key, signed)):
            raise PacketError("unauthentic", "it was changed, or signed with another key")
        is_proven = self._is_fresh(data[0] % MAX_USERS, int.from_bytes(signed[-TIME_BYTES:], "big"))
        envelope, packet = _unwrapped(signed[:-TIME_BYTES])
        if is_proven:
            return envelope, packet
        return Envelope(*envelope[:2], is_proven=False), packet

    def _is_fresh(self, user: int, sent: int) -> bool:
        """False for a mobile that may not have been told this `clock` yet."""
        by_air = self.clock is not None and sent >= AIR_STAMPS
        if self.clock and by_air:
            if abs(self.clock.now - sent) > AIR_WINDOW:
                return False
        elif abs(late := time.time() - sent / 1e6) > MOST_SKEW_SECONDS:
            reason = f"it is {late:.0f} s old; if it is no replay, set both hosts' clocks by NTP"
            raise PacketError("replayed", reason)
        if sent <= self._times.get((user, by_air), 0):
            raise PacketError("replayed", "it has come before, or a later one has")
        self._times[user, by_air] = sent
        return True
