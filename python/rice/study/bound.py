"""The Cramér-Rao bound on the NMSE of the rebuilt channel."""

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.paths import Paths, energy, hermitian, steering

OUTLIER = 10  # A frame whose NMSE is this many times its bound.


def _information(link: Link, paths: Paths, pilots: tuple[NDArray, ...]) -> NDArray:
    """Re(J^H J) over the observable phase steps and the gains, seen through these pilots.

    Each derivative is an outer product, so J^H J is a product of one small Gram matrix per axis.
    """
    varied = [axis for axis, size in enumerate(link.elements) if size > 1]
    ones = np.ones(len(paths))
    weights = np.concatenate([*[paths.gain] * len(varied), ones, 1j * ones])
    gram = np.outer(weights.conj(), weights)
    for axis, (omega, size) in enumerate(zip(paths.omegas, link.elements)):
        sign = -1 if axis else 1
        plain = steering(sign * omega, size)
        slope = sign * 1j * np.arange(size)[:, None] * plain
        columns = pilots[axis].T @ np.hstack(
            [slope if v == axis else plain for v in [*varied, 3, 3]]
        )
        gram *= hermitian(columns) @ columns
    return gram.real


def nmse_bound(link: Link, paths: Paths, noise_var: float) -> float:
    whole = tuple(map(np.eye, link.elements))
    fisher = 2 / noise_var * _information(link, paths, (whole[0], link.sx, link.sy))
    error = np.trace(np.linalg.solve(fisher, _information(link, paths, whole)))
    return float(abs(error) / energy(link.channel(paths)))
