"""Rerun the paper's experiments and our own, and write a CSV table and PNG plots of each."""

import argparse
import csv
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..emulation.drops import EXAMPLE_FILE, EXAMPLE_RAYS, Drops, load_drops
from ..files.arrays import array_names
from ..files.layouts import WrongShape
from ..files.tables import to_json
from ..model import textfile
from ..model.link import Link
from ..study import (
    accuracy,
    channels,
    feedback,
    modes,
    paper,
    parameters,
    radio,
    tracking,
    uncalibrated,
    wideband,
)
from ..study.runner import run_trials, summarise
from . import options

NAMES = (
    "identifiability",
    "snr",
    "paths",
    "antennas",
    "ber",
    "feedback",
    "accuracy",
    "channels",
    "parameters",
    "tracking",
    "radio",
    "wideband",
    "codebooks",
    "uncalibrated",
    "modes",
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("names", nargs="*", metavar="EXPERIMENT", help=f"of {', '.join(NAMES)} (all)")
    add(
        "--output",
        "--out",
        "-o",
        type=Path,
        default=Path("results"),
        metavar="FOLDER",
        help="(results)",
    )
    add("--trials", type=options.whole(1, 10**6), metavar="N", help="per point (500)")
    add("--quick", action="store_true", help="2 trials per point")
    add(
        "--jobs", type=options.whole(1, 1024), default=-1, metavar="N", help="processes (all cores)"
    )
    text = (
        "ray lists, or [..., Mr, Mx*My] matrices of the links that are tried (the Munich example)"
    )
    add("--channels", type=Path, nargs="+", default=[EXAMPLE_FILE], metavar="FILE", help=text)
    options.add_force(parser)
    options.add_seed(parser)
    options.add_json(parser)


def _suited(files: list[Path], link: Link) -> dict[str, Drops]:
    """The drops of those files that are for this link."""
    sets = {}
    for path in files:
        with suppress(WrongShape):
            sets[path.stem] = load_drops(link, path)
    return sets


def _rays(files: list[Path], link: Link) -> dict[str, Drops]:
    """Those of the files that have delays, or else the example's."""
    timed = [path for path in files if "delay" in array_names(path)]
    return _suited(timed or [EXAMPLE_RAYS], link)


def _matrices(files: list[Path], link: Link) -> dict[str, NDArray]:
    suited = _suited(files, link).items()
    return {name: np.array([drop.matrix for drop in drops]) for name, drops in suited}


def _experiments(args: argparse.Namespace) -> dict[str, tuple[Callable, dict[str, Callable]]]:
    """Each experiment's cases, given the trials; and its figures by name, given the rows."""
    from ..study import figures

    given = cache(partial(_matrices, args.channels))
    for path in args.channels:
        if not any(path.stem in given(link) for link in reversed(channels.LINKS)):
            load_drops(Link(), path)  # This says what is wrong.
    sets = given(Link()) or _matrices([EXAMPLE_FILE], Link())
    scenes = {"identifiability": lambda _: figures.identifiability_figure(args.seed)}
    return {
        "identifiability": (paper.identifiability, scenes),
        "snr": (
            paper.against_snr,
            {"snr": partial(figures.nmse_figure, "snr_db"), "time": figures.time_figure},
        ),
        "paths": (paper.against_paths, {"paths": partial(figures.nmse_figure, "paths")}),
        "antennas": (paper.against_antennas, {"antennas": partial(figures.nmse_figure, "rx")}),
        "ber": (paper.bit_errors, {"ber": figures.ber_figure}),
        "feedback": (
            partial(feedback.against_bits, channel_sets=sets),
            {"feedback": figures.feedback_figure},
        ),
        "modes": (modes.limits, {}),
        "accuracy": (partial(accuracy.accuracy, channel_sets=sets), {}),
        "channels": (partial(channels.channels, given=given), {}),
        "parameters": (partial(parameters.parameters, given=partial(_rays, args.channels)), {}),
        "tracking": (
            partial(tracking.against_frames, given=partial(_suited, args.channels)),
            {"tracking": figures.tracking_figure},
        ),
        "radio": (radio.radio, {}),
        "wideband": (partial(wideband.one_frame, given=partial(_rays, args.channels)), {}),
        "codebooks": (
            partial(wideband.against_codebooks, given=partial(_rays, args.channels)),
            {"codebooks": figures.codebook_figure},
        ),
        "uncalibrated": (
            partial(uncalibrated.against_one_beam, given=partial(_rays, args.channels)),
            {},
        ),
    }


def run(args: argparse.Namespace) -> None:
    if unknown := set(args.names) - set(NAMES):
        raise ValueError(
            f"there is no experiment {unknown.pop()!r}; choose from {', '.join(NAMES)}"
        )
    chosen = {
        name: what for name, what in _experiments(args).items() if name in (args.names or NAMES)
    }
    files = [f"{name}.csv" for name in chosen] + [
        f"{f}.png" for _, fs in chosen.values() for f in fs
    ]
    args.output.mkdir(parents=True, exist_ok=True)
    for file in files:
        textfile.check_writable(args.output / file, args.force)
    tables: dict[str, Any] = {}
    for name, (make_cases, drawings) in chosen.items():
        cases = make_cases(args.trials or (2 if args.quick else 500))
        rows = tables[name] = summarise(cases, run_trials(cases, args.seed, args.jobs, name))
        with (
            textfile.replacing(args.output / f"{name}.csv", args.force) as scratch,
            scratch.open("w", newline="", encoding="utf-8") as table,
        ):
            writer = csv.DictWriter(table, list(rows[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
        for title, draw in drawings.items():
            with textfile.replacing(args.output / f"{title}.png", args.force) as scratch:
                draw(rows).savefig(scratch, dpi=90)
        if not args.json:
            print(f"{name}: written to {args.output}", flush=True)
    if args.json:
        print(to_json(tables))
