"""The dashboard's colours, and the Qt that it uses."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

# GNU Radio's own widgets use PyQt5, and pyqtgraph takes whichever Qt is imported first.
from PyQt5 import QtCore, QtGui, QtWidgets  # isort: skip
import pyqtgraph as pg

__all__ = ["QtCore", "QtWidgets", "pg"]

COLOURS = ["#58a6ff", "#ff9f43", "#57d98d", "#ff6b81", "#a371f7", "#c6e64f", "#4dd0e1", "#d7a98c"]
BACKGROUND, TEXT, FAINT, GRID = "#11151c", "#e6edf3", "#a8b1bb", "#4a5361"
RANGE_DB = 30
# Pixels, large enough for a projector.
TITLE_SIZE, TEXT_SIZE, LINE_WIDTH = 16, 14, 2
# The methods that the headline compares: each one's name, and a colour that no user has.
METHODS = {
    "ours": ("gr-rice", "#ffffff"),
    "etype_two": ("5G eType II", "#e3b341"),
    "type_one": ("5G Type I", "#d2a8ff"),
    "true_channel": ("Perfect knowledge", "#8b949e"),
}


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def levels_of(magnitude: NDArray) -> NDArray:
    """1 for the strongest, and 0 for any that is RANGE_DB weaker."""
    relative = abs(magnitude) / (abs(magnitude).max(initial=0) + 1e-30)
    return np.clip(1 + 20 * np.log10(relative + 1e-30) / RANGE_DB, 0, 1)


# pyqtgraph draws a mark anew for each brush that it has not met.
brush = cache(pg.mkBrush)


def font(size: int = TEXT_SIZE) -> QtGui.QFont:
    (chosen := QtGui.QFont()).setPixelSize(size)
    return chosen


def tinted(text: str, shade: str) -> str:
    return f'<span style="color:{shade}">{text}</span>'


def keep_as_picture(item: QtWidgets.QGraphicsItem) -> None:
    """It is then painted again only when it changes."""
    item.setCacheMode(QtWidgets.QGraphicsItem.CacheMode.DeviceCoordinateCache)


class Plot(pg.PlotItem):
    """One that only shows: it takes no mouse. It gets a place once it `has_content`."""

    def __init__(self, title: str) -> None:
        super().__init__(enableMenu=False)
        self.has_content, self._title = False, ""
        self.titleLabel.setSizePolicy(QtWidgets.QSizePolicy.Ignored, QtWidgets.QSizePolicy.Fixed)
        self.entitle(title)
        self.setMouseEnabled(False, False)
        self.hideButtons()
        self.disableAutoRange()
        for side in "left", "bottom":
            (axis := self.getAxis(side)).setStyle(tickFont=font(), maxTickLevel=0)
            axis.setTextPen(FAINT)
            keep_as_picture(axis)
        keep_as_picture(self.titleLabel.item)

    def entitle(self, title: str) -> None:
        if title != self._title:
            self._title = title
            self.setTitle(title, color=TEXT, size=f"{TITLE_SIZE}px")

    def text(self, text: str, place: complex, shade: str = FAINT) -> pg.TextItem:
        item = pg.TextItem(text, shade, anchor=(0.5, 0.5))
        item.setFont(font())
        item.setPos(place.real, place.imag)
        keep_as_picture(item.textItem)
        self.addItem(item)
        return item
