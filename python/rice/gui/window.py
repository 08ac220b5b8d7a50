"""The window of `demo --gui`: controls above the dashboard."""

import gc
import signal
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..data.layout import MAX_STREAMS
from ..emulation.channels import MAX_SPEED
from ..estimation.plan import METHODS
from ..feedback.envelope import MAX_USERS
from ..feedback.packet import MAX_BYTES, MIN_BYTES
from .dashboard import dashboard
from .stage import Settings, Setup, Stage
from .style import TITLE_SIZE, QtCore, QtWidgets, font, pg

_ADJUSTED = ("snr_db", "max_bytes", "motion", "speed")  # The others need a new flowgraph.
DRAWINGS_PER_SECOND = 25
ENDING_SIGNALS = [n for n in signal.Signals if n.name in ("SIGINT", "SIGTERM", "SIGHUP")]


class Window(QtWidgets.QWidget):
    """`controls` has a widget for each of the settings."""

    def __init__(self, setup: Setup, settings: Settings) -> None:
        pg.mkQApp()
        super().__init__()
        self.setWindowTitle(f"gr-rice: {replace(setup.link, hopping=False)}")
        self._setup, self.settings = setup, settings
        self.setFont(font(TITLE_SIZE))
        self.dashboard = dashboard(setup.link, 1 / DRAWINGS_PER_SECOND, setup.samp_rate)
        self.dashboard.widget.pause.toggled.connect(self._pause)
        self.stage = Stage(setup, settings, self.dashboard)
        self.controls: dict[str, Any] = {}
        self._setters: dict[str, Callable[[Any], None]] = {}
        self._labels: dict[str, QtWidgets.QLabel] = {}
        self.refusal = QtWidgets.QLabel()
        self.refusal.setTextFormat(QtCore.Qt.TextFormat.PlainText)
        self.refusal.setWordWrap(True)
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 4)
        layout.setSpacing(4)
        for add_controls in self._add_scene_controls, self._add_link_controls:
            layout.addLayout(bar := QtWidgets.QHBoxLayout())
            self._bar = bar
            add_controls()
            bar.addStretch()
        layout.addWidget(self.refusal)
        layout.addWidget(self.dashboard.widget, 1)
        self._show_settings()

    def _add_scene_controls(self) -> None:
        self._choice("scene", "Channel", list(self._setup.scenes))
        self._number("seed", "Place", 0, max(self.settings.seed, 999) % 2**31, 1)
        self._number("users", "Users", 1, MAX_USERS, 1)
        self._number("snr_db", "SNR, dB", -100, 300, 1.0)
        self._number("motion", "Motion, °/frame", 0, 30, 0.05)
        self._number("speed", "Speed, m/s", 0, MAX_SPEED, 0.5)
        self._switch("uncalibrated", "Uncalibrated ports")

    def _add_link_controls(self) -> None:
        link = self._setup.link
        self._number("max_bytes", "Bytes of feedback", MIN_BYTES, MAX_BYTES, 4)
        self._number("streams", "Streams", 1, min(MAX_STREAMS, *link.channel_shape[-2:]), 1)
        self._switch("hopping", "Hopping pilots")
        self._switch("track", "Tracking")
        self._choice("method", "Method", list(METHODS))
        self._switch("self_calibrate", "Self-calibration")

    def _add(self, name: str, label: str, widget: Any, changed: Any, setter: Any) -> None:
        self._labels[name] = QtWidgets.QLabel(label)
        self._bar.addWidget(self._labels[name])
        self._bar.addWidget(widget)
        self.controls[name], self._setters[name] = widget, setter
        changed.connect(partial(self._change, name))

    def _choice(self, name: str, label: str, choices: list[str]) -> None:
        (box := QtWidgets.QComboBox()).addItems(choices)
        self._add(name, label, box, box.currentTextChanged, box.setCurrentText)

    def _switch(self, name: str, label: str) -> None:
        box = QtWidgets.QCheckBox(label)
        self._add(name, "", box, box.toggled, box.setChecked)

    def _number(self, name: str, label: str, low: int, high: int, step: float) -> None:
        box: Any = QtWidgets.QSpinBox() if isinstance(step, int) else QtWidgets.QDoubleSpinBox()
        box.setRange(low, high)
        box.setSingleStep(step)
        box.setKeyboardTracking(False)
        box.setMaximumWidth(80)
        self._add(name, label, box, box.valueChanged, lambda value: box.setValue(min(value, high)))

    def _show_settings(self, refusal: str = "") -> None:
        for name, setter in self._setters.items():
            with QtCore.QSignalBlocker(self.controls[name]):
                setter(getattr(self.settings, name))
        for name, acts in self._in_effect().items():
            self.controls[name].setEnabled(acts)
            self._labels[name].setEnabled(acts)
        self.refusal.setText(refusal)
        self.refusal.setVisible(bool(refusal))

    def _in_effect(self) -> dict[str, bool]:
        """Of the controls that can be without effect."""
        settings, is_ours = self.settings, not self._setup.estimator
        return {
            "motion": bool(np.isscalar(self.stage.scene)),
            "speed": self.stage.has_speed,
            "streams": self.controls["streams"].maximum() > 1,
            "track": is_ours and settings.hopping,
            "method": is_ours and not (settings.hopping and settings.track),
            "self_calibrate": settings.uncalibrated and settings.hopping,
        }

    def _pause(self, is_paused: bool) -> None:
        self.stage.transmitter.sender.is_paused = is_paused

    def _change(self, name: str, value: Any) -> None:
        settings = replace(self.settings, **{name: value})
        if name in _ADJUSTED:
            self.stage.adjust(settings)
        else:
            try:
                stage = Stage(self._setup, settings, self.dashboard)
            except ValueError as error:
                return self._show_settings(f"That stays as it was: {error}")
            self.stop()
            self.stage = stage
            gc.collect()  # The last flowgraph's buffers.
            stage.start()
        self.settings = settings
        self.dashboard.widget.pause.setChecked(False)
        return self._show_settings()

    def stop(self) -> None:
        self.stage.stop()
        self.stage.wait()
        self.stage.disconnect_all()


def show(setup: Setup, settings: Settings) -> int:
    """Runs until the window is closed, a signal comes, or all of `setup.frames` have been sent."""
    app, window = pg.mkQApp(), Window(setup, settings)
    # Qt would end the program on an exception, so a signal must not raise one here.
    for number in ENDING_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: app.exit(128 + number))
    watch: Any = QtCore.QTimer()
    watch.timeout.connect(
        lambda: window.stage.users[0].listener.receiver.has_finished() and app.quit()
    )
    watch.start(200)
    window.show()
    window.stage.start()
    try:
        return app.exec_()
    finally:
        window.stop()
