"""The known path of a calibration, and the curvature that shows a reference to be close."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..model import checks
from ..model.link import Link
from ..model.paths import energy, inner

LIGHT_SPEED = 299_792_458.0
MAX_REFERENCES = 100_000


def places(size: tuple[int, int], spacing: tuple[float, float]) -> NDArray:
    """[elements, 2]: x and y from the middle of an array, in wavelengths."""
    x, y = ((np.arange(count) - (count - 1) / 2) * step for count, step in zip(size, spacing))
    return np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)


def both_places(link: Link) -> tuple[NDArray, NDArray]:
    """Of the receive and the transmit elements. Both polarisations have the same."""
    rx, tx = places((link.rx, 1), (link.rx_spacing, 0)), places(link.tx, link.tx_spacing)
    return np.tile(rx, (link.polarisations[1], 1)), np.tile(tx, (link.polarisations[0], 1))


def far_field(link: Link) -> float:
    """2 D² in wavelengths, for the diagonal D of the larger array."""
    return max(2 * energy(np.ptp(array, axis=0)) for array in both_places(link))


def distance_text(wavelengths: float, frequency: float) -> str:
    if frequency:
        return f"{float(f'{wavelengths * LIGHT_SPEED / frequency:.2g}'):g} m"
    return f"{wavelengths:.0f} wavelengths"


class Reference(NamedTuple):
    """Angles in degrees, as `Angles` defines them, at the middle of each array."""

    arrival: float = 0.0
    departure_x: float = 0.0
    departure_y: float = 0.0
    distance: float = 0.0  # Between those middles, in wavelengths; 0 for the far field.

    def responses(self, link: Link) -> tuple[NDArray, NDArray]:
        """What ideal receive and transmit elements give. Their outer product is the channel."""
        towards = np.sin(np.radians([[self.arrival, 0], [self.departure_x, self.departure_y]]))
        rx, tx = (self._wave(*pair) for pair in zip(both_places(link), towards))
        return rx, tx

    def _wave(self, elements: NDArray, cosines: NDArray) -> NDArray:
        nearer = elements @ cosines
        if not self.distance:
            return np.exp(1j * math.tau * nearer)
        way = np.sqrt(self.distance**2 - 2 * self.distance * nearer + energy(elements, 1))
        return np.exp(1j * math.tau * (self.distance - way)) * self.distance / way


def references(
    link: Link,
    arrival: ArrayLike,
    departure_x: ArrayLike,
    departure_y: ArrayLike,
    distance: ArrayLike = 0.0,
    frequency: float = 0.0,
) -> list[Reference]:
    """From lists of one length, or single numbers that serve all. Distances are in metres."""
    checks.instance("link", link, Link)
    named = zip(Reference._fields, (arrival, departure_x, departure_y, distance))
    columns = [checks.finite_array(name, value, float).ravel() for name, value in named]
    counts = {len(column) for column in columns} - {1}
    if len(counts) > 1 or not 0 < max(counts, default=1) <= MAX_REFERENCES:
        raise ValueError(
            f"the angles and the distance need one value, or one for each of up to "
            f"{MAX_REFERENCES} references; they have {[len(column) for column in columns]}"
        )
    *angles, metres = np.broadcast_arrays(*columns)
    if abs(np.array(angles)).max() > 90:
        raise ValueError("an angle must be from -90 to 90 degrees")
    if metres.any() and not checks.number("frequency", frequency, 0, 1e13):
        raise ValueError("a distance needs the carrier too; give the frequency, in Hz")
    wavelengths = metres * frequency / LIGHT_SPEED
    least = math.sqrt(far_field(link) / 2)
    if ((metres != 0) & (wavelengths < least)).any():
        raise ValueError(
            f"the distance must be at least the array's diagonal, {distance_text(least, frequency)}"
            "; it is in metres, and the frequency in Hz"
        )
    return [Reference(*values) for values in np.transpose([*angles, wavelengths]).tolist()]


class Curvature(NamedTuple):
    flattened: NDArray  # The channel without it.
    distance: float  # In wavelengths, at most; infinite if the wavefront shows no curvature.


def flatten(link: Link, channel: NDArray, noise_var: float) -> Curvature:
    """Measure how the departure changes along the receive array, in [Mr, Mx*My] elements.

    Over a distance R the phase between two elements gains the term 2 pi x_r (c . x_t) / R, where c
    is the receive axis as seen across the path. No gain of a port can make or hide such a product.
    """
    along_rx, along_tx = both_places(link)
    terms = math.tau * along_rx[:, :1, None] * along_tx
    if link.rx == 1 or not channel.any():
        return Curvature(channel, math.inf)
    # Steps between neighbours cannot wrap, so they give the start.
    steps = (channel[1 : link.rx] * channel[: link.rx - 1].conj()).reshape(-1, *link.tx[::-1])
    turns = inner(steps[..., :-1], steps[..., 1:]), inner(steps[:, :-1], steps[:, 1:])
    bend = np.angle(turns) / (math.tau * link.rx_spacing * np.array(link.tx_spacing))
    for _ in range(3):
        flattened = channel * np.exp(-1j * terms @ bend)
        plane = _nearest_outer_product(flattened)
        jacobian = (terms * abs(plane)[..., None]).reshape(-1, 2)
        across = (flattened * np.exp(-1j * np.angle(plane))).imag.ravel()
        bend = bend + np.linalg.lstsq(jacobian, across, 1e-9)[0]
    left, before = energy(flattened - plane), energy(channel - _nearest_outer_product(channel))
    # An echo also makes the rows differ, but seldom in just this way.
    spare = max((link.rx_channels - 1) * (link.tx_channels - 1) - 1, 1)
    blur = max(noise_var, left / spare)
    if before - left < 20 * blur or left > before / 3 + 2 * spare * noise_var or not bend.any():
        return Curvature(channel, math.inf)
    return Curvature(flattened, 1 / math.hypot(*bend))


def _nearest_outer_product(matrix: NDArray) -> NDArray:
    left, size, right = np.linalg.svd(matrix, full_matrices=False)
    return size[0] * np.outer(left[:, 0], right[0])
