"""What the downlink tells a mobile of its uplink, and what an uplink block holds.

docs/frames.md specifies both.
"""

import struct
from typing import NamedTuple

from ..data.pieces import Ack

LENGTH_BYTES = 2
_HEAD, _HAS_DATA, _HAS_STAMP, _IS_HEARD = struct.Struct(">Hb"), 1 << 15, 1 << 15, 1 << 14
_STAMP_BYTES, _STEPS_PER_DB = 8, 2


class Note(NamedTuple):
    burst: int | None  # The number of the last that the base station has heard, if any.
    sinr_db: float  # Of that.
    stamp: int | None  # The base station's `AirClock`, if it has a key.
    ack: Ack

    def packed(self) -> bytes:
        first = (0 if self.burst is None else _IS_HEARD | self.burst) | _HAS_STAMP * bool(
            self.stamp
        )
        head = _HEAD.pack(first, round(min(max(self.sinr_db * _STEPS_PER_DB, -128), 127)))
        return (
            head
            + (self.stamp or 0).to_bytes(_STAMP_BYTES * bool(self.stamp), "big")
            + self.ack.packed()
        )

    @classmethod
    def of(cls, data: bytes) -> "Note":
        first, steps = _HEAD.unpack_from(data)
        end = _HEAD.size + _STAMP_BYTES * bool(first & _HAS_STAMP)
        stamp = int.from_bytes(data[_HEAD.size : end], "big") or None
        burst = first % _IS_HEARD if first & _IS_HEARD else None
        return cls(burst, steps / _STEPS_PER_DB, stamp, Ack.of(data[end:]))


def joined(control: bytes, data: bytes) -> bytes:
    """One block from two of the link layer's, of which either may be empty."""
    return (len(control) | _HAS_DATA * bool(data)).to_bytes(LENGTH_BYTES, "big") + control + data


def parted(block: bytes) -> tuple[bytes, bytes]:
    has_data, length = divmod(int.from_bytes(block[:LENGTH_BYTES], "big"), _HAS_DATA)
    return block[LENGTH_BYTES:][:length], block[LENGTH_BYTES + length :] * has_data
