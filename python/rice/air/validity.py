"""Whether a calibration still describes the radios."""

from ..model.ports import Corrections


class Validity:
    """Ports get new phases at each start and retune. Times are positions in the receive stream.

    A calibrator beside the receiver may be ahead of it in that stream, or behind.
    """

    def __init__(self) -> None:
        self._calibration: Corrections | None = None
        self._made_at = self._changed_at = -1
        self._cause, self.frequency = "", 0.0
        self.is_needed = False  # Whether the ports cannot do without one.

    def calibrated(self, calibration: Corrections | None, made_at: int | None = None) -> None:
        """Without `made_at`, the calibration is taken to be up to date."""
        self._calibration, self._made_at = calibration, -1 if made_at is None else made_at
        if made_at is None or made_at >= self._changed_at:
            self._cause = ""

    def changed(self, cause: str, position: int | None = None) -> None:
        """The ports have new phases. Without a `position`, any later calibration mends that."""
        if position is None or position >= self._made_at:
            self._cause, self._changed_at = cause, -1 if position is None else position

    def tuned(self, frequency: float) -> None:
        self.frequency = frequency

    @property
    def has_own(self) -> bool:
        """Whether there is a calibration of the receive side."""
        return self._calibration is not None and self._calibration.rx_gain is not None

    @property
    def void(self) -> str:
        """Why the calibration is void, and the remedy; empty while it holds, or none is needed."""
        if self.is_needed and not self.has_own:
            return (
                "the receiver's ports are not calibrated, so its arrivals are wrong; calibrate, "
                "or do without arrivals by rx_array='any'"
            )
        if not self._calibration:
            return ""
        if self._cause:
            return f"{self._cause}, so the calibration is void and angles are too; calibrate again"
        return self._calibration.frequency_warning(self.frequency) or ""
