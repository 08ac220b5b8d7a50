"""Put a transmit recording through a channel and two radios, and save the truth beside it."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import __version__
from ..air.header import link_id
from ..emulation.channels import MAX_SPEED, Channels
from ..emulation.emulator import Emulator
from ..emulation.free_space import FreeSpace
from ..emulation.host import Host
from ..emulation.replay import Sent, replay
from ..emulation.room import Room
from ..files import exports
from ..files.provenance import Provenance
from ..files.recording import Recording, WrongChannels, provenance
from ..files.sigmf_files import pair_of
from ..files.sigmf_writing import write_sigmf
from ..files.tables import to_json
from ..model.link import Link
from ..model.table import path_columns
from . import faults, inputs, options
from .output import progress_bar

CARRIER = 2.45e9  # Where one is needed and none is known.
_ANGLES = ("arrival", "departure_x", "departure_y")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="IN.sigmf-meta", help="as `transmit` writes it")
    add("output", type=Path, metavar="OUT.sigmf-meta", help="the truth goes to OUT.truth.npz")
    text = "received, per sample; inf for no noise (20)"
    snr = options.checked(lambda said: None if said == "inf" else options.real(-100, 300)(said))
    add("--snr", type=snr, default=20.0, metavar="DB", help=text)
    text = "the carrier (the recording's)"
    add("--frequency", type=options.real(0, 1e12), default=0.0, metavar="HZ", help=text)
    options.add_seed(parser)
    options.add_force(parser)
    options.add_json(parser)
    group = parser.add_argument_group("channel (random paths; for sounding frames, broadside)")
    add = group.add_argument
    add("--channels", type=Path, metavar="FILE", help=f"{inputs.CHANNELS_HELP}; a drop per frame")
    inputs.add_channel_layout(group)
    add("--room", action="store_true", help="a simulated laboratory")
    add("--blocked", action="store_true", help="a room whose direct path is 20 dB down")
    add("--paths", type=options.whole(1, 1024), metavar="K", help="so many random paths (up to 4)")
    for name in _ANGLES:
        add(
            f"--{name.replace('_', '-')}",
            type=options.real(-90, 90),
            metavar="DEG",
            help="of one path",
        )
    add("--distance", type=options.real(1e-3, 1e6), metavar="METRES", help="of that path (far)")
    add("--redraw", action="store_true", help="new random paths, or a new room, for each frame")
    add("--hold", type=options.whole(1, 2**31), default=1, metavar="N", help="frames per drop (1)")
    add("--motion", type=options.real(0, 30), default=0.0, metavar="DEG", help="per frame (0)")
    text = "of the mobile in a room or a ray list, in m/s (0)"
    add("--speed", type=options.real(0, MAX_SPEED), default=0.0, metavar="V", help=text)
    faults.add_faults(parser)
    options.add_link(parser, estimates=None)


def _source(args: argparse.Namespace, link: Link, sounding: bool, carrier: float) -> Any:
    angles = [getattr(args, name) for name in _ANGLES]
    one_path = args.distance or angles != [None] * 3
    chosen = [args.channels, args.room or args.blocked, args.paths, one_path]
    if sum(map(bool, chosen)) > 1:
        raise ValueError("choose one channel: --channels, --room, --paths, or one path's angles")
    if args.room or args.blocked:
        return Room(args.blocked, carrier=carrier) if carrier else Room(args.blocked)
    if one_path or sounding and not any(chosen):
        arrival, x, y = (angle or 0.0 for angle in angles)
        if args.distance:
            return FreeSpace(args.distance, arrival, x, y, carrier)
        # A reference must reach every pair of polarisations alike.
        gain = np.ones((1, *link.polarisations[::-1])) if 2 in link.polarisations else None
        return link.paths(arrival, x, y, gain)
    return args.channels or args.paths or max(min(4, link.max_paths), 1)


def _truth_row(link: Link, sent: Sent) -> dict[str, Any]:
    row: dict[str, Any] = {"frame": sent.header.number, "sample": sent.sample}
    row |= {"noise_var": float(sent.noise_var), "channel": np.asarray(sent.truth.matrix, complex)}
    if (paths := sent.truth.paths) is not None:
        row |= path_columns(link, paths)
        row |= {
            key: np.array([getattr(a, key) for a in link.angles(paths)], float) for key in _ANGLES
        }
    return row


class _Run:
    """Makes the received pieces, and notes their captures and the truth as it goes."""

    def __init__(
        self, args: argparse.Namespace, link: Link, sent: Recording, sounding: bool
    ) -> None:
        self._link, self._sent = link, sent
        self.samp_rate = sent.samp_rate or args.samp_rate
        self._carrier = args.frequency or sent.frequency or CARRIER * bool(args.distance)
        impairments, rng = faults.impairments_of(args), np.random.default_rng([args.seed, 3])
        source = _source(args, link, sounding, self._carrier)
        self._channels = Channels(
            link,
            source,
            rng,
            args.motion,
            args.redraw,
            args.variable,
            args.speed,
            args.hold,
            args.axes,
            self.samp_rate,
        )
        self.emulator = Emulator(link, args.snr, impairments, args.seed, self.samp_rate)
        self._host = Host(impairments, args.seed, self._carrier or CARRIER)
        self.captures: list[dict[str, Any]] = [{"core:sample_start": 0}]
        if self._carrier:
            self.captures[0]["core:frequency"] = self._carrier

    def pieces(self, truth: exports.Export) -> Iterator[NDArray]:
        def on_frame(sent: Sent) -> None:
            if sent.header.link_id != link_id(self._link):
                raise ValueError(f"the frames were not sent with {self._link}; give their --link")
            truth.add(_truth_row(self._link, sent))

        written = 0
        parts = self._channels, self.emulator, self._host
        for samples, marks in replay(
            self._link, self._transmitted(), *parts, self.samp_rate, on_frame
        ):
            for mark in marks:
                start = written + mark.place
                self.captures[:] = [c for c in self.captures[:1] if start] + self.captures[1:]
                places = {"core:sample_start": start, "core:global_index": mark.time}
                self.captures.append(places | {"core:frequency": mark.frequency})
            written += len(samples)
            yield samples
        if not truth.frames:
            raise ValueError("the recording holds no frame; make one with `gr-rice transmit`")

    def _transmitted(self) -> Iterator[NDArray]:
        with progress_bar(self._sent.length, "samples") as bar:
            for piece in self._sent.pieces():
                if isinstance(piece, np.ndarray):
                    bar.update(piece.shape[1])
                    yield piece.T


def _open(args: argparse.Namespace, link: Link, origin: Provenance) -> Recording:
    if origin.stage == "receive":
        raise ValueError(f"{args.input} has been received already; name what `transmit` wrote")
    try:
        return Recording([args.input], link.tx_channels)
    except WrongChannels as error:
        raise ValueError(
            f"{args.input} has {error.found} channels, but {link} sends on {link.tx_channels}; set "
            "--tx, and transmit on all ports"
        ) from None


def run(args: argparse.Namespace) -> None:
    origin, (meta, data) = provenance([args.input]), pair_of(args.output)
    link, truth_path = options.link_of(args, origin.link), meta.with_suffix(".truth.npz")
    sources = {path.resolve() for path in (*pair_of(args.input), args.channels, args.link) if path}
    if sources & {path.resolve() for path in (meta, data, truth_path)}:
        raise ValueError("each output needs a file of its own, apart from the inputs; rename it")
    with ExitStack() as stack:
        sent = stack.enter_context(_open(args, link, origin))
        made = _Run(args, link, sent, origin.sounding)
        ports = {"tx_gain": made.emulator.tx_gain, "rx_gain": made.emulator.rx_gain}
        constants = {"link": link.to_text(), **ports}
        truth = stack.enter_context(exports.exporting(truth_path, args.force, constants))
        fields = {
            "core:sample_rate": made.samp_rate,
            "core:recorder": f"gr-rice {__version__}",
            "core:description": f"Emulated, not measured: {link}",
            **origin._replace(stage="receive", link=link).fields(),
        }
        shape = sent.length, link.rx_channels
        write_sigmf(args.output, made.pieces(truth), shape, fields, made.captures, args.force)
        for note in sent.notes():
            warnings.warn(note, stacklevel=1)
    if args.json:
        names = {"file": str(meta), "truth": str(truth_path)}
        print(to_json({**names, "frames": truth.frames, "channels": link.rx_channels}))
    else:
        print(
            f"wrote {truth.frames} frames to {meta}, and their truth to {truth_path}",
            file=sys.stderr,
        )
