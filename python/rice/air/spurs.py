"""Finds steady tones that are not ours, and takes them out of [antennas, n] samples."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..model.paths import energy, inner
from .demodulate import BASIS, EMPTY, IN_WINDOW, OWN, Pilots
from .frame import PREAMBLE, SLOT, SLOT_TIME, WINDOW

MAX_SPURS = 4
# A tone hinders the search for preambles once it holds this share of the power.
SEARCH_SHARE = 0.12
PROBE = 512  # The samples that are looked at to see whether it may.
# It is taken out of pilots if it is this share of their noise, and at least this share of them.
HUM_SHARE, LEAST_HUM = 0.1, 1e-5
PREAMBLE_LINE = 2e-3  # Of its power: what the preamble may add to a tone, or take from it.
NOISE_PEAK = 20  # Times its mean. The spectrum of noise reaches about half of that.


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


def _sharpened(
    samples: NDArray, omegas: Sequence[float], visible: Callable[[NDArray], NDArray]
) -> float:
    """The last frequency, by Gauss-Newton. What `visible` hides shifts the peak of a spectrum."""
    time, omega = np.linspace(-1, 1, samples.shape[1]), omegas[-1]
    for _ in range(3):
        waves = np.exp(1j * np.outer([*omegas[:-1], omega, omega], np.arange(len(time))))
        waves[-1] *= time
        seen = visible(waves).conj().T
        *_, level, slope = (samples @ seen @ np.linalg.pinv(waves @ seen, 1e-9, True)).T
        omega += np.clip(inner(level, slope).imag / (energy(level) + 1e-300), -1, 1) * 2 / len(time)
    return omega


def without_tones(
    samples: NDArray,
    known: list[float],
    visible: Callable[[NDArray], NDArray],
    is_tone: Callable[[float, float, NDArray], bool],
    sharpen: bool = False,
) -> NDArray | None:
    """Removes one tone after another; None if there is none beside the `known` ones.

    `is_tone` judges each by its frequency, its energy and what was left before it.
    """
    omegas, rest = list(known), samples - _fit(samples, known, visible)
    for _ in range(MAX_SPURS):
        before = visible(rest)
        tried = [*omegas, _strongest_frequency(before)]
        tried[-1] = _sharpened(samples, tried, visible) if sharpen else tried[-1]
        cleaner = samples - _fit(samples, tried, visible)
        if not is_tone(tried[-1], energy(before) - energy(visible(cleaner)), before):
            break
        omegas, rest = tried, cleaner
    return rest.astype(np.complex64) if len(omegas) > len(known) else None


def _quietest_probe(samples: NDArray, enough: float = 0.0) -> tuple[float, NDArray]:
    """Its energy and its samples. The first whose energy is below `enough` will do.

    A steady tone is everywhere, so it is looked for where least else is.
    """
    probes = []
    for at in 0, samples.shape[1] // 2, max(samples.shape[1] - PROBE, 0):
        probes.append((energy(probe := samples[:, at : at + PROBE].copy()), probe))
        if probes[-1][0] < enough:
            break
    return min(probes, key=lambda pair: pair[0])


def _drifts(samples: NDArray) -> bool:
    """Whether the DC changes notably. A tone very near the carrier is DC to any one probe."""
    whole = samples[:, : samples.shape[1] // PROBE * PROBE]
    if not whole.size or not np.isfinite(whole).all():
        return False
    changing = whole - whole.mean(1, keepdims=True, dtype=complex)
    means = changing.reshape(len(whole), -1, PROBE).mean(2)
    return bool(PROBE * energy(means) > SEARCH_SHARE * energy(changing))


def clean_for_search(
    samples: NDArray, least_power: float, probe: NDArray | None = None
) -> NDArray | None:
    """The samples without their strong tones; None if the probe has none of `least_power`."""
    probe = _quietest_probe(samples)[1] if probe is None else probe
    if not energy(probe) > least_power * probe.size:
        return None
    spectrum = energy(fft.fft(probe), 0)
    drifts = spectrum[0] > SEARCH_SHARE * spectrum.sum() and _drifts(samples)
    # DC does not hinder the search. A tone between two bins gives 40% of its power to each.
    spectrum[0], peak = 0, spectrum[1:].max()
    least = 0.4 * max(SEARCH_SHARE * spectrum.sum(), least_power * probe.size * PROBE)
    if not (peak > least or drifts):
        return None
    finite = np.where(np.isfinite(samples), samples, 0).astype(complex)
    return without_tones(finite, [0.0], lambda rows: rows, _hinders_search, drifts)


class ToneWatch:
    """`clean_for_search` along a stream.

    A new tone would raise the power. While that stays low, only one probe in so many is analysed.
    """

    GLANCES = 16

    def __init__(self) -> None:
        self._clean_energy, self._glances = 0.0, 0  # Of the last probe that held no tone.

    def cleaned(self, samples: NDArray, least_power: float) -> NDArray | None:
        self._glances += 1
        enough = (1 + SEARCH_SHARE / 2) * self._clean_energy * (self._glances < self.GLANCES)
        total, probe = _quietest_probe(samples, enough)
        if total < enough and probe.shape[1] == PROBE:
            return None
        cleaned = clean_for_search(samples, least_power, probe)
        self._clean_energy, self._glances = float(total) if cleaned is None else 0.0, 0
        return cleaned


def _hinders_search(omega: float, tone_energy: float, rest: NDArray) -> bool:
    """Against a power that a preamble reaches, but that a short burst does not raise."""
    return bool(tone_energy > SEARCH_SHARE * np.quantile(energy(rest, 0), 0.85) * rest.shape[1])


def hums(pilots: Pilots) -> bool:
    """Whether a tone is a notable part of the noise that these pilots measure."""
    cells = len(pilots.cell_noise)
    by_chance = 4 / math.sqrt(2 * len(EMPTY) * cells * len(pilots.power))
    noise = sum(pilots.cell_noise.tolist()) / cells
    return pilots.hum > (HUM_SHARE + by_chance) * noise + LEAST_HUM * pilots.tone_power


def beside_pilots(offset: float, cells: NDArray) -> Callable[[NDArray], NDArray]:
    """What keeps, of rows of pilot cells, the part that no pilot can have made.

    That lies in the slots' windows and is orthogonal to their tones. `cells` marks those to keep.
    """
    tones = (BASIS[..., OWN] * np.exp(-1j * offset * SLOT_TIME)).conj() * math.sqrt(WINDOW)

    def visible(rows: NDArray) -> NDArray:
        slots = rows.reshape(len(rows), -1, 2, SLOT) * IN_WINDOW
        slots = slots - (slots * tones.conj()).sum(-1, keepdims=True) * tones
        return (slots * cells[:, None, None]).reshape(rows.shape)

    return visible


def clean_pilots(
    preamble: NDArray, samples: NDArray, offset: float, pilots: Pilots, bursts: bool
) -> NDArray | None:
    """Pilot cells without foreign tones, which are fitted where the pilots cannot bias them.

    With `bursts`, only the quieter half of the cells is looked at.
    """
    cells = pilots.cell_noise <= (np.median(pilots.cell_noise) if bursts else np.inf)
    count = 2 * WINDOW * max(int(cells.sum()), 1)
    ours = pilots.tone_power * len(samples)

    def is_tone(omega: float, tone_energy: float, rest: NDArray) -> bool:
        # Ports that are mirrored or late make tones too, but not during the preamble.
        earlier = energy(preamble @ np.exp(-1j * omega * np.arange(PREAMBLE))) / PREAMBLE**2
        least = max(NOISE_PEAK * energy(rest) / count**2, LEAST_HUM * ours)
        return bool(least < tone_energy / count < 3 * earlier + PREAMBLE_LINE * ours)

    return without_tones(
        samples.astype(complex), [0.0, offset], beside_pilots(offset, cells), is_tone
    )


def clean_payload(preamble: NDArray, samples: NDArray) -> NDArray:
    """A payload without the tones that were there in its preamble too. Others may be its data."""
    count = samples.shape[1]

    def is_tone(omega: float, tone_energy: float, rest: NDArray) -> bool:
        earlier = energy(preamble @ np.exp(-1j * omega * np.arange(PREAMBLE))) / PREAMBLE**2
        return bool(NOISE_PEAK * energy(rest) / count**2 < tone_energy / count < 3 * earlier)

    if not np.isfinite(samples).all():
        return samples
    cleaned = without_tones(samples.astype(complex), [0.0], lambda rows: rows, is_tone)
    return samples if cleaned is None else cleaned


def without_carriers(samples: NDArray, offset: float, cells: NDArray) -> NDArray:
    """Pilot cells without the receiver's DC and the transmitter's leak, as `cells` show them."""
    return samples - _fit(samples, [0.0, offset], beside_pilots(offset, cells))
