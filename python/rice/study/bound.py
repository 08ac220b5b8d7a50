"""The Cramér-Rao bound on the NMSE of the rebuilt channel."""

import math

import numpy as np
from numpy.typing import NDArray

from ..model.layers import fixed_pilots
from ..model.link import Link
from ..model.paths import Paths, energy, hermitian, khatri_rao, steering

OUTLIER = 10  # A frame whose NMSE is this many times its bound.


def _information(link: Link, paths: Paths, frame: int | None) -> NDArray:
    """Re(J^H J) over the observable parameters, through a frame's pilots or else on the elements.

    On a subcarrier each derivative is an outer product, so J^H J is a product of small Gram
    matrices: one for each axis, one for the gains, and the turn that the delays make.
    """
    offsets, count = link.subcarrier_offsets, len(paths)
    varied = [axis for axis, size in enumerate([*link.elements, len(offsets)]) if size > 1]
    kinds = [*varied, *[None] * 2 * link.layers]

    def with_slopes(axis: int, lever: NDArray, vectors: NDArray) -> NDArray:
        return np.hstack([vectors * (1j * lever[:, None] if k == axis else 1) for k in kinds])

    def gram(columns: NDArray) -> NDArray:
        return hermitian(columns) @ columns

    gains = link.gains(paths).reshape(count, -1).T
    units = np.eye(link.layers).repeat(count, 1)
    turns = np.exp(-1j * math.tau * np.outer(offsets, paths.delay) / (link.fft_size or 1))
    along = [
        with_slopes(axis, sign * np.arange(size), steering(sign * omega, size))
        for axis, (sign, omega, size) in enumerate(zip((1, -1, -1), paths.omegas, link.elements))
    ]
    by_subcarrier = gram(with_slopes(3, -offsets, turns)[:, None])
    if link.tx_missing:
        transmit = khatri_rao(along[2], along[1]) * link.tx_present[:, None]
        if frame is not None:
            ramps = link.hop(frame).elements.reshape(len(offsets), -1, 1)
            transmit = math.sqrt(link.polarisations[0]) * fixed_pilots(link).T @ (ramps * transmit)
        by_subcarrier = by_subcarrier * gram(transmit)
    elif frame is None:
        by_subcarrier = by_subcarrier * gram(along[1]) * gram(along[2])
    else:
        ramps = link.hop(frame).elements.reshape(len(offsets), -1, 1)
        by_subcarrier *= gram(link.sx.T @ (ramps[:, : link.tx[0]] * along[1]))
        by_subcarrier *= (
            gram(link.sy.T @ (ramps[:, :: link.tx[0]] * along[2])) * link.polarisations[0]
        )
    by_gain = gram(np.hstack([*[gains] * len(varied), units, 1j * units]))
    return (by_subcarrier.sum(0) * gram(along[0]) * by_gain).real


def nmse_bound(link: Link, paths: Paths, noise_var: float, frame: int = 0) -> float:
    fisher = 2 / noise_var * _information(link, paths, frame)
    error = np.trace(np.linalg.solve(fisher, _information(link, paths, None)))
    return float(abs(error) / energy(link.channel(paths)))
