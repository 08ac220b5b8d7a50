"""The flags that name a recording or channels, and what is opened from them."""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..air.reader import MAX_OFFSET, OFFSET_LIMIT, PPM
from ..air.sync import Frame, FrameSync
from ..files.layouts import ORDER
from ..files.provenance import Provenance
from ..files.raw_files import ALIASES, LAYOUTS, raw_type
from ..files.recording import Recording, WrongChannels
from ..model.link import Link
from . import options
from .output import progress_bar

CHANNELS_HELP = f"[drops, Mr, Mx*My] matrices with {ORDER}, in any order of axes; or a ray list"


def add_recording(parser: argparse.ArgumentParser, also: str) -> None:
    text = f"SigMF, File Meta Sink, raw or .npy files, whose channels are put side by side; {also}"
    parser.add_argument("recording", nargs="+", type=Path, help=text)
    add = parser.add_argument_group("recording").add_argument
    text = f"of raw samples: {', '.join(ALIASES)}, or a SigMF type such as cu8 or ci16_be (fc32)"
    add("--format", type=options.checked(_format), metavar="TYPE", help=text)
    text = "of channels that share a raw file: sample by sample, or one after another (interleaved)"
    add("--layout", choices=LAYOUTS, default=LAYOUTS[0], help=text)
    text = "seconds to skip after a retune (as the recording says, or 0)"
    add("--settle", type=options.real(0, 10), metavar="S", help=text)
    text = "the carrier (the recording's)"
    add("--frequency", type=options.real(0, 1e12), default=0.0, metavar="HZ", help=text)
    text = f"how far apart the oscillators may be; it needs the carrier ({PPM:g})"
    add("--ppm", type=options.real(0, 1000), default=PPM, help=text)
    text = f"largest frequency offset in cycles per sample, unless --ppm needs more ({MAX_OFFSET})"
    add(
        "--max-offset",
        type=options.real(0, OFFSET_LIMIT),
        default=MAX_OFFSET,
        metavar="F",
        help=text,
    )


def _format(name: str) -> str:
    raw_type(name)
    return name


def add_channel_layout(parser: Any) -> None:
    add = parser.add_argument
    add("--variable", default="H", metavar="NAME", help="the array in a .npz or .mat file (H)")
    text = "the array's axes where its shape does not tell, such as rx,tx,drops or drops,rx,y,x"
    add("--axes", default="", metavar="LIST", help=text)


@contextmanager
def received(
    args: argparse.Namespace, paths: Sequence[Path], link: Link, origin: Provenance
) -> Iterator[Recording]:
    """The recording of what a receiver heard."""
    missing = (
        f"{paths[0]} holds what a transmitter sends, and a step is missing: put it through a "
        "channel with `gr-rice emulate`, or record it over the air"
    )
    try:
        recording = Recording(paths, link.rx_channels, args.format, args.layout, args.variable)
    except WrongChannels:
        if origin.stage == "transmit":
            raise ValueError(missing) from None
        raise
    with recording:
        if origin.stage == "transmit":
            warnings.warn(f"{missing}. Each port is taken as wired to one antenna", stacklevel=1)
        yield recording


def frames(
    args: argparse.Namespace, recording: Recording, sync: FrameSync, origin: Provenance
) -> Iterator[Frame]:
    settle = origin.settle if args.settle is None else args.settle
    with progress_bar(recording.length, "samples") as bar:
        yield from recording.frames(sync, settle, bar.update, args.samp_rate, args.frequency)
