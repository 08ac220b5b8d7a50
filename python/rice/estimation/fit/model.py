"""The looks that paths at given phase steps would give: best gains, residual and Jacobian."""

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy, hermitian, inner, khatri_rao, steering
from .paths import AXES, BAND, RECEIVE, TIME, Start, X, Y, turns_of, vectors
from .window import Window

# Of a floor as it is received, over the noise: those that are tried.
_STRENGTHS = np.r_[0, 2.0 ** np.arange(-7, 36)]


def _lever(size: int) -> NDArray:
    """[size, 1]: what turns a steering vector into its derivative, about the middle of its axis."""
    return 1j * (np.arange(size) - (size - 1) / 2)[:, None]


class Model:
    """The looks are `transmit @ receive.T`, a column of each for a path, plus `residual`.

    Rows run over frames, subcarriers and pilots. `misfit` is the residual's energy, less what a
    floor of `start.strength` explains. It includes a Gaussian prior on the gains, as wide as the
    channel is strong, which rules out cancelling pairs of huge gains.
    """

    def __init__(self, window: Window, start: Start) -> None:
        self.window, self.start, self.size = window, start, start.omegas.shape[1]
        link, plan = window.link, window.plan
        self.unevenness = 0.0  # As `likeliest_floor` gives it, once a search has looked.
        sizes = *link.elements, len(window.frames) if start.moving else 1, len(window.offsets)
        self.axes = [axis for axis in AXES if sizes[axis] > 1]
        data = window.data / turns_of(window, start.phases)
        self._data = data.swapaxes(2, 3).reshape(-1, data.shape[2])
        self._arrivals, self._transmit = (
            steering(start.omegas[RECEIVE], link.rx_line),
            self._heard(),
        )
        white = hermitian(self._whiten(self._transmit))
        self.gram = (white @ self._transmit) * (hermitian(self._arrivals) @ self._arrivals)
        ridge = start.noise_var * plan.mean_gain / (link.rx_line * link.pilot_count)
        self.inverse = np.linalg.inv(self.gram + np.diag(ridge + 1e-13 * self.gram.diagonal().real))
        matched = (white @ self._data).reshape(self.size, link.layers, link.rx_line)
        self.gain = (self.inverse @ (matched * self._arrivals.T.conj()[:, None]).sum(2)).T
        self._left = self._data - self._transmit @ khatri_rao(self.gain, self._arrivals).T
        self._white = self._whiten(self._left)
        self.misfit = inner(self._left, self._white).real + ridge * energy(self.gain)

    @property
    def residual(self) -> NDArray:
        """As `Window.data`."""
        return self._by_look(self._left).swapaxes(2, 3)

    @property
    def whitened(self) -> NDArray:
        """The same, less what the floor explains."""
        return self._by_look(self._white).swapaxes(2, 3)

    def _by_look(self, rows: NDArray) -> NDArray:
        return rows.reshape(*self.window.data.shape[:2], -1, rows.shape[1])

    def _floor_modes(self) -> NDArray:
        """[rows, modes]: each times the root of the share that the floor takes of it."""
        modes, gains, _ = self.window.modes
        return modes.T * np.sqrt(1 - 1 / (1 + self.start.strength * gains))

    def _whiten(self, columns: NDArray) -> NDArray:
        if not self.start.strength:
            return columns
        modes = self._floor_modes()
        return columns - modes @ (hermitian(modes) @ columns)

    def _heard(self, derivative: int = RECEIVE) -> NDArray:
        """[rows, K]: what the pilots make of each path, or of its derivative along x or y."""
        window, omegas, sides = self.window, self.start.omegas, []
        for axis, pilots in (X, window.link.sx), (Y, window.link.sy):
            # Hopping pilots see a path as the fixed ones see it in a direction further back.
            turned = steering(window.hops[..., axis - 1, None] - omegas[axis], len(pilots))
            sides.append(
                pilots.T @ (turned * -_lever(len(pilots)) if derivative == axis else turned)
            )
        times, offsets = window.times[:, None, None, None], window.offsets[:, None, None]
        turns = np.exp(1j * (times * omegas[TIME] - offsets * omegas[BAND]))
        levers = {TIME: 1j * (times - window.times[0] / 2), BAND: -1j * offsets}
        heard = khatri_rao(sides[1], sides[0]) * turns * levers.get(derivative, 1)
        return heard.reshape(len(self._data), self.size)

    def normal_equations(self) -> tuple[NDArray, NDArray]:
        """Re(J^H J) with the gains projected out, and Re(J^H r), for the Jacobian J of `axes`."""
        return self._equations()[:2]

    def _equations(self) -> tuple[NDArray, NDArray, NDArray]:
        arrivals = self._arrivals
        transmit = np.hstack([self._heard(axis) for axis in self.axes])
        receive = np.hstack(
            [arrivals * (1 if axis else _lever(len(arrivals))) for axis in self.axes]
        )
        gain, white = np.tile(self.gain, len(self.axes)), self._whiten(transmit)
        gradient = (hermitian(white) @ self._left * khatri_rao(gain, receive).T.conj()).sum(1).real
        products = (hermitian(white) @ transmit) * (hermitian(receive) @ receive)
        coupling = (hermitian(self._transmit) @ white) * (hermitian(arrivals) @ receive)
        both = hermitian(gain) @ gain
        information = (both * (products - hermitian(coupling) @ self.inverse @ coupling)).real
        # A prior of about a radian keeps all of it solvable.
        prior = 1e-12 * (both * products).diagonal().real + self.start.noise_var / 2
        return information + np.diag(prior), gradient, coupling

    def aligned(self) -> "Model":
        """With each frame's phase and timing moved to where the paths put them."""
        change = self._phases_beside_floor() if self.start.strength else self._phases()
        return Model(self.window, self.start._replace(phases=self.start.phases + change))

    def _phases(self) -> NDArray:
        """One Newton step on the timing, and then the best phase."""
        products = self._by_look((self._data - self._left).conj() * self._data).sum((2, 3))
        total, first, second = (products @ self.window.offsets**power for power in range(3))
        curvature = (total.conj() * second).real - abs(first) ** 2
        slope = np.arctan((total.conj() * first).imag / np.where(curvature > 0, curvature, np.inf))
        return np.c_[np.angle(total - 1j * slope * first), slope]

    def _phases_beside_floor(self) -> NDArray:
        """One Newton step on all phases together, since the floor ties the frames to each other."""
        data, white, modes = (
            self._by_look(rows)[:, 0] for rows in (self._data, self._white, self._floor_modes())
        )
        along = (hermitian(modes) @ data).reshape(len(data), -1)
        own = energy(data, (1, 2)) * (1 + 1e-12) + self.start.noise_var / 2
        curvature = np.diag(own) - (along.conj() @ along.T).real
        change = np.linalg.solve(curvature, (data.conj() * white).sum((1, 2)).imag)
        return np.outer(np.arctan(change), [1, 0])

    def likeliest_floor(self) -> tuple[float, float]:
        """Its strength beside these paths, and the nats gained if each direction had its own."""
        window, (modes, gains, _) = self.window, self.window.modes
        strengths, rows = _STRENGTHS / gains.mean(), self._left.shape[1]
        taken, volumes = 1 - 1 / (1 + np.outer(strengths, gains)), window.volume(strengths)

        def whitened_energies(columns: NDArray) -> NDArray:
            return np.maximum(energy(columns, 0) - taken @ abs(modes.conj() @ columns) ** 2, 0)

        misfits = whitened_energies(self._left @ window.directions[1].conj())
        misfits = window.pooled(misfits.T, self.start.noise_var).T
        totals, values = misfits.sum(1), window.plan.parameters / 2
        heights = whitened_energies(self._transmit) * window.link.rx_line * energy(self.gain, 0)
        # A path's parameters must be stated the more finely, the further it stands out.
        finer = np.log1p(heights / window.noise_var(totals, values * self.size)[:, None]).sum(1)
        costs = window.cost(totals) + rows * volumes
        best = (costs + values * finer).argmin()
        if 2 * rows > len(self._left):
            return strengths[best], 0.0  # So few pilots would fit the directions to their noise.
        each = (misfits / window.noise_var(totals[best]) + volumes[:, None]).argmin(0)
        uneven = window.cost(misfits[each, range(rows)].sum()) + volumes[each].sum()
        return strengths[best], costs[best] - uneven

    def bound(self) -> tuple[NDArray, float, float]:
        """The last three of `Fit`'s Cramér-Rao bounds."""
        window, link, omegas = self.window, self.window.link, self.start.omegas
        errors, noise_var = np.full(omegas.shape, np.inf), self.start.noise_var
        if not self.size:
            return errors, 0.0, 0.0
        information, _, coupling = self._equations()
        covariance = noise_var / 2 * np.linalg.inv(information)
        errors[self.axes] = np.sqrt(abs(covariance.diagonal())).reshape(-1, self.size)
        # The products of the paths and their derivatives in the channel are those along each axis.
        signed = list(zip((1, -1, -1), omegas, link.elements))
        along = [steering(sign * omega, size) for sign, omega, size in signed]
        along += [np.ones((1, self.size)), vectors(link, omegas)[0]]
        levers = [sign * _lever(size) for sign, _, size in signed]
        levers += [np.array(-0.5j * window.times[0]), -1j * window.offsets[:, None]]
        kinds, metric = (None, *self.axes), np.ones((1, 1))
        for axis, (plain, lever) in enumerate(zip(along, levers)):
            sides = np.hstack([plain * (lever if kind == axis else 1) for kind in kinds])
            metric = metric * (hermitian(sides) @ sides)
        # An error in a phase step moves the channel by its derivative, less the gains' part.
        moves = np.vstack([-self.inverse @ coupling, np.eye(len(covariance))])
        gain, own = np.tile(self.gain, len(self.axes)), metric[: self.size, : self.size]
        moved = (hermitian(gain) @ gain) * (hermitian(moves) @ metric @ moves)
        of_gains = link.layers * noise_var * inner(self.inverse, own).real
        return errors, max(inner(covariance, moved).real, 0) + of_gains, of_gains
