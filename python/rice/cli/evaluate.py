"""Compare every method with its rivals on your own channels."""

import argparse
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..emulation.drops import WIDE_SAMP_RATE, load_any_grid
from ..feedback.envelope import MAX_USERS
from ..feedback.packet import MAX_BYTES, MIN_BYTES
from ..files.grids import GRIDS
from ..files.tables import to_json
from ..model import textfile
from ..model.band import MOST_FILL
from ..model.link import Link
from ..native import BACKENDS
from ..study import evaluation, plane_waves
from ..study.runner import Case, Measures, Row, run_trials, summarise
from . import evaluate_sweep, inputs, options
from .output import table

HINT_DROPS = 24


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help=inputs.CHANNELS_HELP)
    inputs.add_channel_layout(parser)
    text = "of the snapshots; several, such as 10,20, make a sweep (20)"
    add(
        "--snr", type=options.listed(options.real(-30, 80)), default=[20.0], metavar="DB", help=text
    )
    text = "sweep these feedback budgets (48)"
    add(
        "--bytes",
        type=options.listed(options.whole(MIN_BYTES, MAX_BYTES)),
        metavar="N,N",
        help=text,
    )
    text = "sweep the sum rate of so many users, who are drawn from the drops (1)"
    add("--users", type=options.listed(options.whole(1, MAX_USERS)), metavar="N,N", help=text)
    add("--csv", type=Path, metavar="FILE", help="write a sweep there, with a row for each figure")
    options.add_plugins(parser, "append")
    text = "whether the file's subcarriers leave out the carrier, or are evenly spaced (auto)"
    add("--grid", choices=GRIDS, default="auto", help=text)
    text = "use at most so many, evenly spread over the file (100)"
    add("--drops", type=options.whole(1, 100_000), default=100, metavar="N", help=text)
    text = "hopping frames that the tracker gets; 0 leaves it out (16; with subcarriers, 4)"
    add("--frames", type=options.whole(0, 64), metavar="N", help=text)
    text = "how many paths the methods fit, or auto to find out (auto)"
    add("--paths", type=options.path_count, metavar="K", help=text)
    add("--backend", choices=BACKENDS, default="auto", help="(auto)")
    add(
        "--jobs", type=options.whole(1, 1024), default=-1, metavar="N", help="processes (all cores)"
    )
    options.add_plot(parser, "the errors and the plane waves' shares")
    options.add_force(parser)
    options.add_seed(parser)
    options.add_json(parser)
    options.add_link(parser, estimates=None)


def _channels(args: argparse.Namespace) -> tuple[Link, NDArray, int]:
    """The link on the file's subcarriers, the channels to use, and how many the file has."""
    if (
        args.subcarriers
        and args.fft_size
        and MOST_FILL * args.fft_size < args.subcarriers <= args.fft_size
    ):
        # No filter needs room here, and only the subcarriers' spacing matters.
        args.fft_size, args.samp_rate = 2 * args.fft_size, 2 * (args.samp_rate or WIDE_SAMP_RATE)
    link = options.link_of(args)
    link, drops = load_any_grid(
        link, args.file, args.variable, args.axes, args.samp_rate, args.grid
    )
    if not len(heard := drops.heard()):
        raise ValueError(f"the channels in {args.file} are all zeros")
    if len(heard) < len(drops):
        warnings.warn(f"left out {len(drops) - len(heard)} drops that are all zeros", stacklevel=1)
    chosen = heard[np.linspace(0, len(heard) - 1, min(args.drops, len(heard))).round().astype(int)]
    channels = np.array([drops.build(index, 0.0).matrix for index in chosen], complex)
    return (
        link,
        channels / abs(channels).max(tuple(range(1, channels.ndim)), keepdims=True),
        len(drops),
    )


def _method_rows(link: Link, rows: Sequence[Row], frames: int) -> list[dict[str, Any]]:
    found = {(row["series"], row["quantity"]): row for row in rows}
    pilots = {"tracker": frames * link.frame_shape[-1], "least squares": link.tx_channels}
    return [
        {
            "method": name,
            "pilots": pilots.get(name, link.frame_shape[-1]),
            "nmse_db": error["median"],
            "p90_db": error["p90"],
            "expected_db": found.get((name, "expected_db"), {}).get("median"),
            "beam_loss_db": found[name, "beam_loss"]["mean"],
            "trusted_%": 100 * found[name, "trusted"]["mean"]
            if (name, "trusted") in found
            else None,
            "feedback_bytes": round(found[name, "bytes"]["median"])
            if (name, "bytes") in found
            else None,
        }
        for (name, quantity), error in found.items()
        if quantity == "nmse_db"
    ]


def _wave_rows(rows: Sequence[Row]) -> list[dict[str, Any]]:
    return [
        {
            "plane_waves": int(row["series"]),
            "explained_%": 100 * (1 - 10 ** (row["median"] / 10)),
            "nmse_db": row["median"],
            "p90_db": row["p90"],
        }
        for row in rows
        if row["quantity"] == "left_db"
    ]


def _describe(args: argparse.Namespace, report: dict[str, Any]) -> str:
    methods = [{k: "" if v is None else v for k, v in row.items()} for row in report["methods"]]
    return f"""\
{report["link"]}, on {report["drops"]} of {report["drops_in_file"]} drops at {args.snr:g} dB

{table(methods)}

NMSEs are medians and 90th percentiles, and the beam loss is a mean. `linear` has the same pilots
as one frame. The tracker hears a still channel through hopping pilots. `feedback_bytes` is the
median of the smallest packet that adds at most 1 dB to the NMSE.

{table(report["plane_waves"])}

That is the best fit that was found to the whole channel without noise. Where it is poor, the
channel is not a few paths, or the array is not calibrated."""


def run(args: argparse.Namespace) -> None:
    link, channels, count = _channels(args)
    about = {"link": str(link), "drops": len(channels), "drops_in_file": count}
    if evaluate_sweep.is_asked(args):
        return evaluate_sweep.run(args, link, channels, about)
    args.snr, own = args.snr[0], tuple(args.estimator or ())
    args.frames = (4 if link.subcarriers else 16) if args.frames is None else args.frames
    settings = evaluation.Settings(args.snr, args.frames, args.paths, args.backend, own)
    evaluation.usable_methods(link, settings)
    with ExitStack() as stack:
        picture = args.plot and stack.enter_context(textfile.replacing(args.plot, args.force))
        hint = plane_waves.axis_hint(
            link, evaluation.first_layer(link, channels[:: -(-len(channels) // HINT_DROPS)])
        )
        if hint:
            warnings.warn(hint, stacklevel=1)
        cases = [
            Case({"drop": index}, partial(evaluation.trial, link, settings, channel), 1)
            for index, channel in enumerate(channels)
        ]
        jobs = args.jobs if len(cases) > 8 else 1
        results: list[Measures] = [m for (m,) in run_trials(cases, args.seed, jobs, "drops")]
        rows = summarise([cases[0]._replace(labels={})], [results])
        if picture:
            from ..study.figures import evaluation_figure

            evaluation_figure(results, f"{link}, {args.snr:g} dB").savefig(picture)
    evaluate_sweep.warn_of(
        [text for measures in results for text, kind in measures if kind == "fault"]
    )
    report = about | {"snr_db": args.snr}
    report |= {"methods": _method_rows(link, rows, args.frames), "plane_waves": _wave_rows(rows)}
    print(to_json(report | {"axis_hint": hint}) if args.json else _describe(args, report))
    return None
