"""How fast a user's data is sent, and what a payload's SINR is. docs/formats.md lists the modes."""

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


MODES = (
    Mode("qpsk", 2, (1, 2), 4.0),
    Mode("16qam", 4, (1, 2), 10.5),
    Mode("16qam", 4, (3, 4), 15.0),
    Mode("64qam", 6, (3, 4), 21.5),
)
FIXED_MODES = {"qpsk": 0, "16qam": 2, "64qam": 3}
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
