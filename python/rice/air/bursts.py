"""Mends pilot cells that a burst of interference has hit.

Each column of the pilots is sent at least twice. A cell that was hit is replaced by one of the same
column that was not. Where all were hit, the antennas are combined against the burst.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.paths import energy, hermitian
from .demodulate import BASIS, EMPTY, IMAGE, OWN, Pilots
from .frame import CELL, SLOT, SLOT_TIME
from .spurs import without_carriers

# Strong cells leak this share of the pilots' power into their empty bins without any burst.
LEAST_BURST = 2e-3


class Mended(NamedTuple):
    samples: NDArray
    noise_factor: float  # By how much the noise of the snapshots grows with fewer cells to average.
    errors: NDArray  # [columns]: the variance that the burst leaves in each snapshot.
    loudest: float  # The most noise that a cell had, against the strongest cell's tones.


def _limit(antennas: int, quiet: float, tone_power: float) -> float:
    """The noise above which a cell was hit, when the quietest have about `quiet`."""
    values = 2 * len(EMPTY) * antennas
    return quiet * (2.5 + 20 / math.sqrt(values)) + LEAST_BURST * tone_power


def strikes(pilots: Pilots) -> bool:
    """Whether some cells hold far more noise than others."""
    noise = pilots.cell_noise.tolist()
    return max(noise) > _limit(len(pilots.power), min(noise), pilots.tone_power)


def _bins(samples: NDArray, offset: float) -> NDArray:
    """[cells, antennas, 2 slots, bins], each slot with a phase of its own."""
    slots = samples.reshape(len(samples), -1, 2, 1, SLOT).swapaxes(0, 1)
    return (slots @ (BASIS * np.exp(-1j * offset * SLOT_TIME)[:, None]))[..., 0, :]


def _covariance(values: NDArray) -> NDArray:
    """Between the antennas, from [antennas, ...]."""
    rows = values.reshape(len(values), -1)
    return rows @ hermitian(rows) / rows.shape[1]


def mend(samples: NDArray, pilots: Pilots, offset: float, repeats: int) -> Mended | None:
    """`pilots` are those of the `samples`, and `offset` is the preamble's. None if none was hit."""
    quiet = pilots.cell_noise <= np.quantile(pilots.cell_noise, 0.25)
    samples = without_carriers(samples, offset, quiet)
    bins = _bins(samples, offset)
    noise = (abs(bins[..., EMPTY]) ** 2).mean((1, 2, 3))
    tones = energy(bins[..., [OWN, IMAGE]], 3).mean((1, 2))
    # A burst adds as much to each of the two tones' bins as to an empty one.
    tone_power = max(tones[quiet].mean(), np.median(tones - 2 * noise))
    hit = noise > _limit(len(samples), float(np.quantile(noise, 0.1)), tone_power)
    if not hit.any():
        return None
    # The ends of a burst may reach only a little way into a cell, or only into its guard.
    beside = np.convolve(hit, [1, 1, 1], "same") > 0
    hit |= beside & ((noise > 2 * np.median(noise[~hit])) | ~beside[::-1])

    cells = samples.reshape(len(samples), -1, CELL)
    forward = np.arange(len(noise) // 2).reshape(repeats, -1)
    sent = _covariance(bins[~hit][..., OWN].swapaxes(0, 1))
    factors, errors = np.ones(forward.shape[1]), np.zeros(forward.shape[1])
    for column, places in enumerate(np.vstack([forward, len(noise) - 1 - forward]).T):
        sound, bad = places[~hit[places]], places[hit[places]]
        if not len(sound):
            sound = bad[[noise[bad].argmin()]]
            burst = _covariance(bins[sound[0]][..., EMPTY]) / 2
            combiner, errors[column] = _wiener(sent, burst)
            cells[:, sound[0]] = combiner @ cells[:, sound[0]]
        sources = sound[abs(bad[:, None] - sound).argmin(1)]
        same_pass = (sources < forward.size) == (bad < forward.size)
        turns = np.where(same_pass, 1, -1) * np.exp(1j * offset * CELL * (bad - sources))
        cells[:, bad] = cells[:, sources] * turns[:, None]
        uses = np.unique(np.r_[places[~hit[places]], sources], return_counts=True)[1]
        factors[column] = energy(uses) / len(places)
    loudest = float(noise.max() / (tones.max() + 1e-300))
    return Mended(samples.astype(np.complex64), float(factors.mean()), errors, loudest)


def _wiener(sent: NDArray, burst: NDArray) -> tuple[NDArray, float]:
    """The best linear guess of a column from its antennas, and the variance of its error."""
    # Twelve values show the burst's strongest directions, but make the others seem too quiet.
    levels = np.linalg.eigvalsh(burst)[::-1][: 2 * len(EMPTY)]
    burst = burst + np.eye(len(burst)) * levels[len(levels) // 2] * (len(levels) > 1) / 2
    combiner = sent @ np.linalg.pinv(sent + burst, 1e-9, True)
    return combiner, float(np.trace(sent - combiner @ sent).real) / len(sent)
