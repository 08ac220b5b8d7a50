"""Fits taps to a channel, by alternating least squares.

A power is the mean over subcarriers and elements, summed over polarisations and receive ports.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...model.link import Link
from ...model.paths import energy, hermitian, wrap
from .model import Model, factors, levers_of, phasors, rebuilt

OVERSAMPLING = 2  # Of the grids on which a new tap's delay and steering are sought.
TRIED_DELAYS = 3  # The highest peaks of the delay profile, at which a steered tap is sought.


class Candidate(NamedTuple):
    worth: float  # The power that it explains.
    place: NDArray  # [3]
    beam: NDArray  # [P, M], before it is steered.
    is_own: bool


class Fitter:
    def __init__(self, link: Link, channel: NDArray) -> None:
        self._link, self._levers = link, levers_of(link)
        shape = -1, link.rx_channels, link.polarisations[0], link.tx_count
        self._values = np.ascontiguousarray(channel.reshape(shape).transpose(2, 0, 1, 3), complex)
        self._size = self._values.shape[1] * link.tx_count
        self.power = self.power_of(self._values)

    def power_of(self, values: NDArray) -> float:
        return energy(values) / self._size

    def _at_delays(self, values: NDArray, band: NDArray) -> NDArray:
        """[P, K, R, M]: the mean over the subcarriers, with each of these turns undone."""
        sides, count, ports, _ = values.shape
        summed = band.conj() / count @ values.reshape(sides, count, -1)
        return summed.reshape(sides, len(band), ports, -1)

    def _matched(self, values: NDArray, band: NDArray, beams: NDArray) -> NDArray:
        slices = self._at_delays(values, band)
        return np.einsum("pkrm,pkm->pkr", slices, beams.conj()) / beams.shape[2]

    def _products(self, band: NDArray, beams: NDArray) -> tuple[NDArray, NDArray]:
        gram = band.conj() @ band.T * (beams.conj() @ beams.swapaxes(1, 2)) / self._size
        return gram, self._matched(self._values, band, beams)

    def products(self, model: Model) -> tuple[NDArray, NDArray]:
        """Of the taps at unit gain with each other, [P, K, K], and with the channel, [P, K, R]."""
        return self._products(*factors(self._levers, model))

    def with_gains(self, model: Model, ridge: float) -> tuple[Model, float]:
        """The best gains, and the power that they leave with the penalty `ridge` on their own."""
        gram, matched = self.products(model)
        gains = np.linalg.solve(gram + ridge * np.eye(len(model.own)), matched)
        return model._replace(gains=gains), self.power - np.vdot(matched, gains).real

    def with_beams(self, model: Model, ridge: float) -> Model:
        """The best beams for these gains. The other beams are eliminated to find the first."""
        (band, steering), gains = phasors(self._levers, model.places), model.gains
        gram = band.conj() @ band.T / band.shape[1] + ridge * np.eye(len(band))
        gram = gram * (gains.conj() @ gains.swapaxes(1, 2)) + 1e-14 * self.power * np.eye(len(band))
        matched = np.einsum("pkrm,pkr->pkm", self._at_delays(self._values, band), gains.conj())
        others = np.flatnonzero(model.own)[1:]
        steering[others] = 0
        pull = gram @ steering
        both = np.concatenate([matched[:, others], pull[:, others]], 2)
        alone, taken = np.split(np.linalg.solve(gram[:, others[:, None], others], both), 2, 2)
        cross = pull[:, others].conj()
        first = (steering.conj() * matched).sum(1) - (cross * alone).sum(1)
        first /= (steering.conj() * pull).sum(1).real - (cross * taken).sum(1).real
        beams = np.concatenate([first[:, None], alone - taken * first[:, None]], 1)
        sizes = np.sqrt(energy(beams, 2) / beams.shape[2] + 1e-300)[..., None]
        scales = sizes[:, model.beam_numbers]
        return model._replace(beams=beams / sizes, gains=gains * scales)

    def with_places(self, model: Model, ridge: float) -> Model:
        """One Gauss-Newton step of the delays and the steering, which allows for the gains."""
        count, (band, beams) = len(model.own), factors(self._levers, model)
        free = np.array([np.ones(count, bool), ~model.own, ~model.own])
        axes, taps = np.nonzero(free & [[lever.any()] for lever in self._levers])
        n, x, y = (-1j * lever for lever in self._levers)
        band = np.vstack([band, band[taps] * np.array([n, n**0, n**0])[axes]])
        beams = np.concatenate([beams, beams[:, taps] * np.array([x**0, x, y])[axes]], 1)
        gram, matched = self._products(band, beams)
        cross, gains = gram[:, count:, :count], model.gains[:, taps]
        solved = np.linalg.solve(gram[:, :count, :count] + ridge * np.eye(count), hermitian(cross))
        gradient = (gains.conj() * (matched[:, count:] - cross @ model.gains)).real.sum((0, 2))
        hessian = (gram[:, count:, count:] - cross @ solved) * (gains.conj() @ gains.swapaxes(1, 2))
        hessian = hessian.real.sum(0)
        hessian += np.diag(0.05 * hessian.diagonal() + 1e-9 * self.power)
        places = model.places.copy()
        places[axes, taps] += np.linalg.solve(hessian, gradient)
        return model._replace(places=wrap(places))

    def left_by(self, model: Model | None) -> NDArray:
        """[P, F, R, M]"""
        return self._values - rebuilt(self._levers, model) if model else self._values

    def without(self, left: NDArray, tap: Candidate) -> NDArray:
        """What is left once this tap is taken out too."""
        alone = Model(tap.place[:, None], np.ones(1, bool), tap.beam[:, None], np.zeros(0))
        gains = self._matched(left, *factors(self._levers, alone))
        return left - rebuilt(self._levers, alone._replace(gains=gains))

    def candidates(
        self, left: NDArray, first: NDArray | None
    ) -> tuple[Candidate, Candidate | None]:
        """For the next tap: the best with its own beam, and the best that steers the `first`."""
        delays = self._strongest_delays(left)
        slices = self._at_delays(left, np.exp(-1j * np.outer(delays, self._levers[0])))
        powers, mixtures = np.linalg.eigh(slices @ hermitian(slices))
        best = int(powers[..., -1].sum(0).argmax())
        beam = np.einsum("pr,prm->pm", mixtures[:, best, :, -1].conj(), slices[:, best])
        worth = energy(beam) / beam.shape[1]
        beam /= np.sqrt(energy(beam, 1) / beam.shape[1] + 1e-300)[:, None]
        with_beam = Candidate(worth, np.array([delays[best], 0, 0]), beam, True)
        return with_beam, None if first is None else self._steered(first, slices, delays)

    def _steered(self, beam: NDArray, slices: NDArray, delays: NDArray) -> Candidate:
        (mx, my), turned = self._link.tx, slices * beam[:, None, None].conj()
        sizes = [size * OVERSAMPLING if size > 1 else 1 for size in (my, mx)]
        grid = fft.ifft2(turned.reshape(*turned.shape[:3], my, mx), sizes, norm="forward")
        worths = energy(grid, (0, 2)) / (mx * my) ** 2
        delay, y, x = np.unravel_index(worths.argmax(), worths.shape)
        place = np.array([delays[delay], math.tau * x / sizes[1], math.tau * y / sizes[0]])
        return Candidate(worths.max(), wrap(place), beam, False)

    def _strongest_delays(self, left: NDArray) -> NDArray:
        """The peaks of the power delay profile, in radians per subcarrier."""
        if not self._link.subcarriers:
            return np.zeros(1)
        offsets = self._link.subcarrier_offsets
        size = fft.next_fast_len(OVERSAMPLING * self._link.band_span)
        grid = np.zeros((size, left[:, 0].size), np.complex64)
        grid[offsets] = left.swapaxes(0, 1).reshape(len(offsets), -1) / math.sqrt(self.power)
        parts = fft.ifft(grid, axis=0, overwrite_x=True).view(np.float32)
        profile = np.einsum("dn,dn->d", parts, parts)
        peaks = profile * (profile >= np.roll(profile, 1)) * (profile >= np.roll(profile, -1))
        return wrap(math.tau * np.argsort(-peaks)[:TRIED_DELAYS] / size)


def with_tap(model: Model | None, tap: Candidate) -> Model:
    """One tap more. The gains must be fitted again."""
    places, own, beams = tap.place[:, None], np.array([tap.is_own]), tap.beam[:, None]
    if model:
        places, own = np.hstack([model.places, places]), np.append(model.own, own)
        beams = np.hstack([model.beams, beams]) if tap.is_own else model.beams
    return Model(places, own, beams, np.zeros(0))
