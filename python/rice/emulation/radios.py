"""Faults of single ports, and interference. Samples are [n, radio channels]."""

import numpy as np
from numpy.typing import NDArray

from ..air import frame
from ..model.link import Link
from .channels import complex_noise
from .delays import Skew
from .impairments import Impairments


class PortFaults:
    """Late, weak, drifting and mirrored ports of the "tx" or the "rx" side."""

    def __init__(self, impairments: Impairments, side: str, count: int, samp_rate: float) -> None:
        def by_port(kind: str) -> NDArray:
            values = dict(getattr(impairments, f"{side}_{kind}"))
            return np.array([values.get(port, 0.0) for port in range(count)])

        self._skew = Skew(by_port("late")) if by_port("late").any() else None
        self._gain = 10 ** (by_port("gain_db") / 20)
        self._drift, self._time = np.radians(by_port("drift")) / samp_rate, 0
        self._mirrored = list(getattr(impairments, f"{side}_mirrored"))

    def __call__(self, samples: NDArray) -> NDArray:
        samples = self._skew(samples) if self._skew else samples
        if (self._gain != 1).any() or self._drift.any() or self._mirrored:
            samples, turning = samples * self._gain, np.flatnonzero(self._drift)
            time = self._time + np.arange(len(samples))
            samples[:, turning] *= np.exp(1j * np.outer(time, self._drift[turning]))
            samples[:, self._mirrored] = 1j * samples[:, self._mirrored].conj()
        self._time += len(samples)
        return samples


class Interference:
    """A tone and bursts of noise, each from a direction of its own."""

    def __init__(self, link: Link, impairments: Impairments, rng: np.random.Generator) -> None:
        self._faults, self._rng, self._pilots = impairments, rng, frame.pilot_span(link)
        elements = np.argsort(link.rx_ports)
        self._arrivals = np.exp(1j * np.outer(rng.uniform(-np.pi, np.pi, 2), elements))
        self._time = self._burst_start = self._burst_end = 0

    def begin(self) -> None:
        """A frame starts."""
        faults = self._faults
        if faults.burst_db is not None and self._rng.random() < faults.burst_rate:
            room = max(len(self._pilots) - faults.burst_length, 0)
            place = self._pilots.start + int(self._rng.integers(room + 1))
            self._burst_start = self._time + place
            self._burst_end = self._burst_start + faults.burst_length

    def add(self, samples: NDArray, level: float) -> None:
        """`level` is the rms of the received pilots."""
        faults, first = self._faults, self._time
        self._time += len(samples)
        if faults.tone_db is not None:
            tone = np.exp(2j * np.pi * faults.tone_frequency * np.arange(first, self._time))
            samples += np.outer(level * 10 ** (faults.tone_db / 20) * tone, self._arrivals[0])
        hit = samples[max(self._burst_start - first, 0) : max(self._burst_end - first, 0)]
        if faults.burst_db is not None and len(hit):
            burst = level * 10 ** (faults.burst_db / 20) * complex_noise(self._rng, len(hit))
            hit += np.outer(burst, self._arrivals[1])
