"""The modes (MCS) in which data is sent, which docs/frames.md lists, and a payload's SINR."""

from typing import NamedTuple

from ..model.link import Link
from .frame import WINDOW
from .ofdm.layout import layout
from .ofdm.symbols import Numerology


class Mode(NamedTuple):
    modulation: str
    bits: int  # Coded, in a symbol.
    rate: tuple[int, int]
    least_sinr_db: float  # At which about one block in a hundred is damaged.

    @property
    def efficiency(self) -> float:
        """The data bits in a value."""
        return self.bits * self.rate[0] / self.rate[1]


# By number, which is not the order of their speeds. Blocks of version 1 have the first four.
MODES = (
    Mode("qpsk", 2, (1, 2), 4.0),
    Mode("16qam", 4, (1, 2), 10.5),
    Mode("16qam", 4, (3, 4), 13.5),
    Mode("64qam", 6, (3, 4), 19.5),
    Mode("qpsk", 2, (1, 4), 1.0),
    Mode("qpsk", 2, (3, 4), 7.0),
    Mode("64qam", 6, (2, 3), 18.0),
    Mode("64qam", 6, (5, 6), 20.5),
    Mode("256qam", 8, (3, 4), 25.0),
    Mode("256qam", 8, (5, 6), 26.5),
)
SLOWEST, FASTEST = 4, 9
FIXED_MODES = {"qpsk": 0, "16qam": 2, "64qam": 3, "256qam": 8}
MODULATIONS = ("auto", *FIXED_MODES)


def data_gain(link: Link) -> float:
    """A subcarrier's SNR over a sample's, for a port that sends data at the full amplitude.

    The sample's is that of the pilots, which stay below the amplitude when they are OFDM.
    """
    symbols = Numerology.of(link)
    return symbols.size / symbols.width * (layout(link, False).peak ** 2 if link.subcarriers else 1)


def snapshot_gain(link: Link) -> float:
    """A snapshot's SNR over a sample's: it averages four windows, or is one of the subcarriers."""
    return link.repeats * (link.fft_size / link.subcarriers if link.subcarriers else 4 * WINDOW)
