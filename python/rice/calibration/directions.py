"""Fits the ports' gains, and the elements' coupling, to references in several directions.

Each array is fitted alone. For reference k it gives `c_k diag(gain) C a_k`, where a_k is what ideal
elements would give, C is the coupling, and the factor c_k is not known.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..model import checks
from ..model.link import Link
from ..model.paths import energy
from ..model.ports import present_channels
from .band_delays import without_delays
from .reference import Reference, both_places, flatten
from .responses import response_fields, shapes

MAX_COUPLED = 200  # Elements of one array.
NEIGHBOURS = 36  # That an element is taken to be coupled to, itself included.
LEAST_DIRECTIONS = 4  # For coupling: each of FOLDS groups is left out in turn.
FOLDS = 4
# How strongly the coupling is drawn towards none. The groups that were left out choose.
_RIDGES = (*(10.0 ** np.arange(-4, 3.5, 1)), np.inf)
# The alternating fit converges slowly, but a small array can afford many rounds.
LEAST_ROUNDS, ROW_FITS = 8, 800
# References that one set of gains explains worse than this were not made with one state of the
# ports, or not from the directions stated. Real arrays leave a tenth.
MOST_MISFIT = 0.25


class FittedPorts(NamedTuple):
    fields: dict[str, Any]  # Of a `Calibration`.
    misfit: float  # The NMSE that the references keep once they are corrected.


def fit_arrays(
    link: Link, channels: ArrayLike, known: Sequence[Reference], coupling: bool, sides: str = "both"
) -> FittedPorts:
    """`channels` are [references, Mr, Mx*My], by element."""
    measured = checks.finite_array("channels", channels)
    measured = measured[None] if measured.ndim == len(link.channel_shape) else measured
    of_band: dict[str, Any] = {}
    if link.subcarriers and measured.shape[1:] == link.channel_shape and len(measured):
        measured, of_band = _at_the_carrier(link, measured, sides)
    if measured.shape[1:] != (link.rx_channels, link.tx_channels) or len(known) not in (
        1,
        len(measured),
    ):
        raise ValueError(
            f"{link} and {len(known)} references need channels of shape "
            f"{[len(known), *link.channel_shape]}, not {list(measured.shape)}"
        )
    if not len(measured) or not measured.any((1, 2)).all():
        raise ValueError("a reference channel is all zeros; leave it out")
    known = list(known) * (len(measured) // len(known))
    flat = [flatten(link, h, 0).flattened if k.distance else h for h, k in zip(measured, known)]
    left, _, right = np.linalg.svd(flat, full_matrices=False)
    ideal = map(np.array, zip(*(reference.responses(link) for reference in known)))
    arrays = zip(("rx", "tx"), (left[..., 0], right[:, 0]), ideal, both_places(link))
    fields: dict[str, Any] = {"tx": link.tx, "tx_ports": link.tx_ports, "rx_ports": link.rx_ports}
    misfit, varied = 0.0, False
    for side, heard, waves, elements in arrays:
        if sides not in ("both", side):
            continue
        present = _present(link, side)
        heard, waves, elements = heard[:, present], waves[:, present], elements[present]
        response = np.diag(_gains(heard, waves))
        misfit_of_gains = _misfit(response, heard, waves)
        if misfit_of_gains > MOST_MISFIT:
            raise ValueError(
                f"no {side} gains fit all references, of which {misfit_of_gains:.0%} is left; "
                "check the angles' signs and the spacing, and do not restart or retune between them"
            )
        if coupling and len(np.unique(waves.round(6), axis=0)) >= LEAST_DIRECTIONS:
            response, varied = _with_coupling(side, heard, waves, elements), True
            fields[f"{side}_coupling"] = _among(present, response / response.diagonal()[:, None])
        misfit += _misfit(response, heard, waves)
        gain = np.ones(len(present), complex)
        gain[present] = response.diagonal() * np.sqrt(len(response) / energy(response.diagonal()))
        gain = gain[np.argsort(fields[f"{side}_ports"])]
        fields[f"{side}_gain"] = gain * np.exp(-1j * np.angle(gain[0]))
    if coupling and not varied:
        raise ValueError(
            f"coupling needs references in at least {LEAST_DIRECTIONS} directions, and about as "
            "many as the array has elements to be known well; add some, or leave it out"
        )
    return FittedPorts(fields | of_band, misfit)


def _at_the_carrier(link: Link, measured: NDArray, sides: str) -> tuple[NDArray, dict[str, Any]]:
    """The means of wideband references, and the fields for the ports' delays and responses."""
    levels, *delays = zip(*(without_delays(link, channel) for channel in measured))
    fields, bands = {}, {}
    for side, late, shape in zip(("rx", "tx"), delays, zip(*map(shapes, levels))):
        if sides in ("both", side):
            order, present = np.argsort(getattr(link, f"{side}_ports")), _present(link, side)
            delay = np.median([d - np.median(d[present]) for d in late], 0)
            fields[f"{side}_delay"] = (delay * present)[order]
            bands[side] = np.where(present, np.mean(shape, 0), 1)[:, order]
    return np.mean(levels, 1), fields | response_fields(link, bands)


def _present(link: Link, side: str) -> NDArray:
    return present_channels(link) if side == "tx" else np.ones(link.rx_channels, bool)


def _among(present: NDArray, part: NDArray) -> NDArray:
    """A matrix over the elements that are present, as one over all."""
    whole = np.eye(len(present), dtype=complex)
    whole[np.ix_(present, present)] = part
    return whole


def _gains(heard: NDArray, waves: NDArray) -> NDArray:
    return np.linalg.svd(heard / waves, full_matrices=False)[2][0]


def _factors(response: NDArray, heard: NDArray, waves: NDArray) -> NDArray:
    """[references, 1]: the best c_k."""
    expected = waves @ response.T
    return ((expected.conj() * heard).sum(1) / energy(expected, 1))[:, None]


def _misfit(response: NDArray, heard: NDArray, waves: NDArray) -> float:
    """The mean NMSE of the corrected references against the ideal ones."""
    corrected = heard @ np.linalg.pinv(response, 1e-3).T
    alike = abs((corrected * waves.conj()).sum(1)) ** 2
    return float(np.mean(1 - alike / (energy(corrected, 1) * energy(waves, 1) + 1e-300)))


def _with_coupling(side: str, heard: NDArray, waves: NDArray, elements: NDArray) -> NDArray:
    """diag(gain) C, with the ridge that best foretells directions that it has not seen."""
    if len(elements) > MAX_COUPLED:
        raise ValueError(
            f"coupling is fitted for up to {MAX_COUPLED} {side} elements; leave it out"
        )
    apart = np.linalg.norm(elements[:, None] - elements, axis=2)
    # Repeats of one direction must be left out together.
    group = np.unique(waves.round(6), axis=0, return_inverse=True)[1].ravel() % FOLDS

    def held_out(ridge: float) -> float:
        folds = (group == fold for fold in range(FOLDS))
        return sum(
            _misfit(_ridge_fit(heard[~out], waves[~out], apart, ridge), heard[out], waves[out])
            for out in folds
        )

    return _ridge_fit(heard, waves, apart, min(_RIDGES, key=held_out))


def _ridge_fit(heard: NDArray, waves: NDArray, apart: NDArray, ridge: float) -> NDArray:
    """Alternates between the factors and the rows. Far elements are expected to leak less."""
    response = np.diag(_gains(heard, waves))
    if ridge == np.inf:
        return response
    rows, near = np.arange(len(apart))[:, None], np.argsort(apart, 1)[:, :NEIGHBOURS]
    penalty = ridge * (apart[rows, near] / apart[apart > 0].min()) ** 2
    for _ in range(max(ROW_FITS // len(rows), LEAST_ROUNDS)):
        factors = _factors(response, heard, waves)
        scaled = waves * factors / np.sqrt(np.mean(abs(factors) ** 2))
        gram, match = scaled.conj().T @ scaled, heard.T @ scaled.conj()
        normal = gram[near[:, :, None], near[:, None]] + penalty[:, None] * np.eye(near.shape[1])
        response[rows, near] = np.linalg.solve(normal, match[rows, near, None])[..., 0]
    return response
