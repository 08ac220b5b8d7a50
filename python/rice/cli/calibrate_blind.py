"""`calibrate --without-reference`: the transmit ports, from channels at unknown places."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..air.sync import FrameSync
from ..calibration.blind import MOST_PLACES, distinct, signatures_of
from ..calibration.gains import Calibration
from ..calibration.measure import least_squares
from ..emulation.drops import load_drops
from ..files.provenance import Provenance
from ..files.recording import WrongChannels
from ..files.tables import to_json
from ..model.band import aligned, nmse_up_to_timing
from ..model.link import Link
from ..model.paths import energy, inner
from . import inputs

SAME_PLACE = 0.05  # A frame is averaged with those before while it differs by this NMSE or less.
MOST_USED = 16  # Places. More add time, and little else.
ROUGH_DB = -15.0
HARMLESS = {"silent"}  # A fade or a dead antenna only loses a row.


def _turned_to(link: Link, total: NDArray, channel: NDArray) -> NDArray:
    if link.subcarriers:
        return aligned(channel, total, link.subcarrier_offsets)
    return channel * np.exp(1j * np.angle(inner(channel, total)))


def _visited(
    args: argparse.Namespace, link: Link, paths: list[Path], origin: Provenance
) -> tuple[list[NDArray], float]:
    """The sum of the channels wherever the mobile has stayed, and the carrier."""
    sums: list[NDArray] = []
    faults: set[str] = set()
    with inputs.received(args, paths, link, origin) as recording:
        sync = FrameSync(
            link, None, args.max_offset, sounding=True, backend=args.backend, ppm=args.ppm
        )
        for frame in inputs.frames(args, recording, sync, origin):
            if spoiling := {*frame.flags} - HARMLESS:
                faults |= spoiling
                continue
            channel, noise_var = least_squares(frame, link)
            noise = noise_var * channel.size / energy(channel)
            if sums and nmse_up_to_timing(channel, sums[-1]) < SAME_PLACE + 2 * noise:
                sums[-1] = sums[-1] + _turned_to(link, sums[-1], channel)
            else:
                # A long walk is thinned out, and its first place stays.
                sums = [*sums[:: 1 + (len(sums) >= MOST_PLACES)], channel]
        if not sums:
            advice = ". ".join(sync.advice[fault] for fault in sorted(faults))
            raise ValueError(f"{paths[0]} has no sound sounding frame. {advice}")
        return sums, recording.frequency


def _recorded(
    args: argparse.Namespace, link: Link, origin: Provenance
) -> tuple[list[NDArray], float]:
    """Each file is a recording, unless only all together have the link's channels."""
    try:
        visits = [_visited(args, link, [path], origin) for path in args.recording]
    except WrongChannels:
        visits = [_visited(args, link, args.recording, origin)]
    if len({frequency for _, frequency in visits}) > 1:
        raise ValueError("the recordings differ in their carriers; do not retune between them")
    return [place for places, _ in visits for place in places], visits[0][1]


def run(args: argparse.Namespace, link: Link, origin: Provenance, holds_channels: bool) -> int:
    if args.against or args.coupling or args.distance or args.arrival or args.sides == "rx":
        raise ValueError(
            "--against, --coupling, --distance, --arrival and --sides rx need a reference; leave "
            "them out, or --without-reference"
        )
    if holds_channels:
        files = (
            load_drops(link, path, args.variable, args.axes, args.samp_rate)
            for path in args.recording
        )
        places, frequency = [truth.matrix for drops in files for truth in drops], 0.0
    else:
        places, frequency = _recorded(args, link, origin)
    used = [places[n] for n in np.unique(np.linspace(0, len(places) - 1, MOST_USED).astype(int))]
    found = Calibration.without_reference(link, used, args.frequency or frequency)
    if args.departure_x or args.departure_y:
        angles = [(given or [0.0])[0] for given in (args.departure_x, args.departure_y)]
        found = found.anchored(link, used[0], *angles)
    if args.output:
        found.save(args.output, args.force)
    if (error_db := found.expected_nmse_db or 0.0) > ROUGH_DB:
        warnings.warn(
            "the gains are only roughly known; add places, or raise the SNR", stacklevel=1
        )
    count = len(distinct([signatures_of(link, channel) for channel in used]))
    report = {"places": count, "expected_nmse_db": error_db, "relative": found.relative}
    text = f"the transmit ports are known to about {error_db:.0f} dB, from {count} place(s)"
    text += "\ndepartures are relative; give those of the first place to fix them" * found.relative
    print(to_json(report | {"tx_delay": found.tx_delay}) if args.json else text)
    return 0
