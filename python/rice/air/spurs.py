"""Finds steady tones that are not ours, and takes them out of [antennas, n] samples."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..model.paths import energy
from .demodulate import BASIS, EMPTY, IN_WINDOW, OWN, Pilots
from .frame import SLOT, SLOT_TIME, WINDOW

MAX_SPURS = 4
# A tone hinders the search for preambles once it holds this share of the power.
SEARCH_SHARE = 0.12
PROBE = 512  # The samples that are looked at to see whether it may.
# It is taken out of pilots if it is this share of their noise, and at least this share of them.
HUM_SHARE, LEAST_HUM = 0.1, 1e-5


def _strongest_frequency(samples: NDArray) -> float:
    """In radians per sample: the peak of the spectrum, refined by Newton's method."""
    size = fft.next_fast_len(2 * samples.shape[1])
    omega = math.tau * energy(fft.fft(samples, size), 0).argmax() / size
    time = np.arange(samples.shape[1]) - samples.shape[1] / 2
    for _ in range(3):
        wave = np.exp(-1j * omega * time)
        value, slope, bend = np.array([wave, -1j * time * wave, -(time**2) * wave]) @ samples.T
        curvature = energy(slope) + np.vdot(value, bend).real
        if curvature < 0:
            omega -= np.vdot(value, slope).real / curvature
    return omega


def _fit(
    samples: NDArray, omegas: Sequence[float], visible: Callable[[NDArray], NDArray]
) -> NDArray:
    """The tones of these frequencies that best explain what `visible` leaves of the samples."""
    waves = np.exp(1j * np.outer(omegas, np.arange(samples.shape[1])))
    seen = visible(waves).conj().T
    return samples @ seen @ np.linalg.pinv(waves @ seen, 1e-6, True) @ waves


def _without(
    samples: NDArray, known: list[float], visible: Callable[[NDArray], NDArray], share: float
) -> NDArray | None:
    """Removes tones while each holds `share` of what is left. None if not even one does."""
    omegas, rest = list(known), samples - _fit(samples, known, visible)
    for _ in range(MAX_SPURS):
        before = visible(rest)
        tried = [*omegas, _strongest_frequency(before)]
        cleaner = samples - _fit(samples, tried, visible)
        if not energy(visible(cleaner)) < (1 - share) * energy(before):
            break
        omegas, rest = tried, cleaner
    return rest.astype(np.complex64) if len(omegas) > len(known) else None


def clean_for_search(samples: NDArray, least_power: float) -> NDArray | None:
    """The samples without their strong tones; None if they have none of `least_power`."""
    probe = samples[:, :PROBE]
    spectrum = energy(fft.fft(probe), 0)
    # DC does not hinder the search. A tone between two bins gives 40% of its power to each.
    spectrum[0], peak = 0, spectrum[1:].max()
    if not peak > 0.4 * max(SEARCH_SHARE * spectrum.sum(), least_power * probe.size * PROBE):
        return None
    finite = np.where(np.isfinite(samples), samples, 0).astype(complex)
    return _without(finite, [0.0], lambda rows: rows, SEARCH_SHARE)


def hums(pilots: Pilots) -> bool:
    """Whether a tone is a notable part of the noise that these pilots measure."""
    cells = len(pilots.cell_noise)
    by_chance = 4 / math.sqrt(2 * len(EMPTY) * cells * len(pilots.power))
    noise = pilots.cell_noise.sum() / cells
    return pilots.hum > (HUM_SHARE + by_chance) * noise + LEAST_HUM * pilots.signal


def beside_pilots(offset: float, cells: NDArray | None = None) -> Callable[[NDArray], NDArray]:
    """What keeps, of rows of pilot cells, the part that no pilot can have made.

    That lies in the slots' windows and is orthogonal to their tones. `cells` marks those to keep.
    """
    tones = (BASIS[..., OWN] * np.exp(-1j * offset * SLOT_TIME)).conj() * math.sqrt(WINDOW)

    def visible(rows: NDArray) -> NDArray:
        slots = rows.reshape(len(rows), -1, 2, SLOT) * IN_WINDOW
        slots = slots - (slots * tones.conj()).sum(-1, keepdims=True) * tones
        return (slots if cells is None else slots * cells[:, None, None]).reshape(rows.shape)

    return visible


def clean_pilots(samples: NDArray, offset: float) -> NDArray | None:
    """Pilot cells without foreign tones, which are fitted where the pilots cannot bias them."""
    share = 20 / samples.shape[1]  # Noise alone gives its best frequency about half of this.
    return _without(samples.astype(complex), [0.0, offset], beside_pilots(offset), share)


def without_carriers(samples: NDArray, offset: float, cells: NDArray) -> NDArray:
    """Pilot cells without the receiver's DC and the transmitter's leak, as `cells` show them."""
    return samples - _fit(samples, [0.0, offset], beside_pilots(offset, cells))
