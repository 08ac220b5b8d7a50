"""What both ends must agree on: who sends when, and what. docs/frames.md specifies it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from ..air.frame import frame_length
from ..air.ofdm.layout import layout
from ..air.ofdm.symbols import Numerology
from ..data.layout import least_payload
from ..data.modem import Modem
from ..feedback.envelope import MAX_USERS
from ..model import checks
from ..model.band import LEAST_FFT, MAX_SUBCARRIERS
from ..model.link import MAX_PAYLOAD, Link

MAX_ANTENNAS, MAX_CYCLE = 16, 64
GUARD = 256  # Samples between two mobiles' bursts, for the way there and back and for drift.
LEAST_BYTES = 120  # That a burst holds in mode 0: signed feedback of 48 bytes, with all its heads.
NUMBERS = (1 << 16) // MAX_USERS  # A burst's frame number is its count modulo this, and its user.


@dataclass(frozen=True)
class Uplink:
    """The way back from the mobiles, on a carrier of its own. Give both ends the same.

    link:      the downlink. The uplink has its sample rate.
    users:     how many mobiles share it, 1 to 8. Each has a slot of its own (TDMA).
    period:    of the downlink's frames, in samples; 0 for frames back to back.
    antennas:  on which the base station listens, 1 to 16. They need no calibration.
    frequency, downlink_frequency: the two carriers in Hz. A mobile scales the downlink's frequency
               offset by their ratio, and sends that much off. 0 takes them to be near each other.
    """

    link: Link
    users: int = 1
    period: int = 0
    antennas: int = 1
    frequency: float = 0.0
    downlink_frequency: float = 0.0

    def __post_init__(self) -> None:
        shortest = frame_length(checks.instance("link", self.link, Link))
        self.__dict__.update(
            users=checks.integer("users", self.users, 1, MAX_USERS),
            period=checks.integer("period, in samples,", self.period or shortest, shortest, 2**30),
            antennas=checks.integer("antennas", self.antennas, 1, MAX_ANTENNAS),
            frequency=checks.number("frequency", self.frequency, 0, 1e13),
            downlink_frequency=checks.number(
                "downlink_frequency", self.downlink_frequency, 0, 1e13
            ),
        )
        if bool(self.frequency) != bool(self.downlink_frequency):
            raise ValueError("give both frequency and downlink_frequency, or neither")
        if self.frequency and not (0.25 < self.ratio < 4 and self.ratio != 1):
            raise ValueError("the two carriers must differ, by less than a factor of 4")
        if self.cycle > MAX_CYCLE:
            raise ValueError(f"frames are too short for {self.users} users; lengthen the period")

    @property
    def ratio(self) -> float:
        """Of the uplink's carrier to the downlink's."""
        return self.frequency / self.downlink_frequency if self.frequency else 1.0

    @cached_property
    def _shortest(self) -> Link:
        """A `Link` has two elements at least. The mobile is the first of them."""
        prefix = self.link.prefix or LEAST_FFT // 4
        size = min(max(2 ** math.ceil(math.log2(4 * prefix)), LEAST_FFT), MAX_SUBCARRIERS)
        link = Link(
            (2, 1),
            self.antennas,
            subcarriers=3 * size // 4,
            fft_size=size,
            prefix=min(prefix, size // 2),
        )
        link = replace(link, payload=least_payload(link))
        while Modem(link).capacities(0)[0] < LEAST_BYTES:
            link = replace(link, payload=link.payload + link.subcarriers)
        return link

    @cached_property
    def cycle(self) -> int:
        """The downlink frames in which each mobile has one slot; more than 1 if they are short."""
        needed = self.users * (frame_length(self._shortest) + GUARD)
        return 2 ** max(math.ceil(math.log2(needed / self.period)), 0)

    @property
    def slot(self) -> int:
        """In samples. User u's begins u slots after a frame whose number `cycle` divides."""
        return self.cycle * self.period // self.users

    @cached_property
    def burst(self) -> Link:
        """The link whose OFDM frames the mobiles send. They end early if there is little to say."""
        least = self._shortest
        more = (self.slot - GUARD - frame_length(least)) // Numerology.of(least).period
        symbols = min(layout(least, False).payload_symbols + more, MAX_PAYLOAD // least.subcarriers)
        return replace(least, payload=symbols * least.subcarriers)
