"""The transmit stream that the pilot source and the precoder share."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import pmt
from numpy.typing import NDArray

from ..air.header import NUMBERS
from ..air.transmitter import AMPLITUDE, Transmitter, shortest_period
from ..calibration.gains import Calibration, as_calibration
from ..model import checks
from ..model.link import Link
from .base import WORK_DONE, Block, Pmt, array_signature
from .messages import BARE_TAG, FRAME_TAG, read_calibration, symbol
from .schedule import Schedule, nap

TIMINGS = ("stream", "burst", "timed")
SAMP_RATE = 1e6
LEAD_IN = 512  # Zeros that open a burst, while the transmitter settles.
_BUFFER_BYTES = 1 << 23


class Sender(Block):
    """Sends frame after frame. A subclass says when the next may start."""

    paces_senders = False

    def __init__(
        self,
        link: Link,
        in_sig: Sequence,
        handlers: Mapping[str, Callable[[Pmt], None]],
        outputs: Sequence[str],
        *,
        framing: str = "air",
        period: int = 0,
        frames: int = 0,
        vector: bool = True,
        amplitude: float = AMPLITUDE,
        calibration: Any = None,
        frequency: float = 0.0,
        ports: Sequence[int] = (),
        timing: str = "stream",
        length_tag: str = "packet_len",
        samp_rate: float = SAMP_RATE,
        start_time: float = 0.0,
        lead: float = 0.05,
        sounding_every: int = 0,
        lead_in: int = LEAD_IN,
    ) -> None:
        self._frequency, self._watched, self._seen = frequency, None, None
        if framing == "sounding" and calibration and isinstance(calibration, str | os.PathLike):
            self._watched, self._seen, calibration = calibration, _stamp(calibration), None
        self._settings: dict[str, Any] = {
            "framing": framing,
            "amplitude": amplitude,
            "calibration": as_calibration(calibration, frequency),
            "ports": ports,
            "sounding_every": sounding_every,
        }
        checks.instance("link", link, Link)
        self._transmitter = self._next_transmitter = Transmitter(link, **self._settings)
        shortest = shortest_period(link, framing, sounding_every)
        self._period = checks.integer("period, in samples,", period or shortest, shortest, 2**40)
        lead_in = checks.integer("lead_in, in samples,", lead_in, 0, 1 << 20)
        is_bare = framing == "snapshots"
        room = {"burst": lead_in, "timed": self._period - shortest}.get(timing, 0) * (not is_bare)
        self._lead_in = min(lead_in, room)
        self._frames_left = checks.integer("frames", frames, 0, 2**62) or -1
        self._timing, self._vector = checks.choice("timing", timing, TIMINGS), bool(vector)
        self._length_tag = symbol(str(length_tag)) if length_tag else None
        self._schedule = Schedule(samp_rate, self._period, start_time, lead)
        self.timed_rate = samp_rate * (timing == "timed")  # 0 if it goes by no rate.
        self.is_live = timing == "timed"
        self._number = self._position = self._span = self._skipped = 0
        self._sounds_at_start = framing == "sounding"

        count = self._transmitter.port_count
        handlers = {**handlers, "calibration": lambda m: self._change(read_calibration(m))}
        handlers["async_msgs"] = partial(count_radio_event, self)
        super().__init__(link, in_sig, array_signature(count, vector), handlers, outputs)
        self._outputs = range(1 if vector else count)
        most = 1 << 18 if self.is_live else 1 << 16  # A longer buffer delays an emulated loop.
        for port in self._outputs:
            self.set_min_output_buffer(port, min(max(_BUFFER_BYTES // (8 * count), 8192), most))
        self.set_blkd_input_timer_value(1 if self.is_live else max(int(100 * lead), 1))

    def start(self) -> bool:
        if self.counts["frames"] and self._settings["calibration"]:
            self.complain(
                "uncalibrated", "most radios get new phases at a restart; calibrate again"
            )
        return super().start()

    def stop(self) -> bool:
        super().stop()
        # After a restart the first sample begins a frame. The scheduler has noted each buffer's
        # size as its maximum, which would make it ignore the minimum next time.
        self._position = self._span
        if self._sounds_at_start:
            # The ports will have new phases.
            self._rebuild(framing="sounding", calibration=None)
        for port in self._outputs:
            self.set_max_output_buffer(port, -1)
        return True

    @property
    def port_count(self) -> int:
        """The radio channels that it drives."""
        return self._transmitter.port_count

    def set_clock(self, clock: Callable[[], float]) -> None:
        """Pace timed bursts by this reading of the device's time; `start_usrp` supplies it."""
        self._schedule.clock.set(clock)

    def set_framing(self, framing: str) -> None:
        """Change between "air" and "sounding" from the next frame on."""
        with self.changing("the framing"):
            if framing != self._settings["framing"]:
                for end in framing, self._settings["framing"]:
                    checks.choice("while running, framing", end, ("air", "sounding"))
                self._rebuild(framing=framing)

    def set_amplitude(self, amplitude: float) -> None:
        with self.changing("the amplitude"):
            self._rebuild(amplitude=amplitude)

    def set_calibration(self, calibration: Any) -> None:
        """Use a `Calibration` or its file from the next frame on. This ends any sounding."""
        with self.changing("the calibration"):
            self._change(as_calibration(calibration, self._frequency))

    def _change(self, calibration: Calibration | None) -> None:
        framing = self._settings["framing"]
        ended = calibration and framing == "sounding"
        self._rebuild(calibration=calibration, framing="air" if ended else framing)

    def _rebuild(self, **changes: Any) -> None:
        settings = self._settings | changes
        settings["calibration"] = settings["calibration"] or self.own_calibration()
        self._next_transmitter = Transmitter(self.link, **settings)
        self._settings.update(changes)

    def own_calibration(self) -> Calibration | None:
        """What to use while none is given."""
        return None

    def may_start(self) -> bool:
        """Whether the next frame can start."""
        raise NotImplementedError

    def started(self, transmitter: Transmitter, number: int) -> None:
        """The next frame starts now."""
        raise NotImplementedError

    def gap_follows(self) -> bool:
        """Whether zeros fill the stream up to the next period."""
        return self._timing == "stream"

    def send(self, outputs: list[NDArray]) -> int:
        """Fill the outputs as far as frames allow."""
        made = 0
        while made < len(outputs[0]) and (self._position < self._span or self._open(made)):
            count = min(len(outputs[0]) - made, self._span - self._position)
            # A position below 0 is in the lead-in.
            count = count if self._position >= 0 else min(count, -self._position)
            parts = [port[made : made + count] for port in outputs]
            if self._position < 0:
                for part in parts:
                    part[:] = 0
            elif self._vector:
                self._transmitter.render(self._position, parts[0])
            else:
                self._transmitter.render_ports(self._position, parts)
            self._position, made = self._position + count, made + count
            if self._position == self._span and self._timing != "stream" and not self._length_tag:
                self._tag(made - 1, symbol("tx_eob"), pmt.PMT_T)
            if self._position == self._span and self.is_live:
                break  # The radio gets a burst only once this call returns.
        if self.is_live and not made:
            nap(self._schedule.seconds_to_go)
        return made or (0 if self._frames_left else WORK_DONE)

    def _open(self, at: int) -> bool:
        if not (self._frames_left and self.may_start()):
            return False
        if self._watched and (stamp := _stamp(self._watched)) not in (self._seen, None):
            self._seen = stamp
            self.set_calibration(self._watched)
        transmitter = self._next_transmitter
        slots = -(-transmitter.length // self._period)
        if self._timing == "timed":
            slot = self._schedule.take(slots)
            if late := self._schedule.skipped - self._skipped:
                self._skipped += late
                self.complain("late", "skipped bursts that would be late; raise the lead", late)
            if slot is None:
                return False
            self._number, (seconds, fraction) = slot, self._schedule.time_of(slot)
            when = pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(fraction))
            self._tag(at, symbol("tx_time"), when)
        number, self._number = self._number % NUMBERS, self._number + 1
        self._transmitter, self._position, began = transmitter, -self._lead_in, time.monotonic()
        transmitter.begin(number)
        self._span = slots * self._period if self.gap_follows() else transmitter.length
        self._frames_left -= 1
        self.counts["frames"] += 1
        self.started(transmitter, number)
        self._schedule.making = time.monotonic() - began
        self._tag(at + self._lead_in, FRAME_TAG, pmt.from_long(number))
        if transmitter.framing == "snapshots" and self.link.subcarriers:
            self._tag(at, BARE_TAG, pmt.PMT_T)
        if self._timing != "stream":
            start = (self._length_tag, pmt.from_long(self._lead_in + self._span))
            self._tag(at, *(start if self._length_tag else (symbol("tx_sob"), pmt.PMT_T)))
        return True

    def _tag(self, at: int, key: Pmt, value: Pmt) -> None:
        offset = self.nitems_written(0) + at
        for port in self._outputs:
            self.gateway.add_item_tag(port, offset, key, value)


def count_radio_event(block: Block, message: Pmt) -> None:
    """From the USRP Sink's `async_msgs`."""
    events = pmt.dict_ref(pmt.cdr(message), symbol("event_code"), pmt.PMT_NIL)
    if pmt.list_has(events, symbol("time_error")):
        block.complain("late", "the radio dropped a burst that came late; raise the lead")
    if any(pmt.list_has(events, symbol(key)) for key in ("underflow", "underflow_in_packet")):
        block.complain("underflow", "the radio ran out of samples; raise the lead")


def _stamp(path: Any) -> tuple[int, int] | None:
    """Differs whenever the file has been written again."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size
