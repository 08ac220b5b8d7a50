"""The flowgraph behind `demo --gui`: a base station and its mobiles, on emulated radios."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gnuradio import blocks, gr

from ..air.frame import frame_length
from ..air.modes import FASTEST
from ..blocks.base import Block, Pmt
from ..blocks.channel_emulator import channel_emulator
from ..blocks.stations import base_station, mobile
from ..data.modem import Modem
from ..emulation.drops import Drops
from ..emulation.impairments import USUAL_RADIOS
from ..model.link import Link
from .dashboard import dashboard

FRAMES_PER_SECOND = 40  # At most. The air time runs slower than the clock.
PACKET_BYTES, BACKLOG_FRAMES = 200, 4


@dataclass(frozen=True)
class Settings:
    """What the window's controls set."""

    scene: str
    hopping: bool
    users: int
    method: str
    track: bool
    snr_db: float
    max_bytes: int
    motion: float
    speed: float
    seed: int


@dataclass(frozen=True)
class Setup:
    """What stays as the command has set it."""

    link: Link
    scenes: Mapping[str, Any]  # By name: a channel for the emulator.
    samp_rate: float
    modulation: str
    paths: int | None
    backend: str
    frames: int
    estimator: Any = None
    codec: Any = None


class _Traffic(Block):
    """Tops up each user's queue whenever a frame has been sent."""

    def __init__(self, station: base_station) -> None:
        self._station, self._packet = station, np.random.default_rng(0).bytes(PACKET_BYTES)
        self._wanted = BACKLOG_FRAMES * (
            sum(Modem(station.link).capacities(FASTEST)) // PACKET_BYTES + 1
        )
        super().__init__(station.link, handlers={"beam": self._top_up})

    def _top_up(self, _: Pmt) -> None:
        for number, user in enumerate(self._station.sender.station.users):
            for _ in range(self._wanted - user.outbox.queued):
                self._station.send(self._packet, number)


class Testbed(gr.top_block):
    def __init__(self, setup: Setup, settings: Settings, screen: dashboard) -> None:
        super().__init__()
        link, self.airs, self.mobiles = replace(setup.link, hopping=settings.hopping), [], []
        self.handle_sigint, self.scene = False, setup.scenes[settings.scene]
        self.station = base_station(
            link,
            settings.users,
            setup.modulation,
            max_lead=1,
            frames=setup.frames,
            codec=setup.codec,
        )
        pace = blocks.throttle(8 * link.tx_channels, FRAMES_PER_SECOND * frame_length(link))
        self.connect(self.station, pace)
        for block in screen, _Traffic(self.station):
            self.msg_connect(self.station, "beam", block, "beam")
        estimation: dict[str, Any] = {
            "method": settings.method,
            "paths": setup.paths,
            "backend": setup.backend,
            "estimator": setup.estimator,
            "codec": setup.codec,
        }
        for user in range(settings.users):
            listener = mobile(
                link,
                user,
                settings.max_bytes,
                samp_rate=setup.samp_rate,
                track=settings.track,
                **estimation,
            )
            air = self._air(link, setup.samp_rate, settings.seed, user)
            self.connect(pace, air)
            for port in range(link.rx_channels):
                self.connect((air, port), (listener, port))
            self.msg_connect(listener, "feedback", self.station, "feedback")
            self.msg_connect(air, "truth", screen, "truth")
            for name in "estimate", "status", "measurement", "symbols":
                self.msg_connect(listener, name, screen, name)
            self.airs.append(air)
            self.mobiles.append(listener)
        self.adjust(settings)

    def _air(self, link: Link, samp_rate: float, seed: int, user: int) -> channel_emulator:
        """A user's place depends on the seed alone, so it stays when others come."""
        channel = self.scene
        if isinstance(channel, Drops):
            channel = channel.only(
                int(np.random.default_rng(seed).permutation(len(channel))[user % len(channel)])
            )
        return channel_emulator(
            link,
            channel,
            impairments=USUAL_RADIOS,
            seed=8 * seed + user,
            samp_rate=samp_rate,
            user=user,
        )

    @property
    def has_speed(self) -> bool:
        return self.scene.moves if isinstance(self.scene, Drops) else not np.isscalar(self.scene)

    def adjust(self, settings: Settings) -> None:
        """Takes up the settings that can change while it runs."""
        for air, listener in zip(self.airs, self.mobiles):
            air.set_snr_db(settings.snr_db)
            air.set_motion(settings.motion * np.isscalar(self.scene))
            air.set_speed(settings.speed * self.has_speed)
            listener.set_max_bytes(settings.max_bytes)
