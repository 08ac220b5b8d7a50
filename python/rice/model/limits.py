"""How many paths a link's frame can identify: the paper's Theorem 2, with more shift invariances.

A frame is smoothed into a matrix whose rows run over a window of antennas, a window of subcarriers
and the pilots along x. Its columns run over the windows' places, the pairs of polarisations and
the pilots along y. The rows must hold every path even without the last step of either window.
"""

import itertools
from typing import NamedTuple

MAX_WIDE_PATHS = 64
# A longer window of subcarriers adds little but time.
MAX_BAND_WINDOW = 24


class Smoothing(NamedTuple):
    paths: int  # That it can identify.
    antennas: int  # In a window; P_r in the paper.
    subcarriers: int = 1


def best_smoothing(
    rx: int, ranks: tuple[int, int], is_line: bool, layers: int, subcarriers: int
) -> Smoothing:
    """`ranks` are those of the pilots along x and y, and `layers` the pairs of polarisations."""
    longest_run = subcarriers - subcarriers // 2  # No window reaches across the empty carrier.
    if rx == 1 and not subcarriers:
        return Smoothing(_without_shifts(ranks, is_line, layers), 1)

    def identified(antennas: int, window: int) -> Smoothing:
        runs = (longest_run, subcarriers // 2) if subcarriers else (1,)
        places = (rx + 1 - antennas) * sum(max(run + 1 - window, 0) for run in runs)
        shortened = [(antennas - 1) * window] * (rx > 1) + [antennas * (window - 1)] * (window > 1)
        return Smoothing(
            min(min(shortened) * ranks[0], places * layers * ranks[1]), antennas, window
        )

    windows = range(2, min(longest_run, MAX_BAND_WINDOW) + 1) or [1]
    lengths = range(2, (min(rx, 8) if subcarriers else rx) + 1) or [1]
    tried = itertools.starmap(identified, itertools.product(lengths, windows))
    best = max(tried, key=lambda smoothing: smoothing.paths)
    return best._replace(paths=min(best.paths, MAX_WIDE_PATHS)) if subcarriers else best


def _without_shifts(ranks: tuple[int, int], is_line: bool, layers: int) -> int:
    if is_line:
        # No theorem covers a line; from half the rank on, wrong paths fit as well as the true.
        return max((max(ranks) - 1) // 2, 1)
    return min(ranks) - (layers == 1)
