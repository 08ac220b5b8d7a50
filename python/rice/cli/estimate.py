"""Find the paths in a recording, or in a .npy or .mat array of snapshots."""

import argparse
import csv
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..air.sync import FrameSync
from ..calibration.gains import as_calibration
from ..estimation.assessor import Assessor
from ..estimation.estimate import Estimate
from ..estimation.estimator import Estimator
from ..estimation.tracked import tracking_fields
from ..files import arrays
from ..files.recording import Recording
from ..model import textfile
from ..model.link import Link
from ..model.pilots import FRAME_NUMBERS
from ..model.table import HEADING, path_lines
from . import options
from .output import progress_bar, to_json

# What is known of a frame besides its estimate, and that estimate.
Result = tuple[dict[str, Any], Estimate]
_FRAME_COLUMNS = ("frame", "sample", "trusted", "flags", "snr_db", "residual")
_LAST_COLUMN = "expected_nmse_db"
_PATH_COLUMNS = (
    "omega_r",
    "omega_x",
    "omega_y",
    "arrival",
    "departure_x",
    "departure_y",
    "visible",
)


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_recording(parser)
    add = parser.add_argument
    style = parser.add_mutually_exclusive_group()
    options.add_json(style)
    style.add_argument("--csv", action="store_true", help="print CSV, a row per path")
    add(
        "--output",
        "-o",
        type=Path,
        metavar="FILE",
        help="write there; .csv and .jsonl set the style",
    )
    add("--plot", type=Path, metavar="FILE", help="draw the paths over time, as .png, .svg or .pdf")
    add("--calibration", type=Path, metavar="FILE")
    add("--variable", default="Y", metavar="NAME", help="the array in a .mat or .npz file (Y)")
    add("--noise-var", type=options.real(0, 1e300), metavar="V", help="of an array's snapshots")
    text = "the number of an array's first frame, which picks hopping pilots (0)"
    add(
        "--first-frame", type=options.whole(0, FRAME_NUMBERS - 1), default=0, metavar="N", help=text
    )
    options.add_track(parser)
    options.add_force(parser)
    options.add_link(parser)


def _from_samples(args: argparse.Namespace, assessor: Assessor) -> Iterator[Result]:
    link = assessor.link
    with Recording(args.recording, link.rx, args.format) as recording:
        calibration = as_calibration(args.calibration, recording.frequency)
        sync = FrameSync(link, calibration, args.max_offset, backend=args.backend)
        with progress_bar(recording.length, "samples") as bar:
            for frame in recording.frames(
                sync, args.settle * (recording.samp_rate or args.samp_rate), bar.update
            ):
                known = {"frame": frame.number, "sample": frame.sample, "offset": frame.offset}
                estimate, _ = assessor(
                    frame.snapshots, frame.noise_var, frame.number, frame.flags, frame.distortion
                )
                yield {**known, "flags": frame.flags}, estimate


def _from_snapshots(args: argparse.Namespace, assessor: Assessor) -> Iterator[Result]:
    link, calibration, skipped = assessor.link, as_calibration(args.calibration), 0
    if len(args.recording) > 1:
        raise ValueError("name one file of snapshots, which holds all channels")
    frames = arrays.read_snapshots(link, args.recording[0], args.variable)
    correction = calibration.rx_correction(link)[:, None] if calibration else 1
    with progress_bar(len(frames), "frames") as bar:
        for index, frame in enumerate(frames):
            if np.isfinite(frame).all():
                number, snapshots = (
                    args.first_frame + index,
                    frame[list(link.rx_ports)] * correction,
                )
                known = {"frame": number, "sample": index * link.pilot_count, "flags": ()}
                yield known, assessor(snapshots, args.noise_var, number)[0]
            else:
                skipped += 1
            bar.update(1)
    if skipped == len(frames):
        raise ValueError("no frame found: every one holds NaN or infinity")
    if skipped:
        warnings.warn(f"skipped {skipped} frames that hold NaN or infinity", stacklevel=1)


def _record(link: Link, known: dict[str, Any], estimate: Estimate) -> dict[str, Any]:
    paths, angles = estimate.paths, link.angles(estimate.paths)
    return {
        **known,
        **{key: getattr(paths, key) for key in (*_PATH_COLUMNS[:3], "gain")},
        **{key: [getattr(a, key) for a in angles] for key in _PATH_COLUMNS[3:]},
        **{key: getattr(estimate, key) for key in ("std_error", "snr_db", "residual", "noise_var")},
        "trusted": estimate.trusted,
        "expected_nmse_db": estimate.expected_nmse_db,
        "channel": estimate.channel,
        **tracking_fields(estimate),
    }


def _write_csv(file: IO[str], record: dict[str, Any], first: bool) -> None:
    writer = csv.writer(file, lineterminator="\n")
    if first:
        writer.writerow(
            [*_FRAME_COLUMNS, "path", *_PATH_COLUMNS, "gain_re", "gain_im", _LAST_COLUMN]
        )
    start = [" ".join(record[key]) if key == "flags" else record[key] for key in _FRAME_COLUMNS]
    rows = [
        [*start, k, *(record[key][k] for key in _PATH_COLUMNS), gain.real, gain.imag]
        for k, gain in enumerate(record["gain"].tolist())
    ]
    rows = rows or [start + [""] * (len(_PATH_COLUMNS) + 3)]
    writer.writerows([*row, record[_LAST_COLUMN]] for row in rows)


def _title(record: dict[str, Any]) -> str:
    doubt = "" if record["trusted"] else " ".join([", not trusted", *record["flags"]])
    where = "frame {frame} at sample {sample}, SNR {snr_db:.1f} dB".format(**record)
    return f"{where}, expected NMSE {record['expected_nmse_db']:.1f} dB{doubt}"


def run(args: argparse.Namespace) -> None:
    link = options.link_of(args)
    assessor = Assessor(Estimator(link, args.method, args.paths, args.backend), track=args.track)
    is_array = args.recording[0].suffix.lower() in arrays.SUFFIXES
    suffix = args.output.suffix.lower() if args.output and not (args.json or args.csv) else ""
    options.check_outputs(args, args.output, args.plot)
    if args.noise_var is not None and not is_array:
        raise ValueError("the noise of a recording is measured; leave out --noise-var")
    if args.first_frame and not is_array:
        raise ValueError("the frames of a recording carry their numbers; leave out --first-frame")
    if args.plot and args.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"cannot draw {args.plot}; name a .png, .svg or .pdf file")
    with ExitStack() as stack:
        file: IO[str] = sys.stdout
        if args.output:
            scratch = stack.enter_context(textfile.replacing(args.output, args.force))
            file = stack.enter_context(scratch.open("w", encoding="utf-8"))
        if args.plot:
            from ..study.figures import PathHistory

            picture, history = (
                stack.enter_context(textfile.replacing(args.plot, args.force)),
                PathHistory(link),
            )
        results = (_from_snapshots if is_array else _from_samples)(args, assessor)
        for index, (known, estimate) in enumerate(results):
            record = _record(link, known, estimate)
            if args.json or suffix in (".json", ".jsonl"):
                print(to_json(record), file=file)
            elif args.csv or suffix == ".csv":
                _write_csv(file, record, index == 0)
            else:
                print(
                    _title(record), HEADING, *path_lines(link, estimate.paths), sep="\n", file=file
                )
            if args.plot:
                history.add(
                    known["frame" if is_array else "sample"], estimate.paths, record["trusted"]
                )
        if args.plot:
            history.figure("frame" if is_array else "sample").savefig(picture)
