"""Fits the gains of the transmit ports together with a few plane waves at each place.

A **signature** is a row of the channel, or a mixture of rows. Those of one place p are

    X_p = C_p A(omega_p) diag(g) + E_p,

where the K rows of A are plane waves, C is free, and g is the same everywhere. C is solved for
directly (variable projection), and the waves and log g descend by Levenberg-Marquardt. E holds
noise and the waves that were left out, so each signature gets its own variance: the cost is the
sum of the logarithms of those.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ..model.link import Link
from ..model.paths import energy, hermitian

LEVEL_PRIOR = 0.2  # The standard deviation of log |g| that is expected, which is 1.7 dB.
RIDGE = 1e-4  # On C. It rules out close waves with huge gains that cancel.
LEAST_MISFIT = 1e-7  # Of a place's strongest signature, so that exact channels stay solvable.
LEAST_PROGRESS = 0.01  # In nats for each element of each place; less ends a descent.
VARIANCE_STEPS = 4
GRID = 4  # Cells in a beamwidth.
GRID_LOSS = 0.05  # The share of a wave that its nearest cell may miss.


def element_places(link: Link) -> NDArray:
    """[2, Mx*My]: each element's distance from the middle along x and y, in elements."""
    places = np.array(np.divmod(np.arange(link.tx_count), link.tx[0])[::-1], float)
    return places - places.mean(1, keepdims=True)


def _beams(link: Link, rows: NDArray) -> NDArray:
    """[..., up, across]: how much [..., Mx*My] rows hold of each wave on a grid."""
    cells = [GRID * size if size > 1 else 1 for size in link.tx[::-1]]
    return fft.ifft2(rows.reshape(*rows.shape[:-1], *link.tx[::-1]), cells, norm="forward")


def _omegas_at(cells: NDArray, grid: tuple[int, ...]) -> NDArray:
    """[n, 2]: the phase steps of flat indices into that grid."""
    return math.tau * (np.c_[np.divmod(cells, grid[1])] / grid)[:, ::-1]


class WaveFit:
    """The best C for given waves and gains, and what it leaves.

    signatures: [places, Pt, rows, Mx*My], with rows of zeros where a place has fewer.
    log_gain:   [Pt, Mx*My]
    omegas:     [places, K, 2]
    floor:      [places, Pt, rows]: a variance that is added to each signature's own.
    """

    def __init__(
        self, link: Link, signatures: NDArray, floor: NDArray, log_gain: NDArray, omegas: NDArray
    ) -> None:
        self.link, self.signatures, self.floor = link, signatures, floor
        self.log_gain, self.omegas, self._places = log_gain, omegas, element_places(link)
        gain = np.exp(log_gain) * link.tx_present
        self.waves = np.exp(-1j * omegas @ self._places)[:, None] * gain[:, None]
        gram = self.waves @ hermitian(self.waves) + RIDGE * np.eye(omegas.shape[1])
        self.inverse = hermitian(np.linalg.solve(gram, self.waves))
        self._mix = signatures @ self.inverse
        self._left = signatures - self._mix @ self.waves
        self._spare = max(link.tx_present.sum() - omegas.shape[1], 1)
        misfit = energy(self._left, -1) + RIDGE * energy(self._mix, -1)
        self.variance, evidence = _variances(
            misfit / self._spare + floor, energy(signatures, -1) / link.tx_count
        )
        levels = log_gain.real - log_gain.real.mean()
        self.cost = float(self._spare * evidence + energy(levels) / (2 * LEVEL_PRIOR**2))

    def moved(self, log_gain: NDArray, omegas: NDArray) -> "WaveFit":
        return WaveFit(self.link, self.signatures, self.floor, log_gain, omegas)

    @property
    def unexplained(self) -> float:
        """The share of the signatures' energy that the waves leave, in the mean over places."""
        return float(np.mean(energy(self._left, (1, 2, 3)) / energy(self.signatures, (1, 2, 3))))

    @property
    def complexity(self) -> float:
        """The sum of log(1 + SNR) over all waves, so that one which holds nothing is free."""
        spread = self.variance[..., None] * energy(self.inverse, 2)[:, :, None]
        return float(np.log1p((abs(self._mix) ** 2 / spread).sum((1, 2))).sum())

    def with_another_wave(self) -> "WaveFit":
        """At each place, where its residual has the highest peak."""
        left = (
            self._left * np.exp(self.log_gain.conj())[:, None] / np.sqrt(self.variance)[..., None]
        )
        beams = energy(_beams(self.link, left), (1, 2))
        found = _omegas_at(beams.reshape(len(left), -1).argmax(1), beams.shape[1:])
        return self.moved(self.log_gain, np.hstack([self.omegas, found[:, None]]))

    def likely_ramps(self) -> NDArray:
        """[n, 2]: phase steps between two polarisations after which the waves still serve both.

        The best comes first.
        """
        rows = self.signatures / np.sqrt(energy(self.signatures, -1) + self.floor)[..., None]
        bases = np.linalg.qr(hermitian(self.waves))[0].swapaxes(2, 3)
        cost = np.zeros(1)
        for (first, second), (first_basis, second_basis) in zip(rows, bases):
            for parts in (first[:, None] * first_basis).conj(), second[:, None] * second_basis:
                held = energy(_beams(self.link, parts), 1)
                cost = cost + np.log(1 + GRID_LOSS - held).sum(0)
        dips = np.flatnonzero(cost == ndimage.minimum_filter(cost, 3, mode="wrap"))
        return _omegas_at(dips[cost.flat[dips].argsort()], cost.shape)

    def descended(self, steps: int, with_gains: bool = True) -> "WaveFit":
        fit, damping = self, 1e-3
        for _ in range(steps):
            trial = fit._stepped(damping, with_gains)
            if not trial.cost < fit.cost:
                damping *= 30
                continue
            gained, fit, damping = fit.cost - trial.cost, trial, damping / 5
            if gained < LEAST_PROGRESS * fit._spare * len(fit.omegas):
                break
        return fit

    @cached_property
    def _of_waves(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """By place, the information on the 2K phase steps and their gradient; and two factors."""
        weight = 1 / np.sqrt(self.variance)[..., None]
        mix, left = np.tile(self._mix * weight, 2), self._left * weight
        whole = np.concatenate([-1j * lever * self.waves for lever in self._places], 2)
        jacobian = whole - whole @ self.inverse @ self.waves
        information = (hermitian(mix) @ mix * (jacobian @ hermitian(whole)).conj()).real.sum(1)
        gradient = (mix.conj() * (left @ hermitian(whole))).real.sum((1, 2))
        return information, gradient, mix, jacobian

    @cached_property
    def _of_gains(self) -> tuple[NDArray, NDArray, NDArray]:
        """The same for the real and then the imaginary parts of log g, and how both are coupled."""
        (_, _, mix, jacobian), (sides, count) = self._of_waves, self.log_gain.shape
        model = mix[..., : self.omegas.shape[1]] @ self.waves
        own: NDArray = np.zeros((sides, count, sides, count), complex)
        for place, side in np.ndindex(model.shape[:2]):
            beside = np.eye(count) - self.inverse[place, side] @ self.waves[place, side]
            own[side, :, side] += hermitian(model[place, side]) @ model[place, side] * beside.conj()
        own = own.reshape(sides * count, -1)
        prior = np.eye(len(own)) / (2 * LEVEL_PRIOR**2)
        information = np.block([[own.real + prior, -own.imag], [own.imag, own.real]])
        pull = (model.conj() * self._left / np.sqrt(self.variance)[..., None]).sum((0, 2)).ravel()
        levels = (self.log_gain.real - self.log_gain.real.mean()).ravel()
        cross = (hermitian(model) @ mix * jacobian.swapaxes(2, 3)).reshape(len(model), len(own), -1)
        return (
            information,
            np.r_[pull.real - prior @ levels, pull.imag],
            np.hstack([cross.real, cross.imag]),
        )

    def _reduced(self, damping: float) -> tuple[NDArray, NDArray, NDArray]:
        """The gains' equations once the waves follow them, and how the waves do so."""
        information, gradient, cross = self._of_gains
        following = np.linalg.solve(_damped(self._of_waves[0], damping), cross.swapaxes(1, 2))
        stacked = following.reshape(-1, len(information))
        return (
            _damped(information, damping) - np.hstack([*cross]) @ stacked,
            gradient - self._of_waves[1].ravel() @ stacked,
            following,
        )

    def _stepped(self, damping: float, with_gains: bool) -> "WaveFit":
        information, gradient = self._of_waves[:2]
        turn = np.linalg.solve(_damped(information, damping), gradient[..., None])[..., 0]
        log_gain = self.log_gain
        if with_gains:
            information, gradient, following = self._reduced(damping)
            step = np.linalg.solve(information, gradient)
            turn, (levels, phases) = turn - following @ step, step.reshape(2, *log_gain.shape)
            log_gain = log_gain + np.clip(levels - levels.mean(), -1, 1) + 1j * phases
        return self.moved(log_gain, self.omegas + turn.reshape(len(turn), 2, -1).swapaxes(1, 2))

    def gain_error(self) -> float:
        """The mean variance of log g, beside the factors and the ramp that nothing can show."""
        strengths, modes = np.linalg.eigh(self._reduced(1e-6)[0])
        covariance = modes / (2 * np.maximum(strengths, 0.5)) @ modes.T
        sides, present = len(self.log_gain), np.tile(self.link.tx_present, len(self.log_gain))
        each = np.kron(np.eye(sides), np.ones(self.link.tx_count))
        total = 0.0
        for part, free in enumerate([each, np.vstack([each, np.tile(self._places, sides)])]):
            kept = np.flatnonzero(present) + part * len(present)
            beside = np.eye(len(kept)) - np.linalg.pinv(free[:, present]) @ free[:, present]
            total += (beside * covariance[np.ix_(kept, kept)]).sum()
        return float(total / present.sum())


def _variances(misfit: NDArray, power: NDArray) -> tuple[NDArray, float]:
    """Each signature's, and -log evidence for each element (restricted maximum likelihood).

    The gains can fit any one signature exactly. So a misfit shows only the part of a variance that
    the signature's own share in the gains has left.
    """
    variance = misfit
    for _ in range(VARIANCE_STEPS):
        whole = 1 + (power / variance).sum((0, 2), keepdims=True)
        variance = np.sqrt(variance * misfit / np.maximum(1 - power / variance / whole, 1e-12))
    whole = 1 + (power / variance).sum((0, 2))
    return variance, (np.log(variance) + misfit / variance).sum() + np.log(whole).sum()


def _damped(information: NDArray, damping: float) -> NDArray:
    """A prior of a radian keeps solvable what the signatures do not show."""
    diagonal = information.diagonal(0, -2, -1)[..., None]
    return information + np.eye(information.shape[-1]) * (damping * diagonal + 0.5)
