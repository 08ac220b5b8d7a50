"""The block that sends pilots."""

from typing import Any

from numpy.typing import NDArray

from ..air.transmitter import Transmitter
from ..model.link import Link
from .base import Pmt
from .sender import Sender

MAX_TRIGGERS = 4096


class pilot_source(Sender):
    """Sends a link's frames, each with a `rice_frame` tag that holds its number.

    triggered:   send one frame per message on `trigger`, instead of one per period.
    framing:     "air"; "sounding", for calibration; or "snapshots", the bare pilot columns.
    period:      samples from one frame to the next; 0 for back to back.
    frames:      finish after this many; 0 for never.
    vector:      one vector port, or else a port per radio channel.
    amplitude:   the largest magnitude on any port, where full scale is 1.
    calibration: a `Calibration` or its file. While sounding, a file is awaited: once it is written
                 anew it is applied, and air frames follow.
    frequency:   the carrier in Hz, to warn of a calibration made at another.
    ports:       the radio channels that this host drives; all when empty.
    timing:      "stream" fills gaps with zeros; "burst" tags bursts; "timed" adds `tx_time`.
    length_tag:  the key of a burst's length; when empty, `tx_sob` and `tx_eob` mark bursts.
    samp_rate, start_time, lead: for timed bursts, which start no sooner than `start_time` and are
                 released `lead` seconds ahead.
    lead_in:     the zeros that open a burst, while the transmitter settles. A timed burst has as
                 many of them as its period has room for.
    sounding_every: unless 0, a sounding frame follows every so many air frames, and the receiver
                 measures its estimate against that. The period must have room for both.
    """

    def __init__(self, link: Link, triggered: bool = False, **settings: Any) -> None:
        self._triggered, self._triggers = bool(triggered), 0
        super().__init__(link, (), {"trigger": self._on_trigger}, (), **settings)

    def _on_trigger(self, message: Pmt) -> None:
        if self._triggers < MAX_TRIGGERS:
            self._triggers += self._triggered
        else:
            self.complain("flooded", "triggers come faster than frames can be sent")

    def may_start(self) -> bool:
        if self._triggered and not self._triggers:
            self._schedule.pause()
            return False
        return True

    def started(self, transmitter: Transmitter, number: int) -> None:
        self._triggers -= self._triggered

    def gap_follows(self) -> bool:
        return super().gap_follows() and not self._triggered

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        return 0, self.send(outputs)
