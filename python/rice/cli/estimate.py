"""Find the channel and its paths in a recording, or in an array of snapshots."""

import argparse
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..calibration.gains import as_calibration
from ..estimation.accuracy import Accuracy
from ..estimation.assessor import Assessor
from ..estimation.estimate import tracking_fields
from ..estimation.estimator import Estimator
from ..files import exports, tables
from ..files.recording import provenance
from ..model import textfile
from ..model.link import Link
from ..model.pilots import FRAME_NUMBERS
from ..model.table import heading, path_columns, path_lines
from . import inputs, options
from .estimate_results import Result, exported_link, from_samples, from_snapshots, holds_snapshots


def configure(parser: argparse.ArgumentParser) -> None:
    inputs.add_recording(parser, "or [frames, Mr, Nx*Ny] snapshots in a .npy, .npz or .mat file")
    add = parser.add_argument
    style = parser.add_mutually_exclusive_group()
    options.add_json(style)
    style.add_argument("--csv", action="store_true", help="print CSV, a row per path")
    text = "write there: .npz or .mat for arrays of everything, .csv or .jsonl, or else a table"
    add("--output", "-o", type=Path, metavar="FILE", help=text)
    options.add_plot(parser, "the paths over time")
    add("--calibration", type=Path, metavar="FILE")
    text = "whether to make up for a transmitter that was not given the calibration"
    add("--correct-tx", action=argparse.BooleanOptionalAction, help=text)
    add("--variable", default="Y", metavar="NAME", help="the array in a .mat or .npz file (Y)")
    add("--noise-var", type=options.real(0, 1e300), metavar="V", help="of an array's snapshots")
    text = "the number of an array's first frame, which picks hopping pilots (0)"
    add(
        "--first-frame", type=options.whole(0, FRAME_NUMBERS - 1), default=0, metavar="N", help=text
    )
    options.add_track(parser)
    options.add_force(parser)
    options.add_link(parser)


def _record(link: Link, result: Result) -> dict[str, Any]:
    estimate = result.estimate
    paths, angles = estimate.paths, link.angles(estimate.paths)
    return {
        **result.known,
        **path_columns(link, paths),
        **{key: [getattr(a, key) for a in angles] for key in tables.PATH_COLUMNS[3:]},
        **{key: getattr(estimate, key) for key in ("std_error", "snr_db", "residual", "noise_var")},
        "method": estimate.method,
        "trusted": estimate.trusted,
        "expected_nmse_db": estimate.expected_nmse_db,
        "channel": estimate.channel,
        **tracking_fields(estimate),
    }


def _export_row(record: dict[str, Any], result: Result) -> dict[str, Any]:
    """The same keys for every frame, with NaN for what one lacks."""
    count = len(record["gain"])
    alone = {"tracked_frames": 1, "labels": [np.nan] * count, "doppler": [np.nan] * count}
    row = dict.fromkeys(Accuracy._fields, np.nan) | alone | record
    del row["method"]  # An export names one for all its frames.
    row |= {key: np.array(row[key], float) for key in (*tables.PATH_COLUMNS, "labels")}
    row |= {"flags": " ".join(record["flags"]), "path_count": count}
    return row | {"snapshots": np.asarray(result.snapshots, complex)}


def _table(link: Link, record: dict[str, Any], result: Result) -> str:
    title = "frame {frame} at sample {sample}, SNR {snr_db:.1f} dB, "
    title += "expected NMSE {expected_nmse_db:.1f} dB"
    if "measured_nmse_db" in record:
        title += ", measured {measured_nmse_db:.1f} (floor {reference_floor_db:.1f})"
    caveats = "" if record["trusted"] else " ".join([", not trusted", *record["flags"]])
    caveats += ", departures are relative" * record.get("relative", False)
    lines = (
        title.format(**record) + caveats,
        heading(link),
        *path_lines(link, result.estimate.paths),
    )
    return "\n".join(lines) + "\n"


def run(args: argparse.Namespace) -> None:
    origin = provenance(args.recording)
    link = options.link_of(args, origin.link or exported_link(args.recording[0]))
    assessor = Assessor(Estimator(link, args.method, args.paths, args.backend), track=args.track)
    options.check_outputs(args, args.output, args.plot)
    is_array = holds_snapshots(args, link)
    if args.noise_var is not None and not is_array:
        raise ValueError("the noise of a recording is measured; leave out --noise-var")
    if args.first_frame and not is_array:
        raise ValueError("the frames of a recording carry their numbers; leave out --first-frame")
    suffix = args.output.suffix.lower() if args.output else ""
    if suffix == ".npy":
        raise ValueError("a .npy file holds one array, and there are several; name a .npz file")
    style = "json" if args.json else "csv" if args.csv else tables.STYLES.get(suffix)
    with ExitStack() as stack:
        file: IO[str] | None = sys.stdout
        export = history = None
        if suffix in exports.SUFFIXES:
            constants = {"link": link.to_text(), "method": assessor.method}
            export = stack.enter_context(exports.exporting(args.output, args.force, constants))
            file = file if style else None
        elif args.output:
            scratch = stack.enter_context(textfile.replacing(args.output, args.force))
            file = stack.enter_context(scratch.open("w", encoding="utf-8"))
        if args.plot:
            from ..study.figures import PathHistory

            picture = stack.enter_context(textfile.replacing(args.plot, args.force))
            history = PathHistory(link)
        calibration = as_calibration(args.calibration)
        marks = {"relative": True} if calibration and calibration.relative else {}
        unit = "frame" if is_array else "sample"
        results = (
            from_snapshots(args, assessor) if is_array else from_samples(args, assessor, origin)
        )
        for index, result in enumerate(results):
            record = _record(link, result) | marks
            if file:
                file.write(
                    tables.lines(record, style, index == 0)
                    if style
                    else _table(link, record, result)
                )
            if export:
                export.add(_export_row(record, result))
            if history:
                history.add(record[unit], result.estimate.paths, record["trusted"])
        if history:
            history.figure(unit).savefig(picture)
