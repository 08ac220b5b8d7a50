"""The dashboard's widget: reads the latest messages on a timer, and fills the plots."""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pmt
from numpy.typing import NDArray

from ..blocks.base import Pmt
from ..blocks.messages import field, read_channel, read_paths
from ..estimation.estimate import decibels
from ..feedback.precoding import beams, gain_db
from ..model.angles import phase_per_cosine
from ..model.band import aligned, nmse_up_to_timing
from ..model.labels import PathLabels
from ..model.link import Link
from ..model.paths import Paths, wrap
from .curves import DelayProfile, History
from .discs import ArrivalPlot, BeamPlot, Constellations, Marks, SkyPlot
from .headline import headline
from .inbox import Inbox
from .style import BACKGROUND, TEXT, QtCore, QtWidgets, colour, levels_of, pg

DRAWING_SHARE = 0.2  # Of the time. Drawing holds the GIL, so it may take no more.
RATE_FRAMES = 16  # Over which the throughput is taken.
_TITLE_BAR = 40  # Pixels that a window manager may add.
_NO_PATHS = Paths([], [], [], [])


class Panels(QtWidgets.QWidget):
    def __init__(
        self,
        link: Link,
        inbox: Inbox,
        interval: float,
        samp_rate: float,
        complain: Callable[[str, str], None],
    ) -> None:
        pg.mkQApp()
        super().__init__()
        self._link, self._inbox, self._complain = link, inbox, complain
        self._interval, self._samp_rate, self._was_shown = interval, samp_rate, False
        # An axis of one element shows no direction, so its cosines are all drawn as 0.
        scales = phase_per_cosine(link.rx_spacing, link.tx_spacing)
        self._to_cosines = ((np.array(link.elements) > 1) / np.array(scales))[:, None]
        self._labels: dict[int, PathLabels] = defaultdict(partial(PathLabels, link))
        self._drawn: dict[tuple[str, int], Pmt] = {}
        self._marks: dict[int, tuple[Marks, Marks]] = {}
        self._weights: dict[int, NDArray] = {}

        self.sky, self.arrivals, self.pattern = SkyPlot(), ArrivalPlot(), BeamPlot(link)
        self.symbols, self.delays = Constellations(), DelayProfile(link)
        self.nmse = History("NMSE, dB", "measured", "expected")
        self.snr, self.evm = History("SNR of the snapshots, dB"), History("EVM, dB")
        self.gain = History("Beam gain, dB", "achieved", "perfect")
        self.throughput = History("Throughput, Mbit/s of air time", margin=samp_rate / 1e7)
        self._lay_out()
        self._timer = QtCore.QTimer(self)
        self._timer.timeout.connect(self.refresh)
        self.refresh()

    def _lay_out(self) -> None:
        self.label, self._canvas = QtWidgets.QLabel(), pg.GraphicsLayoutWidget()
        self.label.setStyleSheet(
            f"background: {BACKGROUND}; color: {TEXT}; padding: 6px; font-size: 14px"
        )
        self.label.setSizePolicy(QtWidgets.QSizePolicy.Ignored, QtWidgets.QSizePolicy.Fixed)
        self._canvas.setBackground(BACKGROUND)
        self._rows = [
            [self.sky, self.arrivals, self.pattern, self.symbols],
            [self.delays, self.nmse, self.snr],
            [self.gain, self.evm, self.throughput],
        ]
        for plots in self._rows:
            for plot in plots:
                self._canvas.scene().addItem(plot)
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addWidget(self.label)
        layout.addWidget(self._canvas, 1)
        self.setMinimumSize(900, 500)
        self._canvas.sigDeviceRangeChanged.connect(self._place_plots)

    def _place_plots(self, *_: Any) -> None:
        """A layout would make each column as wide as its longest title."""
        top, width = 0.0, self._canvas.width() - 12
        for plots, share in zip(self._rows, (0.46, 0.27, 0.27)):
            each, height = width / len(plots), share * (self._canvas.height() - 4)
            for place, plot in enumerate(plots):
                plot.setGeometry(QtCore.QRectF(place * each + 6, top, each - 6, height))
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
        window, screen = self.window(), self.screen().availableGeometry()
        scroll: Any = window.findChild(QtWidgets.QScrollArea)
        wanted = scroll.widget().sizeHint() + QtCore.QSize(24, 24) if scroll else window.sizeHint()
        room = screen.size() - QtCore.QSize(0, _TITLE_BAR)
        window.resize(window.size().expandedTo(wanted).boundedTo(room))
        if not screen.contains(window.frameGeometry()):
            window.move(screen.topLeft())

    def refresh(self) -> None:
        started, users = time.thread_time(), self._inbox.users()
        steps: list[Callable[[], None]] = [
            partial(step, user) for user in users for step in (self._take_frame, self._take_data)
        ]
        steps += [partial(self._draw, users), self._draw_headline]
        for step in steps:
            try:
                step()
            except Exception as error:
                self._complain("bad_message", f"could not show a message: {error}")
        # Painting now, and not when Qt gets to it, lets it count towards the time taken.
        self._canvas.viewport().repaint()
        pause = max(self._interval, (time.thread_time() - started) / DRAWING_SHARE)
        self._timer.start(round(1000 * pause))

    def _draw_headline(self) -> None:
        self.label.setText(headline(self._inbox))

    def _news(self, port: str, user: int) -> Pmt | None:
        """The latest message, unless it has been drawn."""
        message = self._inbox.latest(port, user)
        is_new, self._drawn[port, user] = message is not self._drawn.get((port, user)), message
        return message if is_new else None

    def _take_frame(self, user: int) -> None:
        link, inbox, channel = self._link, self._inbox, None
        has_estimates = inbox.latest("estimate", user)
        if not (subject := self._news("estimate" if has_estimates else "beam", user)):
            return
        number = field(subject, "frame", None)
        truth = inbox.of_frame("truth", user, number)
        if has_estimates:
            channel = read_channel(link, subject)
            self._take_paths(user, subject, truth)
            self.snr.add(user, max(field(subject, "snr_db", np.nan), -20))
            self.nmse.add(user, field(subject, "expected_nmse_db", None), dashed=True)
            self._compare(user, channel, truth)
        if beam := inbox.of_frame("beam", 0, number) or inbox.latest("beam"):
            self._take_beam(user, beam, read_channel(link, truth) if truth else channel)

    def _take_paths(self, user: int, estimate: Pmt, truth: Pmt | None) -> None:
        paths, true = read_paths(self._link, estimate), _NO_PATHS
        if truth and field(truth, "gain", None) is not None:
            true = read_paths(self._link, truth)
            true = true[levels_of(true.magnitude) > 0]
        errors = np.reshape(field(estimate, "std_error", np.zeros(3 * len(paths))), (3, -1))
        errors = np.nan_to_num(errors, posinf=0) * abs(self._to_cosines)
        labels = self._labels[user].assign(paths)
        colours = [colour(label if len(self._inbox.users()) == 1 else user) for label in labels]
        found, real = (
            Marks(
                wrap(np.array(each.omegas)) * self._to_cosines,
                levels_of(each.magnitude),
                errors.clip(0, 1),
                colours,
            )
            for each in (paths, true)
        )
        self._marks[user] = found, real

    def _compare(self, user: int, channel: NDArray, truth: Pmt | None) -> None:
        """With the emulator's truth, or else as a sounding frame has measured it."""
        if self._link.subcarriers:
            self.delays.show_channel(user, channel)
        if not truth:
            if accuracy := self._news("accuracy", user):
                self.nmse.add(user, field(accuracy, "measured_nmse_db"))
            return
        true = read_channel(self._link, truth)
        self.nmse.add(user, decibels(nmse_up_to_timing(channel, true)))
        if self._link.subcarriers:
            self.delays.show_channel(
                user, aligned(true, channel, self._link.subcarrier_offsets), True
            )

    def _take_beam(self, user: int, beam: Pmt, channel: NDArray | None) -> None:
        served, link = list(field(beam, "users", [user])), self._link
        if user not in served:
            return
        # A base station gives weights for each subcarrier of its data, also on a narrowband link.
        weights, streams = np.asarray(field(beam, "weights")), len(field(beam, "users", ()))
        shape = (
            (-1, link.tx_channels, streams)
            if streams
            else (link.subcarriers or 1, link.tx_channels, -1)
        )
        weights = weights.reshape(shape)
        self._weights[user] = weights = weights[..., [served.index(user)]] if streams else weights
        if channel is not None and channel.any() and weights.any():
            self.gain.add(user, gain_db(channel, weights))
            self.gain.add(user, gain_db(channel, beams(channel, "eigen", 1)), dashed=True)

    def _take_data(self, user: int) -> None:
        if not self._news("measurement", user):
            return
        first, *later = recent = self._inbox.all("measurement", user)[-RATE_FRAMES:]
        self.evm.add(user, field(recent[-1], "evm_db"))
        if (samples := field(recent[-1], "sample", 0) - field(first, "sample", 0)) > 0:
            bits = 8 * sum(field(measurement, "bytes", 0) for measurement in later)
            self.throughput.add(user, bits * self._samp_rate / samples / 1e6)

    def _draw(self, users: list[int]) -> None:
        if marks := [self._marks[user] for user in users if user in self._marks]:
            found, true = (_together(side) for side in zip(*marks))
            self.sky.show_paths(found, true)
            self.arrivals.show_paths(found, true)
        self.delays.keep_only(users)
        for history in self.nmse, self.snr, self.gain, self.evm, self.throughput:
            history.redraw()
        self.pattern.show_weights(
            {user: self._weights[user] for user in users if user in self._weights}
        )
        pdus = {user: pdu for user in users if (pdu := self._inbox.latest("symbols", user))}
        self.symbols.show_symbols(
            {user: np.array(pmt.c32vector_elements(pmt.cdr(pdu))) for user, pdu in pdus.items()}
        )


def _together(marks: tuple[Marks, ...]) -> Marks:
    cosines, levels, errors, colours = zip(*marks)
    return Marks(
        np.hstack(cosines),
        np.hstack(levels),
        np.hstack(errors),
        [c for each in colours for c in each],
    )
