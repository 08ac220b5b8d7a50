"""Where in a wideband frame's residual more paths may lie, at any delay."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...model.layers import fixed_pilots
from ...model.paths import hermitian, wrap
from ..plan import Plan
from .departures import Departures, grid, vertex
from .fit import Fit
from .guess import TAU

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
_STEPS = np.array([[-1], [0], [1]])


@lru_cache(8)
def _departures(plan: Plan, cells: int) -> Departures:
    """All frames' pilots have about the same gains, in the mean over the band."""
    return Departures(plan, plan.link.hop(0).steps[: None if plan.link.hopping else 1], cells)


def peaks(fit: Fit, least: float) -> NDArray:
    """[5, n] omegas, highest first, of peaks in the newest frame that seem worth `least` nats."""
    link, heard = fit.window.link, _by_delay(fit)
    arrivals, parts = hermitian(grid(link.rx, COARSE)), heard.reshape(len(heard), -1).view("f4")
    order = np.argsort(-np.einsum("ij,ij->i", parts, parts))
    cells = math.prod(grid(size, COARSE).shape[1] for size in link.elements)
    most = max(MOST_VALUES // (cells * link.layers), LOUDEST)
    for delays in order[:LOUDEST], order[LOUDEST:most]:
        beams = (arrivals @ heard[delays]).swapaxes(1, 2).reshape(-1, link.layers, link.tx_count)
        if not len(beams):
            break
        table = np.zeros((len(heard), len(arrivals)))
        table[delays] = (
            _departures(fit.plan, COARSE).strongest(beams)[:, 0].reshape(len(delays), -1)
        )
        if len(found := _summits(table, COARSE_LOSS * least)):
            break
    if not len(found := _without_aliases(fit, table, found)[:MOST_PEAKS]):
        return np.zeros((5, 0))
    delay, arrival = np.divmod(found, len(arrivals))
    beams = (arrivals[arrival, None, None] @ heard[delay])[:, :, 0]
    _, x, y = _departures(fit.plan, FINE).strongest(beams).T
    return np.array([vertex(table[delay], arrival), x, y, 0 * x, vertex(table.T[arrival], delay)])


def _by_delay(fit: Fit) -> NDArray:
    """[delays, layers, Mr, Mx*My], scaled so that a matched peak's power is its worth in nats."""
    window, link, noise_var = fit.window, fit.window.link, fit.judgement.noise_var
    # Fixed pilots part look-alike departures only by their exact responses, so nothing is whitened.
    strength = fit.guess.strength * link.hopping
    rows = window.by_look(fit.white_residual if strength else fit.residual)[-1]
    seen = (window.variances / (1 + strength * window.variances)).sum() / window.count
    rows = window.on_antennas(rows) / math.sqrt(seen * window.width * link.rx * noise_var)
    by_pilot = rows.astype(np.complex64).reshape(link.pilot_count, -1).T
    on_elements = by_pilot @ hermitian(fixed_pilots(link)).astype(np.complex64)
    on_elements = on_elements.reshape(window.width, -1, link.tx_count)
    on_elements *= window.unramp[-1, :, None]
    band = np.zeros((fft.next_fast_len(COARSE * window.width), *on_elements.shape[1:]), "c8")
    band[window.offsets] = on_elements
    band = fft.ifft(band, axis=0, norm="forward", overwrite_x=True)
    return band.reshape(len(band), link.layers, link.rx, -1)


def _summits(table: NDArray, least: float) -> NDArray:
    """The flat places of the highest values that no neighbour exceeds."""
    found = np.flatnonzero(table > max(least, SIDE_LOBES * table.max()))
    (rows, columns), (row, column) = table.shape, np.divmod(found, table.shape[1])
    around = table[(row + _STEPS[:, None]) % rows, (column + _STEPS) % columns].max((0, 1))
    found = found[table.flat[found] == around]
    return found[np.argsort(-table.flat[found])]


def _without_aliases(fit: Fit, table: NDArray, found: NDArray) -> NDArray:
    if not (len(found) and fit.window.link.hopping):
        return found
    taus, heights = math.tau * (found // table.shape[1]) / len(table), table.flat[found]
    known = fit.guess.omegas[TAU] if fit.size else taus[:1]
    near = abs(wrap(taus[:, None] - known)).min(1) * len(table) / math.tau <= NEAR
    return found[near | (heights > FAR_MARGIN * heights[near].max(initial=0))]
