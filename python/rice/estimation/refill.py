"""Fills in the columns of a frame that were lost, so that any estimator can take it whole.

What the other columns determine follows by least squares. The rest is expectation-maximisation:
find the paths, put what they foretell into the gaps, and again. Only paths that stand out of the
gaps' error are used, since that error makes paths of its own which would confirm themselves.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..model import layers
from ..model.paths import energy, hermitian, inner
from .estimator import Estimator

ROUNDS = 6
# A path is used if it has this share of the error's power, which is spread over many paths.
LEAST_PATH = 0.3
# What paths miss in the columns that they were fitted to, they miss this much more in the gaps.
UNFITTED_MARGIN = 4.0


def refilled(
    estimator: Estimator, snapshots: NDArray, noise_var: float, number: int, missing: Sequence[int]
) -> tuple[NDArray, float]:
    """The whole snapshots, and the NMSE that the filled columns are likely to add."""
    link, gaps = estimator.link, np.isin(np.arange(snapshots.shape[-1]), missing)
    pilots = layers.unhopped(link)
    turns = np.tile(link.hop(number).columns, link.polarisations[0])[..., None, :]
    gram, plain = hermitian(pilots) @ pilots, snapshots * turns.conj()
    power, across = energy(plain) / plain[..., ~gaps].size + 1e-300, gram[np.ix_(~gaps, gaps)]
    noise = max(noise_var / power, 1e-9)
    ridge = gram.diagonal().real.mean() * noise * np.eye(len(across))
    weights = np.linalg.solve(gram[np.ix_(~gaps, ~gaps)] + ridge, across)
    unknown = gram.diagonal().real[gaps].sum() - inner(across, weights).real
    left = most = unknown / gram.trace().real
    plain[..., gaps] = plain[..., ~gaps] @ weights
    for done in range(ROUNDS):
        if left <= noise * gaps.mean():
            break
        paths = estimator(plain * turns, noise_var, None, number).paths
        # With fixed pilots the error lies along a few directions, and its paths are strong.
        paths = paths if link.hopping else paths[: 1 + done]
        paths = paths[paths.magnitude**2 > LEAST_PATH * left * energy(paths.magnitude)]
        misfit = link.snapshots(link.channel(paths), number) * turns.conj() - plain
        change = misfit[..., gaps] - misfit[..., ~gaps] @ weights
        plain[..., gaps] += change
        missed = max(np.mean(abs(misfit[..., ~gaps]) ** 2) / power - noise, 0)
        left = min(energy(change) / plain.size / power + UNFITTED_MARGIN * missed * most, most)
    # With fixed pilots every subcarrier has the same gaps, so nothing checks what fills them.
    return plain * turns, float(left if link.hopping else _lost_share(pilots, gaps, noise))


def _lost_share(pilots: NDArray, gaps: NDArray, noise: float) -> float:
    """Of a white channel that all columns would show, what the others do not."""

    def shown(columns: NDArray) -> float:
        gains = np.linalg.svd(columns, compute_uv=False) ** 2
        return float((gains / (gains + noise * energy(pilots) / pilots.shape[1])).sum())

    return 1 - shown(pilots[:, ~gaps]) / shown(pilots)
