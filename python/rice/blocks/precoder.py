"""The block that sends pilots and beamformed data."""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..air.transmitter import Transmitter
from ..feedback.doppler import predicted
from ..feedback.precoding import Beamformer
from ..model import checks
from ..model.link import Link
from .base import Pmt
from .messages import field, read_report
from .sender import Sender


class precoder(Sender):
    """A pilot source that also sends `link.payload` samples of each input stream in every frame.

    The weights come from the latest message on `feedback`, change only between frames, and are
    published on `beam`. Feedback is used unless its `expected_nmse_db` says that nothing is known;
    without that key, if it is `trusted`. Where it holds Doppler shifts, each frame is steered along
    the channel that they foretell. Data is held to magnitude 1; no port then exceeds `amplitude`.

    With subcarriers, the inputs are values of mean power 1, held to magnitude 4. They fill one OFDM
    symbol after another from the lowest subcarrier up, and each subcarrier has its own weights.

    method:         "eigen", "mrt" or "zf"; the last two aim stream i at receive antenna i.
    regularisation: of "zf", relative to the channel's power per receive antenna.
    max_age:        frames for which feedback is used.
    fallback:       otherwise, send a "wide" beam, "hold" the last weights, or "mute" the data.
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
        **settings: Any,
    ) -> None:
        if (
            not checks.instance("link", link, Link).payload
            or settings.get("framing") == "snapshots"
        ):
            raise ValueError("the precoder needs air frames, and a link whose payload is not 0")
        self._beamformer = Beamformer(link, method, streams, regularisation, max_age, fallback)
        self._data, self._held = np.zeros((link.payload, streams), np.complex64), 0
        handlers = {"feedback": self._on_feedback}
        super().__init__(link, [np.complex64] * streams, handlers, ["beam"], **settings)

    def set_method(self, method: str) -> None:
        with self.changing("the method"):
            self._beamformer.set_method(method)

    def _on_feedback(self, message: Pmt) -> None:
        paths, channel, expected_nmse_db, trusted, doppler = read_report(self.link, message)
        if doppler is None:
            return self._beamformer.update(channel, expected_nmse_db, trusted)
        then = checks.integer(
            "its frame", field(message, "sequence", field(message, "frame", 0)), 0, 2**63
        )

        def predict(number: int) -> NDArray:
            return predicted(self.link, channel, paths, doppler, number - then)

        return self._beamformer.update(channel, expected_nmse_db, trusted, predict)

    def may_start(self) -> bool:
        # A frame waits for all its data, so that a burst never stalls half sent.
        return self._held == len(self._data)

    def needs_input(self) -> bool:
        return self._position == self._span and not self.may_start()

    def started(self, transmitter: Transmitter, number: int) -> None:
        beam = self._beamformer.next_frame(number)
        weights, self._held = transmitter.load(self._data, beam.weights), 0
        self.counts[beam.state] += 1
        self.publish("beam", {**beam._asdict(), "weights": weights, "frame": number})

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        used = min(len(inputs[0]), len(self._data) - self._held)
        for stream, samples in enumerate(inputs):
            self._data[self._held : self._held + used, stream] = samples[:used]
        self._held += used
        made = self.send(outputs)
        if not made and self.may_start():
            # The scheduler calls a block with inputs again at once, so wait here for the slot.
            time.sleep(0.001)
        return used, made
