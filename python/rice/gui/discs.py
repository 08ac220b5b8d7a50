"""The round plots. Directions are [3, K] cosines: along the receive array, x and y."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.angles import phase_per_cosine
from ..model.link import Link
from ..model.paths import energy, steering
from .style import GRID, RANGE_DB, Plot, QtCore, brush, colour, keep_as_picture, levels_of, pg

BEAM_RANGE_DB, BEAM_OPACITY = 20, 190
LEAST_LEVEL_WITH_BARS = 0.5
MOST_BEAMS = 4  # Of a user's subcarriers, streams and polarisations, whose patterns are added up.


class Marks(NamedTuple):
    """Paths as they are drawn."""

    cosines: NDArray
    levels: NDArray
    errors: NDArray  # Of the cosines.
    colours: Sequence[str] = ()


class Disc(Plot):
    def __init__(self, title: str, bottom: float = -1.15) -> None:
        super().__init__(title)
        self.setAspectLocked()
        for side in "left", "bottom":
            self.hideAxis(side)
        self.setRange(xRange=(-1.3, 1.3), yRange=(bottom, 1.15), padding=0)

    def grid(self, lines: Sequence[NDArray]) -> pg.PlotCurveItem:
        """Each line is a row of complex points."""
        points = joined(lines)
        pen = pg.mkPen(GRID)
        item = pg.PlotCurveItem(points.real, points.imag, pen=pen, connect="finite", antialias=True)
        keep_as_picture(item)
        self.addItem(item)
        return item


def joined(lines: Sequence[NDArray]) -> NDArray:
    """With a NaN after each, where the pen lifts."""
    return np.concatenate([np.zeros(0, complex), *(np.append(line, np.nan) for line in lines)])


def arc(radius: float, turns: float = 0.5) -> NDArray:
    return radius * np.exp(2j * np.pi * np.linspace(0, turns, round(60 * turns) + 1))


class _PathPlot(Disc):
    """Estimates are discs with bars of two standard errors; true paths are crosses."""

    def __init__(self, title: str, bottom: float) -> None:
        super().__init__(title, bottom)
        self.marks = pg.ScatterPlotItem(pen=pg.mkPen("k"))
        self.bars = pg.PlotCurveItem(pen=pg.mkPen("#ffffff80"), connect="pairs")
        self.truth = pg.ScatterPlotItem(symbol="x", size=8, pen=None, brush="w")
        for depth, item in enumerate([self.marks, self.truth, self.bars], 1):
            item.setZValue(depth)
            self.addItem(item)

    def place(self, cosines: NDArray, levels: NDArray) -> NDArray:
        raise NotImplementedError

    def show_paths(self, found: Marks, true: Marks) -> None:
        cosines, levels, errors, colours = found
        points = self.place(cosines, levels)
        self.has_content = self.has_content or bool(len(points))
        sizes, brushes = 6 + 2 * np.rint(6 * levels), [*map(brush, colours)]
        self.marks.setData(points.real, points.imag, size=sizes, brush=brushes or None)
        reaches = 2 * errors * (levels > LEAST_LEVEL_WITH_BARS) * np.eye(3)[..., None]
        ends = [[self.place(cosines + sign * r, levels) for sign in (-1, 1)] for r in reaches]
        bars = np.swapaxes(ends, 1, 2).ravel()
        self.bars.setData(bars.real, bars.imag)
        points = self.place(true.cosines, true.levels)
        self.truth.setData(points.real, points.imag)


class SkyPlot(_PathPlot):
    """The departures as the array sees them, over the pattern of each user's beam."""

    def __init__(self, link: Link) -> None:
        super().__init__("Departures and beams", -1.15)
        self.setRange(xRange=(-1.05, 1.18), yRange=(-1.05, 1.18), padding=0)
        cosines = np.linspace(-1, 1, 121)
        scales = phase_per_cosine(link.rx_spacing, link.tx_spacing)[1:]
        self._x, self._y = (
            steering(scale * cosines, size).conj().astype(np.complex64)
            for scale, size in zip(scales, link.tx)
        )
        self._visible = np.hypot(cosines, cosines[:, None]) <= 1
        self._patterns: dict[int, NDArray] = {}
        self.image = pg.ImageItem(axisOrder="row-major")
        self.addItem(self.image)
        radii = {degrees: np.sin(np.radians(degrees)) for degrees in (30, 60, 90)}
        self.grid([*(arc(r, 1) for r in radii.values()), np.array([-1, 1]), np.array([-1j, 1j])])
        for degrees in 30, 60:
            self.text(f"{degrees}°", radii[degrees] * np.exp(0.9j))
        self.text("x", 1.1 + 0j)
        self.text("y", 1.08j)

    def place(self, cosines: NDArray, levels: NDArray) -> NDArray:
        points = cosines[1] + 1j * cosines[2]
        return points / np.maximum(abs(points), 1)

    def set_beam(self, user: int, weights: NDArray) -> None:
        """From [subcarriers, elements, streams] weights."""
        some = weights[:: math.ceil(len(weights) / MOST_BEAMS)].astype(np.complex64)
        grids = some.swapaxes(1, 2).reshape(-1, len(self._y), len(self._x))
        levels = levels_of(np.sqrt(energy(self._y.T @ grids @ self._x, 0)) * self._visible)
        self._patterns[user] = np.maximum(1 - (1 - levels) * RANGE_DB / BEAM_RANGE_DB, 0) ** 1.5

    def show_beams(self, users: Sequence[int]) -> None:
        """Each place has the colour of the user whose beam is strongest there."""
        if not (known := [user for user in users if user in self._patterns]):
            return
        patterns = np.array([self._patterns[user] for user in known])
        shades = np.array([pg.mkColor(colour(user)).getRgb() for user in known], np.uint8)
        picture = shades[patterns.argmax(0)]
        picture[..., 3] = BEAM_OPACITY * patterns.max(0)
        self.image.setImage(picture, autoLevels=False)
        self.image.setRect(QtCore.QRectF(-1, -1, 2, 2))
        self.has_content = True


class ArrivalPlot(_PathPlot):
    def __init__(self) -> None:
        super().__init__("Arrivals: ● found, ✕ true", -0.15)
        radii = {below: self._radius(1 - below / RANGE_DB) for below in range(0, RANGE_DB, 10)}
        ends = {degrees: 1j * np.exp(-1j * np.radians(degrees)) for degrees in range(-90, 91, 30)}
        self.grid([*map(arc, radii.values()), *(np.array([0, end]) for end in ends.values())])
        for below in 0, 20:
            self.text(f"{-below} dB", radii[below] - 0.12j)
        for degrees in -60, -30, 0, 30, 60:
            self.text(f"{degrees}°", 1.17 * ends[degrees])

    @staticmethod
    def _radius(level: Any) -> Any:
        return 0.1 + 0.9 * level

    def place(self, cosines: NDArray, levels: NDArray) -> NDArray:
        return self._radius(levels) * 1j * np.exp(-1j * np.arcsin(cosines[0].clip(-1, 1)))


class Constellations(Disc):
    """A square for each user."""

    REACH = 1.5  # The value at the edge of a square.

    def __init__(self) -> None:
        super().__init__("Received data")
        self.setRange(xRange=(-1.1, 1.1), yRange=(-1.1, 1.1), padding=0)
        self._squares = self.grid([])
        self.points: dict[int, Dots] = {}

    def show_symbols(self, by_user: Mapping[int, NDArray]) -> None:
        across = math.ceil(math.sqrt(len(by_user))) or 1
        half, down = 1.1 / across, math.ceil(len(by_user) / across)
        middles = {
            user: half * complex(2 * (n % across) + 1 - across, down - 1 - 2 * (n // across))
            for n, user in enumerate(sorted(by_user))
        }
        if self.points.keys() != by_user.keys():
            for dots in self.points.values():
                self.removeItem(dots)
            self.points = {user: Dots(colour(user)) for user in by_user}
            for dots in self.points.values():
                self.addItem(dots)
            corners = 0.96 * half * (1 + 1j) * 1j ** np.arange(5)
            lines = joined([middle + corners for middle in middles.values()])
            self._squares.setData(lines.real, lines.imag, connect="finite")
            self.has_content = self.has_content or bool(by_user)
        for user, symbols in by_user.items():
            shown = symbols[np.maximum(abs(symbols.real), abs(symbols.imag)) < self.REACH]
            self.points[user].show_points(middles[user] + 0.96 * half / self.REACH * shown)


class Dots(pg.GraphicsObject):
    """Many small points of one colour, far quicker than a scatter plot."""

    def __init__(self, shade: str) -> None:
        super().__init__()
        self._pen, self._points = pg.mkPen(shade, width=2), pg.functions.create_qpolygonf(0)

    def show_points(self, points: NDArray) -> None:
        self._points = pg.functions.arrayToQPolygonF(points.real, points.imag)
        self.update()

    def boundingRect(self) -> QtCore.QRectF:
        return QtCore.QRectF(-1.1, -1.1, 2.2, 2.2)

    def paint(self, painter: Any, *_: Any) -> None:
        painter.setPen(self._pen)
        pixels = painter.transform().map(self._points)
        painter.resetTransform()
        painter.drawPoints(pixels)
