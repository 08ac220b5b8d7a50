"""Draws the experiments' rows, and a recording's paths over time."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..model.labels import PathLabels
from ..model.link import Link
from ..model.paths import Paths
from .paper import IDENTIFIABILITY_POINTS
from .runner import Measures, Row, estimator
from .scenes import READINGS, identifiability_paths, observe

_COLOURS = {"ml": "C0", "ricer": "C1", "rice": "C2", "omp": "C3", "least squares": "C7"}
PATH_COLOURS = [f"C{n}" for n in range(10) if n != 7]  # C7 is grey, which marks distrust.
_AXES = {"snr_db": "SNR, dB", "paths": "paths", "rx": "receive antennas (3 more paths)"}


def _grid(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    figure = Figure((4.6 * columns, 3.3 * rows), constrained_layout=True)
    axes: Any = figure.subplots(rows, columns, squeeze=False, **options)
    for plot in axes.flat:
        plot.grid(alpha=0.3)
    return figure, axes


def _curves(plot: Any, rows: Sequence[Row], x: str, y: str, **where: Any) -> None:
    rows = [row for row in rows if all(row[key] == value for key, value in where.items())]
    for name in dict.fromkeys(row["series"] for row in rows):
        points = np.array([(row[x], row[y]) for row in rows if row["series"] == name]).T
        style = "o-" if name in _COLOURS else "--"
        plot.plot(*points, style, color=_COLOURS.get(name, "k"), label=name, markersize=3)
    plot.set_xlabel(_AXES[x])


def nmse_figure(x: str, rows: Sequence[Row]) -> Figure:
    figure, axes = _grid(2, 2, sharey=True)
    for pair, statistic in zip(axes, ("mean", "median")):
        for plot, reading in zip(pair, READINGS):
            _curves(plot, rows, x, statistic, reading=reading, quantity="nmse_db")
            plot.set(title=f"{reading} SNR", ylabel=f"{statistic} NMSE, dB")
    axes[0, 1].legend(ncol=2, fontsize=8)
    return figure


def time_figure(rows: Sequence[Row]) -> Figure:
    figure, axes = _grid(1, 2, sharey=True)
    for plot, reading in zip(axes[0], READINGS):
        _curves(plot, rows, "snr_db", "mean", reading=reading, quantity="seconds")
        plot.set(title=f"{reading} SNR", ylabel="CPU seconds per frame", yscale="log")
    axes[0, 1].legend(fontsize=8)
    return figure


def ber_figure(rows: Sequence[Row]) -> Figure:
    figure, axes = _grid(2, 2, sharey=True)
    for pair, count in zip(axes, (3, 4)):
        for plot, reading in zip(pair, READINGS):
            _curves(plot, rows, "snr_db", "mean", reading=reading, quantity="ber", paths=count)
            plot.set(title=f"{count} paths, {reading} SNR", ylabel="bit error rate", ylim=(1e-5, 1))
            plot.set_yscale("log", nonpositive="mask")
    axes[0, 0].legend(fontsize=8)
    return figure


def identifiability_figure(seed: int) -> Figure:
    """The departures that 20 frames of each scene give."""
    figure, axes = _grid(2, 2)
    rng = np.random.default_rng(seed)
    for pair, (link, count, snr_db) in zip(axes, IDENTIFIABILITY_POINTS):
        scenes = [identifiability_paths(rng, count) for _ in range(20)]
        for plot, reading in zip(pair, READINGS):
            frames = [observe(rng, link, link.channel(p), snr_db, reading)[0] for p in scenes]
            for method in "rice", "ricer", "ml":
                found = [e.paths.omegas[1:] for e in estimator(link, method, count).batch(frames)]
                plot.plot(
                    *np.hstack(found) / np.pi, "x", ms=4, color=_COLOURS[method], label=method
                )
            plot.plot(
                *np.array(scenes[0].omegas[1:]) / np.pi, "ks", mfc="none", ms=10, label="true"
            )
            plot.set(title=f"{count} paths, {snr_db} dB {reading} SNR", xlim=(0, 1), ylim=(0, 1))
            plot.set(xlabel="ω_x / π", ylabel="ω_y / π")
    axes[0, 1].legend(fontsize=8)
    return figure


def feedback_figure(rows: Sequence[Row]) -> Figure:
    names = list(dict.fromkeys(row["channels"] for row in rows))
    figure, axes = _grid(2, len(names))
    views = ("nmse_db", "median", "median NMSE, dB"), ("efficiency", "mean", "bit/s/Hz")
    for plots, name in zip(axes.T, names):
        table = {(row["series"], row["quantity"]): row for row in rows if row["channels"] == name}
        for plot, (quantity, statistic, label) in zip(plots, views):
            for family in "gr-rice", "element-wise", "Type I", "eType II":
                members = [s for s, q in table if q == quantity and s.partition(":")[0] == family]
                bits = [table[s, "bits"]["mean"] for s in members]
                plot.semilogx(
                    bits, [table[s, quantity][statistic] for s in members], "o-", label=family
                )
            plot.set(xlabel="feedback bits", ylabel=label)
            plot.set_title(name.replace("$", r"\$"))
        plots[1].axhline(table["perfect", "efficiency"]["mean"], color="k", ls="--")
    axes[0, 0].legend(fontsize=8)
    return figure


def codebook_figure(rows: Sequence[Row]) -> Figure:
    names = list(dict.fromkeys(row["channels"] for row in rows))
    figure, axes = _grid(-(-len(names) // 2), min(len(names), 2))
    for plot, name in zip(axes.flat, names):
        means = {(r["series"], r["quantity"]): r["mean"] for r in rows if r["channels"] == name}
        for family in "gr-rice", "eType II", "Type I", "gr-rice, 2 layers", "eType II, 2 layers":
            members = [s for s, q in means if q == "sgcs" and s.partition(":")[0] == family]
            plot.plot(
                *([means[s, q] for s in members] for q in ("bits", "sgcs")),
                "x:" if "layers" in family else "o-",
                label=family,
            )
        plot.set(xlabel="bits used, without header and checksum", ylabel="mean SGCS")
        plot.set_title(name.replace("$", r"\$"))
    axes[0, 0].legend(fontsize=8)
    return figure


def tracking_figure(rows: Sequence[Row]) -> Figure:
    rows = [row for row in rows if row["quantity"] == "nmse_db"]
    names = list(dict.fromkeys(row["channels"] for row in rows))
    figure, axes = _grid(-(-len(names) // 3), min(len(names), 3), sharey=True)
    for plot, name in zip_longest(axes.flat, names):
        if name is None:
            plot.remove()
            continue
        own = [
            (*row["series"].split(": "), row["median"]) for row in rows if row["channels"] == name
        ]
        curves = {}
        for series in (
            "tracker",
            "one frame",
            "least squares",
            *["forecast"] * name.endswith("moving"),
        ):
            curve = curves[series] = {int(n): value for s, n, value in own if s == series}
            plot.semilogx(curve.keys(), curve.values(), "o-", base=2, label=series, markersize=3)
        wins = [n for n, value in curves["least squares"].items() if value < curves["tracker"][n]]
        verdict = (
            f"least squares wins at {', '.join(map(str, wins))}" if wins else "the tracker wins"
        )
        plot.set_title(f"{name}\n{verdict}".replace("$", r"\$"), fontsize=10)
        plot.set_xticks(list(curves["tracker"]), list(curves["tracker"]))
        plot.set(xlabel="frames", ylabel="median NMSE, dB")
        plot.legend(fontsize=8)
    return figure


def evaluation_figure(results: Sequence[Measures], title: str) -> Figure:
    """For each series, the share of the drops that it serves at least so well."""
    figure, axes = _grid(1, 3, sharey=True)
    labels = {
        "nmse_db": "NMSE, dB",
        "beam_loss": "beam loss, dB",
        "left_db": "NMSE of the best plane waves, dB",
    }
    colours = _COLOURS | {"tracker": "C4", "linear": "C5"}
    for plot, (quantity, label) in zip(axes[0], labels.items()):
        for series in (series for series, kind in results[0] if kind == quantity):
            values = np.sort([measures[series, quantity] for measures in results])
            values = 10 * np.log10(values + 1e-12) if quantity.endswith("_db") else values
            shares = np.linspace(0, 1, len(values) + 1)
            style = {"color": colours.get(series), "label": series, "where": "post"}
            plot.step(np.r_[values[0], values], shares, **style)
        plot.set_xlabel(label)
    axes[0, 0].set_ylabel("share of drops")
    axes[0, 0].legend(fontsize="small")
    axes[0, 2].legend(title="waves", fontsize="small")
    figure.suptitle(title)
    return figure


class PathHistory:
    """The paths of a recording, thinned evenly so that at most MAX_FRAMES are kept."""

    MAX_FRAMES = 2048

    def __init__(self, link: Link) -> None:
        self._link, self._labels = link, PathLabels(link)
        self._frames: list[list[list[float | None]]] = []
        self._seen, self._stride = 0, 1

    def add(self, time: float, paths: Paths, trusted: bool) -> None:
        labels, self._seen = self._labels.assign(paths), self._seen + 1
        if (self._seen - 1) % self._stride == 0:
            levels = 20 * np.log10(paths.magnitude + 1e-300)
            each = zip(labels, self._link.angles(paths), levels)
            self._frames.append([[time, trusted, k, *a[:3], level] for k, a, level in each])
        if len(self._frames) == self.MAX_FRAMES:
            self._frames, self._stride = self._frames[::2], 2 * self._stride

    def figure(self, unit: str) -> Figure:
        figure = Figure((9, 8), constrained_layout=True)
        axes: Any = figure.subplots(4, sharex=True)
        table = np.array([path for frame in self._frames for path in frame], float).reshape(-1, 7)
        time, trusted, labels, *columns = table.T
        sure = trusted.astype(bool)
        colours = [PATH_COLOURS[int(label) % len(PATH_COLOURS)] for label in labels[sure]]
        names = "arrival, °", "departure x, °", "departure y, °", "gain, dB"
        for plot, values, name in zip(axes, columns, names):
            plot.scatter(time[~sure], values[~sure], 14, "0.6", marker="x", linewidths=0.7)
            plot.scatter(time[sure], values[sure], 8, colours or None)
            plot.set_ylabel(name)
            plot.grid(alpha=0.3)
        axes[0].set_title("One colour per path; grey crosses where the estimate is not trusted")
        axes[-1].set_xlabel(unit)
        return figure
