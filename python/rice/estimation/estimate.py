"""The result for one frame, as a view of the row of numbers that either back end writes."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ..model.paths import Paths, paths_of

# A record is these fields, then `capacity` values for each of three phase steps and their three
# standard errors, then `capacity` complex gains. include/gnuradio/rice/estimator.h mirrors this.
COUNT, TWINNED, RESIDUAL, SNR, NOISE_VAR, RIVAL_ERROR, FIELDS = range(7)
PATH_FIELDS = 8
SNR_LIMIT_DB = 300.0
MOST_DISTORTION = 0.05  # The NMSE of a frame itself, up to which its paths can be trusted.


def path_fields(records: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Views of the phase steps and errors, [..., 3, capacity], and the gains, [..., capacity]."""
    capacity = (records.shape[-1] - FIELDS) // PATH_FIELDS
    angles = records[..., FIELDS : -2 * capacity].reshape(*records.shape[:-1], 6, capacity)
    return angles[..., :3, :], angles[..., 3:, :], records[..., -2 * capacity :].view(complex)


def paths_in(record: NDArray) -> Paths:
    omegas, _, gain = path_fields(record)
    count = int(record[COUNT])
    return paths_of(omegas[:, :count], gain[:count])


def decibels(ratio: float) -> float:
    """10 log10, held within ±300 dB so that it is always a number."""
    return min(10 * math.log10(max(ratio, 10 ** (-SNR_LIMIT_DB / 10))), SNR_LIMIT_DB)


class Completion(NamedTuple):
    """What is worked out for an estimate only when it is asked for."""

    channel: NDArray
    expected_nmse: float
    trusted: bool


class Observed(NamedTuple):
    """What an estimate was made from. In a batch, each has a leading axis."""

    snapshots: Any  # As frame 0's pilots would have given them.
    noise_var: Any  # Negative if it was not stated.
    number: Any


Completer = Callable[[Observed, NDArray], Completion]


class Estimate:
    """The paths and the channel of one frame, and how far to believe them.

    `channel`, `expected_nmse_db` and `trusted` are worked out together, when one is first used.
    """

    __slots__ = ("_complete", "_completion", "_observed", "_paths", "_record")

    def __init__(self, record: NDArray, observed: Observed, complete: Completer) -> None:
        self._record, self._observed, self._complete = record, observed, complete
        self._completion: Completion | None = None
        self._paths: Paths | None = None  # Where a record has no room for them.

    def _completed(self) -> Completion:
        if self._completion is None:
            self._completion = self._complete(self._observed, self._record)
        return self._completion

    @property
    def channel(self) -> NDArray:
        """The best estimate of H: the paths, and a remainder for what they leave.

        It needs no calibration where the pilots see the whole array. The array is read-only.
        """
        return self._completed().channel

    @property
    def expected_nmse_db(self) -> float:
        """How wrong `channel` is likely to be. 0 dB means that nothing is known."""
        return decibels(self._completed().expected_nmse)

    @property
    def paths(self) -> Paths:
        """Strongest first."""
        return paths_in(self._record) if self._paths is None else self._paths

    @property
    def std_error(self) -> NDArray:
        """[3, K]: the standard errors of omega_r, omega_x and omega_y, in radians per element.

        They are the Cramér-Rao bound at the fit, so they hold for `ml` and flatter `rice` and
        `ricer`. An angle that cannot be observed has an infinite error.
        """
        return path_fields(self._record)[1][:, : int(self._record[COUNT])].copy()

    @property
    def trusted(self) -> bool:
        """Whether the paths alone are likely to be right. `channel` may be good without that."""
        return self._completed().trusted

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

    def distorted(self, nmse: float) -> "Estimate":
        """A copy for a frame that is itself off by this NMSE. At 1, nothing can be believed."""
        twin, (channel, expected, trusted) = copy.copy(self), self._completed()
        trusted = bool(trusted and nmse < MOST_DISTORTION)
        twin._completion = Completion(channel, expected + (1 - expected) * nmse, trusted)
        return twin

    def untrusted(self) -> "Estimate":
        """A copy for a frame whose channel is right but whose paths cannot be."""
        twin = copy.copy(self)
        twin._completion = self._completed()._replace(trusted=False)
        return twin

    def __repr__(self) -> str:
        return (
            f"Estimate({len(self.paths)} paths, snr_db={self.snr_db:.1f}, "
            f"residual={self.residual:.2g}, expected_nmse_db={self.expected_nmse_db:.1f}, "
            f"trusted={self.trusted})"
        )


class Estimates(Sequence[Estimate]):
    """The estimates of a batch, indexed by frame."""

    def __init__(self, records: NDArray, observed: Observed, complete: Completer) -> None:
        self._records, self._observed, self._complete = records, observed, complete

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: Any) -> Any:
        records = self._records[index]
        kind = Estimate if records.ndim == 1 else Estimates
        return kind(records, Observed(*(part[index] for part in self._observed)), self._complete)
