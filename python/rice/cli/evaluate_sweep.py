"""`evaluate` over lists of SNRs, feedback sizes and user counts."""

import argparse
import csv
import warnings
from collections import Counter
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..files.tables import as_text, to_json
from ..model import textfile
from ..model.link import Link
from ..study import sweep
from ..study.runner import Case, run_trials
from .output import table

USUAL_BYTES = 48


def is_asked(args: argparse.Namespace) -> bool:
    return len(args.snr) > 1 or any((args.bytes, args.users, args.csv, args.codec))


def warn_of(faults: list[str]) -> None:
    for text, count in Counter(faults).most_common(5):
        warnings.warn(f"{text} ({count} times); that counts as no channel", stacklevel=1)


def _wide(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """For the terminal, with a column for each measure."""
    lines: dict[tuple, dict[str, Any]] = {}
    for row in rows:
        labels = {key: row[key] for key in ("estimator", "codec", "snr_db", "bytes")}
        name = f"rate_{row['users']}" if row["measure"] == "sum_rate" else row["measure"]
        value = f"{row['value']:.3f}" if name == "sgcs" else row["value"]
        lines.setdefault((*labels.values(),), labels)[name] = value
    return list(lines.values())


def run(args: argparse.Namespace, link: Link, channels: NDArray, about: dict[str, Any]) -> None:
    plan = sweep.Sweep(
        args.snr,
        args.bytes or [USUAL_BYTES],
        args.users or [1],
        args.estimator or [],
        args.codec or [],
        args.paths,
        args.backend,
    )
    if (most := max(plan.users)) > len(channels):
        raise ValueError(
            f"{most} users need as many drops, and there are {len(channels)}; lower --users"
        )
    sweep.check(link, plan)
    if (
        args.csv
        and args.plot
        and args.csv.resolve() == args.plot.resolve()
        or args.csv == args.file
    ):
        raise ValueError("each output needs a file of its own, apart from the input; rename it")
    with ExitStack() as stack:
        picture, sheet = (
            path and stack.enter_context(textfile.replacing(path, args.force))
            for path in (args.plot, args.csv)
        )
        shuffled = channels[np.random.default_rng(args.seed).permutation(len(channels))]
        trial: Any = sweep.trial
        cases = [
            Case(
                {"first": first},
                partial(trial, link, plan, shuffled[first : first + most]),
                1,
            )
            for first in range(0, len(channels), most)
        ]
        results: Any = run_trials(cases, args.seed, args.jobs if len(channels) > 8 else 1, "groups")
        rows = sweep.summarised([found for ((found, _),) in results])
        warn_of([fault for ((_, faults),) in results for fault in faults])
        if sheet:
            with sheet.open("w", encoding="utf-8", newline="") as file:
                csv.writer(file).writerows([rows[0], *(map(as_text, row.values()) for row in rows)])
        if picture:
            from ..study.sweep_figure import sweep_figure

            sweep_figure(rows).savefig(picture, dpi=300)
    if args.json:
        print(to_json(about | {"rows": rows}))
        return
    print("{link}, on {drops} of {drops_in_file} drops\n".format(**about))
    print(table(_wide(rows)))
    print("\nNMSEs are medians, up to one factor; a codebook sends only a beam, so go by its SGCS.")
    print("rate_N is the mean sum rate of N users in bit/s/Hz. --csv has the confidence intervals.")
