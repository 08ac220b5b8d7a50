"""Run the whole chain in a flowgraph, on emulated radios, and say how well it did."""

import argparse
import dataclasses
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from ..emulation.channels import EXAMPLE_FILE, load_channels
from ..estimation.estimator import Estimator
from ..feedback.codec import FeedbackCodec
from ..model.link import Link
from . import installed, options
from .output import to_json

MAX_FRAMES = 20_000
PAYLOAD = 2048
HOLD = 50  # Frames for which the closed loop keeps each drop, so that feedback can act.


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    text = "[drops, Mr, Mx*My] in a .npy or .npz file (ray-traced Munich, or random paths)"
    add("--channels", type=Path, metavar="FILE", help=text)
    text = "received, per sample (20; 0 in the closed loop)"
    add("--snr", type=options.real(-100, 300), metavar="DB", help=text)
    add("--frames", type=options.whole(1, MAX_FRAMES), metavar="N", help="(one per drop, or 100)")
    add("--bytes", type=int, default=24, metavar="N", help="the feedback budget (24)")
    add("--closed-loop", action="store_true", help="steer QPSK along a moving channel")
    add("--gui", action="store_true", help="the closed loop, with a dashboard and controls")
    add("--motion", type=options.real(0, 30), default=0.1, metavar="DEG", help="per frame (0.1)")
    options.add_seed(parser)
    options.add_json(parser)
    options.add_link(parser)


def run(args: argparse.Namespace) -> int:
    link, closed = options.link_of(args), args.closed_loop or args.gui
    args.snr = args.snr if args.snr is not None else 0.0 if closed else 20.0
    if closed and not link.payload:
        link = dataclasses.replace(link, payload=max(PAYLOAD, 128 * link.rx))
    if args.gui:
        return _show(link, args)
    # A demo without GNU Radio should say so before it does anything else.
    from .demo_chain import Chain

    channel: Any = min(args.paths or 4, link.max_paths)
    example = not closed and (link.tx, link.rx) == ((10, 10), 4)
    about = f"{channel} moving paths" if closed else f"{channel} random paths"
    if args.channels or example:
        channel = load_channels(link, args.channels or EXAMPLE_FILE)
        about = str(args.channels or "ray-traced Munich (© OpenStreetMap contributors, ODbL)")
        if len(channel) > MAX_FRAMES and not (args.frames or closed):
            raise ValueError(f"the demo runs at most {MAX_FRAMES} frames; set --frames")
        args.frames = args.frames or min(
            len(channel) * (HOLD if closed else 1), 500 if closed else MAX_FRAMES
        )
        if closed:
            channel = channel[: -(-args.frames // HOLD)].repeat(HOLD, 0)
    chain = Chain(link, channel, args, closed)
    if args.json:
        print(to_json(chain.summary()))
    else:
        print(f"{link}, on {about}\n\n{chain.first_frame()}\n\n{chain.describe()}")
    return 0


def _show(link: Link, args: argparse.Namespace) -> int:
    """Compile the closed-loop example, and run it."""
    if args.json or args.channels or args.paths or args.frames:
        raise ValueError(
            "--gui takes no --json, --channels, --paths or --frames; use --closed-loop"
        )
    # Refuse here what would otherwise fail within the generated program.
    Estimator(link, args.method), FeedbackCodec(link, args.bytes)
    compiler, examples = shutil.which("grcc"), installed.examples_folder()
    if not (compiler and examples):
        raise ValueError("GNU Radio's grcc or our examples are missing; run `gr-rice doctor`")
    if not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        raise ValueError("there is no display; use `demo --closed-loop`, or log in with ssh -X")
    import pyqtgraph  # noqa: F401

    environment = os.environ | {
        "GRC_BLOCKS_PATH": str(installed.blocks_folder()),
        "PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[3]), *sys.path[1:]]),
        "OPENBLAS_NUM_THREADS": "1",
    }
    with tempfile.TemporaryDirectory() as folder:
        link.save(link_file := Path(folder, "link.txt"))
        command = [sys.executable, compiler, "-o", folder, str(examples / "closed_loop.grc")]
        compiled = subprocess.run(command, env=environment, capture_output=True, text=True)
        if not (script := Path(folder, "closed_loop.py")).exists():
            raise ValueError(f"the example does not compile:\n{compiled.stdout}{compiled.stderr}")
        settings = {
            "snr": args.snr,
            "method": args.method,
            "bytes": args.bytes,
            "motion": args.motion,
        }
        flags = [f"--start-{name}={value}" for name, value in settings.items()]
        with subprocess.Popen(
            [sys.executable, script, f"--link-file={link_file}", *flags], env=environment
        ) as window:
            return window.wait()
