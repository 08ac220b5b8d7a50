"""How much the paths of a fit lean on the few pilots of one axis to be told apart.

Paths that share their arrival, delay and elevation differ only in the Nx values that the pilots
give along x. Quite other directions fit those almost as well, so the fit may be wrong where no
pilot shows it, and by far more than its Cramér-Rao bound. Pilots that hop show such errors.
"""

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy, hermitian, steering
from ..fit.paths import X, Y, vectors
from ..plan import TINY, Plan
import os
# `ml` picks its paths from many fits, and each may be wrong where no pilot can show it. These are
# the margins in dB for the fit and for each path when nearly all of the array is unseen, and for
# each path in line.
ONE_LOOK_DB, PER_PATH_DB, ONE_LOOK_CROWDING_DB = float(os.environ.get('ob',0.3)), float(os.environ.get('op',0.12)), float(os.environ.get('oc',3))


def _likeness(columns: NDArray) -> NDArray:
    units = columns / np.sqrt(energy(columns, 0) + TINY)
    return abs(hermitian(units) @ units) ** 2


def crowding(plan: Plan, omegas: NDArray, gain: NDArray) -> float:
    """How many others lie in line with a path, in the mean over the power, where pilots are few."""
    power, (band, arrivals, _) = energy(gain, 0), vectors(plan.link, omegas)
    shared = _likeness(band) * _likeness(arrivals) * _likeness(gain)
    along = {axis: steering(-omegas[axis], plan.elements[axis]) for axis in (X, Y)}
    total = 0.0
    for axis, other in (X, Y), (Y, X):
        in_line = shared * _likeness(plan.pilots[other].T @ along[other]) * (1 - _likeness(along[axis]))
        unseen = max(1 - plan.samples[axis] / plan.elements[axis], 0)
        total += unseen * power @ in_line.sum(1) / (power.sum() + TINY)
    return total


def one_look_margin(plan: Plan, omegas: NDArray, gain: NDArray) -> float:
    """The factor on the error that `one_look` expects of these [3, K] paths of `ml`."""
    fitted = np.vstack([omegas, np.zeros((2, gain.shape[1]))])
    margin_db = plan.unseen * (ONE_LOOK_DB + PER_PATH_DB * gain.shape[1])
    return 10 ** ((margin_db + ONE_LOOK_CROWDING_DB * crowding(plan, fitted, gain)) / 10)
