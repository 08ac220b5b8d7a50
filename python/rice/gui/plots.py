"""The dashboard's plots. Directions are [3, K] cosines: along the receive array, x and y."""

import time
from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

# GNU Radio's own widgets use PyQt5, and pyqtgraph takes whichever Qt is imported first.
from PyQt5 import QtCore, QtWidgets  # isort: skip
import pyqtgraph as pg

from ..model.angles import phase_per_cosine
from ..model.link import Link
from ..model.paths import energy, steering

__all__ = ["ArrivalPlot", "BeamPlot", "History", "QtCore", "QtWidgets", "SkyPlot", "pg"]

COLOURS = ["#58a6ff", "#ff9f43", "#57d98d", "#ff6b81", "#c792ea", "#f5e663", "#4dd0e1", "#d7a98c"]
RANGE_DB = 30
HISTORY_SECONDS = 20
_TEXT, _GRID = "#c9d1d9", "#4a5361"


def _levels(gain: NDArray) -> NDArray:
    """1 for the strongest path, and 0 for any that is RANGE_DB weaker."""
    relative = abs(gain) / (abs(gain).max(initial=0) + 1e-300)
    return np.clip(1 + 20 * np.log10(relative + 1e-300) / RANGE_DB, 0, 1)


class _Disc(pg.PlotItem):
    def __init__(self, title: str, bottom: float) -> None:
        super().__init__(enableMenu=False)
        self.setTitle(title, color=_TEXT)
        self.setAspectLocked()
        self.setMouseEnabled(False, False)
        self.hideButtons()
        for side in "left", "bottom":
            self.hideAxis(side)
        self.setRange(xRange=(-1.3, 1.3), yRange=(bottom, 1.15), padding=0)

    def line(self, points: NDArray) -> None:
        self.plot(points.real, points.imag, pen=pg.mkPen(_GRID), antialias=True)

    def text(self, text: str, place: complex) -> None:
        item = pg.TextItem(text, "#8b949e", anchor=(0.5, 0.5))
        item.setPos(place.real, place.imag)
        self.addItem(item)

    def draw_sky(self) -> None:
        for degrees in 30, 60, 90:
            radius = np.sin(np.radians(degrees))
            self.line(radius * np.exp(2j * np.pi * np.linspace(0, 1, 61)))
            self.text(
                f"{degrees}°", (radius + 0.1 * (degrees == 90)) * np.exp(0.01j * (degrees + 25))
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
        self.truth = pg.ScatterPlotItem(symbol="x", size=9, pen=None, brush="w")
        for depth, item in enumerate([self.marks, self.truth, self.bars], 1):
            item.setZValue(depth)
            self.addItem(item)

    def place(self, cosines: NDArray, levels: NDArray) -> NDArray:
        raise NotImplementedError

    def show_paths(
        self, cosines: NDArray, errors: NDArray, gain: NDArray, labels: Sequence[int]
    ) -> None:
        levels = _levels(gain)
        points, brushes = self.place(cosines, levels), [COLOURS[k % len(COLOURS)] for k in labels]
        self.marks.setData(points.real, points.imag, size=6 + 16 * levels, brush=brushes or None)
        reaches = 2 * errors * np.eye(3)[..., None]
        ends = [[self.place(cosines + sign * r, levels) for sign in (-1, 1)] for r in reaches]
        bars = np.swapaxes(ends, 1, 2).ravel()
        self.bars.setData(bars.real, bars.imag)

    def show_truth(self, cosines: NDArray, gain: NDArray) -> None:
        points = self.place(cosines, _levels(gain))
        self.truth.setData(points.real, points.imag)


class SkyPlot(_PathPlot):
    def __init__(self) -> None:
        super().__init__("Departures &nbsp; ● estimated &nbsp; ✕ true", -1.15)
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
        super().__init__(f"Beam pattern, top {RANGE_DB} dB", -1.15)
        cosines = np.linspace(-1, 1, 121)
        scales = phase_per_cosine(link.rx_spacing, link.tx_spacing)[1:]
        self._x, self._y = (steering(s * cosines, n).conj() for s, n in zip(scales, link.tx))
        self._visible = np.hypot(cosines, cosines[:, None]) <= 1
        self.image = pg.ImageItem(axisOrder="row-major")
        self.image.setLookupTable(pg.colormap.get("inferno").getLookupTable(nPts=256))
        self.addItem(self.image)
        self.draw_sky()

    def show_weights(self, weights: NDArray) -> None:
        grids = weights.T.reshape(-1, len(self._y), len(self._x))
        levels = _levels(np.sqrt(energy(self._y.T @ grids @ self._x, 0)) * self._visible)
        self.image.setImage(np.where(self._visible, levels, np.nan), levels=(0, 1))
        self.image.setRect(QtCore.QRectF(-1, -1, 2, 2))


class History(pg.PlotItem):
    """Values against seconds before now."""

    def __init__(self, title: str, colours: Mapping[str, str]) -> None:
        legend = (f'<span style="color:{c}">{name}</span>' for name, c in colours.items() if name)
        super().__init__(enableMenu=False)
        self.setTitle(" &nbsp; ".join([title, *legend]), color=_TEXT)
        self.setMouseEnabled(False, False)
        self.hideButtons()
        self.setXRange(-HISTORY_SECONDS, 0, padding=0)
        self.getAxis("bottom").setTicks([[(t, f"{t} s") for t in range(-15, 0, 5)]])
        self.lines = [self.plot(pen=pg.mkPen(colour)) for colour in colours.values()]
        self._rows: deque[tuple[float, ...]] = deque()

    def add(self, *values: float) -> None:
        now = time.monotonic()
        self._rows.append((now, *values))
        while self._rows[0][0] < now - HISTORY_SECONDS:
            self._rows.popleft()
        times, *columns = np.array(self._rows).T
        for line, column in zip(self.lines, columns):
            line.setData(times - now, column)
        self.setYRange(np.percentile(columns, 2) - 2, np.max(columns) + 2, padding=0)
