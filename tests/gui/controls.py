"""Opens the demo's window, and works its controls. Run by test_windows."""

import csv
import os
import sys
from pathlib import Path

import numpy as np
from gnuradio.rice import cli
from gnuradio.rice.gui import window as module
from gnuradio.rice.gui.style import pg
from graphs import wait_until


def until(condition):
    wait_until(lambda: pg.mkQApp().processEvents() or condition())


def last(history, line=0):
    rows = history.rows.get(line)
    return rows[-1][1] if rows else np.nan


def work(setup, settings):
    window = module.Window(setup, settings)
    panels, controls = window.dashboard.widget, window.controls
    plots = panels.plots
    assert not any(plot.isVisible() for plot in plots.all)
    window.show(), window.stage.start()
    try:
        controls["users"].setValue(1), controls["scene"].setCurrentText("Moving paths")
        until(lambda: last(plots.throughput) > 0 and last(plots.nmse, "found") < -20)
        until(lambda: last(plots.rate, "etype_two") > 0 and last(plots.nmse, "fed back") < -15)
        assert window.width() <= 1366 and window.height() <= 740
        # A linear array shows no direction along y, and one antenna no arrival.
        assert len(plots.sky.truth.getData()[1]) == min(4, setup.link.max_paths)
        assert not np.any([*plots.sky.truth.getData()[1], *plots.sky.marks.getData()[1]])
        assert not plots.arrivals.isVisible() and not plots.delays.isVisible()
        idle = {name for name, control in controls.items() if not control.isEnabled()}
        assert idle == {"speed", "streams", "method", "self_calibrate"}

        panels.pause.click()
        drawings = panels.drawings
        os.chdir(os.environ["HOME"])
        panels.save.click(), panels.save.click(), panels.refresh()
        assert panels.drawings == drawings and window.stage.transmitter.sender.is_paused
        assert len([*Path().glob("gr-rice-*.png")]) == 2 and "Saved" in panels.label.text()
        with next(Path().glob("gr-rice-*.csv")).open() as file:
            found = [row for row in csv.DictReader(file) if row["line"] == "found"]
        assert float(found[-1]["value"]) == last(plots.nmse, "found")

        controls["users"].setValue(2)
        until(lambda: last(plots.throughput, 1) > 0 and len(plots.symbols.points) == 2)
        until(lambda: "● 1" in panels.label.text())
        controls["users"].setValue(1), controls["scene"].setCurrentText("Blocked room")
        # Four fixed pilots see half of this array, and a room is all over it.
        until(lambda: not len(plots.sky.truth.data) and last(plots.nmse, "found") < -20)
        until(lambda: len(plots.symbols.points) == 1 and "● 1" not in panels.label.text())
        controls["hopping"].click()
        until(lambda: last(plots.nmse, "found") > -8)
        controls["snr_db"].setValue(35)
        until(lambda: last(plots.snr) > 50)

        controls["method"].setCurrentText("rice")
        assert "one receive antenna" in window.refusal.text()
        assert controls["method"].currentText() == window.settings.method == "ml"
        assert not window.dashboard.counts
    finally:
        window.stop()
    return 0


module.show = work
sys.exit(cli.main(["demo", "--gui", "--tx", "8x1", "--rx", "1", "--paths", "auto"]))
