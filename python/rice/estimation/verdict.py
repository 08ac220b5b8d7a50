"""From the errors that the posterior and the search expect, to what users are told."""

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.paths import Paths, energy
from .estimate import COUNT, RIVAL_ERROR, SNR, TWINNED
from .plan import Plan

# Paths are trusted below this NMSE, between -13 dB, which is good, and -5 dB, which is wrong.
TRUSTED_NMSE = 10 ** (-8.5 / 10)
# Where the paths differ from the channel is known. The channel's own error is a guess with a long
# tail, so for trust this much of it is added once more.
CAUTION = 0.5
# `ml` picks its paths from many fits, and each may be wrong where no pilot can show it. This is
# the margin in dB for the fit and for each path, when nearly all of the array is unseen.
MARGIN_DB, MARGIN_PER_PATH_DB = 0.5, 0.3
# A frame that stands out of its noise is never said to be worse than this. A beam from it still
# gains several dB, so it must not pass for one of noise alone.
WORST_WITH_SIGNAL = 0.88
# Coupling or a near source leaves up to this share of a frame beside its one true path. A beam
# that keeps less than LEAST_BEAM of that path's gain, which is -2 dB, points elsewhere.
FAULT_SHARE, LEAST_BEAM = 0.115, 0.63


def verdict(plan: Plan, record: NDArray, error: float, paths_error: float) -> tuple[float, bool]:
    """The channel's expected NMSE, and whether the paths are trusted.

    `error` and `paths_error` are the posterior's NMSEs of the channel and of the paths alone.
    """
    count, twinned, rival_error = record.item(COUNT), record.item(TWINNED), record.item(RIVAL_ERROR)
    margin_db = (MARGIN_DB + MARGIN_PER_PATH_DB * count) * (plan.method == "ml")
    # Where the pilots see the whole array, the remainder makes up for whichever fit is taken.
    expected = error * 10 ** (plan.unseen * margin_db / 10) + plan.unseen * rival_error / 2
    doubt = paths_error + CAUTION * error + rival_error
    trusted = bool(count and doubt < TRUSTED_NMSE and not twinned)
    worst = WORST_WITH_SIGNAL if record.item(SNR) > 1 else max(error, WORST_WITH_SIGNAL)
    return float(min(expected, worst)), trusted


def one_path_disagrees(link: Link, paths: Paths, one: Paths, more_residual: float) -> bool:
    """Whether `one` path and a fault would explain the frame too, and call for another beam.

    Through few pilots, a pair of wrong paths can pass for a single one that is a little distorted.
    """
    if more_residual > FAULT_SHARE:
        return False
    beam, rival = np.linalg.svd(link.channel(paths), full_matrices=False)[2][0], link.channel(one)
    return bool(energy(rival @ beam.conj()) < LEAST_BEAM * energy(rival))
