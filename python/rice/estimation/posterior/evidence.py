"""How likely a frame is under each hypothesis: the first k paths, and a remainder of some shape.

Near the given angles the frame is linear in the paths' parameters theta, so a hypothesis is the
Gaussian model

    y = J theta + r + n,   theta ~ N(0, I/2),   r ~ CN(0, c rho C),   n ~ CN(0, c I),

where C is the shape as the pilots see it, rho its strength and c the noise variance. The evidence
has theta and c integrated out. C is a Kronecker product, so it is diagonalised axis by axis.

Frames have unit energy. Lists of three are in the order receive, x, y.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from ...model.paths import energy, hermitian, khatri_rao, steering
from ..plan import NOISE_FLOOR, TINY, Plan
from ..start.atoms import outer
from .prior import Shape, Taper


class Basis(NamedTuple):
    """The frame in the coordinates that make one shape's covariance diagonal."""

    variances: NDArray  # [values], of mean 1.
    jacobian: NDArray  # J, [values, parameters].
    frame: NDArray
    residual: NDArray
    turns: list[NDArray]  # Per axis, from the frame to these coordinates.
    # Per axis, the covariance of the remainder's elements with these coordinates.
    cross: list[NDArray]
    power: float  # The remainder's energy in the channel, at unit strength and noise.


class Hypothesis(NamedTuple):
    cost: float  # -log of its probability, up to a constant.
    shape: int
    strength: float
    paths: int  # How many of them it keeps.
    noise_var: float


class Evidence:
    """`noise_var` is negative if unknown. `gain` is [layers, K].

    The receive axis holds every layer, so a path's polarisation is part of its vector there.
    """

    def __init__(
        self, plan: Plan, frame: NDArray, noise_var: float, omegas: NDArray, gain: NDArray
    ) -> None:
        self._plan, self._prior, self._frame = plan, plan.prior, frame.ravel()
        known = noise_var >= 0
        self._noise_weight = self._prior.noise_weight * known
        self._noise_var = max(noise_var, NOISE_FLOOR / plan.frame_size)
        snr = 1 / (plan.frame_size * self._noise_var)
        self._strengths = self._prior.strengths(snr if known else None)

        vectors = [steering(s * w, n) for s, w, n in zip((1, -1, -1), omegas, plan.elements)]
        heard = math.prod(energy(s.T @ v, 0) for s, v in zip(plan.pilots[1:], vectors[1:]))
        power = energy(gain, 0) * np.minimum(plan.elements[0] * heard, plan.mean_gain)
        order = np.argsort(-power, kind="stable")
        self._steering, self.gain = [v[:, order] for v in vectors], np.sqrt(energy(gain, 0))[order]
        self._mixtures = gain[:, order] / (self.gain + TINY)
        self.vectors = [khatri_rao(self._mixtures, self._steering[0]), *self._steering[1:]]
        self.factors = self._jacobian_factors()
        self.paths_channel = outer(*self.vectors) @ self.gain
        responses = (s.T @ v for s, v in zip(plan.pilots, self.vectors))
        self._residual = self._frame - outer(*responses) @ self.gain

    def _jacobian_factors(self) -> list[NDArray]:
        """The channel's slope by each parameter is the outer product of these [elements, P].

        A path's parameters are its gains' two parts and its observable phase steps, each in units
        of what is expected of it: the gain's own size, and about a beamwidth.
        """
        plan, layers, (arrivals, *departures) = self._plan, self._plan.layers, self._steering
        size = np.minimum(self.gain, math.sqrt(self._prior.largest_gain / plan.mean_gain))
        mixtures = self._mixtures[:, :, None].repeat(plan.parameters, 2)
        mixtures[:, :, : 2 * layers] = np.kron(np.eye(layers), [1, 1j])[:, None] / math.sqrt(layers)
        factors = [v.repeat(plan.parameters, 1) for v in (arrivals * size, *departures)]
        for place, axis in enumerate(np.flatnonzero(np.array(plan.elements) > 1), 2 * layers):
            lever = np.arange(plan.elements[axis]) - (plan.elements[axis] - 1) / 2
            factors[axis][:, place :: plan.parameters] *= 1j * (lever / lever.std())[:, None]
        return [khatri_rao(mixtures.reshape(layers, factors[0].shape[1]), factors[0]), *factors[1:]]

    def _covariance(self, axis: int, taper: Taper) -> NDArray:
        """Of the remainder along one axis, with a diagonal whose mean is 1."""
        places, layers = np.arange(self._plan.elements[axis]), 1 if axis else self._plan.layers
        if not len(self.gain):
            return np.eye(layers * len(places))
        shares = self.gain**self._prior.shape_power + TINY
        sharp, mixed = (
            (v * shares) @ hermitian(v) / shares.sum()
            for v in (self._steering[axis], self._mixtures)
        )
        spread = sharp * np.array(taper)[abs(np.subtract.outer(places, places))]
        even = self._prior.depolarised
        return (
            spread
            if layers == 1
            else np.kron((1 - even) * layers * mixed + even * np.eye(layers), spread)
        )

    def basis(self, shape: Shape) -> Basis:
        variances, turns, cross, power = [], [], [], float(shape.in_channel)
        for axis, pilots in enumerate(self._plan.pilots):
            across = self._covariance(axis, shape.tapers[axis]) @ pilots.conj()
            seen = pilots.T @ across if shape.in_channel or axis == 0 else np.eye(pilots.shape[1])
            values, vectors = np.linalg.eigh(seen)
            mean = values.mean() + TINY
            variances.append(np.maximum(values, 0)[:, None] / mean)
            turns.append(hermitian(vectors))
            cross.append(across @ vectors * shape.in_channel / mean)
            power *= len(pilots) / mean
        jacobian = outer(*(t @ s.T @ f for t, s, f in zip(turns, self._plan.pilots, self.factors)))
        frame, residual = along_axes(turns, np.column_stack([self._frame, self._residual])).T
        return Basis(outer(*variances)[:, 0], jacobian, frame, residual, turns, cross, power)

    def factorise(self, basis: Basis, weights: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The normal equations under each row of `weights`, which are 1 / (1 + rho variances).

        Gives their Cholesky factors L, the right sides solved through L, and the noise variances
        that scale the prior. The first k paths' equations are the leading part of these.
        """
        stated = self._noise_weight * self._noise_var
        spare = self._plan.spare_values(len(self.gain)) + self._noise_weight
        noise = (weights @ abs(basis.residual) ** 2 + stated + NOISE_FLOOR / 100) / spare
        columns = np.column_stack([basis.jacobian, basis.frame])
        columns = np.vstack([columns.real, columns.imag])
        gram = (columns.T * np.tile(weights, 2)[:, None]) @ columns
        places = np.arange(basis.jacobian.shape[1])
        # The factor keeps paths that coincide solvable. The last pivot is not used.
        gram[:, places, places] = gram[:, places, places] * (1 + 1e-13) + noise[:, None]
        gram[:, -1, -1] = 2 * gram[:, -1, -1] + TINY
        factors = np.linalg.cholesky(gram)
        return factors[:, :-1, :-1], factors[:, -1, :-1], noise

    def _costs(self, basis: Basis, strengths: NDArray) -> tuple[NDArray, NDArray]:
        """-log evidence and the noise variance, each [strengths, counts from 0 to K]."""
        plan, counts = self._plan, np.arange(len(self.gain) + 1)

        def by_count(values: NDArray) -> NDArray:
            return np.c_[np.zeros(len(values)), values.cumsum(1)][:, :: plan.parameters]

        weights = 1 / (1 + np.outer(strengths, basis.variances))
        factors, solved, noise = self.factorise(basis, weights)
        misfit = (weights @ abs(basis.frame) ** 2)[:, None] - by_count(solved**2)
        misfit = np.maximum(misfit, 1e-15) + self._noise_weight * self._noise_var
        # Each gain keeps one value: its prior is narrow enough to count as a measurement.
        values = plan.frame_size + self._noise_weight - (plan.parameters / 2 - plan.layers) * counts
        values = np.maximum(values, 0.5)
        cost = values * np.log(misfit) - gammaln(values) - np.log(weights).sum(1)[:, None]
        cost += by_count(np.log(factors.diagonal(0, 1, 2))) - np.outer(
            np.log(noise), plan.layers * counts
        )
        cost += counts * (plan.direction_cost + self._prior.path_penalty) - gammaln(counts + 1)
        return cost, misfit / values

    def weigh(
        self, shapes: tuple[Shape, ...], most_strengths: int | None = None
    ) -> list[Hypothesis]:
        """Every hypothesis, the likeliest first. A strength of 0 stands for no remainder."""
        prior, size, found = self._prior, self._plan.frame_size, []
        for index, shape in enumerate(shapes if len(self.gain) else shapes[:1]):
            strengths = np.r_[[0] * (index == 0), self._strengths[:most_strengths]]
            cost, noise = self._costs(self.basis(shape), strengths)
            cost[strengths > 0] += prior.remainder_penalty + shape.penalty
            cost += prior.borrowed_penalty * shape.sharpness * np.arange(len(self.gain), -1, -1)
            allowed = size * noise * strengths[:, None] <= shape.largest_share
            allowed[:, 0] &= index == 0
            found += [
                Hypothesis(cost[i, k], index, strengths[i], k, noise[i, k])
                for i, k in np.argwhere(allowed)
            ]
        return sorted(found)


def along_axes(matrices: list[NDArray], columns: NDArray) -> NDArray:
    """The Kronecker product of a matrix per axis, times [values, n] columns."""
    receive, along_x, along_y = matrices
    cube = along_x @ columns.reshape(receive.shape[1], along_y.shape[1], along_x.shape[1], -1)
    cube = along_y @ cube.reshape(*cube.shape[:2], -1)
    return (receive @ cube.reshape(len(cube), -1)).reshape(-1, columns.shape[1])
