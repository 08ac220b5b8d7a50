"""The window of `demo --gui`: controls above the dashboard."""

import signal
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..emulation.channels import MAX_SPEED
from ..estimation.plan import METHODS
from ..feedback.envelope import MAX_USERS
from ..feedback.packet import MAX_BYTES, MIN_BYTES
from .dashboard import dashboard
from .style import QtCore, QtWidgets, pg
from .testbed import Settings, Setup, Testbed

_ADJUSTED = ("snr_db", "max_bytes", "motion", "speed")  # The others need a new flowgraph.


class Window(QtWidgets.QWidget):
    """`controls` has a widget for each of the settings."""

    def __init__(self, setup: Setup, settings: Settings) -> None:
        pg.mkQApp()
        super().__init__()
        self.setWindowTitle(f"gr-rice: {replace(setup.link, hopping=False)}")
        self._setup, self.settings = setup, settings
        self.dashboard = dashboard(setup.link, samp_rate=setup.samp_rate)
        self.testbed = Testbed(setup, settings, self.dashboard)
        self.controls: dict[str, Any] = {}
        self._setters: dict[str, Callable[[Any], None]] = {}
        self._bar, self.refusal = QtWidgets.QHBoxLayout(), QtWidgets.QLabel()
        self.refusal.setTextFormat(QtCore.Qt.TextFormat.PlainText)
        self.refusal.setWordWrap(True)
        self._choice("scene", "Channel", list(setup.scenes))
        self._number("seed", "Place", 0, max(settings.seed, 999) % 2**31, 1)
        self._number("users", "Users", 1, MAX_USERS, 1)
        self._switch("hopping", "Hopping")
        self._switch("track", "Tracking")
        self._choice("method", "Method", list(METHODS))
        self._number("snr_db", "SNR, dB", -100, 300, 1.0)
        self._number("max_bytes", "Bytes", MIN_BYTES, MAX_BYTES, 4)
        self._number("motion", "°/frame", 0, 30, 0.05)
        self._number("speed", "m/s", 0, MAX_SPEED, 0.5)
        self._bar.addStretch()
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 4)
        layout.addLayout(self._bar)
        layout.addWidget(self.refusal)
        layout.addWidget(self.dashboard.widget, 1)
        self._show_settings()

    def _add(self, name: str, label: str, widget: Any, changed: Any, setter: Any) -> None:
        if label:
            self._bar.addWidget(QtWidgets.QLabel(label))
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
        box.setRange(low, high), box.setSingleStep(step), box.setKeyboardTracking(False)
        box.setMaximumWidth(68)
        self._add(name, label, box, box.valueChanged, lambda value: box.setValue(min(value, high)))

    def _show_settings(self, refusal: str = "") -> None:
        for name, setter in self._setters.items():
            with QtCore.QSignalBlocker(self.controls[name]):
                setter(getattr(self.settings, name))
        self.controls["motion"].setEnabled(np.isscalar(self.testbed.scene))
        self.controls["speed"].setEnabled(self.testbed.has_speed)
        self.controls["track"].setEnabled(self.settings.hopping)
        self.refusal.setText(refusal)
        self.refusal.setVisible(bool(refusal))

    def _change(self, name: str, value: Any) -> None:
        settings = replace(self.settings, **{name: value})
        if name in _ADJUSTED:
            self.testbed.adjust(settings)
        else:
            try:
                testbed = Testbed(self._setup, settings, self.dashboard)
            except ValueError as error:
                return self._show_settings(f"That stays as it was: {error}")
            self.stop()
            self.testbed = testbed
            testbed.start()
        self.settings = settings
        return self._show_settings()

    def stop(self) -> None:
        self.testbed.stop()
        self.testbed.wait()
        self.testbed.disconnect_all()


def show(setup: Setup, settings: Settings) -> int:
    """Runs until the window is closed, a signal comes, or all of `setup.frames` have been sent."""
    app, window = pg.mkQApp(), Window(setup, settings)
    # Qt would end the program on an exception, so a signal must not raise one here.
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: app.exit(128 + number))
    watch: Any = QtCore.QTimer()
    watch.timeout.connect(lambda: window.testbed.mobiles[0].receiver.has_finished() and app.quit())
    watch.start(200)
    window.show()
    window.testbed.start()
    try:
        return app.exec_()
    finally:
        window.stop()
