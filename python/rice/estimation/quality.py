"""How far to believe a fit: the four tests behind `trusted`, and the standard errors.

Frames have unit energy, and leading axes are a batch.
"""

import numpy as np
from numpy.typing import NDArray

from ..model.paths import energy, hermitian
from .atoms import Atoms, solve
from .plan import TINY, Plan

# Real channels have diffuse energy that no path explains. This much of a frame may be.
DIFFUSE_SHARE = 0.03


def trusted(
    plan: Plan, frames: NDArray, atoms: Atoms, gain: NDArray, noise_var: NDArray
) -> NDArray:
    count, residual = gain.shape[-1], atoms.residual(frames, gain)
    misfit, spare = energy(residual, (-2, -1)) + TINY, plan.spare_values(count)
    chance = plan.first_path_cost + (count - 1) * plan.chance_cost
    # A frame of a few values cannot tell by itself, but its noise variance can.
    clear = (misfit < DIFFUSE_SHARE) & (2 * chance * noise_var < 1)
    above_noise = clear | (-spare * np.log(misfit) > chance)
    explained = misfit < DIFFUSE_SHARE + noise_var * (spare + 3 * np.sqrt(spare))
    structured = (plan.beams < 4) | (plan.beams * _log_volume_ratio(frames, residual) > chance)
    # Two close twins are suspect, and so are three loose ones where the pilots have room for more.
    twinned = _twinned(atoms, gain, 0.98, 2) | (plan.beams >= 6) & _twinned(atoms, gain, 0.5, 3)
    return above_noise & explained & structured & ~twinned


def _log_volume_ratio(frames: NDArray, residual: NDArray) -> NDArray:
    """log det(Y Y^H) - log det(E E^H): how much better the paths do than a free receive covariance.

    An uncalibrated transmitter sends a random beam along each true arrival. Many paths on that
    arrival can soak up most of its energy, but no more of it than they would of noise coloured
    the same way, and this ratio is the likelihood under such noise.
    """
    floor = (1e-3 * energy(residual, (-2, -1)) + 1e-13)[..., None, None] * np.eye(frames.shape[-2])
    before, after = (np.linalg.slogdet(y @ hermitian(y) + floor)[1] for y in (frames, residual))
    return before - after


def _twinned(atoms: Atoms, gain: NDArray, likeness: float, count: int) -> NDArray:
    """True when `count` paths leave much like a stronger one but arrive from elsewhere.

    That is how an uncalibrated receiver's distorted steering vector gets fitted.
    """
    beam_gain = atoms.transmit_gram.diagonal(0, -2, -1).real
    power = abs(gain) ** 2 * beam_gain
    alike = (
        abs(atoms.transmit_gram) ** 2 > likeness * beam_gain[..., :, None] * beam_gain[..., None, :]
    )
    stronger = power[..., None, :] > power[..., :, None]
    elsewhere = 1 - abs(atoms.receive_gram / atoms.responses[0].shape[-2]) ** 2
    apart = (elsewhere * (alike & stronger)).max(-1, initial=0)
    share = apart * power / (power.sum(-1, keepdims=True) + TINY)
    return ((share > 0.01).sum(-1) >= count) & (share.sum(-1) > 0.1)


def std_errors(plan: Plan, atoms: Atoms, gain: NDArray, noise_var: NDArray) -> NDArray:
    """The Cramér-Rao bound on each phase step at the fit, [..., 3, K]."""
    information = atoms.information(atoms.slopes(gain))
    identity = np.broadcast_to(np.eye(information.shape[-1]), information.shape)
    variance = solve(information, identity).diagonal(0, -2, -1) * noise_var[..., None] / 2
    variance = variance.reshape(*gain.shape[:-1], 3, gain.shape[-1])
    observable = (np.array(plan.elements)[:, None] > 1) & (variance > 0)
    return np.sqrt(np.where(observable, variance, np.inf))
