"""The channel that some taps make.

With P transmit polarisations, F subcarriers, R receive ports and M elements, it sums over k:

    H[p, f, r, m] = gain[p, k, r] beam[p, k, m] exp(-j (n[f] delay[k] + x[m] wx[k] + y[m] wy[k]))

where n counts from the carrier, and x and y from the middle of the array.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.link import Link


class Model(NamedTuple):
    places: NDArray  # [3, K]: delay, wx and wy, in radians per subcarrier or element.
    own: NDArray  # [K]: whether a tap has its own beam. The first has, and the rest share that one.
    beams: NDArray  # [P, own.sum(), M], each with a mean power of 1.
    gains: NDArray  # [P, K, R]

    @property
    def beam_numbers(self) -> NDArray:
        """[K]: which of the beams each tap has."""
        return (self.own.cumsum() - 1) * self.own


@lru_cache(4)
def levers_of(link: Link) -> tuple[NDArray, ...]:
    """n, x and y."""
    y, x = (index.ravel() - index.mean() for index in np.indices(link.tx[::-1]))
    return 1.0 * link.subcarrier_offsets, x, y


def phasors(levers: tuple[NDArray, ...], places: NDArray) -> tuple[NDArray, NDArray]:
    """Each tap's turn on the subcarriers, [K, F], and on the elements, [K, M]."""
    band, x, y = (place[:, None] * lever for place, lever in zip(places, levers))
    return np.exp(-1j * band), np.exp(-1j * (x + y))


def factors(levers: tuple[NDArray, ...], model: Model) -> tuple[NDArray, NDArray]:
    """Each tap's turn on the subcarriers, [K, F], and its steered beam, [P, K, M]."""
    band, steering = phasors(levers, model.places)
    return band, model.beams[:, model.beam_numbers] * steering


def rebuilt(levers: tuple[NDArray, ...], model: Model) -> NDArray:
    """[P, F, R, M]"""
    band, beams = factors(levers, model)
    sides, count, ports = model.gains.shape
    heard = (band[:, :, None] * model.gains[:, :, None]).reshape(sides, count, -1)
    return (heard.swapaxes(1, 2) @ beams).reshape(sides, band.shape[1], ports, -1)
