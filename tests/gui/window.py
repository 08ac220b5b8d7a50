"""Opens the closed-loop example, works its controls, and saves a picture. Run by test_examples."""

import runpy
import sys

import numpy as np
from gnuradio.rice.gui.inbox import PORTS
from graphs import JUNK, post, wait_until
from PyQt5 import QtWidgets

app = QtWidgets.QApplication([])
graph = runpy.run_path(f"{sys.argv[1]}/closed_loop.py")["closed_loop"](start_snr=10, start_motion=0)
panels = graph.dashboard.widget
plots = panels.plots


def until(condition):
    wait_until(lambda: app.processEvents() or condition())


def places(item):
    return np.column_stack(item.getData())


def last(history, line=0):
    rows = history.rows.get(line)
    return rows[-1][1] if rows else np.nan


def control(name):
    return getattr(graph, f"_{name}_win").findChild(QtWidgets.QDoubleSpinBox)


assert "searching" in panels.label.text()
graph.show()
graph.start()
try:
    until(lambda: "locked" in panels.label.text() and "steered" in panels.label.text())
    for plot in plots.sky, plots.arrivals:
        assert np.allclose(
            np.sort(places(plot.marks), 0), np.sort(places(plot.truth), 0), atol=0.03
        )
    until(lambda: last(plots.gain, "achieved") > last(plots.gain, "perfect") - 0.3)
    until(lambda: last(plots.evm) < -15 and last(plots.nmse, "fed back") < -15)
    until(lambda: last(plots.throughput) > 0 and 0 in plots.symbols.points)
    assert abs(last(plots.nmse, "found") - last(plots.nmse, "expected")) < 8
    scroll = graph.findChild(QtWidgets.QScrollArea)
    assert not scroll.horizontalScrollBar().maximum() and not scroll.verticalScrollBar().maximum()
    assert graph.width() <= 1366 and graph.height() <= 740
    row, column = np.unravel_index(plots.sky.image.image[..., 3].argmax(), (121, 121))
    assert abs(places(plots.sky.truth) - np.array([column, row]) / 60 + 1).max(1).min() < 0.05
    assert graph.grab().save(sys.argv[2])

    for port in PORTS:
        for message in JUNK:
            post(graph.dashboard, port, message)
    control("snr_db").setValue(25), control("max_bytes").setValue(12), control("motion").setValue(1)
    graph._method_combo_box.setCurrentIndex(1)
    next(b for b in graph.findChildren(QtWidgets.QCheckBox) if "recent" in b.text()).click()
    until(lambda: last(plots.snr) > 40)
    assert (graph.quantizer._codec.max_bytes, graph.receiver._assessor.estimator.method) == (
        12,
        "ricer",
    )
    assert graph.receiver._assessor._tracker is None
    assert not any(
        block.counts["bad_setting"] for block in (graph.air, graph.quantizer, graph.receiver)
    )
finally:
    graph.stop()
    graph.wait()
