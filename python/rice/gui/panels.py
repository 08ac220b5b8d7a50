"""The dashboard's widget: the headline, the plots and the status, drawn anew on a timer."""

import csv
import itertools
import statistics
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from .headline import Headline
from .inbox import Inbox
from .plots import Plots
from .scores import Scores
from .status import status_line
from .style import BACKGROUND, TEXT, TITLE_SIZE, Plot, QtCore, QtWidgets, font, pg

DRAWING_SHARE = 0.4  # Of the time. Drawing holds the GIL, so it may take no more.
NOTICE_SECONDS = 5
_TITLE_BAR = 40  # Pixels that a window manager may add.
_MAP_WIDTH, _UPPER_ROW = 1.6, 0.58  # Against the other plots of its row, and against both rows.


class Panels(QtWidgets.QWidget):
    def __init__(
        self,
        plots: Plots,
        scores: Scores,
        inbox: Inbox,
        interval: float,
        complain: Callable[[str, str], None],
    ) -> None:
        super().__init__()
        self.plots, self.scores, self._inbox, self._complain = plots, scores, inbox, complain
        self._interval, self._was_shown, self.drawings = interval, False, 0
        self._clock, self._drawn_at = 0.0, time.monotonic()  # The first stands during a pause.
        self._costs: deque[float] = deque(maxlen=16)  # Processor seconds of the last drawings.
        self._rows: list[list[Plot]] = []
        self._notice, self._notice_until = "", 0.0
        self._lay_out()
        self._timer = QtCore.QTimer(self)
        self._timer.setTimerType(QtCore.Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self.refresh)
        self.refresh()

    def _lay_out(self) -> None:
        self.setAttribute(QtCore.Qt.WidgetAttribute.WA_StyledBackground)
        self.setStyleSheet(
            f"Panels, QGraphicsView {{background: {BACKGROUND}}} QLabel {{color: {TEXT}}}"
        )
        self.headline, self.label = Headline(), QtWidgets.QLabel()
        self.label.setSizePolicy(QtWidgets.QSizePolicy.Ignored, QtWidgets.QSizePolicy.Fixed)
        self.pause, self.save = QtWidgets.QPushButton("Pause"), QtWidgets.QPushButton("Save")
        self.pause.setCheckable(True)
        self.save.clicked.connect(self._save)
        self._canvas = pg.GraphicsView(background=BACKGROUND)
        self._canvas.sigDeviceRangeChanged.connect(self._place_plots)
        for plot in self.plots.all:
            self._canvas.scene().addItem(plot)
        foot = QtWidgets.QHBoxLayout()
        foot.setContentsMargins(10, 0, 6, 4)
        foot.setSpacing(6)
        for widget in self.label, self.pause, self.save:
            widget.setFont(font(TITLE_SIZE))
            foot.addWidget(widget, widget is self.label)
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(0, 4, 0, 0)
        layout.setSpacing(0)
        layout.addWidget(self.headline)
        layout.addWidget(self._canvas, 1)
        layout.addLayout(foot)
        self.setMinimumSize(900, 500)
        self._place_plots()

    def _place_plots(self, *_: Any) -> None:
        """A layout would make each column as wide as its longest title."""
        for plot in self.plots.all:
            plot.setVisible(any(plot in row for row in self._rows))
        top, shares = 0.0, (_UPPER_ROW, 1 - _UPPER_ROW) if len(self._rows) > 1 else (1,)
        for row, share in zip(self._rows, shares):
            widths = [_MAP_WIDTH if plot is self.plots.ground else 1 for plot in row]
            unit, height = (self._canvas.width() - 12) / sum(widths), share * self._canvas.height()
            for plot, left, width in zip(row, itertools.accumulate([0, *widths]), widths):
                plot.setGeometry(QtCore.QRectF(left * unit + 6, top, width * unit - 6, height))
            top += height

    def sizeHint(self) -> QtCore.QSize:
        return QtCore.QSize(1280, 640)

    def showEvent(self, event: Any) -> None:
        if not self._was_shown:
            self._was_shown = True
            QtCore.QTimer.singleShot(0, self._open_whole)
        super().showEvent(event)

    def _open_whole(self) -> None:
        """GRC's windows open small, and hide the rest behind scroll bars."""
        window: Any = self.window()
        screen = window.screen().availableGeometry()
        scroll: Any = window.findChild(QtWidgets.QScrollArea)
        wanted = scroll.widget().sizeHint() + QtCore.QSize(24, 24) if scroll else window.sizeHint()
        room = screen.size() - QtCore.QSize(0, _TITLE_BAR)
        window.resize(window.size().expandedTo(wanted).boundedTo(room))
        if not screen.contains(window.frameGeometry()):
            window.move(screen.topLeft())

    def refresh(self) -> None:
        began, used = time.monotonic(), time.thread_time()
        passed, self._drawn_at = began - self._drawn_at, began
        if not self.pause.isChecked():
            self._clock += passed
            self._draw()
        if began < self._notice_until:
            self.label.setText(self._notice)
        # Painting now, and not when Qt gets to it, lets it count towards the time taken.
        QtWidgets.QApplication.sendPostedEvents(self._canvas.scene())
        QtWidgets.QApplication.sendPostedEvents(self.window(), QtCore.QEvent.Type.UpdateRequest)
        self._costs.append(time.thread_time() - used)
        period = max(self._interval, statistics.fmean(self._costs) / DRAWING_SHARE)
        self._timer.start(max(int(1000 * (began + period - time.monotonic())), 1))

    def _draw(self) -> None:
        plots, users = self.plots, self._inbox.users()
        takes = plots.take_frame, plots.take_feedback, plots.take_data
        steps: list[Callable[[], None]] = [partial(take, user) for user in users for take in takes]
        steps += [self.scores.refresh, self._draw_figures, partial(plots.draw, users, self._clock)]
        for step in steps:
            try:
                step()
            except Exception as error:
                self._complain("bad_message", f"could not show a message: {error}")
        if (rows := plots.rows()) != self._rows:
            self._rows = rows
            self._place_plots()
        self.drawings += 1

    def _draw_figures(self) -> None:
        self.headline.show_scores(scores := self.scores.latest)
        for method, score in scores.items():
            self.plots.rate.add(method, score.sum_rate)
        if time.monotonic() > self._notice_until:
            self.label.setText(status_line(self._inbox))

    def _save(self) -> None:
        """A picture and a table of the curves, in the working folder and under a new name."""
        stamp = time.strftime("gr-rice-%Y%m%d-%H%M%S")
        names = (Path(stamp + f"-{n}" * bool(n)) for n in itertools.count())
        name = next(name for name in names if not [*Path().glob(f"{name}.*")])
        try:
            with name.with_suffix(".csv").open("x", newline="") as file:
                (table := csv.writer(file)).writerow(["plot", "line", "seconds", "value"])
                for history in self.plots.histories:
                    for line, rows in history.rows.items():
                        table.writerows(
                            [history.subject, line, f"{t - self._clock:.2f}", value]
                            for t, value in rows
                        )
            if not (self.window() or self).grab().save(f"{name}.png"):
                raise OSError(0, "the picture could not be written")
            self._notice = f"Saved {name}.png and .csv"
        except OSError as error:
            self._notice = (
                f"Could not save ({error.strerror}); start in a folder that you can write"
            )
        self._notice_until = time.monotonic() + NOTICE_SECONDS
