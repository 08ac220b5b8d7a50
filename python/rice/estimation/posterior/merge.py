"""Reports as one path what cannot be resolved.

A cluster of rays is often fitted best by two close paths in antiphase, each far stronger than any
ray. They serve the channel well, and would mislead whoever reads them as paths.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.link import Link
from ...model.paths import Paths, energy, hermitian, inner, wrap
from ..fit.paths import vectors
from ..plan import TINY, Plan

ALIKE = 0.7  # Paths whose channels correlate this well are neighbours.
NEAR_TURN = 3.3  # Radians: neighbours never turn further apart than this across an array.
# A path is inflated if it has this many times the power of its sum with its neighbours. Even so,
# two paths that lie RESOLVED times the sum of their standard errors apart are both believed.
INFLATED, RESOLVED = 1.5, 4
# Paths that all but coincide are one whatever their gains, unless they lie this much further apart.
COINCIDING, CLEARLY = 0.96, 4
OVERLAPPING = 0.5  # From this correlation on, other paths count as a path's own spread.
# This share of the energy that the paths leave out is taken to lie in each one's own beam.
HIDDEN_SHARE = 0.5


class Merged(NamedTuple):
    """Strongest first. Phase steps have the rows that were given: 3, or those of `Start.omegas`."""

    omegas: NDArray
    gain: NDArray  # [layers, K]
    std_error: NDArray
    gap: float  # The NMSE between the channel of these paths and that of the fitted ones.
    # [K, K]: their correlations along the receive array, the transmit array and the band.
    receive: NDArray
    transmit: NDArray
    band: NDArray

    def covering(self, link: Link, hidden: float) -> NDArray:
        """[3, K] standard errors, if rays that were not found hold this share of the channel.

        A ray of power p beside a path of power P pulls it by about sqrt(p / P) beamwidths.
        """
        power = energy(self.gain / (abs(self.gain).max(initial=0) + 1e-300), 0) + TINY
        levers = [[max(size**2 - 1, 1) / 12] for size in link.elements]
        return np.sqrt(
            self.std_error[:3] ** 2 + HIDDEN_SHARE * hidden * power.sum() / power / levers
        )


def may_merge(link: Link, paths: Paths) -> bool:
    """A quick look: neighbours lie within about half a beamwidth of each other on every array."""
    places = zip(*(omega.tolist() for omega in paths.omegas))
    rx, across, up = (NEAR_TURN / size for size in link.elements)
    return any(
        abs(math.remainder(x - other_x, math.tau)) < across
        and abs(math.remainder(y - other_y, math.tau)) < up
        and abs(math.remainder(r - other_r, math.tau)) < rx
        for (r, x, y), (other_r, other_x, other_y) in combinations(places, 2)
    )


def merged(plan: Plan, omegas: NDArray, gain: NDArray, std_error: NDArray) -> Merged:
    """A count that the user has fixed is kept, and unresolved paths then give a `gap` of 1."""
    if plan.looks_kernel:
        return Merged(*plan.looks_kernel.merge(omegas, gain, std_error, bool(plan.paths)))
    link, fitted, gap = plan.link, (omegas, gain.T), 0.0
    gram = _gram(link, omegas, omegas)
    whole = inner(gain.T, gram @ gain.T).real + TINY
    while pair := _unresolved(omegas, gain, std_error, gram):
        if plan.paths:
            gap = 1.0
            break
        omegas, std_error = _joined(omegas, energy(gain, 0), std_error, *pair)
        gram = _gram(link, omegas, omegas)
        matched = _gram(link, omegas, fitted[0]) @ fitted[1]
        gain = np.linalg.solve(gram + 1e-9 * np.eye(len(gram)), matched).T
        gap = max(1 - inner(gain.T, matched).real / whole, 0.0)
    weights = (abs(gram) > OVERLAPPING) * abs(gram) ** 2 * energy(gain, 0)
    spread = (weights * _apart(omegas) ** 2).sum(2) / (weights.sum(1) + TINY)
    order = np.argsort(-energy(gain, 0), kind="stable")
    omegas, gain, std_error = (a[:, order] for a in (omegas, gain, np.sqrt(std_error**2 + spread)))
    return Merged(omegas, gain, std_error, gap, *_correlations(link, omegas, omegas))


def _correlations(link: Link, ours: NDArray, theirs: NDArray) -> list[NDArray]:
    left, right = (vectors(link, np.pad(w, ((0, 5 - len(w)), (0, 0)))) for w in (ours, theirs))
    band, receive, transmit = (hermitian(a) @ b / len(a) for a, b in zip(left, right))
    return [receive, transmit, band]


def _gram(link: Link, ours: NDArray, theirs: NDArray) -> NDArray:
    return np.prod(_correlations(link, ours, theirs), 0)


def _apart(omegas: NDArray) -> NDArray:
    return abs(wrap(omegas[:, :, None] - omegas[:, None]))


def _unresolved(omegas: NDArray, gain: NDArray, errors: NDArray, gram: NDArray) -> list[int]:
    """The strongest path that is not resolved, and the neighbour that cancels most of it."""
    near, power = abs(gram) > ALIKE, energy(gain, 0)
    overlap = (hermitian(gain) @ gain * gram).real
    together = (near @ overlap * near).sum(1)
    coinciding = abs(gram) > COINCIDING
    reach = RESOLVED * (errors[:, :, None] + errors[:, None]) * np.where(coinciding, CLEARLY, 1)
    near &= (_apart(omegas) <= reach).all(0) & (coinciding | (power > INFLATED * together)[:, None])
    np.fill_diagonal(near, False)
    if not near.any():
        return []
    first = int((power * near.any(1)).argmax())
    return [first, int(np.where(near[first], overlap[first], np.inf).argmin())]


def _joined(
    omegas: NDArray, power: NDArray, errors: NDArray, first: int, second: int
) -> tuple[NDArray, NDArray]:
    """Phase steps and errors, with one path between these two whose errors cover them both."""
    omegas, errors, step = omegas.copy(), errors.copy(), wrap(omegas[:, second] - omegas[:, first])
    omegas[:, first] = wrap(
        omegas[:, first] + step * power[second] / (power[first] + power[second] + TINY)
    )
    errors[:, first] = np.hypot(step / 2, errors[:, [first, second]].min(1))
    return np.delete(omegas, second, 1), np.delete(errors, second, 1)
