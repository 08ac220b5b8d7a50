"""Keeps a base station's feedback valid while its `Learner` changes the correction.

Beams are made for the ports as they are, without a correction. So a new one outdates nothing.
"""

import math
from typing import NamedTuple

from numpy.typing import NDArray

from ..calibration.learner import Learner
from ..feedback.envelope import Envelope
from ..feedback.packet import SEQUENCES
from ..model.paths import energy
from .messages import Forecast

# Feedback that is so much worse just after a change gives way to that of a few frames ago.
SETBACK_DB, MOST_AGE = 3.0, 16


class _Sent(NamedTuple):
    frame: int  # Counted without a wrap.
    factor: NDArray


class SelfCalibration:
    def __init__(self, learner: Learner) -> None:
        self.learner = learner
        self._sent: dict[int, _Sent] = {}  # By sequence number.
        self._last: dict[int, tuple[int, Envelope, Forecast]] = {}  # By user.

    def note(self, number: int, frame: int, factor: NDArray) -> None:
        """The frame with this number goes out with this correction."""
        self._sent[number % SEQUENCES] = _Sent(frame, factor)

    def take_in(self, envelope: Envelope, forecast: Forecast) -> tuple[Envelope, Forecast]:
        """The same feedback, as it would have been without a correction."""
        if not (sent := self._sent.get(forecast.sequence % SEQUENCES)):
            return envelope, forecast
        user, error_db = envelope.user, forecast.expected_nmse_db
        self.learner.hear(user, sent.frame, error_db, envelope.signatures, sent.factor)
        if self.learner.is_settling(sent.frame) and user in self._last:
            frame, levels, before = self._last[user]
            if error_db > before.expected_nmse_db + SETBACK_DB and sent.frame - frame < MOST_AGE:
                return (
                    envelope._replace(
                        element_snr_db=levels.element_snr_db,
                        mixture_accuracy_db=levels.mixture_accuracy_db,
                    ),
                    before._replace(sequence=forecast.sequence),
                )
        self._last[user] = sent.frame, *_uncorrected(envelope, forecast, sent.factor)
        return self._last[user][1:]


def _uncorrected(
    envelope: Envelope, forecast: Forecast, factor: NDArray
) -> tuple[Envelope, Forecast]:
    corrected = forecast.predict(forecast.sequence)
    still = corrected / factor
    if envelope.element_snr_db is not None and still.any():
        more_db = 10 * math.log10(energy(still) / energy(corrected))
        envelope = envelope._replace(element_snr_db=envelope.element_snr_db + more_db)

    def predict(number: int) -> NDArray:
        return still if (later := forecast.predict(number)) is corrected else later / factor

    return envelope, forecast._replace(predict=predict)
