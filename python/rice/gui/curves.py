"""The plots against time and against delay."""

import math
from collections import defaultdict, deque
from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.paths import energy
from .style import LINE_WIDTH, RANGE_DB, Plot, QtCore, colour, pg, tinted

HISTORY_SECONDS, STEP_SECONDS, MOST_TICKS = 20, 0.2, 4


class _Curves(Plot):
    def __init__(self, title: str) -> None:
        super().__init__(title)
        self.getAxis("left").setWidth(46)

    def new_line(self, shade: str, dotted: bool = False) -> pg.PlotCurveItem:
        style = QtCore.Qt.PenStyle.DotLine if dotted else QtCore.Qt.PenStyle.SolidLine
        pen = pg.mkPen(shade, width=1 if dotted else LINE_WIDTH, style=style)
        self.addItem(line := pg.PlotCurveItem(pen=pen))
        return line


class History(_Curves):
    """Values against seconds before now. A line is a user's, or has a name and a colour.

    The axis ends at multiples of `step`, and so seldom moves.
    """

    def __init__(self, title: str, step: float, shades: Mapping[str, str] | None = None) -> None:
        super().__init__(title)
        self.subject, self._step, self._shades = title, step, shades or {}
        self.setXRange(-HISTORY_SECONDS, 0, padding=0)
        self.getAxis("bottom").setTicks([[(t, f"{t} s") for t in range(-15, 0, 5)]])
        self.rows: dict[int | str, deque[tuple[float, float]]] = defaultdict(deque)
        self._fresh: dict[int | str, list[float]] = defaultdict(list)
        self._lines: dict[int | str, pg.PlotCurveItem] = {}
        self._stepped_at, self._ends = -math.inf, (0.0, 0.0)

    def add(self, line: int | str, value: float | None) -> None:
        """What a line gets within one step is averaged."""
        if value is not None and np.isfinite(value):
            self._fresh[line].append(value)

    def name_lines(self) -> None:
        names = (tinted(name, shade) for name, shade in self._shades.items() if name in self._lines)
        self.entitle(f'{self.subject}: <span style="font-size:13px">{", ".join(names)}</span>')

    def redraw(self, now: float) -> None:
        if now >= self._stepped_at + STEP_SECONDS:
            self._step_on(now)
        for line in self._lines.values():
            line.setX(self._stepped_at - now)

    def _step_on(self, now: float) -> None:
        self._stepped_at, shown = now, []
        while self._fresh:
            key, values = self._fresh.popitem()
            self.rows[key].append((now, float(np.mean(values))))
        for key, rows in self.rows.items():
            while rows and rows[0][0] < now - HISTORY_SECONDS:
                rows.popleft()
            if key not in self._lines:
                shade = self._shades[key] if isinstance(key, str) else colour(key)
                self._lines[key] = self.new_line(shade)
            times, levels = np.array(rows).reshape(-1, 2).T
            # Some releases of pyqtgraph fail on a wide line of one point.
            self._lines[key].setData(*((times - now, levels) if len(rows) > 1 else ([], [])))
            shown += levels.tolist()
        self.has_content = self.has_content or bool(shown)
        if shown:
            self._show_range(min(shown), max(shown))

    def _show_range(self, least: float, most: float) -> None:
        low, high = math.floor(least / self._step), math.floor(most / self._step) + 1
        if (low, high) != self._ends:
            self._ends, stride = (low, high), math.ceil((high - low) / MOST_TICKS)
            self.setYRange(low * self._step, high * self._step, padding=0.08)
            ticks = self._step * np.arange(low, high + 0.5, stride if high - low > 1 else 0.5)
            self.getAxis("left").setTicks([[(tick, f"{tick:.3g}") for tick in ticks]])


class DelayProfile(_Curves):
    """A channel's power against its delay. The truth is dotted."""

    def __init__(self, link: Link) -> None:
        super().__init__("Delay profile, dB by sample")
        self._lines: dict[tuple[int, bool], pg.PlotCurveItem] = {}
        self.setYRange(-RANGE_DB - 10, 2, padding=0)
        self._delays = np.linspace(-link.fft_size / 8, max(2 * link.prefix, link.fft_size / 4), 160)
        if not link.subcarriers:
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
        if (user, true) not in self._lines:
            self._lines[user, true], self.has_content = self.new_line(colour(user), true), True
        self._lines[user, true].setData(
            self._delays, 10 * np.log10(power / (power.max() + 1e-300) + 1e-9)
        )

    def keep_only(self, users: Collection[int]) -> None:
        for key in [key for key in self._lines if key[0] not in users]:
            self.removeItem(self._lines.pop(key))
