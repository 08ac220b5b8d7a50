"""Write air frames as a SigMF recording, one interleaved channel per antenna."""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .. import __version__
from ..air import frame
from ..air.transmitter import AMPLITUDE, Transmitter, shortest_period
from ..calibration.gains import as_calibration
from ..files.provenance import Provenance
from ..files.sigmf_files import pair_of
from ..files.sigmf_writing import write_sigmf
from ..files.tables import to_json
from ..model import checks
from . import options
from .output import progress_bar


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("output", type=Path, metavar="OUT.sigmf-meta")
    add("--frames", type=options.whole(1, 10**9), default=10, metavar="N", help="(10)")
    add(
        "--period",
        type=int,
        metavar="SAMPLES",
        help="from frame to frame (a frame and a short gap)",
    )
    add("--sounding", action="store_true", help="send sounding frames, for calibration")
    text = "follow every N-th air frame by a sounding frame, against which its estimate is measured"
    add("--sounding-every", type=options.whole(0, 65536), default=0, metavar="N", help=text)
    add("--amplitude", type=float, default=AMPLITUDE, help=f"the peak on any port ({AMPLITUDE})")
    add("--calibration", type=Path, metavar="FILE")
    add("--frequency", type=options.real(0, 1e12), default=0.0, metavar="HZ", help="the carrier")
    add("--ports", type=options.several(int), default=(), metavar="P,P,...", help="only these")
    options.add_force(parser)
    options.add_json(parser)
    options.add_link(parser, estimates=False)


def _pieces(
    transmitter: Transmitter, frames: int, period: int, progress: Callable[[int], None]
) -> Iterator[NDArray]:
    step = (1 << 20) // transmitter.port_count
    for number in range(frames):
        transmitter.begin(number)
        for start in range(0, period, step):
            piece = np.empty((min(step, period - start), transmitter.port_count), np.complex64)
            transmitter.render(start, piece)
            yield piece
        progress(1)


def run(args: argparse.Namespace) -> None:
    link, framing = options.link_of(args), "sounding" if args.sounding else "air"
    calibration = as_calibration(args.calibration, args.frequency)
    if args.sounding and args.sounding_every:
        raise ValueError("--sounding-every puts references among air frames; leave out --sounding")
    transmitter = Transmitter(
        link, framing, args.amplitude, calibration, args.ports, args.sounding_every
    )
    shortest = shortest_period(link, framing, args.sounding_every)
    shortest = transmitter.length if args.sounding else shortest
    period = -(-(shortest + 256) // 1024) * 1024 if args.period is None else args.period
    checks.integer("--period", period, shortest, 2**40)
    shape = args.frames * period, transmitter.port_count
    calibrated = calibration is not None and calibration.tx_gain is not None and not args.sounding
    about = f"{framing} frames, version {frame.version_of(link)}, every {period} samples: {link}"
    fields = {
        "core:sample_rate": args.samp_rate,
        "core:recorder": f"gr-rice {__version__}",
        "core:description": about,
        **Provenance("transmit", link, calibrated, sounding=args.sounding).fields(),
    }
    capture = {"core:sample_start": 0} | (
        {"core:frequency": args.frequency} if args.frequency else {}
    )
    with progress_bar(args.frames, "frames") as bar:
        pieces = _pieces(transmitter, args.frames, period, bar.update)
        write_sigmf(args.output, pieces, shape, fields, [capture], args.force)
    name = str(pair_of(args.output)[0])
    if args.json:
        print(
            to_json({"file": name, "frames": args.frames, "period": period, "channels": shape[1]})
        )
    else:
        print(f"wrote {args.frames} frames on {shape[1]} channels to {name}", file=sys.stderr)
