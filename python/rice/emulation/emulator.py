"""The air and two imperfect radios, which turn sent samples into received ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model import checks
from ..model.link import Link
from ..model.paths import energy, hermitian, khatri_rao, steering
from ..model.ports import by_radio_channel
from .drops import Truth

_HALF_TAPS, _PHASES = 8, 4096


@dataclass(frozen=True)
class Impairments:
    """What real radios add. Everything is off by default.

    offset:       carrier frequency offset, in cycles per sample.
    delay:        in samples, whole or not.
    delay_spread: whole samples between the first path and the last.
    clock_ppm:    how much faster the transmitter's sample clock runs.
    dc:           the receiver's DC offset, relative to the rms of the received pilots.
    phase_noise:  the rms step of the carrier's phase, in radians per sample.
    tx_error_db, rx_error_db: unless None, each port gets a random phase and a gain within ± this.
    clip:         unless None, I and Q are limited to this times the rms of the received pilots.
    fault_rate:   the share of frames hit by an overflow, a retune or NaN, in turn.
    coupling_db:  unless None, what an element of either array leaks into its nearest neighbour.
                  Further off, the leak falls and turns like a spherical wave.
    """

    offset: float = 0.0
    delay: float = 0.0
    delay_spread: int = 0
    clock_ppm: float = 0.0
    dc: float = 0.0
    phase_noise: float = 0.0
    tx_error_db: float | None = None
    rx_error_db: float | None = None
    clip: float | None = None
    fault_rate: float = 0.0
    coupling_db: float | None = None

    def __post_init__(self) -> None:
        checks.integer("delay_spread", self.delay_spread, 0, 64)
        limits = {"offset": (-0.5, 0.5), "delay": (0, 4096), "clock_ppm": (-1000, 1000)}
        limits.update(dc=(0, 1e4), phase_noise=(0, 1), fault_rate=(0, 1))
        optional = {"tx_error_db": (0, 20), "rx_error_db": (0, 20), "clip": (1e-3, 1e3)}
        optional.update(coupling_db=(-100, -6))
        for name, (low, high) in {**limits, **optional}.items():
            if name in limits or getattr(self, name) is not None:
                checks.number(name, getattr(self, name), low, high)


class Resampler:
    """Delays a stream by any fraction of a sample and changes its rate, by a windowed sinc."""

    def __init__(self, channels: int, delay: float, ratio: float) -> None:
        self._ratio = ratio
        self._held: NDArray = np.zeros((int(delay) + 2 * _HALF_TAPS, channels), np.complex64)
        self._time = len(self._held) - delay  # Of the next output, within `_held`.
        self._lags = np.arange(1 - _HALF_TAPS, _HALF_TAPS + 1)
        away = self._lags - np.arange(_PHASES + 1)[:, None] / _PHASES
        window = np.i0(6 * np.sqrt(1 - (away / _HALF_TAPS) ** 2)) / np.i0(6)
        self._taps = (np.sinc(away) * window).astype(np.float32)

    def __call__(self, samples: NDArray) -> NDArray:
        held = np.concatenate([self._held, samples.astype(np.complex64)])
        count = max(int(np.ceil((len(held) - _HALF_TAPS - self._time) / self._ratio - 1e-9)), 0)
        whole, fraction = np.divmod(self._time + self._ratio * np.arange(count), 1)
        taps = self._taps[np.rint(fraction * _PHASES).astype(int)]
        nearby = held.view(np.float32)[whole.astype(int)[:, None] + self._lags]
        self._time += self._ratio * count
        done = int(self._time) - _HALF_TAPS
        self._held, self._time = held[done:], self._time - done
        return (taps[:, None] @ nearby)[:, 0].view(np.complex64)


class Emulator:
    """Samples are [n, radio channels]. `snr_db` is the received SNR of each sample of the pilots.

    A perfect gain control undoes the transmitter's amplitude, so a path arrives with its own gain.
    """

    def __init__(
        self, link: Link, snr_db: float | None, impairments: Impairments, seed: int
    ) -> None:
        self._link, self._impairments, self._by_port = link, impairments, by_radio_channel(link)
        self.set_snr(snr_db)
        # The ports' errors depend on the seed alone, so one run can calibrate for the next.
        ports, self._noise, self._wander = map(np.random.default_rng, ([seed, i] for i in range(3)))
        self.tx_gain = port_gains(ports, link.tx_count, impairments.tx_error_db)
        self.rx_gain = port_gains(ports, link.rx, impairments.rx_error_db)
        self._dc = impairments.dc * port_gains(ports, link.rx, 0)
        self._tx_coupling = coupling(link.tx, link.tx_spacing, impairments.coupling_db)
        self._rx_coupling = coupling((link.rx, 1), (link.rx_spacing, 1), impairments.coupling_db)
        self._resample: Any = lambda samples: samples
        if impairments.delay or impairments.clock_ppm:
            self._resample = Resampler(link.rx, impairments.delay, 1 + impairments.clock_ppm / 1e6)
        self._taps = np.zeros((link.tx_count, impairments.delay_spread + 1, link.rx), np.complex64)
        self._echoes = np.zeros((impairments.delay_spread, link.rx), complex)
        self._phase = self._level = 0.0

    def set_snr(self, snr_db: float | None) -> None:
        """None means no noise."""
        quiet = snr_db is None
        self._noise_share = 0 if quiet else 10 ** (-checks.number("snr_db", snr_db, -100, 300) / 10)

    @property
    def noise_var(self) -> float:
        return self._level**2 * self._noise_share

    def begin(self, truth: Truth, first_sample: NDArray) -> None:
        """Change to this channel, for the frame whose first sample is given."""
        link = self._link
        sent = abs(first_sample * self.tx_gain)
        sent = sent[(sent > 0) & np.isfinite(sent)]
        amplitude = np.sqrt(np.mean(sent**2)) if len(sent) else 1
        errors = np.outer(self.rx_gain, self.tx_gain) / amplitude
        for delay, matrix in enumerate(_spread(link, truth, self._impairments.delay_spread)):
            self._taps[:, delay] = (self._coupled(matrix)[self._by_port] * errors).T
        heard = self._coupled(truth.matrix) * self.rx_gain[list(link.rx_ports), None]
        self._level = np.sqrt(pilot_power(link, heard))

    def _coupled(self, matrix: NDArray) -> NDArray:
        if self._impairments.coupling_db is None:
            return matrix
        return self._rx_coupling @ matrix @ self._tx_coupling

    def __call__(self, sent: NDArray) -> NDArray:
        faults, (ports, delays, antennas) = self._impairments, self._taps.shape
        arriving = (sent @ self._taps.reshape(ports, -1)).reshape(len(sent), delays, antennas)
        samples = np.concatenate([self._echoes, np.zeros((len(sent), antennas))])
        for delay in range(delays):
            samples[delay : delay + len(sent)] += arriving[:, delay]
        samples, self._echoes = self._resample(samples[: len(sent)]), samples[len(sent) :]
        if len(samples) and (faults.offset or faults.phase_noise):
            steps = faults.phase_noise * self._wander.standard_normal(len(samples))
            phase = self._phase + np.cumsum(2 * np.pi * faults.offset + steps)
            samples, self._phase = samples * np.exp(1j * phase)[:, None], phase[-1] % (2 * np.pi)
        samples = (samples + self._level * self._dc).astype(np.complex64)
        parts = samples.view(np.float32)
        if self.noise_var:
            parts += np.sqrt(self.noise_var / 2) * self._noise.standard_normal(
                parts.shape, np.float32
            )
        if faults.clip:
            np.clip(parts, -faults.clip * self._level, faults.clip * self._level, out=parts)
        return samples


def pilot_power(link: Link, channel: NDArray) -> float:
    """The mean of |HS|²; with hopping, over all frames too, so that the noise does not hop."""
    if not link.hopping:
        return energy(link.snapshots(channel)) / (link.rx * link.pilot_count)
    sent = np.kron(energy(link.sy, 1), energy(link.sx, 1))
    return energy(channel, 0) @ sent / (link.rx * link.pilot_count)


def port_gains(rng: np.random.Generator, count: int, error_db: float | None) -> NDArray:
    """Random phases, and gains within ± error_db; all 1 for None."""
    turns, decibels = rng.random(count), rng.uniform(-1, 1, count)
    if error_db is None:
        return np.ones(count, complex)
    return np.exp(2j * np.pi * turns) * 10 ** (error_db * decibels / 20)


def coupling(
    size: tuple[int, int], spacing: tuple[float, float], level_db: float | None
) -> NDArray:
    """[elements, elements]: what each element of a rectangular array passes to each."""
    if level_db is None or size == (1, 1):
        return np.eye(size[0] * size[1])
    places = np.add.outer(1j * spacing[1] * np.arange(size[1]), spacing[0] * np.arange(size[0]))
    apart = abs(np.subtract.outer(places.ravel(), places.ravel()))
    nearest = apart[apart > 0].min()
    # A quarter turn less than the distance's, as between short dipoles that stand side by side.
    leak = 1j * np.exp(-2j * np.pi * apart) * nearest / np.maximum(apart, nearest)
    return np.where(apart > 0, 10 ** (level_db / 20) * leak, 1)


def _spread(link: Link, truth: Truth, spread: int) -> list[NDArray]:
    """The channel as one matrix per sample of delay. A matrix's singular vectors serve as paths."""
    if spread == 0:
        return [truth.matrix]
    if truth.paths is None:
        left, gain, right = np.linalg.svd(truth.matrix, full_matrices=False)
    else:
        left, along_x, along_y = map(steering, truth.paths.omegas, link.elements)
        gain, right = truth.paths.gain, hermitian(khatri_rao(along_y, along_x))
    delays = np.linspace(0, spread, len(gain)).round()
    return [(left * gain * (delays == delay)) @ right for delay in range(spread + 1)]
