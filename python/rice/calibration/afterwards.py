"""Makes up, at the receiver, for a transmitter that was not given its calibration."""

import numpy as np
from numpy.typing import NDArray

from ..model.band import nmse_up_to_timing
from ..model.link import Link
from .gains import Calibration

NEGLIGIBLE_NMSE = 1e-3
_SEND_AGAIN = "give the transmitter the file (transmit --calibration), and send again"


class Afterwards:
    """Snapshots Y = H S become those of the corrected channel, Y S⁺ M S, where S has full rank."""

    def __init__(self, link: Link, calibration: Calibration) -> None:
        self._link, correction = link, calibration.for_transmitter(link)
        self._matrix = correction.before(np.eye(link.tx_channels))
        self._skew = np.ptp(correction.delay)
        if link.subcarriers:
            self._matrix, self._skew = correction.advance(link)[..., None] * self._matrix, 0.0

    @property
    def matters(self) -> bool:
        """Whether the transmit ports differ at all."""
        same = np.broadcast_to(np.eye(self._link.tx_channels), self._matrix.shape)
        uneven = nmse_up_to_timing(self._matrix, same) > NEGLIGIBLE_NMSE
        return uneven or self._skew > 1

    @property
    def obstacle(self) -> str:
        """Why it cannot be done, and what to do instead; empty if it can."""
        seen, count = self._link.pilot_rank, self._link.tx_present.sum()
        if seen < count:
            return (
                f"a frame's pilots see only {seen} of the array's {count} dimensions; {_SEND_AGAIN}"
            )
        return f"its ports are out of step; {_SEND_AGAIN}" if self._skew > 1 else ""

    def channel(self, channel: NDArray, noise_var: float) -> tuple[NDArray, float]:
        return channel @ self._matrix, noise_var * float(
            np.mean(abs(self._matrix) ** 2)
        ) * self._link.tx_channels

    def snapshots(
        self, snapshots: NDArray, noise_var: float | None, number: int
    ) -> tuple[NDArray, float | None]:
        pilots = self._link.pilot_matrix(number)
        matrix = np.linalg.pinv(pilots) @ self._matrix @ pilots
        # Columns beyond the rank hold only noise, and the estimator expects it there too.
        matrix += np.eye(matrix.shape[-1]) - np.linalg.pinv(pilots) @ pilots
        # The noise is no longer white, and its strongest part must not pass for a path.
        gain = float(np.linalg.norm(matrix, 2, (-2, -1)).max()) ** 2
        return snapshots @ matrix, None if noise_var is None else noise_var * gain
