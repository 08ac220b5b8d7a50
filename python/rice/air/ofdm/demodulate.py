"""Turns the symbols of a frame into snapshots, and measures what may have spoiled them.

The known symbols all carry one column. How they turn against each other gives the frequency offset
and the clock error, and how they differ beside that gives the noise.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from ...model.paths import energy
from .. import spurs
from .layout import PREAMBLE_SYMBOLS, Layout
from .symbols import Numerology

USUAL_CLOCK_ERROR = 50e-6  # At a low SNR, the clock error is drawn towards 0 on this scale.
# A bin that holds this many times the usual noise may be a tone.
TONE_PEAK = 3.0


class Heard(NamedTuple):
    """What one frame measures, by radio channel. Powers are those of one subcarrier."""

    snapshots: NDArray  # [subcarriers, antennas, columns]
    misfit: NDArray  # [antennas, known symbols]: the power by which each differs from the rest.
    noise: NDArray  # [antennas], as the two equal sync symbols show it.
    signal: NDArray  # [antennas]: the power of the known symbols, with their noise.
    floor: NDArray  # [antennas]: the median power of the bins outside the band.
    beside: NDArray  # [symbols]: their mean power.
    uncovered: float  # The power per sample that the guard does not cover, with the noise.
    unrepeated: float  # That by which two sync symbols differ, at the end where it is less.
    offset: float  # In radians per sample.
    clock: float  # The share by which the transmitter's clock is fast.
    jump: float  # In radians: how far the anchors are from where the preamble was heading.
    peak: float  # The largest I or Q before the payload,
    ties: int  # and how many have that size.
    tones: Sequence[float]  # That were taken out, in radians per sample.
    payload: NDArray | None  # [antennas, symbols, subcarriers]


def compared_samples(symbols: Numerology) -> int:
    """At either end of a sync symbol, for `Heard.unrepeated`."""
    return 3 * symbols.size // 8


def best_window(frame: Layout, rows: NDArray, offset: float, among: NDArray) -> tuple[int, float]:
    """The sample at which the FFT should begin, and the power that is not repeated there.

    Within the guard of every path, a sample equals the one `size` later. `rows` begin a margin
    before the frame, and only the symbols at the places `among` count.
    """
    symbols = frame.symbols
    places = symbols.period * among[:, None] + np.arange(symbols.guard + 2 * symbols.margin)
    later = rows.take(places + symbols.size, -1, mode="clip") * np.exp(-1j * offset * symbols.size)
    apart = np.mean(abs(rows[:, places] - later) ** 2, (0, 1)) / 2
    smooth = gaussian_filter1d(np.log(apart + 1e-7 * apart.max() + 1e-300), symbols.margin / 2)
    best = int(smooth.argmin())
    return best, float(uniform_filter1d(apart, symbols.margin // 2).min())


class Demodulator:
    """For one frame, in [antennas, n] samples that begin a margin before it.

    The symbols at the places `hit` are left out. A column that none other repeats is then 0.
    """

    def __init__(
        self,
        frame: Layout,
        rows: NDArray,
        number: int,
        offset: float,
        hit: Sequence[int] = (),
        seeks_tones: bool = True,
    ) -> None:
        self._seeks_tones = seeks_tones
        self._frame, self._symbols, self._waves = frame, frame.symbols, frame.known_waves(number)
        self._sound = ~np.isin(np.arange(frame.count), hit)
        # A burst may reach into the guards on either side, unseen.
        self._clear = np.flatnonzero(np.convolve(~self._sound, [1, 1, 1], "same") == 0)
        kept = np.ones(rows.shape[1], bool)
        kept[frame.symbols.margin :][: frame.body] = self._sound.repeat(frame.symbols.period)
        dc = rows[:, : frame.body][:, kept[: frame.body]].mean(1, keepdims=True, dtype=complex)
        self._rows, rows = (rows - dc) * kept, rows * kept
        parts = abs(rows[:, : frame.body].view(np.float32))
        self._peak, self._ties = float(parts.max()), int(np.count_nonzero(parts == parts.max()))
        self._offset, self._slope, self._jump = offset, 0.0, 0.0
        self._first = frame.symbols.margin + frame.symbols.guard // 2
        self._weights = abs(self._waves[:, 0]) ** 2 * self._sound[frame.known]
        self._empty = np.setdiff1d(range(1, self._symbols.size), frame.offsets % self._symbols.size)
        self._bins = np.fft.fftfreq(self._symbols.size, 1 / self._symbols.size)

    def __call__(self, with_payload: bool) -> Heard:
        frame, symbols = self._frame, self._symbols
        if (cleaned := spurs.ToneWatch().cleaned(self._rows[:, : frame.body], 0.0)) is None:
            cleaned = self._rows
        self._follow(self._spectra(cleaned, frame.count))
        self._first, uncovered = best_window(frame, cleaned, self._offset, self._clear)
        raw = self._rows
        if tones := self._clean():
            self._follow(self._spectra(self._rows, frame.count))
            self._first = best_window(frame, self._rows, self._offset, self._clear)[0]
            self._rows = raw
            tones = self._clean()
            uncovered = best_window(frame, self._rows, self._offset, self._clear)[1]
        count = frame.count + frame.payload_symbols * with_payload
        spectra, before = self._spectra(self._rows, count, True), (self._offset, self._slope)
        self._follow(spectra)
        rest = np.subtract((self._offset, self._slope), before)
        spectra *= np.exp(-1j * np.outer(self._times(count), rest[0] + rest[1] * self._bins))
        # Delays count from a margin before the strongest path, wherever the window has been put.
        spectra *= np.exp(
            -1j * math.tau * self._bins * (self._first - symbols.guard) / symbols.size
        )
        unit = symbols.width / symbols.size  # A subcarrier's power over a sample's, inverted.
        band, known = spectra[..., symbols.offsets] * math.sqrt(unit), self._known(spectra)
        counted = self._sound[frame.pilots].reshape(frame.repeats, -1, 1)
        pilots = band[:, frame.pilots].reshape(len(band), frame.repeats, -1, symbols.width)
        pilots = (pilots * counted).sum(1) / np.maximum(counted.sum(0), 1)
        sizes = self._weights[:, None] / (1 - self._weights / self._weights.sum())[:, None]
        beside = unit * abs(spectra[:, : frame.count, self._empty]) ** 2
        misfit = unit * np.mean(sizes * abs(known - self._column(known)) ** 2, 2)
        is_sound = self._sound[frame.known]
        return Heard(
            snapshots=np.ascontiguousarray((pilots * frame.pilot_wave.conj()).transpose(2, 0, 1)),
            misfit=np.where(is_sound, misfit, misfit[:, is_sound].mean(1, keepdims=True)),
            noise=unit * np.mean(abs(known[:, 0] - known[:, 1]) ** 2, 1) / 2,
            signal=np.mean(abs(known[:, :3]) ** 2, (1, 2)) * frame.width / symbols.size,
            floor=np.median(beside[:, self._sound].mean(1), 1),
            beside=np.where(self._sound, beside.mean((0, 2)), beside[:, self._sound].mean()),
            uncovered=uncovered,
            unrepeated=self._unrepeated(),
            offset=self._offset,
            clock=self._slope * symbols.size / math.tau,
            jump=self._jump,
            peak=self._peak,
            ties=self._ties,
            tones=tones,
            payload=band[:, frame.count :] if with_payload else None,
        )

    def _unrepeated(self) -> float:
        symbols, length = self._symbols, compared_samples(self._symbols)
        places = np.add.outer([2 * symbols.margin, symbols.period - length], np.arange(length))
        later = self._rows[:, places + symbols.period] * np.exp(-1j * self._offset * symbols.period)
        return float((abs(later - self._rows[:, places]) ** 2 / 2).mean((0, 2)).min())

    def _times(self, count: int) -> NDArray:
        return self._symbols.period * np.arange(count, dtype=float)

    def _spectra(self, rows: NDArray, count: int, exactly: bool = False) -> NDArray:
        """Without the offset and the clock error as they are known so far."""
        symbols = self._symbols
        spectra = symbols.spectra(rows, self._first, count, self._offset)
        if exactly:
            # A clock error also moves each subcarrier a little, the outer ones most.
            within = np.arange(symbols.size) - (symbols.size - 1) / 2
            moved = fft.ifft(spectra * (self._slope * self._bins)) * within
            spectra -= 1j * fft.fft(moved)
        return spectra * np.exp(-1j * np.outer(self._times(count), self._slope * self._bins))

    def _known(self, spectra: NDArray) -> NDArray:
        """[n, known symbols, width]: the column, as each of them has it."""
        return spectra[:, self._frame.known[:, None], self._frame.offsets] / self._waves

    def _column(self, known: NDArray) -> NDArray:
        weights = self._weights[: known.shape[1]]
        return (weights / weights.sum() @ known)[:, None]

    def _follow(self, spectra: NDArray) -> None:
        """Newton's method on the preamble, and then on ever more anchors."""
        frame, known = self._frame, self._known(spectra)
        levers, rates = np.array([np.ones(frame.width), frame.offsets]), np.zeros(2)
        noise = np.mean(abs(known[:, 0] - known[:, 1]) ** 2) / 2 + 1e-12 * np.mean(abs(known) ** 2)
        prior = np.diag([0, noise / 2 / (math.tau * USUAL_CLOCK_ERROR / self._symbols.size) ** 2])
        anchors, jump = len(frame.known) - PREAMBLE_SYMBOLS, 0.0
        for more in sorted({0, anchors, *(2**n for n in range(anchors.bit_length()))}):
            count, before = PREAMBLE_SYMBOLS + more, rates.copy()
            weights, times = self._weights[:count], self._times(frame.count)[frame.known[:count]]
            times = times - weights @ times / weights.sum()
            for _ in range(4):
                turned = known[:, :count] * np.exp(-1j * np.outer(times, rates @ levers))
                column = self._column(turned)
                pull = levers @ ((weights * times) @ (turned * column.conj()).sum(0).imag)
                power = energy(column, (0, 1))
                information = (weights @ times**2) * (levers * power) @ levers.T + prior
                pull -= prior @ (rates + [0, self._slope])
                step = np.linalg.solve(information + 1e-300 * np.eye(2), pull)
                rates += step
                if step @ pull < 0.01 * noise:
                    break
            if more:
                jump = max(
                    jump, math.sqrt(np.mean(((rates - before) @ levers) ** 2)) * np.ptp(times)
                )
        self._offset, self._slope = self._offset + rates[0], self._slope + rates[1]
        self._jump = jump

    def _unexplained(self, rows: NDArray, with_carrier: bool = False) -> NDArray:
        """[n, symbols, size]: the part of the spectra that the frame cannot have made."""
        frame, spectra = self._frame, self._spectra(rows, self._frame.count)
        left, known = np.zeros_like(spectra), self._known(spectra)
        left[..., self._empty] = spectra[..., self._empty]
        left[..., 0] = spectra[..., 0] * with_carrier
        left[:, frame.known[:, None], frame.offsets] = (known - self._column(known)) * self._waves
        return left * self._sound[:, None]

    def _visible(self, rows: NDArray) -> NDArray:
        """The same as samples, with the carrier's bin: a tone near it shows mostly there."""
        symbols, count = self._symbols, self._frame.count
        left = self._unexplained(rows, True) * np.exp(
            1j * np.outer(self._times(count), self._slope * self._bins)
        )
        places = self._first + symbols.period * np.arange(count)[:, None] + np.arange(symbols.size)
        samples = np.zeros((len(rows), max(rows.shape[1], places.max() + 1)), complex)
        samples[:, places] = fft.ifft(left, norm="ortho") / symbols.unturn(count, self._offset)
        return samples[:, : rows.shape[1]]

    def _clean(self) -> list[float]:
        """Takes out DC, and any tones. Returns the frequencies of those."""
        reach = min(self._frame.body + 2 * self._symbols.margin, self._rows.shape[1])
        left = self._unexplained(np.vstack([self._rows[:, :reach], np.ones(reach)]))
        ones, left = left[-1], left[:-1]
        # Unless the offset moves it away, DC falls on the empty carrier and does no harm.
        dc = np.tensordot(left, ones.conj()) / (energy(ones) + 1e-3 * ones.size / len(ones))
        self._rows = self._rows - dc[:, None]
        power = energy((left - dc[:, None, None] * ones)[:, self._frame.known], (0, 1))
        ours = np.mean(abs(self._rows[:, : self._frame.preamble]) ** 2) * len(left)
        chance = 1 + 4 / math.sqrt(len(left) * len(self._frame.known))
        if not self._seeks_tones or power.max() < max(
            TONE_PEAK * chance * np.median(power), spurs.LEAST_HUM * ours * ones.size
        ):
            return []
        count = len(self._frame.known) * self._symbols.size

        def is_tone(omega: float, tone_energy: float, rest: NDArray) -> bool:
            return tone_energy > max(
                spurs.NOISE_PEAK * energy(rest) / count, spurs.LEAST_HUM * ours * count
            )

        known = [0.0, self._offset]
        if tones := spurs.find_tones(self._rows[:, :reach], known, self._visible, is_tone, True):
            self._rows = spurs.without(self._rows, known + tones, self._visible, reach)
        return tones
