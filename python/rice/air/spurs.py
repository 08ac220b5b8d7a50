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
LOBES = 5  # The highest peaks that a tone may be at, if only parts of it can be seen.
NOISE_PEAK = 20  # Times its mean. The spectrum of noise reaches about half of that.


Visible = Callable[[NDArray], NDArray]  # Keeps the part of some rows that cannot be ours.
IsTone = Callable[[float, float, NDArray], bool]  # By frequency, energy and what was left before.


def _waves(omegas: Sequence[float] | NDArray, count: int) -> NDArray:
    """[omegas, count], as products of two short runs. That is far quicker than each by itself."""
    run = np.arange(math.isqrt(count) + 1)
    coarse, fine = (np.exp(1j * step * np.outer(omegas, run)) for step in (len(run), 1))
    return (coarse[..., None] * fine[:, None]).reshape(len(coarse), -1)[:, :count].copy()


def _strongest_frequency(samples: NDArray) -> float:
    """In radians per sample: the peak of the spectrum, refined by Newton's method."""
    size = fft.next_fast_len(2 * samples.shape[1])
    omega = math.tau * energy(fft.fft(samples, size), 0).argmax() / size
    time = np.arange(samples.shape[1]) - samples.shape[1] / 2
    for _ in range(3):
        (wave,) = _waves([-omega], len(time))
        value, slope, bend = np.array([wave, -1j * time * wave, -(time**2) * wave]) @ samples.T
        curvature = energy(slope) + np.vdot(value, bend).real
        if curvature < 0:
            omega -= np.vdot(value, slope).real / curvature
    return omega


def _likeliest_frequency(rest: NDArray, visible: Visible) -> float:
    """What `visible` hides splits a tone's peak into lobes, and the highest may be a false one."""
    power = energy(fft.fft(rest, fft.next_fast_len(16 * rest.shape[1])), 0)
    peaks = np.flatnonzero((power >= np.roll(power, 1)) & (power >= np.roll(power, -1)))
    peaks = peaks[np.argsort(power[peaks])[-LOBES:]]
    omegas = math.tau * peaks / len(power)
    seen = energy(visible(_waves(omegas, rest.shape[1])), 1)
    return math.remainder(omegas[(power[peaks] / (seen + 1e-9)).argmax()], math.tau)


def without(
    samples: NDArray, omegas: Sequence[float], visible: Visible, count: int | None = None
) -> NDArray:
    """Less the tones that best explain what `visible` leaves of the first `count` samples."""
    waves = _waves(omegas, samples.shape[1])
    seen = visible(waves[:, :count]).conj().T
    levels = samples[:, :count] @ seen @ np.linalg.pinv(waves[:, :count] @ seen, 1e-6, True)
    return samples - levels @ waves


def _sharpened(samples: NDArray, omegas: Sequence[float], visible: Visible) -> float:
    """The last frequency, by Gauss-Newton. What `visible` hides shifts the peak of a spectrum."""
    time, omega = np.linspace(-1, 1, samples.shape[1]), omegas[-1]
    others = _waves(omegas[:-1], len(time))
    others_seen = visible(others)
    for _ in range(3):
        pair = _waves([omega], len(time)) * [np.ones(len(time)), time]
        waves, seen = np.vstack([others, pair]), np.vstack([others_seen, visible(pair)]).conj().T
        *_, level, slope = (samples @ seen @ np.linalg.pinv(waves @ seen, 1e-9, True)).T
        omega += np.clip(inner(level, slope).imag / (energy(level) + 1e-300), -1, 1) * 2 / len(time)
    return omega


def find_tones(
    samples: NDArray, known: list[float], visible: Visible, is_tone: IsTone, sharpen: bool = False
) -> list[float]:
    """The frequencies of those beside the `known` ones, the strongest first."""
    omegas, rest = list(known), visible(without(samples, known, visible))
    for _ in range(MAX_SPURS):
        if sharpen:
            guess = _likeliest_frequency(rest, visible)
            tried = [*omegas, _sharpened(samples, [*omegas, guess], visible)]
        else:
            tried = [*omegas, _strongest_frequency(rest)]
        less = visible(without(samples, tried, visible))
        if not is_tone(tried[-1], energy(rest) - energy(less), rest):
            break
        omegas, rest = tried, less
    return omegas[len(known) :]


def without_tones(
    samples: NDArray, known: list[float], visible: Visible, is_tone: IsTone
) -> NDArray | None:
    """None if there is none beside the `known` ones."""
    found = find_tones(samples, known, visible, is_tone)
    return without(samples, known + found, visible).astype(np.complex64) if found else None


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


def _whole(rows: NDArray) -> NDArray:
    return rows


def _shows_tone(samples: NDArray, least_power: float, probe: NDArray) -> bool:
    """Whether the probe has one of `least_power` that would hinder the search."""
    if not energy(probe) > least_power * probe.size:
        return False
    spectrum = energy(fft.fft(probe), 0)
    if spectrum[0] > SEARCH_SHARE * spectrum.sum() and _drifts(samples):
        return True
    # DC does not hinder the search. A tone between two bins gives 40% of its power to each.
    least = 0.4 * max(SEARCH_SHARE * spectrum[1:].sum(), least_power * probe.size * PROBE)
    return bool(spectrum[1:].max() > least)


class ToneWatch:
    """Takes the tones that would hinder a search out of one stretch of a stream after another.

    A new tone would raise the power. While that stays low, only one probe in so many is analysed.
    """

    GLANCES = 16

    def __init__(self) -> None:
        self._clean_energy, self._glances = 0.0, 0  # Of the last probe that held no tone.
        self._tones: list[float] = []  # As last found, and so tried first.

    def cleaned(self, samples: NDArray, least_power: float) -> NDArray | None:
        """None if there is no tone of `least_power`."""
        self._glances += 1
        enough = (1 + SEARCH_SHARE / 2) * self._clean_energy * (self._glances < self.GLANCES)
        total, probe = _quietest_probe(samples, enough)
        if total < enough and probe.shape[1] == PROBE:
            return None
        cleaned = (
            self._without(samples, least_power)
            if _shows_tone(samples, least_power, probe)
            else None
        )
        self._clean_energy, self._glances = float(total) if cleaned is None else 0.0, 0
        return cleaned

    def _without(self, samples: NDArray, least_power: float) -> NDArray | None:
        finite = np.where(np.isfinite(samples), samples, 0).astype(complex)
        if self._tones:
            rest = without(finite, [0.0, *self._tones], _whole)
            if not _shows_tone(rest, least_power, _quietest_probe(rest)[1]):
                return rest.astype("F")
        self._tones = find_tones(finite, [0.0], _whole, _hinders_search, _drifts(samples))
        return without(finite, [0.0, *self._tones], _whole).astype("F") if self._tones else None


def _hinders_search(omega: float, tone_energy: float, rest: NDArray) -> bool:
    """Against a power that a preamble reaches, but that a short burst does not raise."""
    return bool(tone_energy > SEARCH_SHARE * np.quantile(energy(rest, 0), 0.85) * rest.shape[1])


def hums(pilots: Pilots) -> bool:
    """Whether a tone is a notable part of the noise that these pilots measure."""
    cells = len(pilots.cell_noise)
    by_chance = 4 / math.sqrt(2 * len(EMPTY) * cells * len(pilots.power))
    noise = sum(pilots.cell_noise.tolist()) / cells
    return pilots.hum > (HUM_SHARE + by_chance) * noise + LEAST_HUM * pilots.tone_power


def beside_pilots(offset: float, cells: NDArray) -> Visible:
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
    return without(samples, [0.0, offset], beside_pilots(offset, cells))
