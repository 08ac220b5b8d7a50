"""The plots against time and against delay. Each user has a solid line, and maybe a dashed one."""

import time
from collections import defaultdict, deque
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.paths import energy
from .style import RANGE_DB, Plot, QtCore, colour, pg

HISTORY_SECONDS = 20


class _Curves(Plot):
    def __init__(self, title: str, solid: str = "", dashed: str = "") -> None:
        super().__init__(title + f" &nbsp; — {solid} &nbsp; ┄ {dashed}" * bool(dashed))
        self.getAxis("left").setWidth(34)
        self.lines: dict[tuple[int, bool], pg.PlotCurveItem] = {}

    def line(self, user: int, dashed: bool = False) -> pg.PlotCurveItem:
        if (user, dashed) not in self.lines:
            pen = pg.mkPen(
                colour(user),
                style=QtCore.Qt.PenStyle.DotLine if dashed else QtCore.Qt.PenStyle.SolidLine,
            )
            self.addItem(self.lines.setdefault((user, dashed), pg.PlotCurveItem(pen=pen)))
        return self.lines[user, dashed]


class History(_Curves):
    """Values against seconds before now."""

    def __init__(self, title: str, solid: str = "", dashed: str = "", margin: float = 2) -> None:
        super().__init__(title, solid, dashed)
        self.setXRange(-HISTORY_SECONDS, 0, padding=0)
        self.getAxis("bottom").setTicks([[(t, f"{t} s") for t in range(-15, 0, 5)]])
        self._margin = margin
        self._rows: dict[tuple[int, bool], deque[tuple[float, float]]] = defaultdict(deque)

    def add(self, user: int, value: float | None, dashed: bool = False) -> None:
        if value is not None and np.isfinite(value):
            self._rows[user, dashed].append((time.monotonic(), value))

    def redraw(self) -> None:
        now, shown = time.monotonic(), []
        for key, rows in self._rows.items():
            while rows and rows[0][0] < now - HISTORY_SECONDS:
                rows.popleft()
            times, values = np.array(rows).reshape(-1, 2).T
            self.line(*key).setData(times - now, values)
            shown += values.tolist()
        if shown:
            self.setYRange(min(shown) - self._margin, max(shown) + self._margin, padding=0)


class DelayProfile(_Curves):
    """A channel's power against its delay in samples."""

    def __init__(self, link: Link) -> None:
        super().__init__("Delay profile, dB", "found", "true")
        self.setYRange(-RANGE_DB - 10, 2, padding=0)
        self._delays = np.linspace(-link.fft_size / 8, max(2 * link.prefix, link.fft_size / 4), 160)
        if not link.subcarriers:
            self.setXRange(0, 2)
            self.getAxis("bottom").setTicks([[]])
            self.text("a narrowband link has no delays", 1 - 20j)
            return
        self.setXRange(self._delays[0], self._delays[-1], padding=0)
        offsets = link.subcarrier_offsets
        taper = np.cos(np.pi / 2 * offsets / (offsets[-1] + 1)) ** 2
        self._to_delays = taper * np.exp(
            2j * np.pi * np.outer(self._delays, offsets) / link.fft_size
        )
        # The empty carrier would put a floor under all delays, so its neighbours stand in for it.
        self._to_delays[:, abs(offsets) == 1] += 0.5

    def show_channel(self, user: int, channel: NDArray, true: bool = False) -> None:
        by_subcarrier = channel.reshape(len(channel), -1)
        # A few dozen pairs of antennas show the same profile as all.
        power = energy(self._to_delays @ by_subcarrier[:, :: by_subcarrier.shape[1] // 32 | 1], 1)
        self.line(user, true).setData(
            self._delays, 10 * np.log10(power / (power.max() + 1e-300) + 1e-9)
        )

    def keep_only(self, users: Collection[int]) -> None:
        for key in [key for key in self.lines if key[0] not in users]:
            self.removeItem(self.lines.pop(key))
