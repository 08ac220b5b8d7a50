"""Why a sound frame's paths are not trusted."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from .estimate import Estimate, TrackedEstimate
from .estimator import Estimator

WEAK_SNR_DB = 15.0
# A wave is counted if it holds this share of the frame.
LEAST_WAVE = 0.01
# On calibrated arrays, in rooms and streets, as many paths as there are waves seldom leave more
# than this share. Under random port phases they seldom leave less. A smaller array shows nothing.
UNCALIBRATED_RESIDUAL, LEAST_ELEMENTS = 0.25, 8
EXPLAINED_RESIDUAL = 0.01

_estimator = lru_cache(16)(Estimator)


def diagnose(
    estimator: Estimator, frame: NDArray, noise_var: float | None, number: int, found: Estimate
) -> str:
    """Why what `estimator` has `found` in the frame is not trusted.

    One of "weak", "method", "uncalibrated", "ambiguous" and "rich".
    """
    link, thorough = estimator.link, found
    tracked = isinstance(found, TrackedEstimate) and found.frames > 1
    if (estimator.method, estimator.paths) != ("ml", None):
        thorough = _estimator(link, "ml", None, estimator.backend)(frame, noise_var, None, number)
        if thorough.trusted:
            return "method"
    noise_share = 1 / (1 + 10 ** (thorough.snr_db / 10))
    if not frame.any() or noise_var is not None and thorough.snr_db < WEAK_SNR_DB:
        return "weak"
    if estimator._plan.least_views > 1:
        return "ambiguous"
    # The frame's rank counts its waves whatever the ports do, until it reaches the antennas.
    waves = _waves(link, frame, noise_share) if link.is_plain else 0
    if 0 < waves < min(link.rx_line, link.max_paths + 1) and link.tx_count >= LEAST_ELEMENTS:
        plane = _estimator(link, "ml", waves, estimator.backend)(frame, noise_var, None, number)
        if plane.residual > UNCALIBRATED_RESIDUAL + noise_share:
            return "uncalibrated"
    explained = thorough.residual < EXPLAINED_RESIDUAL + noise_share
    tracked |= bool(link.subcarriers and link.hopping)
    return (
        "ambiguous"
        if explained and not tracked and link.pilot_rank < link.tx_present.sum()
        else "rich"
    )


def _waves(link: Link, frame: NDArray, noise_share: float) -> int:
    powers = np.linalg.svd(frame / abs(frame).max(), compute_uv=False) ** 2
    noise_edge = noise_share * (1 / math.sqrt(link.rx_line) + 1 / math.sqrt(link.pilot_count)) ** 2
    return int((powers / powers.sum() > max(noise_edge, LEAST_WAVE)).sum())
