"""A reference antenna in free space, for rehearsing a calibration."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..calibration.reference import LIGHT_SPEED, both_places, references
from ..model import checks
from ..model.link import Link


@dataclass(frozen=True)
class FreeSpace:
    """A line of sight and nothing else, from the exact distance between each pair of elements.

    With two polarisations, the reference is slanted so that all pairs hear it alike.

    distance: between the middles of the arrays, in metres.
    arrival, departure_x, departure_y: in degrees, as `Angles` defines them.
    carrier:  in Hz.
    """

    distance: float
    arrival: float = 0.0
    departure_x: float = 0.0
    departure_y: float = 0.0
    carrier: float = 2.45e9

    def __post_init__(self) -> None:
        checks.number("distance, in metres,", self.distance, 1e-3, 1e6)
        checks.number("carrier", self.carrier, 1e6, 1e13)

    def channel(self, link: Link) -> NDArray:
        angles = self.arrival, self.departure_x, self.departure_y
        references(link, *angles, self.distance, self.carrier)
        sine, u, v = np.sin(np.radians(angles))
        if u * u + v * v >= 1:
            raise ValueError("departure_x and departure_y together point behind the array")
        outwards = np.array([u, v, np.sqrt(1 - u * u - v * v)])
        # The receive array lies in the plane of the path and the transmit array's x axis.
        across = np.array([1, 0, 0]) - u * outwards
        axis = np.sqrt(1 - sine**2) * across / np.linalg.norm(across) - sine * outwards
        rx, tx = both_places(link)
        middle = self.distance * self.carrier / LIGHT_SPEED
        there = middle * outwards + rx[:, :1] * axis
        way = np.linalg.norm(there[:, None] - np.pad(tx, ((0, 0), (0, 1))), axis=2)
        matrix = np.exp(2j * np.pi * (middle - way)) * middle / way
        return np.broadcast_to(matrix, link.channel_shape).copy()
