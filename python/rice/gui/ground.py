"""The map: the array, the users and their paths, from above."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.position import implied_position
from .discs import Disc, Marks, arc, joined
from .style import LINE_WIDTH, TEXT, brush, colour, pg

REACHES = (2, 4, 6, 10, 20, 40, 60, 100, 150, 200, 300, 500, 1000, 2000, 5000)  # Metres.


class Place(NamedTuple):
    """Points are complex metres: along the array's x, and ahead."""

    bearings: NDArray  # Of the paths, strongest first, with magnitude 1.
    implied: complex | None = None  # Where the strongest reaches the mobiles' height.
    true: complex | None = None
    is_sound: bool = True  # Whether the paths can be taken at their word.


def place_of(found: Marks, is_sound: bool, height: float, position: NDArray | None) -> Place:
    order = np.argsort(-found.levels)
    _, u, v = found.cosines[:, order]
    bearings = u + 1j * np.sqrt(np.maximum(1 - u * u - v * v, 1e-12))
    spot = (
        implied_position(u[0], v[0], height, found.errors[2, order[0]])
        if len(u) and is_sound
        else None
    )
    is_known = position is not None and np.isfinite(position).all()
    implied, true = (None if p is None else complex(p[0], p[2]) for p in (spot, position))
    return Place(bearings / abs(bearings), implied, true if is_known else None, is_sound)


class GroundPlot(Disc):
    """It is drawn within a radius of 1, which stands for `reach` metres."""

    def __init__(self) -> None:
        super().__init__("From above", -0.1)
        self.setRange(xRange=(-1.05, 1.05), yRange=(-0.14, 1.05), padding=0)
        self.grid([arc(0.5), arc(1), np.array([-1, 1])])
        self.addItem(pg.PlotCurveItem([-0.07, 0.07], [0, 0], pen=pg.mkPen(TEXT, width=5)))
        self.text("array", -0.08j)
        self._scale, self.reach = [self.text("", x - 0.08j) for x in (0.5, 0.92)], 0
        self._rays: dict[tuple[int, bool], pg.PlotCurveItem] = {}
        self.implied = pg.ScatterPlotItem(size=16, pen=pg.mkPen("k"))
        self.truth = pg.ScatterPlotItem(symbol="x", size=13, pen=None, brush="w")
        for depth, item in enumerate([self.implied, self.truth], 1):
            item.setZValue(depth)
            self.addItem(item)

    def show_places(self, places: Mapping[int, Place]) -> None:
        implied = {user: p.implied for user, p in places.items() if p.implied is not None}
        true = [place.true for place in places.values() if place.true is not None]
        self._rescale(max(map(abs, [*implied.values(), *true]), default=0))
        for key in [key for key in self._rays if key[0] not in places]:
            self.removeItem(self._rays.pop(key))
        for user, (bearings, _, _, is_sound) in places.items():
            first = [implied[user] / self.reach] if user in implied else bearings[: int(is_sound)]
            self._draw_rays(user, True, first)
            self._draw_rays(user, False, bearings[len(first) :])
            self.has_content = self.has_content or bool(len(bearings))
        points = np.array([*implied.values()], complex) / (self.reach or 1)
        brushes = [brush(colour(user)) for user in implied]
        self.implied.setData(points.real, points.imag, brush=brushes or None)
        points = np.array(true, complex) / (self.reach or 1)
        self.truth.setData(points.real, points.imag)
        legend = ["● implied, if in sight"] * bool(implied) + ["✕ true"] * bool(true)
        self.entitle(": ".join(["From above", *filter(None, [", ".join(legend)])]))

    def _rescale(self, farthest: float) -> None:
        """It shrinks only once less than half of it is used."""
        if not self.reach / 2 <= farthest <= self.reach:
            self.reach = next((r for r in REACHES if r >= farthest), math.ceil(farthest))
            self.reach *= farthest > 0
            for text, metres in zip(self._scale, (self.reach / 2, self.reach)):
                text.setText(f"{metres:g} m" * bool(metres))

    def _draw_rays(self, user: int, strongest: bool, ends: NDArray | list[complex]) -> None:
        if (user, strongest) not in self._rays:
            pen = pg.mkPen(
                colour(user) + "70" * (not strongest), width=LINE_WIDTH if strongest else 1
            )
            self._rays[user, strongest] = pg.PlotCurveItem(pen=pen)
            self.addItem(self._rays[user, strongest])
        points = joined([np.array([0, end]) for end in ends])
        self._rays[user, strongest].setData(points.real, points.imag, connect="finite")
