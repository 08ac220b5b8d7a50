"""Opens the demo's window, and works its controls. Run by test_windows."""

import sys

import numpy as np
from gnuradio.rice import cli
from gnuradio.rice.gui import window as module
from gnuradio.rice.gui.style import pg
from graphs import wait_until


def until(condition):
    wait_until(lambda: pg.mkQApp().processEvents() or condition())


def last(history, user=0):
    return [np.nan, *history.line(user).getData()[1]][-1]


def work(setup, settings):
    window = module.Window(setup, settings)
    panels, controls = window.dashboard.widget, window.controls
    window.show(), window.testbed.start()
    try:
        until(lambda: last(panels.throughput) > 0 and last(panels.nmse) < -20)
        assert window.width() <= 1366 and window.height() <= 740
        # A linear array shows no direction along y, of the truth or of the estimate.
        assert len(panels.sky.truth.getData()[1]) == min(4, setup.link.max_paths)
        assert not np.any([*panels.sky.truth.getData()[1], *panels.sky.marks.getData()[1]])

        controls["users"].setValue(2)
        until(lambda: last(panels.throughput, 1) > 0 and len(panels.symbols.points) == 2)
        assert "user 1" in panels.label.text()
        controls["users"].setValue(1), controls["scene"].setCurrentText("Blocked room")
        # Four fixed pilots see half of this array, and a room is all over it.
        until(lambda: not len(panels.sky.truth.data) and last(panels.nmse) < -20)
        until(lambda: len(panels.symbols.points) == 1 and "user 1" not in panels.label.text())
        controls["hopping"].click()
        until(lambda: last(panels.nmse) > -8)
        controls["snr_db"].setValue(35)
        until(lambda: last(panels.snr) > 50)

        controls["method"].setCurrentText("rice")
        assert "one receive antenna" in window.refusal.text()
        assert controls["method"].currentText() == window.settings.method == "ml"
        assert not window.dashboard.counts
    finally:
        window.stop()
    return 0


module.show = work
sys.exit(cli.main(["demo", "--gui", "--tx", "8x1", "--rx", "1", "--paths", "auto"]))
