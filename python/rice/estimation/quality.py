"""What a fit says of itself: the standard errors, and the mark of an uncalibrated receiver.

Frames have unit energy, and leading axes are a batch.
"""

import numpy as np
from numpy.typing import NDArray

from .atoms import Atoms, solve
from .plan import TINY, Plan


def twinned(
    suspects: list[tuple[float, int]], receive_gram: NDArray, transmit_gram: NDArray, gain: NDArray
) -> NDArray:
    """Whether, for any (likeness, count) of `suspects`, that many paths leave so much like a
    stronger one but arrive from elsewhere.

    That is how an uncalibrated receiver's distorted steering vector gets fitted.
    """
    beam_gain, antennas = transmit_gram.diagonal(0, -2, -1).real, receive_gram[..., :1, :1].real
    power = abs(gain) ** 2 * beam_gain
    alike = abs(transmit_gram) ** 2 / (beam_gain[..., :, None] * beam_gain[..., None, :] + TINY)
    stronger = power[..., None, :] > power[..., :, None]
    elsewhere, found = (1 - abs(receive_gram / antennas) ** 2) * stronger, []
    for likeness, count in suspects:
        apart = (elsewhere * (alike > likeness)).max(-1, initial=0)
        share = apart * power / (power.sum(-1, keepdims=True) + TINY)
        found.append(((share > 0.01).sum(-1) >= count) & (share.sum(-1) > 0.1))
    return np.any(found, 0)


def std_errors(plan: Plan, atoms: Atoms, gain: NDArray, noise_var: NDArray) -> NDArray:
    """The Cramér-Rao bound on each phase step at the fit, [..., 3, K]."""
    information = atoms.information(atoms.slopes(gain))
    identity = np.broadcast_to(np.eye(information.shape[-1]), information.shape)
    variance = solve(information, identity).diagonal(0, -2, -1) * noise_var[..., None] / 2
    variance = variance.reshape(*gain.shape[:-1], 3, gain.shape[-1])
    observable = (np.array(plan.elements)[:, None] > 1) & (variance > 0)
    return np.sqrt(np.where(observable, variance, np.inf))
