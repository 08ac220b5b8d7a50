"""Between phase steps and physical directions."""

import math
from typing import NamedTuple


class Angles(NamedTuple):
    """One path's directions in degrees; None for an angle that the arrays cannot observe.

    `arrival`, `departure_x` and `departure_y` are measured from broadside towards the higher
    elements of their axis: the sine of each is the direction cosine along it. `azimuth` (from x
    towards y) and `off_boresight` give the departure again, as the paper's theta and phi.
    `visible` is False when the phase steps fit no real direction; the nearest one is then given.
    """

    arrival: float | None
    departure_x: float | None
    departure_y: float | None
    azimuth: float | None
    off_boresight: float | None
    visible: bool


def phase_per_cosine(
    rx_spacing: float, tx_spacing: tuple[float, float]
) -> tuple[float, float, float]:
    """omega_r, omega_x and omega_y per unit of direction cosine.

    The model conjugates the transmit steering vectors, hence their sign.
    """
    return math.tau * rx_spacing, -math.tau * tx_spacing[0], -math.tau * tx_spacing[1]


def from_cosines(arrival: float | None, u: float | None, v: float | None) -> Angles:
    """The angles of direction cosines along the receive array, x and y."""
    radius = math.hypot(u or 0.0, v or 0.0)
    shrink = max(radius, 1.0)

    azimuth = None if u is None or v is None else math.degrees(math.atan2(v, u))
    return Angles(
        arrival=_degrees(arrival),
        departure_x=_degrees(u, shrink),
        departure_y=_degrees(v, shrink),
        azimuth=azimuth,
        off_boresight=None if azimuth is None else _degrees(radius),
        visible=max(radius, abs(arrival or 0.0)) <= 1 + 1e-9,
    )


def _degrees(sine: float | None, scale: float = 1.0) -> float | None:
    if sine is None:
        return None
    return math.degrees(math.asin(sine / scale)) if abs(sine) < scale else math.copysign(90, sine)
