"""The channels that experiments run on, and the two readings of SNR."""

import numpy as np
from numpy.typing import NDArray

from ..emulation.channels import complex_noise, rician_gains
from ..feedback.precoding import beams, gain_db
from ..model.link import Link
from ..model.paths import Paths, energy

READINGS = ("received", "channel")
# The paper's two scenes at the path limit: phase steps over pi, by the number of receive antennas.
IDENTIFIABILITY = {
    3: [[0.8, 0.57, 0.1, 0.33], [0.36, 0.7, 0.53, 0.2], [0.8, 0.33, 0.57, 0.1]],
    4: [
        [0.8, 0.4, 0.3, 0.1, 0.5, 0.2, 0.7, 0.6],
        [0.34, 0.49, 0.41, 0.27, 0.56, 0.7, 0.2, 0.63],
        [0.2, 0.3, 0.5, 0.8, 0.1, 0.6, 0.7, 0.4],
    ],
}


def spread_paths(rng: np.random.Generator, count: int) -> Paths:
    """Evenly spread directions, as in the paper's NMSE figures."""
    omegas = np.pi * np.linspace([0.4, 0.4, 0.2], [1.6, 1.8, 1.6], count).T
    return Paths(omegas[0], omegas[1], omegas[2], rician_gains(rng, count))


def identifiability_paths(rng: np.random.Generator, count: int) -> Paths:
    omegas = np.pi * np.array(IDENTIFIABILITY[3 if count == 4 else 4])
    return Paths(omegas[0], omegas[1], omegas[2], rician_gains(rng, count))


def observe(
    rng: np.random.Generator,
    link: Link,
    channel: NDArray,
    snr_db: float,
    reading: str = "received",
    frame: int = 0,
) -> tuple[NDArray, float]:
    """Noisy snapshots and their noise variance. The SNR is mean|HS|² or mean|H|² over that."""
    clean = link.snapshots(channel, frame)
    signal = clean if reading == "received" else channel
    noise_var = float(energy(signal)) / signal.size / 10 ** (snr_db / 10)
    return clean + np.sqrt(noise_var) * complex_noise(rng, clean.shape), noise_var


def nmse(estimate: NDArray, channel: NDArray) -> float:
    return float(energy(estimate - channel) / (energy(channel) + 1e-300))


def beam_loss_db(estimate: NDArray, channel: NDArray) -> float:
    """Of the estimate's best single beam, against the true channel's."""
    best, ours = (gain_db(channel, beams(known, "eigen", 1)) for known in (channel, estimate))
    return best - ours
