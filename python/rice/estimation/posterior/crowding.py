"""How much the paths of a fit lean on the few pilots of one axis to be told apart.

Paths that share their arrival, delay and elevation differ only in the Nx values that the pilots
give along x. Quite other directions fit those almost as well, so the fit may be wrong where no
pilot shows it, and by far more than its Cramér-Rao bound. Pilots that hop show such errors.
"""

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy, hermitian, steering
from ..fit.paths import Fit, X, Y, vectors
from ..fit.window import Window
from ..plan import TINY, Plan

# `ml` picks its paths from many fits, and each may be wrong where no pilot can show it. These are
# the margins in dB on one look's error: for the fit and for each path when nearly all of the array
# is unseen, and for each path in line. All were chosen on streets, cities, rooms and CDL.
ONE_LOOK_DB, PER_PATH_DB, IN_LINE_DB = 0.3, 0.12, 3.0
# A window's error grows by these shares: when nearly all is unseen; for each path in line; and for
# each such path again, as far as the error is that of rays which were not found.
UNSEEN_SHARE, IN_LINE_SHARE, AMONG_RAYS_SHARE = 0.3, 3.0, 18.0


def _likeness(columns: NDArray) -> NDArray:
    units = columns / np.sqrt(energy(columns, 0) + TINY)
    return abs(hermitian(units) @ units) ** 2


def crowding(plan: Plan, omegas: NDArray, gain: NDArray) -> float:
    """How many others lie in line with a path, in the mean over the power, where pilots are few."""
    gain = gain / (abs(gain).max(initial=0) + 1e-300)
    if plan.looks_kernel:
        return plan.looks_kernel.crowding(omegas, gain)
    omegas = np.pad(omegas, ((0, 5 - len(omegas)), (0, 0)))
    power, (band, arrivals, _) = energy(gain, 0), vectors(plan.link, omegas)
    shared = _likeness(band) * _likeness(arrivals) * _likeness(gain)
    along = {axis: steering(-omegas[axis], plan.elements[axis]) for axis in (X, Y)}
    total = 0.0
    for axis, other in (X, Y), (Y, X):
        in_line = (
            shared * _likeness(plan.pilots[other].T @ along[other]) * (1 - _likeness(along[axis]))
        )
        unseen = max(1 - plan.samples[axis] / plan.elements[axis], 0)
        total += unseen * power @ in_line.sum(1) / (power.sum() + TINY)
    return total


def one_look_margin(plan: Plan, omegas: NDArray, gain: NDArray) -> float:
    """The factor on the error that `one_look` expects of these [3, K] paths of `ml`."""
    margin_db = plan.unseen * (ONE_LOOK_DB + PER_PATH_DB * gain.shape[1])
    return 10 ** ((margin_db + IN_LINE_DB * crowding(plan, omegas, gain)) / 10)


def window_margin(window: Window, fit: Fit, unexplained: float) -> float:
    """The factor on a window's error, of which this share is beyond the Cramér-Rao bound."""
    if not window.plan.unseen or window.link.hopping and window.looks > 1:
        return 1.0
    in_line = crowding(window.plan, fit.start.omegas, fit.gain)
    return (
        1
        + UNSEEN_SHARE * window.plan.unseen
        + in_line * (IN_LINE_SHARE + AMONG_RAYS_SHARE * unexplained)
    )
