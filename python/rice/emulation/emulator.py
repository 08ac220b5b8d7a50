"""The air and two imperfect radios, which turn sent samples into received ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model import checks
from ..model.link import Link
from ..model.paths import energy, hermitian, khatri_rao, steering
from ..model.ports import by_radio_channel
from .delays import Resampler
from .drops import Truth
from .impairments import Impairments
from .radios import Interference, PortFaults


class Emulator:
    """Samples are [n, radio channels]. `snr_db` is the received SNR of each sample of the pilots.

    A perfect gain control undoes the transmitter's amplitude, so a path arrives with its own gain.
    """

    def __init__(
        self,
        link: Link,
        snr_db: float | None,
        impairments: Impairments,
        seed: int,
        samp_rate: float = 1e6,
    ) -> None:
        self._link, self._impairments, self._by_port = link, impairments, by_radio_channel(link)
        self.set_snr(snr_db)
        self._tx_faults = PortFaults(impairments.fitted_to(link), "tx", link.tx_count, samp_rate)
        self._rx_faults = PortFaults(impairments, "rx", link.rx, samp_rate)
        self._interference = Interference(link, impairments, np.random.default_rng([seed, 5]))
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
    def latency(self) -> int:
        """The zeros that must follow the last sample, for all of it to have come out."""
        faults = self._impairments
        late = (max(dict(ports).values(), default=0) for ports in (faults.tx_late, faults.rx_late))
        return int(sum(late)) + faults.delay_spread + 64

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
        self._interference.begin()

    def _coupled(self, matrix: NDArray) -> NDArray:
        if self._impairments.coupling_db is None:
            return matrix
        return self._rx_coupling @ matrix @ self._tx_coupling

    def __call__(self, sent: NDArray) -> NDArray:
        faults, (ports, delays, antennas) = self._impairments, self._taps.shape
        sent = self._tx_faults(sent)
        arriving = (sent @ self._taps.reshape(ports, -1)).reshape(len(sent), delays, antennas)
        samples = np.concatenate([self._echoes, np.zeros((len(sent), antennas))])
        for delay in range(delays):
            samples[delay : delay + len(sent)] += arriving[:, delay]
        samples, self._echoes = self._resample(samples[: len(sent)]), samples[len(sent) :]
        if len(samples) and (faults.offset or faults.phase_noise):
            steps = faults.phase_noise * self._wander.standard_normal(len(samples))
            phase = self._phase + np.cumsum(2 * np.pi * faults.offset + steps)
            samples, self._phase = samples * np.exp(1j * phase)[:, None], phase[-1] % (2 * np.pi)
        self._interference.add(samples, self._level)
        samples = (self._rx_faults(samples) + self._level * self._dc).astype(np.complex64)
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
