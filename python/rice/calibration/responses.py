"""Each port's frequency response, beside its gain and its delay.

It is kept as complex gains at evenly spaced frequencies across the band, with a mean of 1.
"""

import math

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray

from ..model import checks
from ..model.link import Link
from ..model.paths import energy

KNOTS, MOST_KNOTS = 33, 257
MOST_DEGREE = 8  # Filters are smooth across a band, and an echo's ripple is not.
NEGLIGIBLE = 10**-4.5  # A response that is so nearly flat is left out.
MOST_DROOP_DB = 30.0
BEYOND = 1.05  # A band may be so much wider than the one that was measured.


def edge_of(link: Link) -> float:
    """How far the outermost subcarrier lies from the carrier, in cycles per sample."""
    return float(link.subcarrier_offsets.max() / link.fft_size)


def shapes(level: NDArray) -> tuple[NDArray, NDArray]:
    """[F, rx] and [F, tx], of a reference that is free of delays. The first has what is common."""
    mean = level.mean(0)
    rx = (level * mean.conj()).sum(2) / (energy(mean, 1) + 1e-300)
    heard = rx[..., None] * mean
    return rx, (level * heard.conj()).sum(1) / (energy(heard, 1) + 1e-300)


def response_fields(link: Link, measured: dict[str, NDArray]) -> dict[str, object]:
    """Those of a `Calibration`, from each side's [F, ports] shapes."""
    fields: dict[str, object] = {}
    for side, shape in measured.items():
        common = shape.mean(1, keepdims=True)
        response = 1 + _smoothed(link, common) + _smoothed(link, shape - common)
        if np.mean(abs(response - 1) ** 2) > NEGLIGIBLE:
            fields[f"{side}_response"] = response.T
    return fields | ({"response_edge": edge_of(link)} if fields else {})


def _smoothed(link: Link, shape: NDArray) -> NDArray:
    """[KNOTS, ports]: the polynomial of the best degree by Schwarz's criterion, less its mean."""
    places = link.subcarrier_offsets / link.subcarrier_offsets.max()
    shape = shape - shape.mean(0)

    def fitted(degree: int) -> tuple[float, NDArray]:
        terms = legendre.legfit(places, shape, degree)
        left = energy(shape - legendre.legval(places, terms).T) / (len(places) - degree - 1)
        return len(places) * math.log(left + 1e-14) + degree * math.log(len(places)), terms

    tried = map(fitted, range(min(MOST_DEGREE, len(places) // 3) + 1))
    return legendre.legval(np.linspace(-1, 1, KNOTS), min(tried, key=lambda fit: fit[0])[1]).T


def checked(side: str, given: ArrayLike, ports: int) -> NDArray:
    response = checks.finite_array(f"{side}_response", given)
    if response.size % ports or not 2 <= response.size // ports <= MOST_KNOTS:
        raise ValueError(
            f"{side}_response needs 2 to {MOST_KNOTS} values for each of {ports} ports"
        )
    if abs(response).min() <= abs(response).max() * 10 ** (-MOST_DROOP_DB / 20):
        raise ValueError(
            f"{side}_response falls by over {MOST_DROOP_DB:g} dB across the band; use fewer "
            "subcarriers, or a wider filter"
        )
    response = response.reshape(ports, -1)
    response.flags.writeable = False
    return response


def on_subcarriers(link: Link, response: NDArray, edge: float) -> NDArray:
    """[F, ports]"""
    from scipy.interpolate import CubicSpline

    if edge_of(link) > BEYOND * edge:
        raise ValueError(f"the calibration is for a narrower band than {link}; calibrate this band")
    curve = CubicSpline(np.linspace(-edge, edge, response.shape[1]), response.T)
    return curve(np.clip(link.subcarrier_offsets / link.fft_size, -edge, edge))
