"""Builds the emulated link that the demos, the dashboard and the benchmarks run."""

from typing import Any, NamedTuple

import numpy as np
from gnuradio import blocks

from ..air.frame import frame_length
from ..air.modes import FASTEST
from ..data.modem import Modem
from ..emulation.drops import Drops
from ..emulation.impairments import USUAL_RADIOS
from .base import Block, Pmt
from .channel_emulator import channel_emulator
from .feedback import feedback_decoder, feedback_quantizer
from .flowgraph import Flowgraph
from .precoder import precoder
from .qpsk import qpsk_source
from .receiver import receiver
from .stations import FEEDBACK_BYTES, base_station, mobile
from .steered_sender import SteeredSender

LOOP_DELAY = 2  # Frames from the pilots to the beams that they steer, with a `max_lead` of 1.
PACKET_BYTES, BACKLOG_FRAMES = 200, 4
_BUFFER_SAMPLES = 8192  # The usual buffer holds only 80 samples of 100 ports.


class User(NamedTuple):
    air: channel_emulator
    listener: Any  # A `mobile` for a base station, and otherwise a `receiver`.
    decoder: feedback_decoder


class Testbed(Flowgraph):
    """A pilot source, a precoder or a base station, and users whose feedback comes back to it.

    The transmitter must send air frames back to back.

    frames_per_second: the most that are sent; 0 for as many as the processor allows.
    repeatable:        the results follow from the seeds alone.
    """

    def __init__(
        self, transmitter: Any, frames_per_second: float = 0, repeatable: bool = False
    ) -> None:
        super().__init__(link := transmitter.link)
        self.transmitter = self._antennas = transmitter
        self.users: list[User] = []
        if isinstance(transmitter, precoder):
            self.connect(qpsk_source(link), transmitter)
        sender = transmitter.sender if isinstance(transmitter, base_station) else transmitter
        if repeatable and isinstance(sender, SteeredSender):
            sender.make_repeatable()
        if frames_per_second:
            rate = frames_per_second * frame_length(link)
            self._antennas = blocks.throttle(8 * link.tx_channels, rate)
            self._antennas.set_min_output_buffer(0, _BUFFER_SAMPLES)
            self.connect(transmitter, self._antennas)

    def add_user(
        self,
        air: dict[str, Any],
        max_bytes: int = FEEDBACK_BYTES,
        codec: Any = None,
        **receiving: Any,
    ) -> User:
        """`air` has the settings of its emulator, and `receiving` those of its receiver."""
        link, transmitter, number = self._link, self.transmitter, len(self.users)
        air = {"impairments": USUAL_RADIOS, **air}
        emulator = channel_emulator(link, user=number, **air)
        emulator.take_whole_frames()
        if isinstance(transmitter, base_station):
            listener = mobile(link, number, max_bytes, codec=codec, **receiving)
            user = User(emulator, listener, transmitter.decoder)
            self.msg_connect(listener, "feedback", transmitter, "feedback")
        else:
            user = User(emulator, receiver(link, **receiving), feedback_decoder(link, codec=codec))
            quantizer = feedback_quantizer(link, max_bytes, codec=codec)
            self.msg_connect(user.listener, "estimate", quantizer, "estimate")
            self.msg_connect(quantizer, "packet", user.decoder, "packet")
            if isinstance(transmitter, precoder):
                self.msg_connect(user.decoder, "feedback", transmitter, "feedback")
        self.connect(self._antennas, emulator)
        self.connect_antennas(emulator, user.listener)
        self.users.append(user)
        return user

    def keep_busy(self) -> None:
        """Gives the base station more packets for every user than it can send."""
        self.msg_connect(self.transmitter, "beam", _Traffic(self.transmitter), "beam")


def most_bytes(station: base_station) -> int:
    """That one frame can carry to one user."""
    return station.sender.station.streams * sum(Modem(station.link).capacities(FASTEST))


def places(source: Any, users: int, rng: np.random.Generator) -> list[Any]:
    """Each user's channel. From drops, each gets one of its own, as far as they reach."""
    if not isinstance(source, Drops):
        return [source] * users
    order = rng.permutation(len(source))
    return [source.only(int(order[user % len(order)])) for user in range(users)]


class _Traffic(Block):
    """Tops up each user's queue whenever a frame has been sent."""

    def __init__(self, station: base_station) -> None:
        self._station, self._packet = station, np.random.default_rng(0).bytes(PACKET_BYTES)
        self._wanted = BACKLOG_FRAMES * most_bytes(station) // PACKET_BYTES + 1
        super().__init__(station.link, handlers={"beam": self._top_up})

    def _top_up(self, _: Pmt) -> None:
        for number, user in enumerate(self._station.sender.station.users):
            for _ in range(self._wanted - user.outbox.queued):
                self._station.send(self._packet, number)
