"""The round plots. Directions are [3, K] cosines: along the receive array, x and y."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.angles import phase_per_cosine
from ..model.link import Link
from ..model.paths import energy, steering
from .style import GRID, RANGE_DB, Plot, QtCore, colour, levels_of, pg

BEAM_RANGE_DB = 20
MOST_BEAMS = 8  # Of a user's subcarriers, streams and polarisations, whose patterns are added up.


class Marks(NamedTuple):
    """Paths as they are drawn."""

    cosines: NDArray
    levels: NDArray
    errors: NDArray  # Of the cosines.
    colours: Sequence[str] = ()


class _Disc(Plot):
    def __init__(self, title: str, bottom: float = -1.15) -> None:
        super().__init__(title)
        self.setAspectLocked()
        for side in "left", "bottom":
            self.hideAxis(side)
        self.setRange(xRange=(-1.3, 1.3), yRange=(bottom, 1.15), padding=0)

    def line(self, points: NDArray) -> None:
        self.plot(points.real, points.imag, pen=pg.mkPen(GRID), antialias=True)

    def draw_sky(self) -> None:
        for degrees in 30, 60, 90:
            radius = np.sin(np.radians(degrees))
            self.line(radius * np.exp(2j * np.pi * np.linspace(0, 1, 61)))
            self.text(
                f"{degrees}°", (radius + 0.12 * (degrees == 90)) * np.exp(0.01j * (degrees + 25))
            )
        for name, end in ("x", 1 + 0j), ("y", 1j):
            self.line(np.array([-end, end]))
            self.text(name, 1.08 * end)


class _PathPlot(_Disc):
    """Estimates are discs with bars of two standard errors; true paths are crosses."""

    def __init__(self, title: str, bottom: float) -> None:
        super().__init__(title, bottom)
        self.marks = pg.ScatterPlotItem(pen=None)
        self.bars = pg.PlotCurveItem(pen=pg.mkPen("w"), connect="pairs")
        self.truth = pg.ScatterPlotItem(symbol="x", size=8, pen=None, brush="w")
        for depth, item in enumerate([self.marks, self.truth, self.bars], 1):
            item.setZValue(depth)
            self.addItem(item)

    def place(self, cosines: NDArray, levels: NDArray) -> NDArray:
        raise NotImplementedError

    def show_paths(self, found: Marks, true: Marks) -> None:
        cosines, levels, errors, colours = found
        points = self.place(cosines, levels)
        self.marks.setData(points.real, points.imag, size=6 + 14 * levels, brush=colours or None)
        reaches = 2 * errors * np.eye(3)[..., None]
        ends = [[self.place(cosines + sign * r, levels) for sign in (-1, 1)] for r in reaches]
        bars = np.swapaxes(ends, 1, 2).ravel()
        self.bars.setData(bars.real, bars.imag)
        points = self.place(true.cosines, true.levels)
        self.truth.setData(points.real, points.imag)


class SkyPlot(_PathPlot):
    def __init__(self) -> None:
        super().__init__("Departures &nbsp; ● found &nbsp; ✕ true", -1.15)
        self.draw_sky()

    def place(self, cosines: NDArray, levels: NDArray) -> NDArray:
        points = cosines[1] + 1j * cosines[2]
        return points / np.maximum(abs(points), 1)


class ArrivalPlot(_PathPlot):
    def __init__(self) -> None:
        super().__init__("Arrivals", -0.15)
        for below in range(0, RANGE_DB, 10):
            radius = self._radius(1 - below / RANGE_DB)
            self.line(radius * np.exp(1j * np.pi * np.linspace(0, 1, 31)))
            self.text(f"{-below}" + " dB" * (below == 0), radius - 0.09j)
        for degrees in range(-90, 91, 30):
            end = 1j * np.exp(-1j * np.radians(degrees))
            self.line(np.array([0, end]))
            self.text(f"{degrees}°", 1.17 * end + 0.06j * (abs(degrees) == 90))

    @staticmethod
    def _radius(level: NDArray | float) -> NDArray | float:
        return 0.1 + 0.9 * level

    def place(self, cosines: NDArray, levels: NDArray) -> NDArray:
        return self._radius(levels) * 1j * np.exp(-1j * np.arcsin(cosines[0].clip(-1, 1)))


class BeamPlot(_Disc):
    def __init__(self, link: Link) -> None:
        super().__init__(f"Beams, top {BEAM_RANGE_DB} dB")
        cosines = np.linspace(-1, 1, 121)
        scales = phase_per_cosine(link.rx_spacing, link.tx_spacing)[1:]
        self._x, self._y = (
            steering(scale * cosines, size).conj().astype(np.complex64)
            for scale, size in zip(scales, link.tx)
        )
        self._visible = np.hypot(cosines, cosines[:, None]) <= 1
        self.image = pg.ImageItem(axisOrder="row-major")
        self.addItem(self.image)
        self.draw_sky()

    def show_weights(self, by_user: Mapping[int, NDArray]) -> None:
        """Each user's [subcarriers, elements, streams] weights, in that user's colour."""
        picture = np.zeros((*self._visible.shape, 4))
        for user, weights in by_user.items():
            some = weights[:: math.ceil(len(weights) / MOST_BEAMS)].astype(np.complex64)
            grids = some.swapaxes(1, 2).reshape(-1, len(self._y), len(self._x))
            levels = levels_of(np.sqrt(energy(self._y.T @ grids @ self._x, 0)) * self._visible)
            levels = np.maximum(1 - (1 - levels) * RANGE_DB / BEAM_RANGE_DB, 0) ** 1.5
            stronger = levels > picture[..., 3] / 255
            picture[stronger] = pg.mkColor(colour(user)).getRgb()
            picture[stronger, 3] = 255 * levels[stronger]
        self.image.setImage(picture.astype(np.uint8), levels=(0, 255))
        self.image.setRect(QtCore.QRectF(-1, -1, 2, 2))


class Constellations(_Disc):
    """A square for each user."""

    REACH = 1.5  # The value at the edge of a square.

    def __init__(self) -> None:
        super().__init__("Received data")
        self._frames = self.plot(pen=pg.mkPen(GRID), connect="finite")
        self.points: dict[int, pg.ScatterPlotItem] = {}

    def show_symbols(self, by_user: Mapping[int, NDArray]) -> None:
        across = math.ceil(math.sqrt(len(by_user))) or 1
        half, down, frames = 1.1 / across, math.ceil(len(by_user) / across), []
        for gone in self.points.keys() - by_user.keys():
            self.removeItem(self.points.pop(gone))
        for place, (user, symbols) in enumerate(sorted(by_user.items())):
            row, column = divmod(place, across)
            middle = half * complex(2 * column + 1 - across, down - 1 - 2 * row)
            frames += [
                middle + 0.96 * half * np.array([1 + 1j, 1 - 1j, -1 - 1j, -1 + 1j, 1 + 1j, np.nan])
            ]
            if user not in self.points:
                self.points[user] = pg.ScatterPlotItem(pen=None, size=3, brush=colour(user))
                self.addItem(self.points[user])
            shown = symbols[np.maximum(abs(symbols.real), abs(symbols.imag)) < self.REACH]
            shown = middle + 0.96 * half / self.REACH * shown
            self.points[user].setData(shown.real, shown.imag)
        lines = np.concatenate([np.zeros(0, complex), *frames])
        self._frames.setData(lines.real, lines.imag)
