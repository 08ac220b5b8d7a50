"""What the reference symbols of a payload show: the channel, its drift, and the noise.

A reference that a burst or an underrun has spoiled is left out.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.band import offsets_of
from ..model.paths import energy, hermitian

SINR_LIMIT = 1e6
MOST_ROUNDS = 5
SETTLED = 0.01  # Rounds end once a step would take less than this share off the noise.
# A reference is spoiled if it leaves this many times what the cleaner ones do, chance aside.
SPOILED, CHANCE = 2.0, 6.0
ABSENT = 0.4  # Or if it holds less than this share of what it should.


class ReferenceFit(NamedTuple):
    """Antennas are mixed by `whitener`, so that the band's noise is white and has power 1."""

    whitener: NDArray  # [antennas, antennas]
    channel: NDArray  # [subcarriers, antennas, streams], by least squares on each subcarrier.
    noise: float  # The variance of its error.
    left: NDArray  # [antennas, places, subcarriers]: what it leaves of the sound references.
    places: NDArray  # Of those.
    phases: NDArray  # Of those.
    creep: float  # Of the timing, in radians per subcarrier and symbol.
    middle: float  # The symbol whose timing the channel has.

    def unturn(self, symbols: NDArray, offsets: NDArray) -> NDArray:
        """complex64 [symbols, subcarriers]: what undoes the drift."""
        phases = np.unwrap(self.phases)
        # Beyond the first and the last sound reference, the mean turn goes on.
        turn = (phases[-1] - phases[0]) / np.ptp(self.places)
        phases = np.interp(symbols, self.places, phases - turn * self.places) + turn * symbols
        return _unturn(phases, self.creep * (symbols - self.middle), offsets)


def fit_references(heard: NDArray, places: NDArray, references: NDArray) -> ReferenceFit:
    """`heard` is [antennas, places, subcarriers], and `references` are [streams, the same two].

    The channel and the drift are fitted in turn. There must be more places than streams.
    """
    antennas, _, width = heard.shape
    streams, offsets = len(references), offsets_of(width)
    phases, weights = _first_guess(heard * references[0].conj())
    creep, middle = 0.0, float(np.average(places, weights=weights))
    times, is_sound = places - middle, np.ones(len(places), bool)
    for rounds in range(MOST_ROUNDS):
        level = heard * _unturn(phases, creep * times, offsets)
        channel, noise = _least_squares(level, references, weights)
        model = np.einsum("fas,spf->apf", channel, references)
        whitener = _whitener(level - model, weights, streams, energy(channel) / channel.size)
        left, model = np.tensordot(whitener, level - model, 1), np.tensordot(whitener, model, 1)
        pulls, powers = (left * model.conj()).imag.sum(0), energy(model, 0) + 1e-30
        steps = pulls.sum(1) / powers.sum(1)
        misfits = energy(left, (0, 2)) - steps * pulls.sum(1)
        misfits /= _usual_misfits(weights, streams)
        # Where the noise is as strong as the signal, a reference that is absent misfits little.
        heard_power = powers.sum(1) + (left * model.conj()).real.sum((0, 2))
        misfits[np.hypot(heard_power, pulls.sum(1)) < ABSENT * powers.sum(1) - CHANCE] = 1e30
        was_sound, is_sound = is_sound, _sound(misfits, antennas * width, streams)
        levers = is_sound * times
        pull = levers @ pulls @ offsets
        step = pull / (levers**2 @ powers @ offsets**2 + 1e-30)
        if streams > 1 and rounds:
            steps[was_sound] = _joint_steps(
                model[:, was_sound], references[:, was_sound], pulls[was_sound].sum(1)
            )
        gain = is_sound @ (steps * pulls.sum(1)) + step * pull
        is_settled = gain < SETTLED * (is_sound @ misfits) and (is_sound == was_sound).all()
        if rounds and (is_settled or rounds == MOST_ROUNDS - 1):
            break
        phases, creep, weights = phases + steps.clip(-1, 1), creep + step, 1.0 * is_sound
    kept = was_sound
    return ReferenceFit(
        whitener,
        whitener @ channel,
        noise,
        left[:, kept],
        places[kept],
        phases[kept],
        creep,
        middle,
    )


def _unturn(phases: NDArray, slopes: NDArray, offsets: NDArray) -> NDArray:
    angles = slopes.astype("f")[:, None] * -offsets.astype("f") - phases.astype("f")[:, None]
    turns = np.empty(angles.shape, np.complex64)
    turns.real, turns.imag = np.cos(angles), np.sin(angles)
    return turns


def _first_guess(heard: NDArray) -> tuple[NDArray, NDArray]:
    """Each reference's phase, and its weight, which is small unless it resembles the others."""
    rows = heard.swapaxes(0, 1).reshape(heard.shape[1], -1)
    gram = rows @ hermitian(rows)
    powers = gram.diagonal().real + 1e-30
    shared = np.linalg.eigh(gram / np.sqrt(np.outer(powers, powers)))[1][:, -1]
    weights = (abs(shared) ** 2 + 1e-6) / np.maximum(powers, np.median(powers))
    return np.angle(shared), weights / weights.max()


def _least_squares(level: NDArray, references: NDArray, weights: NDArray) -> tuple[NDArray, float]:
    """[subcarriers, antennas, streams], and its error variance in noise of power 1."""
    weighted = (references.conj() * weights[:, None]).T
    matched = level.transpose(2, 0, 1) @ weighted
    if len(references) == 1:
        return matched / weights.sum(), 1 / weights.sum()
    gram = references.transpose(2, 0, 1) @ weighted
    inverse = np.linalg.inv(gram + 1e-9 * np.eye(len(references)))
    return matched @ inverse, float(inverse.diagonal(0, 1, 2).real.mean())


def _joint_steps(model: NDArray, references: NDArray, pulls: NDArray) -> NDArray:
    """Gauss-Newton on the phases. The channels of several streams take up much of any step."""
    basis, columns = np.linalg.qr(references.T)[0], model.T
    gram = columns.conj() @ columns.swapaxes(1, 2)
    own = gram.sum(0).diagonal().real
    taken = (gram * (basis @ hermitian(basis))).real.sum(0)
    return np.linalg.solve(np.diag(1.02 * own + 1e-30) - taken, pulls)


def _whitener(left: NDArray, weights: NDArray, streams: int, power: float) -> NDArray:
    rows = (left * np.sqrt(weights)[:, None]).reshape(len(left), -1)
    values = max(weights.sum() - streams, 0.5) * left.shape[2]
    levels, mixtures = np.linalg.eigh(rows @ hermitian(rows) / values)
    # Few values make some mixtures seem quieter than they are.
    few = len(left) / values
    levels = levels.clip(0) * (1 + few) + levels.mean() * min(4 * few**3, 1)
    return hermitian(mixtures) / np.sqrt(levels + power / SINR_LIMIT + 1e-100)[:, None]


def _usual_misfits(weights: NDArray, streams: int) -> NDArray:
    """In noise of power 1. A fit follows the references that it weighs, and misses the rest."""
    shares = weights / weights.sum()
    error = streams / max(1 / energy(shares) - streams, 1)
    return np.where(weights > 0, np.maximum(1 - streams * shares, 0.15), 1 + error)


def _sound(misfits: NDArray, values: int, streams: int) -> NDArray:
    ordered = np.sort(misfits)
    # Without noise, the misfits are rounding errors, and say nothing.
    usual = max(ordered[len(ordered) // 4], 1e-3 * values) * (SPOILED + CHANCE / math.sqrt(values))
    return misfits <= max(usual, ordered[streams])
