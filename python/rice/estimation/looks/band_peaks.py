"""Where in a wideband frame's residual more paths may lie, at any delay."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...model.link import Link
from ...model.paths import energy, steering, wrap
from ..plan import TINY
from .fit import Fit

COARSE, FINE = 2, 6  # Cells for each element of an axis, or each subcarrier.
# A weak path shows only once its departure is matched too. That is done first at the delays that
# hold most, and if none is found there, at as many as give this many values.
LOUDEST, MOST_VALUES = 14, 400_000
MOST_PEAKS = 8
# Side lobes stay below this share of the highest peak.
SIDE_LOBES = 0.1
# Through hopping pilots, a rich channel at one delay also makes lower peaks at all others. So a
# peak more than NEAR cells from every path must be this much higher than those that are not.
NEAR, FAR_MARGIN = 3, 2.0
COARSE_LOSS = 0.7  # The usual share of its height that a peak keeps on the coarse grid.


class _Grid:
    def __init__(self, link: Link, cells: int) -> None:
        self.sizes = [cells * size if size > 1 else 1 for size in link.elements]
        omegas = (math.tau * np.arange(size) / size for size in self.sizes)
        receive, x, y = (v.astype(np.complex64) for v in map(steering, omegas, link.elements))
        self.receive, self._x, self._y = receive.conj().T, x, y.T
        # [y, x]: what the pilots make of each departure, in the mean over the band.
        ramps = link.hop(0).elements[: None if link.hopping else 1]
        along_x, along_y = (
            energy((ramp[:, None] * pilots.T) @ vectors.conj(), 1)
            for ramp, pilots, vectors in (
                (ramps[:, : link.tx[0]], link.sx, x),
                (ramps[:, :: link.tx[0]], link.sy, y),
            )
        )
        gains = along_y.T @ along_x / len(ramps)
        self._weights = (gains.mean() / (gains + 1e-6 * gains.mean())).astype(np.float32)

    def heights(self, beams: NDArray) -> NDArray:
        """[n, y, x] from [n, layers, Mx*My]."""
        along_x = beams.reshape(-1, len(self._x)) @ self._x
        both = self._y @ along_x.reshape(-1, self._y.shape[1], self.sizes[1])
        power = np.square(both.real) + np.square(both.imag)
        return power.reshape(*beams.shape[:2], *self._weights.shape).sum(1) * self._weights


_grid = lru_cache(8)(_Grid)


def peaks(fit: Fit, least: float) -> NDArray:
    """[5, n] omegas, highest first, of peaks in the newest frame that seem worth `least` nats."""
    link = fit.window.link
    coarse = _grid(link, COARSE)
    heard = _by_delay(fit)
    order = np.argsort(-energy(heard, (1, 2, 3)))
    most = max(MOST_VALUES // (math.prod(coarse.sizes) * link.layers), LOUDEST)
    for delays in order[:LOUDEST], order[LOUDEST:most]:
        beams = (coarse.receive @ heard[delays]).swapaxes(1, 2)
        beams = beams.reshape(-1, link.layers, link.tx_count)
        if not len(beams):
            break
        table = np.zeros((len(heard), coarse.sizes[0]))
        table[delays] = coarse.heights(beams).max((1, 2)).reshape(len(delays), -1)
        if len(found := _summits(table, COARSE_LOSS * least)):
            break
    return _placed(link, heard, table, _without_aliases(fit, table, found)[:MOST_PEAKS])


def _by_delay(fit: Fit) -> NDArray:
    """[delays, layers, Mr, Mx*My], scaled so that a matched peak's power is its worth in nats."""
    window, link, noise_var = fit.window, fit.window.link, fit.judgement.noise_var
    # Fixed pilots part look-alike departures only by their exact responses, so nothing is whitened.
    strength = fit.guess.strength * link.hopping
    rows = window.by_look(fit.white_residual if strength else fit.residual)[-1]
    seen = (window.variances / (1 + strength * window.variances)).sum() / window.count
    rows = window.on_antennas(rows / math.sqrt(seen * window.width * link.rx * noise_var))
    on_elements = rows.reshape(link.pilot_count, -1).T @ np.kron(link.sy, link.sx).T.conj()
    on_elements = on_elements.reshape(window.width, -1, link.tx_count)
    band = np.zeros(
        (fft.next_fast_len(COARSE * window.width), *on_elements.shape[1:]), np.complex64
    )
    band[window.offsets] = on_elements * window.ramps[-1, :, None].conj()
    return fft.ifft(band, axis=0, norm="forward").reshape(len(band), link.layers, link.rx, -1)


def _summits(table: NDArray, least: float) -> NDArray:
    """The flat places of the highest values that no neighbour exceeds."""
    around = np.maximum(table, np.maximum(np.roll(table, 1, 0), np.roll(table, -1, 0)))
    around = np.maximum(around, np.maximum(np.roll(around, 1, 1), np.roll(around, -1, 1)))
    found = np.flatnonzero((table == around) & (table > max(least, SIDE_LOBES * table.max())))
    return found[np.argsort(-table.flat[found])]


def _without_aliases(fit: Fit, table: NDArray, found: NDArray) -> NDArray:
    if not (len(found) and fit.window.link.hopping):
        return found
    taus, heights = math.tau * (found // table.shape[1]) / len(table), table.flat[found]
    known = fit.guess.omegas[4] if fit.size else taus[:1]
    near = abs(wrap(taus[:, None] - known)).min(1) * len(table) / math.tau <= NEAR
    return found[near | (heights > FAR_MARGIN * heights[near].max(initial=0))]


def _placed(link: Link, heard: NDArray, table: NDArray, found: NDArray) -> NDArray:
    """Between the cells of the grids, by a parabola along each axis."""
    if not len(found):
        return np.zeros((5, 0))
    fine, each = _grid(link, FINE), np.arange(len(found))
    delay, arrival = np.unravel_index(found, table.shape)
    beams = (_grid(link, COARSE).receive[arrival, None, None] @ heard[delay])[:, :, 0]
    heights = fine.heights(beams)
    y, x = np.unravel_index(heights.reshape(len(found), -1).argmax(1), heights.shape[1:])
    return np.array(
        [
            _vertex(table[delay], arrival),
            _vertex(heights[each, y], x),
            _vertex(heights[each, :, x], y),
            0 * each,
            _vertex(table[:, arrival].T, delay),
        ]
    )


def _vertex(lines: NDArray, cells: NDArray) -> NDArray:
    """In radians: where each line, which spans a turn, peaks near its cell."""
    size, each = lines.shape[1], np.arange(len(lines))
    before, top, after = (
        np.sqrt(lines[each, (cells + step) % size], dtype=float) for step in (-1, 0, 1)
    )
    shift = (after - before) / (2 * (2 * top - before - after) + TINY) * (before * after > 0)
    return math.tau * (cells + np.nan_to_num(shift).clip(-0.5, 0.5)) / size
