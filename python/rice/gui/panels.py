"""The dashboard's widget: reads the latest messages on a timer, and fills the plots."""

import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..air.faults import DROPS
from ..blocks.base import Pmt
from ..blocks.messages import field, read_channel, read_paths
from ..feedback.precoding import beams, gain_db
from ..model.angles import phase_per_cosine
from ..model.labels import PathLabels
from ..model.link import Link
from ..model.paths import Paths, wrap
from .plots import ArrivalPlot, BeamPlot, History, QtCore, QtWidgets, SkyPlot, pg

STATES = {
    "searching": ("searching", "#f0b429"),
    "locked": ("locked", "#57d98d"),
    "uncalibrated": ("array looks uncalibrated", "#ff7b72"),
    "other_link": ("the transmitter uses another link", "#ff7b72"),
    "sounding": ("hearing sounding frames", "#79c0ff"),
}
DOUBTS = {
    "weak": "the signal is too weak for paths",
    "method": "this method or path count misses paths; try ml",
    "ambiguous": "too few pilots to tell the paths apart",
    "rich": "the channel is more than a few paths",
}
# The share of the time that drawing may take, since it holds the GIL.
DRAWING_SHARE = 0.2


class Panels(QtWidgets.QWidget):
    def __init__(
        self,
        link: Link,
        inbox: Mapping[str, deque[Pmt]],
        interval: float,
        complain: Callable[[str, str], None],
    ) -> None:
        pg.mkQApp()
        super().__init__()
        self._link, self._inbox, self._interval, self._complain = link, inbox, interval, complain
        self._scales = np.array(phase_per_cosine(link.rx_spacing, link.tx_spacing))[:, None]
        self._labels, self._drawn = PathLabels(link), None
        self.label = QtWidgets.QLabel()
        self.label.setStyleSheet(
            "background: #11151c; color: #c9d1d9; padding: 8px; font-size: 15px"
        )
        self.sky, self.arrivals, self.pattern = SkyPlot(), ArrivalPlot(), BeamPlot(link)
        self.snr = History("SNR of the snapshots, dB", {"": "#79c0ff"})
        self.residual = History("Residual, dB", {"": "#f0b429"})
        self.gain = History("Beam gain, dB", {"perfect": "#8b949e", "achieved": "#57d98d"})
        canvas = pg.GraphicsLayoutWidget()
        canvas.setBackground("#11151c")
        for place, plot in enumerate(
            [self.sky, self.arrivals, self.pattern, self.snr, self.residual, self.gain]
        ):
            canvas.addItem(plot, *divmod(place, 3))
            canvas.ci.layout.setRowStretchFactor(place // 3, 2 - place // 3)
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addWidget(self.label)
        layout.addWidget(canvas, 1)
        self.setMinimumSize(900, 500)
        self._canvas, self._timer = canvas, QtCore.QTimer(self)
        self._timer.timeout.connect(self.refresh)
        self.refresh()

    def resizeEvent(self, event: Any) -> None:
        # Left alone, each column would be as wide as its longest title.
        for column in range(3):
            self._canvas.ci.layout.setColumnFixedWidth(column, self.width() / 3 - 12)
        super().resizeEvent(event)

    def refresh(self) -> None:
        started = time.thread_time()
        latest = {port: box[-1] for port, box in self._inbox.items() if box}
        for draw in self._draw_state, self._draw_frame:
            try:
                draw(latest)
            except Exception as error:
                self._complain("bad_message", f"could not show a message: {error}")
        # Painting now, and not when Qt gets to it, lets it count towards the time taken.
        self._canvas.viewport().repaint()
        pause = max(self._interval, (time.thread_time() - started) / DRAWING_SHARE)
        self._timer.start(round(1000 * pause))

    def _draw_state(self, latest: Mapping[str, Pmt]) -> None:
        state, doubt, notes = "locked" if "estimate" in latest else "searching", "", []
        if status := latest.get("status"):
            state, doubt = field(status, "state"), field(status, "doubt", "")
            dropped = sum(field(status, cause, 0) for cause in (*DROPS, "busy"))
            notes += [f"{field(status, 'frames'):d} frames", f"{dropped:d} frames dropped"]
            notes += [
                f"{n:d} {flag}" for flag in ("clipped", "mirrored") if (n := field(status, flag, 0))
            ]
        if estimate := latest.get("estimate"):
            if (expected_db := field(estimate, "expected_nmse_db", None)) is not None:
                notes.append(f"expected NMSE {expected_db:.0f} dB")
            if not field(estimate, "trusted", True):
                notes.append(DOUBTS.get(doubt, "these paths are not trusted"))
        if beam := latest.get("beam"):
            why = field(beam, "state")
            known = why in ("missing", "untrusted", "old")
            notes.append(f"feedback is {why}" if known else "beam is steered")
        words, colour = STATES[state]
        self.label.setText(
            " &nbsp;·&nbsp; ".join([f'<b style="color:{colour}">{words}</b>', *notes])
        )

    def _of_frame(self, port: str, number: int | None) -> Pmt | None:
        """The message about this frame; the latest when the frame has no number."""
        messages = list(self._inbox[port])[::-1]
        return next((m for m in messages if number in (None, field(m, "frame", None))), None)

    def _cosines(self, paths: Paths) -> NDArray:
        return wrap(np.array(paths.omegas)) / self._scales

    def _draw_frame(self, latest: Mapping[str, Pmt]) -> None:
        estimate, link = latest.get("estimate"), self._link
        if (subject := estimate or latest.get("beam")) is self._drawn:
            return
        self._drawn, number, channel = subject, field(subject, "frame", None), None
        # Ports are served in turn, so a frame's truth may still be on its way.
        truth = self._of_frame("truth", number) or latest.get("truth")
        true_paths = Paths([], [], [], [])
        if truth and field(truth, "gain", None) is not None:
            true_paths = read_paths(link, truth)
        if estimate:
            paths = read_paths(link, estimate)
            errors = np.reshape(field(estimate, "std_error", np.zeros(3 * len(paths))), (3, -1))
            errors = np.nan_to_num(errors / abs(self._scales), posinf=0).clip(0, 1)
            labels, channel = self._labels.assign(paths), read_channel(link, estimate)
            for plot in self.sky, self.arrivals:
                plot.show_paths(self._cosines(paths), errors, paths.magnitude, labels)
                plot.show_truth(self._cosines(true_paths), true_paths.magnitude)
            if (snr_db := field(estimate, "snr_db", None)) is not None:
                self.snr.add(max(snr_db, -20))
                self.residual.add(10 * np.log10(field(estimate, "residual") + 1e-12))
        if truth:
            channel = read_channel(link, truth)
        if beam := self._of_frame("beam", number) or latest.get("beam"):
            weights = np.reshape(field(beam, "weights"), (link.tx_count, -1))
            self.pattern.show_weights(weights)
            if channel is not None and channel.any() and weights.any():
                self.gain.add(
                    gain_db(channel, beams(channel, "eigen", 1)), gain_db(channel, weights)
                )
