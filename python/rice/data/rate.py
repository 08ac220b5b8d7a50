"""Link adaptation: which mode delivers most, learnt from the blocks that arrive and that do not.

A block in mode m at a measured SINR arrives with the probability

    (1 - loss) / (1 + exp(-(SINR + offset - limit_m + MIDDLE_DB) / width)).

A radio's faults show as an offset, or as a wider slope. Bursts and underruns show as a loss that no
mode escapes, and must not slow the link. All three are unknown, and a grid holds their posterior.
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
_PRIOR = np.einsum("c,l,wo->clwo", _CHANGE_PRIOR, _LOSS_PRIOR, _FAULT_PRIOR)
_PRIOR /= _PRIOR.sum()

_LIMITS_DB = np.array([mode.least_sinr_db for mode in MODES])
_MARGINS_DB = np.arange(-12, 55, 0.25)  # Of the SINR over a mode's limit.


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
        self._chances: tuple[NDArray, NDArray] | None = None

    def learn(self, mode: int, sinr_db: float, arrived: float) -> None:
        """This share of a stream's blocks in one frame has arrived."""
        chance = (1 - _LOSSES)[:, None, None] * _decoded(sinr_db - _LIMITS_DB[mode]) + 1e-4
        arrived = float(arrived)
        posterior = self._posterior * (chance**arrived * (1 - chance) ** (1 - arrived))
        posterior *= (1 - _CHANGES)[:, None, None, None] / posterior.sum()
        self._posterior, self._chances = posterior + (1 - posterior.sum()) * _PRIOR, None

    def _by_margin(self) -> tuple[NDArray, NDArray]:
        """The mean and the standard deviation of a block's chance, at each of _MARGINS_DB."""
        by_loss, kept = self._posterior.sum(0).reshape(len(_LOSSES), -1), 1 - _LOSSES
        mean, square = _CURVES @ (kept @ by_loss), _SQUARES @ (kept**2 @ by_loss)
        return mean, np.sqrt(np.maximum(square - mean**2, 0))

    def choose(self, sinrs_db: NDArray, sizes: Sequence[int], caution: float) -> int:
        """For an SINR that may be any of these. `sizes` are the bytes that each mode carries.

        It makes the most of the size times the chance of arrival to the power `caution`.
        """
        mean, deviation = self._chances = self._chances or self._by_margin()
        self._choices += 1
        lean = -PESSIMISM if self._choices % TRY_EVERY else OPTIMISM
        curve = np.maximum(mean + lean * deviation, 0.01 * mean)
        modes = sorted(np.flatnonzero(sizes), key=_LIMITS_DB.__getitem__)
        margins = sinrs_db - _LIMITS_DB[modes, None]
        chances = np.interp(margins, _MARGINS_DB, np.minimum(curve, 1), left=0).mean(1)
        return int(modes[(np.take(sizes, modes) * chances**caution).argmax()])
