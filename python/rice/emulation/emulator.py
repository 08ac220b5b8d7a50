"""The air and two imperfect radios, which turn sent samples into received ones."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..air.ofdm.symbols import Numerology
from ..model import checks
from ..model.link import Link
from ..model.paths import energy
from ..model.ports import by_radio_channel
from .delays import Resampler
from .drops import Truth
from .impairments import Impairments
from .radios import Interference, PortFaults
from .taps import Filter, taps_of, with_spread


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
        tx_seed: int | None = None,
    ) -> None:
        self._link, self._impairments, self._by_port = link, impairments, by_radio_channel(link)
        self.set_snr(snr_db)
        self._tx_faults = PortFaults(impairments.fitted_to(link), "tx", link.tx_channels, samp_rate)
        self._rx_faults = PortFaults(impairments, "rx", link.rx_channels, samp_rate)
        self._interference = Interference(link, impairments, np.random.default_rng([seed, 5]))
        # The ports' errors depend on the seed alone, so one run can calibrate for the next.
        ports, self._noise, self._wander = map(np.random.default_rng, ([seed, i] for i in range(3)))
        self.tx_gain = port_gains(ports, link.tx_channels, impairments.tx_error_db)
        if tx_seed is not None:
            shared = np.random.default_rng([tx_seed, 0])
            self.tx_gain = port_gains(shared, link.tx_channels, impairments.tx_error_db)
        self.rx_gain = port_gains(ports, link.rx_channels, impairments.rx_error_db)
        self._dc = impairments.dc * port_gains(ports, link.rx_channels, 0)
        arrays = (link.tx, link.tx_spacing), ((link.rx, 1), (link.rx_spacing, 1))
        self._tx_coupling, self._rx_coupling = (
            np.kron(np.eye(count), coupling(*array, impairments.coupling_db))
            for count, array in zip(link.polarisations, arrays)
        )
        self._resample: Any = lambda samples: samples
        if impairments.delay or impairments.clock_ppm:
            ratio = 1 + impairments.clock_ppm / 1e6
            self._resample = Resampler(link.rx_channels, impairments.delay, ratio)
        self._filter = Filter(link.tx_channels, link.rx_channels)
        self._bare: NDArray | None = None  # The matrices for the next samples, in turn.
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
        return int(sum(late)) + self._filter.length + 64

    @property
    def noise_var(self) -> float:
        return self._level**2 * self._noise_share

    def begin(self, truth: Truth, levels: NDArray, bare: bool = False) -> Truth:
        """Change to this channel, for a frame that has these `port_levels`. Returns it as used.

        A wideband frame that is `bare` has a sample for each subcarrier in turn.
        """
        link, spread = self._link, self._impairments.delay_spread
        sent, truth = abs(levels * self.tx_gain), with_spread(link, truth, spread)
        sent = sent[(sent > 0) & np.isfinite(sent)]
        amplitude = np.sqrt(np.mean(sent**2)) if len(sent) else 1
        errors = np.outer(self.rx_gain, self.tx_gain) / amplitude
        bare = bare and link.subcarriers > 0
        taps = (
            self._coupled(truth.matrix if bare else taps_of(link, truth, spread))[self._by_port]
            * errors
        )
        self._bare = taps if bare else None
        if not bare:
            self._filter.set_taps(taps)
        heard = self._coupled(truth.matrix) * self.rx_gain[list(link.rx_ports), None]
        self._level = np.sqrt(pilot_power(link, heard))
        self._interference.begin()
        return truth

    def _through_channel(self, sent: NDArray) -> NDArray:
        if self._bare is None:
            return self._filter(sent)
        heard = np.empty((len(sent), self._bare.shape[1]), complex)
        for place, matrix in enumerate(self._bare):
            heard[place :: len(self._bare)] = sent[place :: len(self._bare)] @ matrix.T
        self._bare = np.roll(self._bare, -len(sent), 0)
        return heard

    def _coupled(self, matrix: NDArray) -> NDArray:
        if self._impairments.coupling_db is None:
            return matrix
        return self._rx_coupling @ matrix @ self._tx_coupling

    def __call__(self, sent: NDArray) -> NDArray:
        faults = self._impairments
        samples = self._resample(self._through_channel(self._tx_faults(sent)))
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


def opening(link: Link) -> int:
    """The samples of an air frame from which `port_levels` are known."""
    return Numerology.of(link).period if link.subcarriers else 1


def port_levels(link: Link, sent: NDArray, bare: bool = False) -> NDArray:
    """The rms of each port, from [samples, ports] that begin with a frame."""
    if bare or not link.subcarriers:
        return abs(sent[0])
    symbols = Numerology.of(link)
    return np.sqrt(energy(sent[symbols.guard : symbols.period], 0) / symbols.size)


def pilot_power(link: Link, channel: NDArray) -> float:
    """The mean of |HS|²; with hopping, over all frames too, so that the noise does not hop."""
    if not link.hopping:
        return energy(link.snapshots(channel)) / math.prod(link.frame_shape)
    count = link.polarisations[0]
    sent = np.tile(count * np.kron(energy(link.sy, 1), energy(link.sx, 1)), count)
    return energy(channel.reshape(-1, len(sent)), 0) @ sent / math.prod(link.frame_shape)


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
