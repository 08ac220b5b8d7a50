"""Link adaptation: which mode delivers most, learnt from the blocks that arrive and that do not.

A block in mode m at a measured SINR arrives with the probability

    (1 - loss) / (1 + exp(-(SINR + offset - limit_m - tilt_m + MIDDLE_DB) / width)).

A radio's faults show as an offset, or as a wider slope. Underruns show as a loss that no mode
escapes, and must not slow the link. Bursts and phase jumps take whole symbols, which tilts the
limits against the weak codes, whatever their modulation. A grid holds the posterior of all four.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ..air.modes import MODES

MIDDLE_DB = 2.0  # So far below its limit, a mode loses every other block.
# An outcome takes some frames to come back, so a doubtful mode is tried in one frame of so many.
# That choice adds OPTIMISM standard deviations to each chance, and the others take off PESSIMISM.
TRY_EVERY, OPTIMISM, PESSIMISM = 8, 1.0, 0.7
_OFFSETS_DB, _WIDTHS_DB = np.arange(-40, 6.1, 0.5), np.array([0.45, 1.0, 2.0, 4.0])
_LOSSES, _LOSS_PRIOR = np.array([0.003, 0.05, 0.15, 0.3, 0.5, 0.75]), [60, 14, 12, 8, 4, 2]
# The chances that all changes from one frame to the next. Each faster mode that is tried in vain
# speaks for the smaller, so such tries grow rare while a fault lasts.
_CHANGES, _CHANGE_PRIOR = np.array([0.01, 0.001]), [0.5, 0.5]
# Half of all radios are sound, and a fault may be of any size and width.
_FAULT_PRIOR = np.tile(np.exp(-abs(_OFFSETS_DB) / 12), (len(_WIDTHS_DB), 1))
_FAULT_PRIOR[0] += _FAULT_PRIOR.sum() / 3.5 * np.exp(-0.5 * (_OFFSETS_DB / 0.7) ** 2)
# A tilt adds so many decibels, times what a code's rate has above 2/3.
_TILTS_DB, _TILT_PRIOR = [0, 35, 100], [0.9, 0.04, 0.06]
_PRIOR = np.einsum("c,l,t,wo->cltwo", _CHANGE_PRIOR, _LOSS_PRIOR, _TILT_PRIOR, _FAULT_PRIOR)
_PRIOR /= _PRIOR.sum()

_WEAKNESS = np.array([max(mode.rate[0] / mode.rate[1] - 2 / 3, 0) for mode in MODES])
_LIMITS_DB = [mode.least_sinr_db for mode in MODES] + np.outer(_TILTS_DB, _WEAKNESS)
_MARGINS_DB = np.arange(-24, 55, 0.25)  # Of the SINR over a mode's limit.


def _decoded(margin_db: NDArray | float) -> NDArray:
    """[..., widths, offsets]"""
    above_db = np.add.outer(margin_db + MIDDLE_DB, _OFFSETS_DB)
    return expit(above_db[..., None, :] / _WIDTHS_DB[:, None])


_CURVES = _decoded(_MARGINS_DB).reshape(len(_MARGINS_DB), -1)
_SQUARES = _CURVES**2


class RateControl:
    """For one user."""

    def __init__(self) -> None:
        self._posterior, self._choices = _PRIOR.copy(), 0
        self._moments: NDArray | None = None

    def learn(self, mode: int, sinr_db: float, arrived: float) -> None:
        """This share of a stream's blocks in one frame has arrived."""
        chance = np.multiply.outer(1 - _LOSSES, _decoded(sinr_db - _LIMITS_DB[:, mode])) + 1e-4
        arrived = float(arrived)
        posterior = self._posterior * (chance**arrived * (1 - chance) ** (1 - arrived))
        posterior *= (1 - _CHANGES)[:, None, None, None, None] / posterior.sum()
        self._posterior, self._moments = posterior + (1 - posterior.sum()) * _PRIOR, None

    def _by_margin(self) -> NDArray:
        """[2, tilts, margins]: each tilt's part in the mean of a block's chance, and its square."""
        by_loss, kept = self._posterior.sum(0).reshape(len(_LOSSES), -1), 1 - _LOSSES
        once, twice = ([kept, kept**2] @ by_loss).reshape(2, len(_TILTS_DB), -1)
        return np.array([once @ _CURVES.T, twice @ _SQUARES.T])

    def choose(self, sinrs_db: NDArray, sizes: Sequence[int], caution: float) -> int:
        """For an SINR that may be any of these. `sizes` are the bytes that each mode carries.

        It makes the most of the size times the chance of arrival to the power `caution`.
        """
        if self._moments is None:
            self._moments = self._by_margin()
        modes = sorted(np.flatnonzero(sizes), key=_LIMITS_DB[0].__getitem__)
        margins = sinrs_db - _LIMITS_DB[:, modes, None]
        mean, square = (
            sum(np.interp(at, _MARGINS_DB, curve, left=0) for at, curve in zip(margins, by_tilt))
            for by_tilt in self._moments
        )
        self._choices += 1
        lean = -PESSIMISM if self._choices % TRY_EVERY else OPTIMISM
        leaning = mean + lean * np.sqrt(np.maximum(square - mean**2, 0))
        chances = np.clip(leaning, 0.01 * mean, 1).mean(1)
        return int(modes[(np.take(sizes, modes) * chances**caution).argmax()])
