"""Calibrate both arrays from a recording of sounding frames, or check their ports.

The frames must have come over one path: a reference antenna at known angles, or a splitter.
"""

import argparse
from pathlib import Path

from ..air.sync import FrameSync
from ..calibration.gains import as_calibration
from ..calibration.sounding import SIDES, Sounding
from ..files.recording import Recording
from ..model import textfile
from . import options
from .output import progress_bar, to_json


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_recording(parser)
    add = parser.add_argument
    add(
        "--output",
        "-o",
        type=Path,
        metavar="FILE",
        help="the file to write; without it, only check",
    )
    add("--against", type=Path, metavar="FILE", help="also name the ports that differ from this")
    add("--sides", choices=SIDES, default="both", help="which arrays to calibrate (both)")
    for name in "arrival", "departure-x", "departure-y":
        add(f"--{name}", type=float, default=0.0, metavar="DEG", help="of the reference path (0)")
    add(
        "--frequency",
        type=options.real(0, 1e12),
        metavar="HZ",
        help="the carrier (the recording's)",
    )
    options.add_force(parser)
    options.add_json(parser)
    options.add_link(parser)


def run(args: argparse.Namespace) -> int:
    link = options.link_of(args)
    sounding = Sounding(link, args.arrival, args.departure_x, args.departure_y)
    options.check_outputs(args, args.output)
    if args.output:
        textfile.check_writable(args.output, args.force)
    with Recording(args.recording, link.rx, args.format) as recording:
        frequency = args.frequency or recording.frequency
        earlier = as_calibration(args.against, frequency)
        sync = FrameSync(link, max_offset=args.max_offset, sounding=True, backend=args.backend)
        with progress_bar(recording.length, "samples") as bar:
            for frame in recording.frames(
                sync, args.settle * (recording.samp_rate or args.samp_rate), bar.update
            ):
                sounding.add(frame)
    faults = sounding.faults(earlier, args.sides)
    if args.output:
        sounding.calibration(args.sides, frequency).save(args.output, args.force)
    if args.json:
        print(to_json({"frames": sounding.frames, "snr_db": sounding.snr_db, "faults": faults}))
    else:
        print(f"{sounding.frames} sounding frames, {sounding.snr_db:.0f} dB per port")
        print(*faults or ["every port is sound"], sep="\n")
    return int(bool(faults) and not args.output)
