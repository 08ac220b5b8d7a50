"""A laboratory: a box whose walls mirror spherical waves, with furniture that scatters them.

Points are (along the array's x, up, away from the array), in metres from the array's centre.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light
from scipy.spatial.distance import cdist

from ..model import checks
from ..model.layers import from_layers
from ..model.link import Link
from .drops import WIDE_SAMP_RATE

SMALLEST, LARGEST = (5.0, 2.7, 7.0), (8.0, 3.5, 12.0)
ARRAY_HEIGHT, WALL_BEHIND = 1.4, 0.5
# The largest arrays that fit wherever they are put.
MAX_ARRAY, MAX_MOBILE = 2.6, 1.0
MAX_BEARING = 0.45  # Of the mobile from broadside, in radians.
MOBILE_HEIGHTS = (0.9, 1.6)
WALK_RADIUS = 0.2

BOUNCES, REFLECTION = 3, -0.45
# A scatterer sends on this much of the field at a metre; nearer than NEAREST it is no point.
SCATTERERS, SCATTERING, NEAREST = 30, 0.15, 0.5
FREE_SPACE_AHEAD = 1.0
BLOCKAGE = 0.1
WALL_CROSS_POLAR = 0.2  # What a wall passes to the other polarisation. Furniture passes all.


@dataclass(frozen=True)
class Room:
    """A kind of room, from which the emulator draws one: 7 to 12 m deep, 5 to 8 m wide.

    The array stands at one wall and faces the room. The mobile stands and points at random.

    blocked:  something takes 20 dB off the direct path.
    distance: the least and the most metres from the array to the mobile.
    carrier:  in Hz.
    """

    blocked: bool = False
    distance: tuple[float, float] = (2.0, 5.0)
    carrier: float = 2.45e9

    def __post_init__(self) -> None:
        checks.flag("blocked", self.blocked)
        if np.shape(self.distance) != (2,):
            raise ValueError(f"distance must be (least, most) in metres, not {self.distance!r}")
        near = checks.number("the least distance, in metres,", self.distance[0], 0.7, 5)
        checks.number("the most distance, in metres,", self.distance[1], near, 5)
        checks.number("carrier, in Hz,", self.carrier, 1e8, 3e11)

    def check(self, link: Link) -> None:
        """Refuse arrays that would reach through a wall."""
        spans = (np.array(link.elements) - 1) * [link.rx_spacing, *link.tx_spacing]
        if (spans * speed_of_light / self.carrier > [MAX_MOBILE, MAX_ARRAY, MAX_ARRAY]).any():
            raise ValueError(
                f"at {self.carrier:g} Hz the arrays of {link} do not fit into a room, which takes "
                f"{MAX_ARRAY} m to transmit and {MAX_MOBILE} m to receive; use fewer elements or "
                "a higher carrier"
            )


class FurnishedRoom:
    """One drop of a `Room`, with the link's arrays in it."""

    def __init__(
        self,
        room: Room,
        link: Link,
        rng: np.random.Generator,
        samp_rate: float = WIDE_SAMP_RATE,
        carrier_ratio: float = 1.0,
    ) -> None:
        self._link = link = replace(link, rx_array="linear")  # Any array may be a line.
        room.check(link)
        self.wavelength = speed_of_light / room.carrier
        across, up, along = (
            (np.arange(size) - (size - 1) / 2) * spacing * self.wavelength
            for size, spacing in zip((*link.tx, link.rx), (*link.tx_spacing, link.rx_spacing))
        )
        self._elements = np.array([(x, y, 0) for y in up for x in across])
        size = rng.uniform(SMALLEST, LARGEST)
        corner = -np.array([size[0] / 2, ARRAY_HEIGHT, WALL_BEHIND])

        spot = rng.uniform(*room.distance) * _level(rng.uniform(-MAX_BEARING, MAX_BEARING))
        spot[1] = rng.uniform(*MOBILE_HEIGHTS) - ARRAY_HEIGHT
        self.position = spot
        self._antennas = spot + np.outer(along, _level(rng.uniform(0, 2 * np.pi)))

        # An image lies this many rooms away along each axis, and is mirrored where that is odd.
        rooms = np.array(list(itertools.product(range(-BOUNCES, BOUNCES + 1), repeat=3)))
        bounces = abs(rooms).sum(1)
        # The array's ground plane hides the images behind it.
        heard = (bounces <= BOUNCES) & (rooms[:, 2] >= 0)
        rooms, bounces = rooms[heard], bounces[heard]
        self._mirrors = 1 - 2 * (rooms % 2)
        self._shifts = rooms * size + rooms % 2 * (2 * corner + size)
        self._losses = np.where(bounces, REFLECTION**bounces, BLOCKAGE if room.blocked else 1)

        nearest = [corner[0], corner[1], FREE_SPACE_AHEAD]
        self._furniture = rng.uniform(nearest, corner + size, (SCATTERERS, 3))
        turns = np.exp(2j * np.pi * rng.random((SCATTERERS, 1)))
        hertz = link.subcarrier_offsets * samp_rate / (link.fft_size or 1)
        self._turns_per_metre = ((room.carrier * carrier_ratio + hertz) / speed_of_light)[
            :, None, None
        ]
        # Delays count from the direct path's.
        self._timing = np.exp(2j * np.pi * hertz * np.linalg.norm(spot) / speed_of_light)
        self._scattered = SCATTERING * turns * self._wave(cdist(self._furniture, self._elements))
        # [Pr, Pt, images or scatterers]
        self._by_walls = np.ones((1, 1, len(rooms)))
        self._by_furniture = np.ones((1, 1, SCATTERERS))
        if link.layers > 1:
            walls = depolarised(link, rng, len(rooms), WALL_CROSS_POLAR)
            walls[bounces == 0] = np.eye(*link.polarisations[::-1])
            self._by_walls = walls.transpose(1, 2, 0)
            self._by_furniture = depolarised(link, rng, SCATTERERS, 1).transpose(1, 2, 0)
        self._scale = np.sqrt(np.mean(abs(self._field(self._antennas)) ** 2))

    def channel(self, walked: float = 0.0) -> NDArray:
        """H once the mobile has gone this many wavelengths along a small circle.

        Its mean power is 1 at the start.
        """
        angle = walked * self.wavelength / WALK_RADIUS
        return self._field(self._antennas + WALK_RADIUS * (_level(angle) - _level(0))) / self._scale

    def _field(self, antennas: NDArray) -> NDArray:
        images = self._mirrors[:, None] * antennas + self._shifts[:, None]
        mirrored = self._wave(cdist(images.reshape(-1, 3), self._elements))
        mirrored = mirrored.reshape(len(mirrored), len(images), -1)
        walls = (self._by_walls * self._losses).reshape(-1, len(images)) @ mirrored
        heard = self._wave(cdist(antennas, self._furniture), NEAREST)[:, None]
        heard = heard * self._by_furniture.reshape(-1, 1, SCATTERERS)
        furniture = heard.reshape(len(heard), -1, SCATTERERS) @ self._scattered
        field = (furniture + walls.reshape(furniture.shape)) * self._timing[:, None, None]
        return from_layers(self._link, field).reshape(self._link.channel_shape)

    def _wave(self, metres: NDArray, nearest: float = 0.0) -> NDArray:
        """[subcarriers, ...]"""
        return np.exp(-2j * np.pi * self._turns_per_metre * metres) / np.maximum(metres, nearest)


def depolarised(link: Link, rng: np.random.Generator, count: int, cross: float) -> NDArray:
    """[count, Pr, Pt] gains of random phases: 1 within a polarisation, and `cross` between them."""
    sizes = np.where(np.eye(*link.polarisations[::-1]), 1, cross)
    return sizes * np.exp(2j * np.pi * rng.random((count, *sizes.shape)))


def _level(bearing: float) -> NDArray:
    """The horizontal unit vector at this angle from broadside."""
    return np.array([np.sin(bearing), 0, np.cos(bearing)])
