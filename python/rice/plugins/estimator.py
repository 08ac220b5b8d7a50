"""A user's `estimator(link, y, noise_var, frame)`, which returns H, a `Paths` or an `Estimate`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..estimation.estimate import Estimate, Result, amended
from ..estimation.posterior.trust import WORST_WITH_SIGNAL
from ..model.link import Link
from ..model.paths import NO_PATHS, Paths, energy
from .guard import Guard, loaded

LEFT_OUT = 0.01  # Of the power that a channel usually has where the pilots do not see.


class OwnEstimator:
    """Gives an `Estimate` whatever the function returns, or raises `PluginError`."""

    def __init__(
        self, link: Link, given: Any, on_slow: Callable[[str], None] | None = None
    ) -> None:
        self._link, (self._function, self.name) = link, loaded(given, "estimator")
        self._guard = Guard(f"the estimator {self.name}", on_slow)

    def __call__(self, y: NDArray, noise_var: float | None, frame: int) -> Estimate:
        link, guard = self._link, self._guard
        found = guard(self._function, link, np.array(y, complex), noise_var, frame)
        if isinstance(found, Estimate):
            return amended(found, method=self.name, channel=guard.channel(link, found.channel))
        if isinstance(found, Paths):
            return self._of(
                guard.channel(link, guard(link.channel, found)), found, y, noise_var, frame
            )
        return self._of(guard.channel(link, found), NO_PATHS, y, noise_var, frame)

    def nothing(self, y: NDArray, noise_var: float | None) -> Estimate:
        """For a frame on which it has failed, so that acknowledgements still go out."""
        return self._of(np.zeros(self._link.channel_shape, complex), NO_PATHS, y, noise_var, 0)

    def _left_out(self, channel: NDArray, frame: int) -> float:
        """The share of the array that no pilot reaches, if the channel leaves that out."""
        link = self._link
        unseen = 1 - link.pilot_rank / link.tx_present.sum()
        if not unseen:
            return 0.0
        # One subcarrier shows it.
        pilots, rows = (m[0] if m.ndim == 3 else m for m in (link.pilot_matrix(frame), channel))
        beside = rows - rows @ pilots @ np.linalg.pinv(pilots)
        return min(unseen, WORST_WITH_SIGNAL) * (energy(beside) < LEFT_OUT * unseen * energy(rows))

    def _of(
        self, channel: NDArray, paths: Paths, y: NDArray, noise_var: float | None, frame: int
    ) -> Estimate:
        """Its error is taken to be what it misses of the snapshots, and at least their noise.

        It is larger for a channel that is nearly empty where the pilots do not see.
        """
        power = energy(y) / y.size + 1e-300
        residual = energy(y - self._link.snapshots(channel, frame)) / y.size / power
        noise = max(min(residual, 1) if noise_var is None else noise_var / power, 1e-12)
        return Estimate(
            Result(
                method=self.name,
                channel=channel,
                expected_nmse=float(min(max(residual, noise, self._left_out(channel, frame)), 1)),
                trusted=False,
                paths=paths[np.argsort(-paths.magnitude)],
                std_error=np.full((3, len(paths)), np.inf),
                residual=float(residual),
                snr=float(max(1 / noise - 1, 0)),
                noise_var=float(noise * power),
            )
        )
