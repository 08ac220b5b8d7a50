"""From the errors that the posterior and the search expect, to what users are told."""

import numpy as np
from numpy.typing import NDArray

from ...model.link import Link
from ...model.paths import Paths, energy
from ..plan import TINY

# Paths are trusted below this NMSE, between -13 dB, which is good, and -5 dB, which is wrong.
TRUSTED_NMSE = 10 ** (-8.5 / 10)
# Where the paths differ from the channel is known. The channel's own error is a guess with a long
# tail, so for trust this much of it is added once more.
CAUTION = 0.5
# What merging costs is known exactly and misplaces nothing, so this share of it does not count.
MERGING_RELIEF = 0.45
# A frame that stands out of its noise is never said to be worse than this. A beam from it still
# gains several dB, so it must not pass for one of noise alone.
WORST_WITH_SIGNAL = 0.88
# Coupling or a near source leaves up to this share of a frame beside its one true path. A beam
# that keeps less than LEAST_BEAM of that path's gain, which is -2 dB, points elsewhere.
FAULT_SHARE, LEAST_BEAM = 0.115, 0.63


def is_trusted(error: float, gap: float, merging: float) -> bool:
    """For paths that lie `gap` from a channel which is off by `error`, `merging` included."""
    return bool(gap - MERGING_RELIEF * merging + (1 + CAUTION) * error < TRUSTED_NMSE)


def capped(error: float, snr: float) -> float:
    """The expected NMSE that users are told."""
    return float(min(error, WORST_WITH_SIGNAL if snr > 1 else 1.0))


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


def one_path_disagrees(link: Link, paths: Paths, one: Paths, more_residual: float) -> bool:
    """Whether `one` path and a fault would explain the frame too, and call for another beam.

    Through few pilots, a pair of wrong paths can pass for a single one that is a little distorted.
    """
    if more_residual > FAULT_SHARE:
        return False
    beam, rival = np.linalg.svd(link.channel(paths), full_matrices=False)[2][0], link.channel(one)
    return bool(energy(rival @ beam.conj()) < LEAST_BEAM * energy(rival))
