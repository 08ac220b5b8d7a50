"""What users get for a frame: its paths and its channel, and how far to believe them."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ..model.paths import Paths

SNR_LIMIT_DB = 300.0
MOST_DISTORTION = 0.05  # The NMSE of a frame itself, up to which its paths can be trusted.


def decibels(ratio: float) -> float:
    """10 log10, held within ±300 dB so that it is always a number."""
    return min(10 * math.log10(max(ratio, 10 ** (-SNR_LIMIT_DB / 10))), SNR_LIMIT_DB)


class Observed(NamedTuple):
    """What an estimate is made from."""

    snapshots: NDArray  # As `layers.unmixed` gives them.
    noise_var: float  # Negative if it was not stated.
    time: int  # The frame's number. The tracker counts on past its wrap.


class Result(NamedTuple):
    """The values behind an `Estimate`. Errors and SNRs are power ratios."""

    method: str
    channel: NDArray
    expected_nmse: float
    trusted: bool
    paths: Paths
    std_error: NDArray
    residual: float
    snr: float
    noise_var: float


class Estimate:
    """The paths and the channel (the CSI) of one frame, and how far to believe them."""

    __slots__ = ("_result",)

    def __init__(self, result: Any) -> None:
        """`result` has the fields of a `Result`, and may work each out when it is first used."""
        self._result: Result = result

    @property
    def method(self) -> str:
        """What made it: "ml", "ricer", "rice", or "tracker" for several frames together."""
        return self._result.method

    @property
    def channel(self) -> NDArray:
        """The best estimate of H: the paths, and a remainder for what they leave.

        It needs no calibration where the pilots see the whole array. The array is read-only.
        """
        return self._result.channel

    @property
    def expected_nmse_db(self) -> float:
        """How wrong `channel` is likely to be. 0 dB means that nothing is known."""
        return decibels(self._result.expected_nmse)

    @property
    def paths(self) -> Paths:
        """Strongest first. Rays that cannot be resolved are one path, unless the count is fixed."""
        return self._result.paths

    @property
    def std_error(self) -> NDArray:
        """[3, K]: the standard errors of omega_r, omega_x and omega_y, in radians per element.

        They are the Cramér-Rao bound at the fit, so they hold for `ml` and flatter `rice` and
        `ricer`. Those of a cluster of rays also cover its spread. An angle that cannot be observed
        has an infinite error.
        """
        return self._result.std_error.copy()

    @property
    def trusted(self) -> bool:
        """Whether the paths alone are likely to be right. `channel` may be good without that."""
        return self._result.trusted

    @property
    def residual(self) -> float:
        """The share of the frame's energy that the paths leave unexplained, noise included."""
        return self._result.residual

    @property
    def snr_db(self) -> float:
        """The received SNR of the snapshots."""
        return decibels(self._result.snr)

    @property
    def noise_var(self) -> float:
        """The noise variance that was given, or else the one found in the frame."""
        return self._result.noise_var

    def distorted(self, nmse: float) -> "Estimate":
        """A copy for a frame that is itself off by this NMSE. At 1, nothing can be believed."""
        expected, trusted = self._result.expected_nmse, self.trusted and nmse < MOST_DISTORTION
        return amended(self, expected_nmse=expected + (1 - expected) * nmse, trusted=bool(trusted))

    def untrusted(self) -> "Estimate":
        """A copy for a frame whose channel is right but whose paths cannot be."""
        return amended(self, trusted=False)

    def __repr__(self) -> str:
        return (
            f"Estimate({len(self.paths)} paths, snr_db={self.snr_db:.1f}, "
            f"residual={self.residual:.2g}, expected_nmse_db={self.expected_nmse_db:.1f}, "
            f"trusted={self.trusted})"
        )


class TrackedEstimate(Estimate):
    """An `Estimate` of the newest frame, from the recent ones.

    frames:  how many were fitted together.
    labels:  a small number for each path, which it keeps from frame to frame.
    doppler: how fast each path's gain turns against the strongest one's, in cycles per frame.
    """

    __slots__ = ("doppler", "frames", "labels")

    def __init__(self, result: Result, frames: int, labels: NDArray, doppler: NDArray) -> None:
        super().__init__(result)
        self.frames, self.labels, self.doppler = frames, labels, doppler


class Estimates(Sequence[Estimate]):
    """The estimates of a batch, indexed by frame. Each is put together when it is asked for."""

    def __init__(self, result_at: Callable[[int], Any], places: NDArray) -> None:
        self._result_at, self._places = result_at, places

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        places = self._places[index]
        return (
            Estimates(self._result_at, places) if places.ndim else Estimate(self._result_at(places))
        )


def result_of(estimate: Estimate) -> Result:
    """All its values, worked out."""
    return Result(*(getattr(estimate._result, field) for field in Result._fields))


def amended(estimate: Estimate, **changes: Any) -> Estimate:
    """A copy of the same class, with these fields of its `Result` changed."""
    twin = copy.copy(estimate)
    twin._result = result_of(estimate)._replace(**changes)
    return twin


def without_faint_paths(estimate: Estimate, share: float) -> Estimate:
    """Those below this share of the strongest's magnitude stay only in the channel."""
    sizes = estimate.paths.magnitude
    if (kept := sizes >= share * sizes.max(initial=0)).all():
        return estimate
    twin = amended(estimate, paths=estimate.paths[kept], std_error=estimate.std_error[:, kept])
    if isinstance(twin, TrackedEstimate):
        twin.labels, twin.doppler = twin.labels[kept], twin.doppler[kept]
    return twin


def tracking_fields(estimate: Estimate) -> dict[str, Any]:
    """What messages and files say of tracking; nothing for an estimate of one frame alone."""
    if not isinstance(estimate, TrackedEstimate):
        return {}
    return {
        "tracked_frames": estimate.frames,
        "labels": estimate.labels,
        "doppler": estimate.doppler,
    }
