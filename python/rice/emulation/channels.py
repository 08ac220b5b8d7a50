"""The emulator's channel for each frame: paths or a room, which may move, or drops in turn."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model import checks
from ..model.link import Link
from ..model.paths import Paths, wrap
from .drops import (
    MAX_DELAY,
    WIDE_SAMP_RATE,
    Drops,
    Truth,
    at_spacing,
    load_drops,
    spacing_ratio,
    with_holes,
)
from .free_space import FreeSpace
from .room import FurnishedRoom, Room, depolarised

MAX_RANDOM_PATHS, MAX_SPEED = 1024, 300
CROSS_POLAR = 0.4  # What a random path passes to the other polarisation: -8 dB.
# Paths swing towards broadside by up to twice this in direction cosine, which keeps them away from
# the horizon.
SWING = 0.25
# For each degree of motion, a mobile in a room walks this many wavelengths.
WALK_PER_DEGREE = 0.1

# A channel after this many degrees of motion and metres of travel.
Scene = Callable[[float, float], Truth]


def complex_noise(rng: np.random.Generator, shape: Any) -> NDArray:
    """Circular Gaussian, of variance 1."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def rician_gains(rng: np.random.Generator, count: int, factor: float = 10.0) -> NDArray:
    steady = np.sqrt(factor) * np.exp(2j * np.pi * rng.random(count))
    return (steady + complex_noise(rng, count)) / np.sqrt(factor + 1)


def random_paths(rng: np.random.Generator, count: int) -> Paths:
    """Departures uniform over the half sphere and arrivals within 60° of broadside.

    The phase steps are those of half-wavelength spacing.
    """
    azimuth, height = rng.uniform(-np.pi, np.pi, count), rng.random(count)
    departure = np.pi * np.sqrt(1 - height**2) * np.exp(1j * azimuth)
    arrival = np.pi * np.sin(rng.uniform(-np.pi / 3, np.pi / 3, count))
    return Paths(arrival, departure.real, departure.imag, rician_gains(rng, count))


def random_paths_for(link: Link, rng: np.random.Generator, count: int) -> Paths:
    """The same with the gains that its polarisations need, and with delays within its prefix."""
    paths = random_paths(rng, count)
    gain, delay = paths.gain, rng.uniform(0, link.prefix, count) if link.subcarriers else None
    if 2 in link.polarisations:
        gain = gain[:, None, None] * depolarised(link, rng, count, CROSS_POLAR)
    return Paths(*paths.omegas, gain, None if delay is None else delay - delay.min())


class Channels:
    """One channel per frame.

    source: a number of random paths; a `Paths`; a `Room`; a `FreeSpace`; or drops, as `load_drops`
            takes or gives them, which are used in turn.
    motion: how far paths move per frame, in degrees at broadside. Their gains then turn too.
    redraw: draw new random paths, or a new room, in place of the next drop.
    speed:  of the mobile in a room or a ray list, in m/s.
    hold:   the frames for which each drop lasts; 0 for one, or for as long as there is a speed.
    carrier_ratio: a room's waves are at so many times its own carrier.
    """

    def __init__(
        self,
        link: Link,
        source: Any,
        rng: np.random.Generator,
        motion: float = 0,
        redraw: bool = False,
        variable: str = "H",
        speed: float = 0,
        hold: int = 1,
        axes: str = "",
        samp_rate: float = WIDE_SAMP_RATE,
        carrier_ratio: float = 1.0,
    ) -> None:
        self._ratio = carrier_ratio
        self._link, self._rng, self._degrees, self._samp_rate = link, rng, 0.0, samp_rate
        self._metres, self._can_travel = 0.0, isinstance(source, Room)
        self.set_motion(motion)
        scenes: Iterator[Scene]
        source = source.channel(link) if isinstance(source, FreeSpace) else source
        if isinstance(source, Paths):
            link.gains(source)
            checks.number(
                "a path's delay, in samples,", abs(source.delay).max(initial=0), 0, MAX_DELAY
            )
            scenes = itertools.repeat(partial(self._moved, source, self._pace(len(source))))
        elif isinstance(source, Room):
            scenes = self._rooms(
                FurnishedRoom(source, link, rng, samp_rate, carrier_ratio), source, redraw
            )
        elif np.isscalar(source) and not isinstance(source, str):
            count = checks.integer("the paths", source, 1, MAX_RANDOM_PATHS)
            scenes = self._random(count, redraw)
        else:
            drops = (
                source
                if isinstance(source, Drops)
                else load_drops(link, source, variable, axes, samp_rate)
            )
            scenes = (partial(_drop, drops, index % len(drops)) for index in itertools.count())
            self._can_travel = drops.moves
        self._scenes = self._held(scenes, checks.integer("hold, in frames,", hold, 0, 2**31))
        self._stays_while_moving = not hold and not isinstance(source, Room)
        self.set_speed(speed)

    def _held(self, scenes: Iterator[Scene], frames: int) -> Iterator[Scene]:
        for scene in scenes:
            yield from itertools.repeat(scene, frames or 1)
            while self._stays_while_moving and self._speed:
                yield scene

    def set_motion(self, motion: float) -> None:
        self._motion = checks.number("motion, in degrees per frame,", motion, 0, 30)

    def set_speed(self, speed: float) -> None:
        if checks.number("speed, in m/s,", speed, 0, MAX_SPEED) and not self._can_travel:
            raise ValueError("a speed needs a room, or a ray list with `doppler`; set it to 0")
        self._speed = speed

    def wait(self, seconds: float) -> None:
        """This much time passes before the next frame."""
        self._metres += self._speed * seconds

    def __next__(self) -> Truth:
        truth = next(self._scenes)(self._degrees, self._metres)
        self._degrees += self._motion
        return with_holes(self._link, truth)

    def _rooms(self, furnished: FurnishedRoom, room: Room, redraw: bool) -> Iterator[Scene]:
        while True:
            yield partial(_walked, furnished)
            furnished = (
                FurnishedRoom(room, self._link, self._rng, self._samp_rate, self._ratio)
                if redraw
                else furnished
            )

    def _random(self, count: int, redraw: bool) -> Iterator[Scene]:
        paths, pace = random_paths_for(self._link, self._rng, count), self._pace(count)
        while True:
            paths = random_paths_for(self._link, self._rng, count) if redraw else paths
            spaced = at_spacing(self._link, np.array(paths.omegas), paths.gain, paths.delay)
            yield partial(self._moved, spaced, pace)

    def _pace(self, count: int) -> NDArray:
        """[4, K]: how fast each path's three directions and its phase move, and which way."""
        return self._rng.uniform(0.5, 1, (4, count)) * self._rng.choice([-1, 1], (4, count))

    def _moved(self, paths: Paths, pace: NDArray, degrees: float, metres: float) -> Truth:
        """Each direction swings about where it began, and each gain has its own Doppler shift."""
        if degrees:
            start, turned = np.array(paths.omegas), np.radians(degrees) * pace
            swing = np.pi * SWING * spacing_ratio(self._link) * (1 - np.cos(turned[:3] / SWING))
            arrival, x, y = wrap(start - np.where(start < 0, -1, 1) * swing)
            paths = Paths(arrival, x, y, (paths.gain.T * np.exp(4j * turned[3])).T, paths.delay)
        return Truth(self._link.channel(paths), paths)


def _drop(drops: Drops, index: int, degrees: float, metres: float) -> Truth:
    return drops.build(index, metres)


def _walked(furnished: FurnishedRoom, degrees: float, metres: float) -> Truth:
    walked = WALK_PER_DEGREE * degrees + metres / furnished.wavelength
    return Truth(furnished.channel(walked), None, furnished.position)
