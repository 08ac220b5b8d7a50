"""The remainder of a wideband fit, which is limited in delay and so smooth across the band.

Two things are known of it: what the pilots measure on each subcarrier, and that smoothness. They
take turns, each passing on only what it adds to the other's guess (expectation propagation).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.band import polynomials
from ...model.paths import energy
from .fit import Fit
from .guess import TAU

ROUNDS, SETTLED = 8, 0.03  # Rounds end once one lowers the error by less than that share.
MOST_KEPT = 0.99  # Of the noise. Keeping all of it would pass nothing on.


class Remainder(NamedTuple):
    remainder: NDArray  # [subcarriers, directions, Mx*My]
    variance: float  # What it leaves unknown, over all of the channel.
    relief: float  # The share that it leaves of the errors that it caused in the paths.


class _Smoothed(NamedTuple):
    values: NDArray
    kept: NDArray  # The share of the noise that is left in them.
    variance: NDArray  # Their mean squared error.


def across_band(fit: Fit) -> Remainder:
    window, (_, noise_var, _, strengths) = fit.window, fit.judgement
    elements, heard = window.link.tx_count, np.flatnonzero(strengths)
    remainder = np.zeros((window.width, len(strengths), elements), complex)
    if not len(heard):
        return Remainder(remainder, 0.0, 1.0)
    # Seen from the paths' mean delay, the remainder changes least from subcarrier to subcarrier.
    middle = np.angle(energy(fit.gain, 0) @ np.exp(1j * fit.guess.omegas[TAU]))
    turns = np.exp(1j * middle * window.offsets)[:, None, None]
    # [subcarriers, directions, modes], and how each mode sees the elements.
    measured = fit.residual_on_modes()[..., heard].transpose(1, 2, 0) * turns
    seeing = window.seeing
    solve = _by_turns if window.link.hopping else _mode_by_mode
    values, variance = solve(fit, measured, seeing, noise_var * strengths[heard])
    remainder[:, heard] = values * turns.conj()

    def information(power: float) -> float:
        return (window.variances / (noise_var + power * window.variances)).sum()

    relief = information(fit.guess.strength * noise_var) / information(
        variance.sum() / len(strengths)
    )
    return Remainder(remainder, float(variance.sum() * window.width * elements), min(relief, 1.0))


def _mode_by_mode(
    fit: Fit, measured: NDArray, seeing: NDArray, power: NDArray
) -> tuple[NDArray, NDArray]:
    """Fixed pilots see the same modes on every subcarrier, and never the rest of the array."""
    variances, elements = fit.window.variances, seeing.shape[1]
    smoothed = _smoothed(
        measured, np.array([[fit.judgement.noise_var]]), np.outer(power, variances)
    )
    seen = (smoothed.variance / variances).sum(1)
    values = smoothed.values / variances @ seeing.conj()
    return values, (seen + power * (elements - len(variances))) / elements


def _by_turns(
    fit: Fit, measured: NDArray, seeing: NDArray, power: NDArray
) -> tuple[NDArray, NDArray]:
    window, elements = fit.window, seeing.shape[1]
    ramps = window.link.hop(0).elements
    ramps = (ramps * ramps[0].conj())[:, None]
    missed, guess, doubt, last = measured, 0.0, power[:, None], power.sum()
    for _ in range(ROUNDS):
        weights = 1 / (fit.judgement.noise_var + doubt * window.variances)
        precision = (weights @ window.variances)[:, None] / elements
        noisy = guess + _times(missed * (weights / precision), seeing.conj()) * ramps.conj()
        noise = np.maximum(1 / precision - doubt, 1e-6 * doubt)
        values, kept, variance = _smoothed(noisy, noise, power[:, None])
        if variance.sum() > (1 - SETTLED) * last:
            break
        kept, last = np.minimum(kept, MOST_KEPT), variance.sum()
        guess = (values - kept * noisy) / (1 - kept)
        doubt = np.minimum(variance / (1 - kept), power[:, None])
        missed = measured - _times(guess * ramps, seeing.T)
    return values, variance[:, 0]


def _times(values: NDArray, matrix: NDArray) -> NDArray:
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)


def _smoothed(noisy: NDArray, noise: NDArray, power: NDArray) -> _Smoothed:
    """The Wiener filter across subcarriers, for [subcarriers, ...] values of this noise and power.

    A polynomial of a higher degree holds longer delays. All columns share one profile of power
    over the degrees, which is taken from them and may only fall.
    """
    basis = polynomials(len(noisy))
    flat = np.ascontiguousarray(noisy).reshape(len(noisy), -1).view(float)
    terms = (basis.T @ flat).view(complex).reshape(noisy.shape)
    share = np.broadcast_to(power / (power + noise), noisy.shape[1:])
    ratios, total = noise / power, energy(share)
    found = (abs(terms) ** 2).reshape(len(terms), -1) @ (share**2 / power).ravel() / total
    floor = (share**2 * ratios).sum() / total
    # Noise alone would leave a little at each of the first degrees, so take off its deviation.
    profile = np.maximum(_falling(found) - floor * (1 + 1 / np.sqrt(share.size * len(terms))), 0)
    profile = profile[:, None, None]
    gains = profile / (profile + ratios)
    values = (basis @ (gains * terms).reshape(len(terms), -1).view(float)).view(complex)
    kept, unplaced = gains.mean(0), max(1 - profile.mean(), 0)
    variance = kept * noise + np.minimum(unplaced * power, noise * (1 - kept))
    return _Smoothed(values.reshape(noisy.shape), kept, variance)


def _falling(values: NDArray) -> NDArray:
    """The nearest sequence that never rises: neighbours that do are pooled into their mean."""
    pools: list[tuple[float, int]] = []
    for total in values.tolist():
        count = 1
        while pools and pools[-1][0] * count < total * pools[-1][1]:
            total, count = total + pools[-1][0], count + pools.pop()[1]
        pools.append((total, count))
    totals, counts = np.transpose(pools)
    return np.repeat(totals / counts, counts.astype(int))
