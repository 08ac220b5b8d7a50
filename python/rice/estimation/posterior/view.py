"""A fit's residual as the remainder sees it: by subcarrier, receive direction and pilot mode."""

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy, hermitian
from ..fit.paths import Fit, turns_of, vectors
from ..fit.window import Window
from .levels import Levels, Spectrum
from .smoother import Atoms

STATE_STEPS = 12


def _times(values: NDArray, matrix: NDArray) -> NDArray:
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)


class View:
    """Its `directions` mix antennas and layers so that the first hear most, since a remainder is
    often much stronger in some of them.

    measured:  [subcarriers, directions, modes]: the residual, where a still channel shows.
    scrambles: whether the pilots hop across the band. Estimates are then held by element, and
               otherwise by mode, with the array's other dimensions `unseen`.
    """

    def __init__(self, window: Window, fit: Fit) -> None:
        self.window, self.fit = window, fit
        link, modes = window.link, window.modes
        self.gains, self.roots = modes.gains, np.sqrt(modes.gains)
        self.scrambles = link.hopping and link.subcarriers > 0
        self.unseen = 0 if self.scrambles else link.tx_count - len(self.gains)
        self._spectrum = Spectrum(self.gains, len(window.offsets))
        self.directions = window.directions[1]
        self._measure(self._by_direction(fit.residual))

        band, arrivals, departures = vectors(link, fit.start.omegas)
        receive = hermitian(self.directions) @ np.kron(np.eye(link.layers), arrivals)
        band, transmit = np.tile(band, link.layers), np.tile(departures, link.layers)
        seen = (
            transmit
            if self.scrambles
            else (modes.over_elements.conj() * window.ramps[0]) @ transmit
        )
        self.atoms = Atoms(band, receive, seen)
        # The atoms' Gram matrix in the unseen dimensions.
        self.unseen_gram: NDArray | float = 0.0
        if self.unseen:
            beside = hermitian(transmit) @ transmit - hermitian(seen) @ seen
            self.unseen_gram = beside * (hermitian(band) @ band) * (hermitian(receive) @ receive)

    def _by_direction(self, looks: NDArray) -> NDArray:
        """[subcarriers, directions, frames * pilots]"""
        rows = looks.transpose(1, 2, 0, 3).reshape(*looks.shape[1:3], -1)
        return hermitian(self.directions) @ rows

    def _measure(self, residual: NDArray) -> None:
        self._residual, self.measured = residual, self.window.modes.of(residual)
        self._outside = max(energy(residual) - energy(self.measured), 0.0)
        self.outside_values = residual.size - self.measured.size

    def levels(self, miss: NDArray, leverage: NDArray | float) -> Levels:
        """For what an estimate leaves of `measured`, having taken this share of the noise."""
        energies = energy(miss, 0) / np.maximum(1 - leverage, 1e-3)
        window, energies = self.window, self.window.pooled(energies, self.fit.start.noise_var)
        return self._spectrum.levels(energies, self._outside, window.data.size, window.stated_noise)

    def forward(self, estimate: NDArray) -> NDArray:
        """What the modes measure of an estimate."""
        if not self.scrambles:
            return estimate * self.roots
        seeing = hermitian(self.window.modes.over_elements) * self.roots
        return _times(estimate * self.window.ramps[:, None], seeing)

    def back(self, measured: NDArray) -> NDArray:
        """The adjoint of `forward`."""
        return self._on_elements(measured * self.roots) if self.scrambles else measured * self.roots

    def _on_elements(self, by_mode: NDArray) -> NDArray:
        return _times(by_mode, self.window.modes.over_elements) * self.window.ramps.conj()[:, None]

    def to_antennas(self, estimate: NDArray, measured: NDArray) -> NDArray:
        """[subcarriers, layers * Mr, Mx*My]: an estimate, plus the least that measures as given."""
        if self.scrambles:
            return self.directions @ (estimate + self._on_elements(measured / self.roots))
        return self.directions @ self._on_elements(estimate + measured / self.roots)

    def matched_data(self) -> NDArray:
        """A rough estimate of the whole channel, for its delays."""
        data = self._by_direction(self.window.data / turns_of(self.window, self.fit.start.phases))
        measured = self.window.modes.of(data)
        return self.back(measured / (self.gains + 0.1 * self.gains.mean()))

    def direct_noise(self, level: NDArray, prior: NDArray) -> tuple[NDArray, NDArray]:
        """The noise of a direct measurement that tells as much as the modes do at this `level`,
        and the variance that the rest of the band leaves on one subcarrier of the remainder.

        Hopping spreads that variance over all delays, where it is noise again.
        """
        noise, width = level / self.gains, len(self.measured)
        unknown = prior.sum(0) / width
        for _ in range(STATE_STEPS if self.scrambles and len(prior) else 1):
            if self.scrambles:
                seen = (self.gains / (level + unknown * self.gains)).sum(1, keepdims=True)
                noise = np.maximum(self.window.link.tx_count / seen - unknown, 1e-9 * unknown)
            share = np.minimum((prior / (prior + noise)).sum(0) / width, 0.999)
            unknown = noise * share / (1 - share)
        return noise, unknown

    def changes(self, miss: NDArray, noise_var: float) -> tuple[NDArray | float, float, float]:
        """A floor that is new in each frame: the newest, its variance, and the noise beside it."""
        window, frames = self.window, len(self.window.frames)
        if frames == 1 or not window.may_change(noise_var):
            return 0.0, 0.0, noise_var
        own, link = window.modes_of_newest, window.link
        left = self._residual + _times(miss - self.measured, window.modes.over_pilots)
        measured = own.of(left.reshape(*left.shape[:2], frames, -1))
        outside = max(energy(left) - energy(measured), 0.0)
        energies = window.pooled(energy(measured, (0, 2)), self.fit.start.noise_var)
        spectrum = Spectrum(own.gains, window.looks)
        noise, floor = spectrum.levels(energies, outside, left.size, window.stated_noise)
        if not floor.any():
            return 0.0, 0.0, noise_var
        kept = noise / (noise + floor[:, None] * own.gains)
        newest = _times(measured[:, :, -1] * (1 - kept) / np.sqrt(own.gains), own.over_elements)
        variance = len(left) * floor @ (link.tx_count - len(own.gains) + kept.sum(1))
        return self.directions @ (newest * window.ramps.conj()[:, None]), variance, noise
