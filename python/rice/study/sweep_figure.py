"""Draws a sweep: the estimators, the codecs and the sum rate, each with its confidence interval."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from .runner import Row
from .sweep import OURS, PERFECT, UNCODED

_MARKERS = "os^vDP*X"
_AXES = {"snr_db": "SNR (dB)", "bytes": "Feedback budget (bytes)", "users": "Users"}
_MEASURES = {
    "nmse_db": "Median NMSE (dB)",
    "sgcs": "Beam match (SGCS)",
    "sum_rate": "Sum rate (bit/s/Hz)",
}


def _name(row: Row) -> str:
    if row["codec"] == UNCODED:
        return row["estimator"]
    return f"{row['estimator']} + {'our packet' if row['codec'] == OURS else row['codec']}"


def _panel(plot: Any, rows: Sequence[Row], x: str, title: str, names: list[str]) -> None:
    for name in dict.fromkeys(map(_name, rows)):
        own = sorted((r for r in rows if _name(r) == name), key=lambda r: r[x])
        style = names.index(name)
        xs, values, low, high = ([r[key] for r in own] for key in (x, "value", "ci_low", "ci_high"))
        spans = [[abs(end - value) for end, value in zip(ends, values)] for ends in (low, high)]
        look = {
            "color": "k" if name == PERFECT else f"C{style % 10}",
            "marker": _MARKERS[style % len(_MARKERS)],
        }
        plot.errorbar(xs, values, spans, label=name, markersize=4, capsize=2, linewidth=1, **look)
    plot.set(
        xlabel=_AXES[x], ylabel=_MEASURES[rows[0]["measure"]], xticks=sorted({r[x] for r in rows})
    )
    plot.set_title(title, fontsize="medium")
    plot.grid(alpha=0.3)


def sweep_figure(rows: Sequence[Row]) -> Figure:
    """What a panel does not sweep is at its largest."""
    snr_db, size, users = (max(row[key] for row in rows) for key in _AXES)
    figure = Figure((11, 4.2), tight_layout={"rect": (0, 0.14, 1, 1)})
    names = list(dict.fromkeys(map(_name, rows)))
    axes: Any = figure.subplots(1, 3)
    errors = [r for r in rows if r["measure"] == "nmse_db" and not r["bytes"]]
    _panel(axes[0], errors, "snr_db", "Estimates", names)
    beams = [r for r in rows if r["measure"] == "sgcs" and r["bytes"] and r["snr_db"] == snr_db]
    _panel(axes[1], beams, "bytes", f"After feedback, at {snr_db:g} dB", names)
    rates = [
        r
        for r in rows
        if r["measure"] == "sum_rate" and (r["bytes"] == size or r["estimator"] == PERFECT)
    ]
    if len({r["users"] for r in rates}) > 1:
        _panel(
            axes[2],
            [r for r in rates if r["snr_db"] == snr_db],
            "users",
            f"{size} bytes, at {snr_db:g} dB",
            names,
        )
    else:
        _panel(axes[2], rates, "snr_db", f"{size} bytes, {users} user{'s' * (users > 1)}", names)
    lines = {label: line for plot in axes for line, label in zip(*plot.get_legend_handles_labels())}
    figure.legend(
        [*lines.values()], [*lines], loc="lower center", ncol=5, fontsize="small", frameon=False
    )
    return figure
