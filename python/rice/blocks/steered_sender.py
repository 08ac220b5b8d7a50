"""The transmitter in a closed loop, which the precoder and the base station share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ..air.transmitter import Transmitter
from ..model import checks
from ..model.link import Link
from .base import Pmt
from .lead import Lead
from .sender import Sender


class Answer(NamedTuple):
    """A message of feedback, read but not yet used."""

    user: int
    sequence: int
    use: Callable[[], None]


class SteeredSender(Sender):
    """Takes `feedback`, keeps within `max_lead` frames of it, and tells of each frame on `beam`.

    A subclass reads the feedback, and loads each frame with its data and weights.
    """

    def __init__(
        self,
        link: Link,
        pace: Lead,
        in_sig: Sequence,
        handlers: Mapping[str, Callable[[Pmt], None]],
        outputs: Sequence[str],
        /,
        **settings: Any,
    ) -> None:
        if not checks.instance("link", link, Link).payload:
            raise ValueError("data needs a link whose payload is not 0")
        if settings.get("framing") == "snapshots":
            raise ValueError("data needs air frames; set the framing to air or sounding")
        self._lead, self.is_paused = pace, False
        handlers = {**handlers, "feedback": lambda m: self._lead.answered(*self.read_answer(m))}
        super().__init__(link, in_sig, handlers, ["beam", *outputs], **settings)

    def make_repeatable(self) -> None:
        """For an emulated loop: feedback is always `max_lead` + 1 frames old, and never newer."""
        self._lead.is_exact = True

    def may_start(self) -> bool:
        return not self.is_paused and self.is_ready() and self.is_answered()

    def is_answered(self) -> bool:
        return self._settings["framing"] == "sounding" or self._lead.allows(self._number)

    def started(self, transmitter: Transmitter, number: int) -> None:
        self._lead.use_due(number)
        transmitter.unload()
        beam = self.load(transmitter, number)
        self.counts[beam["state"]] += 1
        if self.has_subscribers("beam"):
            is_corrected = (transmitter.factor != 1).any()
            beam |= {"correction": transmitter.factor} if is_corrected else {}
            self.publish("beam", {"frame": number, **beam})

    def read_answer(self, message: Pmt) -> Answer:
        raise NotImplementedError

    def is_ready(self) -> bool:
        """Whether the data allows the next frame to start."""
        raise NotImplementedError

    def load(self, transmitter: Transmitter, number: int) -> dict[str, Any]:
        """Sets the frame's payload, and returns its `state`, `weights` and what else to publish."""
        raise NotImplementedError
