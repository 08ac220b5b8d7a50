"""The result for one frame, as a view of the row of numbers that either back end writes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model.paths import Paths, paths_of

# A record is these fields, then `capacity` values for each of three phase steps and their three
# standard errors, then `capacity` complex gains. include/gnuradio/rice/estimator.h mirrors this.
COUNT, TRUSTED, RESIDUAL, SNR, NOISE_VAR, FIELDS = range(6)
PATH_FIELDS = 8
SNR_LIMIT_DB = 300.0


def path_fields(records: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Views of the phase steps and errors, [..., 3, capacity], and the gains, [..., capacity]."""
    capacity = (records.shape[-1] - FIELDS) // PATH_FIELDS
    angles = records[..., FIELDS : -2 * capacity].reshape(*records.shape[:-1], 6, capacity)
    return angles[..., :3, :], angles[..., 3:, :], records[..., -2 * capacity :].view(complex)


def decibels(ratio: float) -> float:
    """10 log10, held within ±300 dB so that it is always a number."""
    return min(10 * math.log10(max(ratio, 10 ** (-SNR_LIMIT_DB / 10))), SNR_LIMIT_DB)


class Estimate:
    """The paths of one frame, and how far to believe them."""

    __slots__ = ("_record",)

    def __init__(self, record: NDArray) -> None:
        self._record = record

    @property
    def paths(self) -> Paths:
        """Strongest first."""
        omegas, _, gain = path_fields(self._record)
        count = int(self._record[COUNT])
        return paths_of(omegas[:, :count], gain[:count])

    @property
    def std_error(self) -> NDArray:
        """[3, K]: the standard errors of omega_r, omega_x and omega_y, in radians per element.

        They are the Cramér-Rao bound at the fit, so they hold for `ml` and flatter `rice` and
        `ricer`. An angle that cannot be observed has an infinite error.
        """
        return path_fields(self._record)[1][:, : int(self._record[COUNT])].copy()

    @property
    def trusted(self) -> bool:
        """False when the paths do not explain the frame."""
        return bool(self._record[TRUSTED])

    @property
    def residual(self) -> float:
        """The share of the frame's energy that the paths leave unexplained, noise included."""
        return float(self._record[RESIDUAL])

    @property
    def snr_db(self) -> float:
        """The received SNR of the snapshots."""
        return decibels(self._record[SNR])

    @property
    def noise_var(self) -> float:
        """The noise variance that was given, or else the one found in the frame."""
        return float(self._record[NOISE_VAR])

    def discredited(self) -> "Estimate":
        """The same, for a frame that is known to be damaged."""
        record = self._record.copy()
        record[TRUSTED] = False
        return Estimate(record)

    def __repr__(self) -> str:
        return (
            f"Estimate({len(self.paths)} paths, snr_db={self.snr_db:.1f}, "
            f"residual={self.residual:.2g}, trusted={self.trusted})"
        )


class Estimates(Sequence[Estimate]):
    """The estimates of a batch, indexed by frame."""

    def __init__(self, records: NDArray) -> None:
        self._records = records

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._records[index]
        return Estimate(chosen) if np.ndim(chosen) == 1 else Estimates(chosen)
