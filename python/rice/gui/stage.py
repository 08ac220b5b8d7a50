"""The flowgraph behind `demo --gui`: a base station and its mobiles, on emulated radios."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..blocks.base import Block
from ..blocks.stations import base_station
from ..blocks.testbed import LOOP_DELAY, Testbed, places
from ..emulation.drops import Drops
from ..emulation.impairments import USUAL_RADIOS
from ..model.link import Link

FRAMES_PER_SECOND = 40  # At most. The air time runs slower than the clock.
PORT_ERROR_DB = 2.0  # Of uncalibrated ports, which also have random phases.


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
    streams: int = 1
    uncalibrated: bool = False
    self_calibrate: bool = False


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


class Stage(Testbed):
    """`screen` is a block with a dashboard's ports."""

    def __init__(self, setup: Setup, settings: Settings, screen: Block) -> None:
        link = replace(setup.link, hopping=settings.hopping)
        self.scene = setup.scenes[settings.scene]
        station = base_station(
            link,
            settings.users,
            setup.modulation,
            max_lead=LOOP_DELAY - 1,
            frames=setup.frames,
            streams=settings.streams,
            self_calibrate=settings.self_calibrate and settings.uncalibrated and settings.hopping,
            samp_rate=setup.samp_rate,
            codec=setup.codec,
        )
        super().__init__(station, FRAMES_PER_SECOND)
        self.keep_busy()
        self.msg_connect(station, "beam", screen, "beam")
        self.msg_connect(station, "decoded", screen, "feedback")
        radios = replace(USUAL_RADIOS, tx_error_db=PORT_ERROR_DB if settings.uncalibrated else None)
        air = {"impairments": radios, "samp_rate": setup.samp_rate, "tx_seed": settings.seed}
        receiving = {
            key: getattr(setup, key) for key in ("paths", "backend", "estimator", "samp_rate")
        }
        receiving |= {"method": settings.method, "track": settings.track}
        # A user's place depends on the seed alone, so it stays when others come.
        rng = np.random.default_rng(settings.seed)
        for user, channel in enumerate(places(self.scene, settings.users, rng)):
            own = {"channel": channel, "seed": 8 * settings.seed + user}
            emulator, listener, _ = self.add_user(
                air | own, settings.max_bytes, setup.codec, **receiving
            )
            self.msg_connect(emulator, "truth", screen, "truth")
            for name in "estimate", "status", "measurement", "symbols":
                self.msg_connect(listener, name, screen, name)
        self.adjust(settings)

    @property
    def has_speed(self) -> bool:
        return self.scene.moves if isinstance(self.scene, Drops) else not np.isscalar(self.scene)

    def adjust(self, settings: Settings) -> None:
        """Takes up the settings that can change while it runs."""
        for air, listener, _ in self.users:
            air.set_snr_db(settings.snr_db)
            air.set_motion(settings.motion * np.isscalar(self.scene))
            air.set_speed(settings.speed * self.has_speed)
            listener.set_max_bytes(settings.max_bytes)
