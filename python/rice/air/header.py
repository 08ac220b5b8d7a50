"""What a frame says of itself, in either version."""

from typing import NamedTuple

from ..model.link import Link
from ..model.pilots import FRAME_NUMBERS

NUMBERS = FRAME_NUMBERS
UNKNOWN_LINK = -1  # An OFDM header shows only whether it is of this link.


class Header(NamedTuple):
    number: int
    link_id: int
    sounding: bool = False
    version: int = 1
    mirrored: bool = False  # It could be read only with I and Q swapped.

    def following(self) -> "Header":
        return Header((self.number + 1) % NUMBERS, *self[1:])

    def is_reference_of(self, before: "Header") -> bool:
        """A sounding frame that repeats an air frame's number measures that frame's channel."""
        return self.sounding and not before.sounding and self == before._replace(sounding=True)


def link_id(link: Link) -> int:
    return link.fingerprint & 0x1FFF
