"""The dashboard's colours, and the Qt that it uses."""

import numpy as np
from numpy.typing import NDArray

# GNU Radio's own widgets use PyQt5, and pyqtgraph takes whichever Qt is imported first.
from PyQt5 import QtCore, QtWidgets  # isort: skip
import pyqtgraph as pg

__all__ = ["QtCore", "QtWidgets", "pg"]

COLOURS = ["#58a6ff", "#ff9f43", "#57d98d", "#ff6b81", "#c792ea", "#f5e663", "#4dd0e1", "#d7a98c"]
BACKGROUND, TEXT, FAINT, GRID = "#11151c", "#c9d1d9", "#8b949e", "#4a5361"
RANGE_DB = 30


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def levels_of(magnitude: NDArray) -> NDArray:
    """1 for the strongest, and 0 for any that is RANGE_DB weaker."""
    relative = abs(magnitude) / (abs(magnitude).max(initial=0) + 1e-30)
    return np.clip(1 + 20 * np.log10(relative + 1e-30) / RANGE_DB, 0, 1)


class Plot(pg.PlotItem):
    """One that only shows: it takes no mouse."""

    def __init__(self, title: str) -> None:
        super().__init__(enableMenu=False)
        self.setTitle(title, color=TEXT, size="10pt")
        self.setMouseEnabled(False, False)
        self.hideButtons()

    def text(self, text: str, place: complex, shade: str = FAINT) -> pg.TextItem:
        item = pg.TextItem(text, shade, anchor=(0.5, 0.5))
        item.setPos(place.real, place.imag)
        self.addItem(item)
        return item
