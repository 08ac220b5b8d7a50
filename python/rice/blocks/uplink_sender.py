"""The mobile's transmitter, which takes its timing and its frequency from the downlink."""

import math
import time
from collections import deque
from functools import partial
from typing import NamedTuple

import numpy as np
import pmt
from numpy.typing import NDArray

from ..air.frame import frame_length
from ..air.sync import Frame
from ..air.transmitter import AMPLITUDE
from ..data.backlog import MAX_DELAY, QUEUE_BYTES, Backlog
from ..feedback.envelope import AirClock
from ..model import checks
from ..uplink.notes import Note
from ..uplink.plan import GUARD, Uplink
from ..uplink.talker import Talker
from .base import Block, Pmt
from .messages import from_pdu, symbol
from .radio_tags import RadioTime
from .schedule import DeviceClock, nap
from .sender import count_radio_event

LOCK_FRAMES = 64  # For so long after the last frame, beside its lead, a mobile keeps its slot.
PATIENCE_SECONDS = 5.0  # For which a stream waits for the feedback about a frame.
OFFSET_WEIGHT = 0.25  # Of each frame in the frequency offset.


class UplinkSettings(NamedTuple):
    """`mobile` documents them."""

    ports: int = 1
    amplitude: float = AMPLITUDE
    lead: float = 0.05
    queue_bytes: int = QUEUE_BYTES
    max_delay: float = MAX_DELAY


class _Anchor(NamedTuple):
    """The last downlink frame."""

    number: int
    start: float  # In samples: of the receive stream, or with a radio since its time 0.
    offset: float


class uplink_sender(Block):
    """A part of `mobile`, which documents it.

    For a radio it makes timed bursts. Otherwise its stream runs beside the receiver's.
    """

    paces_senders = False

    def __init__(
        self, uplink: Uplink, user: int, samp_rate: float, live: bool, given: UplinkSettings
    ) -> None:
        self._uplink, self._rate, self.is_live = uplink, samp_rate, live
        self._user = checks.integer(
            f"with {uplink.users} on the uplink, user", user, 0, uplink.users - 1
        )
        self._lead = samp_rate * checks.number("lead, in seconds,", given.lead, 1e-4, 10)
        self.backlog = Backlog(
            checks.integer("queue_bytes", given.queue_bytes, 1, 1 << 30),
            checks.number("max_delay, in seconds,", given.max_delay, 1e-3, 1e6),
        )
        self.air_clock, self.device_clock = AirClock(False), DeviceClock()
        self.talker = Talker(uplink, user, self.backlog, given.amplitude, self.air_clock)
        self._anchor: _Anchor | None = None
        self._notes: deque[bytes] = deque(maxlen=64)
        self._unanswered: deque[tuple[int, float]] = deque()  # Where each frame ends, and when.
        self._answers: deque[tuple[int, bytes]] = deque()  # Feedback that is ahead of the stream.
        self._frame_span = frame_length(uplink.link) - GUARD // 2
        self._heard = self._made = 0  # The samples of the receive stream, and of this one.
        self._last_slot, self._samples = -math.inf, np.zeros(0, np.complex64)
        ports = [np.complex64] * checks.integer("uplink_ports", given.ports, 1, 2)
        handlers = {"feedback": self._on_feedback, "data": self._on_data}
        handlers["async_msgs"] = partial(count_radio_event, self)  # type: ignore[assignment]
        super().__init__(uplink.link, (), ports, handlers)
        for port in range(len(ports)):
            self.set_min_output_buffer(port, 1 << 17)
        self.set_blkd_input_timer_value(1 if live else 2)

    def start(self) -> bool:
        self.backlog.shut(math.inf)
        return super().start()

    def stop(self) -> bool:
        self.backlog.shut(0)
        return super().stop()

    def follow(self, frames: list[Frame], position: int, clock: RadioTime | None) -> None:
        """From the receiver's thread: it has found these frames, and come so far."""
        for frame in frames:
            start, before = float(frame.sample), self._anchor
            if self.is_live and clock:
                start += (clock.seconds + clock.fraction) * self._rate - clock.sample
            elif self.is_live:
                self.complain(
                    "untimed", "a live uplink needs a source with rx_time tags, as a USRP's"
                )
                return
            else:
                self._unanswered.append((frame.sample + self._frame_span, time.monotonic()))
            last = before.offset if before else frame.offset
            self._anchor = _Anchor(
                frame.number, start, last + OFFSET_WEIGHT * (frame.offset - last)
            )
        self._heard = position

    def tell(self, note: bytes) -> None:
        """From any thread."""
        self._notes.append(note)

    def queue(self, packet: bytes, timeout: float | None = 0.0) -> bool:
        if not (is_taken := self.backlog.add(packet, timeout)):
            self.complain("dropped", "the uplink's queue is full; send slower, or let `send` wait")
        return is_taken

    def _on_data(self, message: Pmt) -> None:
        self.queue(from_pdu(message))

    def _on_feedback(self, message: Pmt) -> None:
        end = self._unanswered.popleft()[0] if self._unanswered else 0
        if self.is_live:
            self.talker.offer(from_pdu(message))
        else:
            self._answers.append((end, from_pdu(message)))

    def _slot_from(self, anchor: _Anchor, earliest: float) -> float:
        """Where this mobile's first slot from there on begins."""
        uplink, span = self._uplink, self._uplink.cycle * self._uplink.period
        first = (
            anchor.start - anchor.number % uplink.cycle * uplink.period + self._user * uplink.slot
        )
        return first + math.ceil((max(earliest, self._last_slot + span / 2) - first) / span) * span

    def _burst(self, anchor: _Anchor, slot: float) -> NDArray:
        """Empty if there is nothing to send, or the downlink has long been silent."""
        uplink, self._last_slot = self._uplink, slot
        while self._notes:
            self.talker.take_in(Note.of(self._notes.popleft()))
        if slot - anchor.start > LOCK_FRAMES * uplink.period + self._lead * self.is_live:
            return self._samples[:0]
        samples = self.talker.burst(uplink.cycle * uplink.period / self._rate)
        outbox = self.talker.outbox
        self.counts["packets"], self.counts["resent"], self.counts["lost"] = (
            outbox.sent,
            outbox.resent,
            outbox.lost,
        )
        if samples is None:
            return self._samples[:0]
        self.counts["bursts"] += 1
        self.counts["samples"] += len(samples)
        # An oscillator that is low makes the downlink seem high, and must send that much higher.
        turns = math.tau * anchor.offset * uplink.ratio * np.arange(len(samples), dtype="f")
        return samples * (np.cos(turns) + 1j * np.sin(turns))

    def _next_timed(self) -> None:
        if not (anchor := self._anchor):
            nap(math.inf)
            return
        now = self.device_clock.now() * self._rate
        slot = self._slot_from(anchor, now + self._lead / 3)
        if slot > now + self._lead:
            nap((slot - now - self._lead) / self._rate)
            return
        span = self._uplink.cycle * self._uplink.period
        if 1.5 < (apart := (slot - self._last_slot) / span) < LOCK_FRAMES:
            self.complain(
                "late", "skipped slots that would be late; raise the lead", round(apart) - 1
            )
        if len(burst := self._burst(anchor, slot)):
            # The zeros before it let the transmitter settle.
            self._samples = np.concatenate([np.zeros(GUARD // 2, np.complex64), burst])
            seconds, fraction = divmod(round(slot - GUARD // 2) / self._rate, 1)
            when = pmt.make_tuple(pmt.from_uint64(int(seconds)), pmt.from_double(fraction))
            for key, value in ("tx_time", when), ("packet_len", pmt.from_long(len(self._samples))):
                self.gateway.add_item_tag(0, self.nitems_written(0), symbol(key), value)

    def _next_in_stream(self) -> None:
        """Time passes as it does for the receiver, but for none while feedback is being made."""
        heard, waiting = self._heard, self._unanswered
        while waiting and time.monotonic() > waiting[0][1] + PATIENCE_SECONDS:
            waiting.popleft()
        anchor = self._anchor
        slot = round(self._slot_from(anchor, self._made)) if anchor else math.inf
        if (silence := min(slot, heard + GUARD) - self._made) > 0:
            self._samples = np.zeros(min(int(silence), 1 << 16), np.complex64)
        elif anchor and slot < heard and not (waiting and waiting[0][0] <= slot):
            while self._answers and self._answers[0][0] <= slot:
                self.talker.offer(self._answers.popleft()[1])
            self._samples = self._burst(anchor, slot)

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        if not len(self._samples):
            self._next_timed() if self.is_live else self._next_in_stream()
        made = min(len(self._samples), len(outputs[0]))
        outputs[0][:made], self._samples = self._samples[:made], self._samples[made:]
        for port in outputs[1:]:
            port[:made] = 0
        self._made += made
        return 0, made
