"""The block that sends pilots and beamformed data."""

import math
import time
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..air.transmitter import Transmitter
from ..feedback.precoding import Beamformer
from ..model import checks
from ..model.link import Link
from .base import Pmt
from .lead import Lead
from .messages import read_forecast
from .steered_sender import Answer, SteeredSender

PATIENCE_SECONDS = 0.2  # For data, before pilots go out without it.
_GLANCE_SECONDS = 0.002


class precoder(SteeredSender):
    """A pilot source that also sends `link.payload` samples of each input stream in every frame.

    The weights come from the latest message on `feedback`, change only between frames, and are
    published on `beam`. Feedback is used unless its `expected_nmse_db` says that nothing is known;
    without that key, if it is `trusted`. Where it holds Doppler shifts, each frame is steered along
    the channel that they foretell. Data is held to magnitude 1; no port then exceeds `amplitude`.
    When the data pauses, frames go out without any, and it goes on where it left off.

    With subcarriers, the inputs are values of mean power 1, held to magnitude 4. They fill one OFDM
    symbol after another from the lowest subcarrier up, and each subcarrier has its own weights.

    method:         "eigen", "mrt" or "zf"; the last two aim stream i at receive antenna i.
    regularisation: of "zf", relative to the channel's power per receive antenna.
    max_age:        frames for which feedback is used.
    fallback:       otherwise, send a "wide" beam, "hold" the last weights, or "mute" the data.
    max_lead:       with an emulator, wait while so many frames are unanswered; 0 never waits.
    The other settings are those of `pilot_source`.
    """

    def __init__(
        self,
        link: Link,
        method: str = "eigen",
        streams: int = 1,
        regularisation: float = 0.01,
        max_age: int = 10,
        fallback: str = "wide",
        max_lead: int = 0,
        **settings: Any,
    ) -> None:
        checks.instance("link", link, Link)
        self._beamformer = Beamformer(link, method, streams, regularisation, max_age, fallback)
        self._data, self._held = np.zeros((link.payload, streams), np.complex64), 0
        super().__init__(link, Lead(max_lead, 1), [np.complex64] * streams, {}, (), **settings)
        # A timed burst must not miss its slot.
        slot = self._period / self.timed_rate if self.timed_rate else math.inf
        self._patience = min(max(slot / 2, 0.01), PATIENCE_SECONDS)
        self._expect_data(math.inf)

    def set_method(self, method: str) -> None:
        with self.changing("the method"):
            self._beamformer.set_method(method)

    def read_answer(self, message: Pmt) -> Answer:
        sequence, predict, expected_nmse_db = read_forecast(self.link, message)
        use = partial(self._beamformer.update, predict, sequence, expected_nmse_db)
        return Answer(0, sequence, use)

    def start(self) -> bool:
        self._expect_data(PATIENCE_SECONDS)
        return super().start()

    def _expect_data(self, seconds: float) -> None:
        self._starves_at = self._checks_at = time.monotonic() + seconds

    def _has_data(self) -> bool:
        return self._held == len(self._data)

    def is_ready(self) -> bool:
        # A frame takes all of its data or none, so that a burst never stalls half sent.
        # Without data, it leaves `needs_input` a moment between frames now and then.
        is_starved = self._starves_at < time.monotonic() < self._checks_at + PATIENCE_SECONDS
        return self._has_data() or is_starved

    def needs_input(self) -> bool:
        """Only while this holds can the scheduler see that the data has ended for good."""
        if self._position < self._span or self._has_data():
            return False
        if (now := time.monotonic()) > self._checks_at + PATIENCE_SECONDS:
            self._checks_at = now + _GLANCE_SECONDS
        return now < self._checks_at

    def load(self, transmitter: Transmitter, number: int) -> dict[str, Any]:
        beam, weights = self._beamformer.next_frame(number), None
        if self._has_data():
            weights, self._held = transmitter.load(self._data, beam.weights), 0
            self._starves_at = self._checks_at = math.inf
            if transmitter.clipped:
                self.complain(
                    "clipped",
                    "data is too large, or not finite; scale it down",
                    transmitter.clipped,
                )
        else:
            self.counts["without_data"] += 1
        return {**beam._asdict(), "weights": 0 * beam.weights if weights is None else weights}

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        used = min(len(inputs[0]), len(self._data) - self._held)
        for stream, samples in enumerate(inputs):
            self._data[self._held : self._held + used, stream] = samples[:used]
        self._held += used
        made = self.send(outputs)
        if self._position == self._span and self._starves_at == math.inf:
            self._expect_data(self._patience)
        if not (made or used):
            # The scheduler calls a block with inputs again at once, so wait here for the slot.
            time.sleep(0.001)
        return used, made
