"""How strong the remainder and the noise are that a fit leaves, and how likely that makes it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import i0e

from ...model.paths import energy
from .guess import Guess
from .prices import PATH_PRICE, PRICES, price_of_moving
from .window import Window


class Judgement(NamedTuple):
    cost: float  # -log evidence, up to a constant for each value of the window.
    noise_var: float
    strength: float  # The best single one.
    strengths: NDArray  # The best for each of the window's directions.


class Weighed(NamedTuple):
    """The part of a judgement that the kernels work out too."""

    cost: float
    misfit: float
    noise_var: float
    strength: float
    strengths: NDArray


def weigh(window: Window, transmit: NDArray, receive: NDArray, residual: NDArray) -> Weighed:
    """Tries each strength of the remainder, beside paths with these two sides."""
    strengths, rx, size = window.strengths, residual.shape[1], transmit.shape[1]
    kept = 1 / (1 + np.outer(strengths, window.variances))

    def whitened_energies(columns: NDArray) -> NDArray:
        along = energy(window.on_modes(columns), 1)
        return np.maximum(energy(columns, 0) - along.sum(0), 0) + kept @ along

    misfits = whitened_energies(residual)
    costs, noise_vars = _noise_cost(window, size, misfits.sum(1))
    prices = (PRICES.remainder + math.log(window.width)) * (strengths > 0)
    prices -= window.width * np.log(kept).sum(1)
    # A path's parameters must be stated the more finely, the further it stands out.
    heights = whitened_energies(transmit) * energy(receive, 0)
    prices += window.plan.parameters / 2 * np.log1p(heights / noise_vars[:, None]).sum(1) / rx
    best = (costs + rx * prices).argmin()
    each = (misfits / noise_vars[best] + prices[:, None]).argmin(0)
    cost, noise_var = _noise_cost(window, size, misfit := misfits[each, range(rx)].sum())
    cost += prices[each].sum()
    return Weighed(float(cost), misfit, float(noise_var), strengths[best], strengths[each])


def judge(window: Window, guess: Guess, weighed: Weighed) -> Judgement:
    size, values = len(guess.moving), window.data.size
    cost = weighed.cost + 2 * values * math.log(window.scale)
    cost += size * (window.plan.direction_cost + PATH_PRICE) - math.lgamma(size + 1)
    cost += price_of_moving(np.count_nonzero(guess.moving))
    # Phases that are free can line noise up with any path. This takes back what that gains.
    lined_up = 2 * max(values - weighed.misfit, 0) / window.count / weighed.noise_var
    cost -= (window.count - 1) * math.log(i0e(lined_up))
    return Judgement(cost, weighed.noise_var, weighed.strength, weighed.strengths)


def cost_of_noise(window: Window, size: int) -> float:
    """`Judgement.cost` if the looks held nothing else."""
    values = window.data.size
    return float(_noise_cost(window, size, np.array(values))[0]) + 2 * values * math.log(
        window.scale
    )


def _noise_cost(window: Window, size: int, misfit: NDArray) -> tuple[NDArray, NDArray]:
    """-log likelihood of a whitened misfit beside `size` paths, and the noise variance it shows."""
    phases = (window.count - 1) * (1 + bool(window.link.subcarriers))
    spare = max(window.data.size - (window.plan.parameters * size + phases) / 2, 0.5)

    def believing(weight: float, stated: float) -> tuple[NDArray, NDArray]:
        total = misfit + weight * stated
        noise_var = np.maximum(total / (spare + weight), PRICES.noise_floor)
        cost = (window.data.size + weight) * np.log(noise_var) + total / noise_var
        return cost - weight * (math.log(stated) + 1), noise_var

    cost, noise_var = believing(0.0, 1.0)
    if window.stated_noise is None:
        return cost, noise_var
    stated_cost, stated_var = believing(PRICES.noise_weight, window.stated_noise)
    cost = cost + PRICES.disbelief
    too_low = (cost < stated_cost) & (noise_var > window.stated_noise)
    return np.where(too_low, cost, stated_cost), np.where(too_low, noise_var, stated_var)
