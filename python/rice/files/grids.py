"""Works out on which subcarriers a file's channels lie."""

import warnings
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..model.link import Link
from ..model.paths import energy

GRIDS = ("auto", "gap", "even")
MOST_ORDER, MOST_DROPS = 4, 16
CLEARLY = 3.0  # How much better an even grid must foretell the subcarrier after the middle.


@dataclass(frozen=True)
class OnGrid(Link):
    """A link for estimators and codecs alone, whose subcarriers lie at these offsets."""

    offsets: tuple[int, ...] = ()

    @cached_property
    def subcarrier_offsets(self) -> NDArray:
        return np.array(self.offsets)


def on_grid(link: Link, offsets: NDArray) -> Link:
    if np.array_equal(offsets, link.subcarrier_offsets):
        return link
    given = {field.name: getattr(link, field.name) for field in fields(Link)}
    given |= {"subcarriers": len(offsets)}
    return OnGrid(**given, offsets=(*offsets.tolist(),))


def _runs_on(channels: NDArray) -> bool:
    """Whether one step of linear prediction crosses the middle of the band, rather than two."""
    half, one, two = channels.shape[1] // 2, 0.0, 0.0
    order = min(MOST_ORDER, half // 2)
    for drop in channels[:: -(-len(channels) // MOST_DROPS)]:
        rows = drop.reshape(len(drop), -1).astype(complex) / (abs(drop).max() + 1e-300)
        runs = sliding_window_view(rows[:half], order + 1, 0).reshape(-1, order + 1)
        taps = np.linalg.lstsq(runs[:, :-1], runs[:, -1], rcond=None)[0]
        first = taps @ rows[half - order : half]
        second = taps @ np.vstack([rows[half - order + 1 : half], first])
        one, two = one + energy(first - rows[half]), two + energy(second - rows[half])
    return CLEARLY * one < two


def placed(link: Link, channels: NDArray, grid: str, where: str) -> tuple[Link, NDArray]:
    """The link on the grid of [drops, bins, rx, tx] channels, and those without the unused bins.

    A bin that is NaN in every drop is not used.
    """
    is_used, count = ~np.isnan(channels).all((0, 2, 3)), channels.shape[1]
    middle = np.roll(is_used, -(count // 2))
    if not is_used[0] and middle.argmax() > is_used.argmax():
        # The guard band is in the middle, so the carrier comes first, as an FFT gives it.
        is_used, channels = np.fft.fftshift(is_used), np.fft.fftshift(channels, 1)
    if is_used.sum() < 4:
        raise ValueError(f"{where} has under 4 subcarriers that are not NaN")
    if count == link.subcarriers and is_used.all():
        heard = channels[np.nan_to_num(channels).any((1, 2, 3))]
        is_even = (
            grid == "even"
            or grid == "auto"
            and len(heard)
            and np.isfinite(heard).all()
            and _runs_on(heard)
        )
        if not is_even:
            return link, channels
        if grid == "auto":
            text = f"{where} is read as evenly spaced, with no gap at the carrier; see --grid"
            warnings.warn(text, stacklevel=2)
    return on_grid(link, np.flatnonzero(is_used) - count // 2), channels[:, is_used]
