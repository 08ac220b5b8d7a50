"""Run the whole chain in a flowgraph, on emulated radios, and say how well it did."""

import argparse
import dataclasses
import os
import sys
from pathlib import Path
from typing import Any

from ..air.modes import MODULATIONS
from ..air.ofdm.symbols import NARROW
from ..air.qpsk import least_payload
from ..data.layout import MAX_STREAMS
from ..emulation.channels import MAX_SPEED
from ..emulation.drops import EXAMPLE_FILE, EXAMPLE_RAYS, load_drops
from ..emulation.room import Room
from ..feedback.envelope import MAX_USERS
from ..files.tables import to_json
from ..model.link import MAX_PAYLOAD, Link
from . import inputs, options

MAX_FRAMES = 20_000
HELD_FRAMES = 500  # The most that run on drops that last, unless told.
PAYLOAD = 2048
MUNICH = "ray-traced Munich (© OpenStreetMap contributors, ODbL)"
# With several users. A room has a small array, which gains less, and a short way.
DATA_SYMBOLS, USERS_SAMP_RATE, WALKING_SPEED = 48, 10e6, 1.4
STREET_SNR_DB, ROOM_SNR_DB, SHOWN_USERS = 15.0, 30.0, 3
# Frames for which a drop lasts: so that feedback can act, and so that the tracker can.
CLOSED_HOLD, TRACKED_HOLD, WIDEBAND_HOLD = 50, 16, 4


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    source = parser.add_mutually_exclusive_group().add_argument
    text = f"{inputs.CHANNELS_HELP} (ray-traced Munich, or random paths)"
    source("--channels", type=Path, metavar="FILE", help=text)
    source("--room", action="store_true", help="simulated laboratories")
    inputs.add_channel_layout(parser)
    add("--blocked", action="store_true", help="a room whose direct path is 20 dB down")
    text = (
        "received, per sample (20; 0 in a narrowband closed loop; with --users or --gui 15, "
        "or 30 in a room)"
    )
    add("--snr", type=options.real(-100, 300), metavar="DB", help=text)
    add(
        "--frames",
        type=options.whole(1, MAX_FRAMES),
        metavar="N",
        help="(one per drop, or up to 500 if drops last; else 100; with --users, 120)",
    )
    add(
        "--bytes",
        type=int,
        metavar="N",
        help="the feedback budget (24; 48 with --users, subcarriers or two polarisations)",
    )
    add("--closed-loop", action="store_true", help="steer QPSK along a moving channel")
    text = "send packets to so many mobiles at once, and compare the sum rate with rivals"
    add("--users", type=options.whole(1, MAX_USERS), metavar="N", help=text)
    add("--modulation", choices=MODULATIONS, default="auto", help="with --users (auto)")
    text = "with --users, the most streams for each (1)"
    add("--streams", type=options.whole(1, MAX_STREAMS), default=1, metavar="N", help=text)
    text = "run the USRP examples through UHD and software USRPs, in real time"
    add("--usrp", action="store_true", help=text)
    text = "with --usrp: feedback and the mobiles' packets go over the air, on a second carrier"
    add("--uplink", action="store_true", help=text)
    add(
        "--seconds", type=options.real(0.1, 1e5), default=10.0, metavar="S", help="with --usrp (10)"
    )
    add("--gui", action="store_true", help="a live dashboard with controls (three users)")
    add("--motion", type=options.real(0, 30), default=0.1, metavar="DEG", help="per frame (0.1)")
    text = "of the mobile in a room or a ray list, in m/s (0; with --users in a ray list, 1.4)"
    add("--speed", type=options.real(0, MAX_SPEED), metavar="V", help=text)
    options.add_plugins(parser, "store")
    options.add_track(parser)
    options.add_seed(parser)
    options.add_json(parser)
    options.add_link(parser)


def run(args: argparse.Namespace) -> int:
    if args.uplink and not args.usrp:
        raise ValueError("--uplink runs the USRP examples; add --usrp")
    if args.usrp:
        return _through_uhd(args)
    # Hopping would hide what a coarser method does, and change how users' drops are counted.
    if args.hopping is None and not args.link and (args.users or args.gui or not args.channels):
        args.hopping = args.method == "ml"
    args.room |= args.blocked
    if args.room and args.channels:
        raise ValueError("--blocked is for --room; leave it out with --channels")
    if args.streams > 1 and not (args.gui or args.users):
        raise ValueError("--streams is for --users or --gui; add --users 1, or leave it out")
    if args.gui:
        return _show(args)
    if args.users:
        return _with_users(args)
    link, closed = options.link_of(args), args.closed_loop
    args.hold = CLOSED_HOLD if closed else TRACKED_HOLD if link.hopping and args.track else 1
    if link.subcarriers and not closed:
        args.hold = min(args.hold, WIDEBAND_HOLD)
    snr_db = 0.0 if closed and not link.subcarriers else 20.0
    _fill_in(args, snr=snr_db, bytes=24 if link.is_plain else 48, speed=0.0)
    if closed and not link.payload:
        link = dataclasses.replace(link, payload=max(PAYLOAD, least_payload(link)))
    # A demo without GNU Radio should say so before it does anything else.
    from .demo_chain import Chain

    channel, about = _channel(link, args, closed)
    chain = Chain(link, channel, args, closed)
    if args.json:
        print(to_json(chain.summary()))
    else:
        print(f"{link}, on {about}\n\n{chain.sample_frame()}\n\n{chain.describe()}")
    return 0


def _fill_in(args: argparse.Namespace, **defaults: Any) -> None:
    vars(args).update({key: value for key, value in defaults.items() if getattr(args, key) is None})


def _link_with_data(args: argparse.Namespace) -> Link:
    has_rate, link = args.samp_rate, options.link_of(args)
    args.samp_rate = args.samp_rate if has_rate or link.subcarriers else USERS_SAMP_RATE
    symbol = max(link.subcarriers, NARROW.width) if link.subcarriers else NARROW.period
    return (
        link
        if link.payload
        else dataclasses.replace(link, payload=min(DATA_SYMBOLS * symbol, MAX_PAYLOAD))
    )


def _through_uhd(args: argparse.Namespace) -> int:
    from . import demo_usrp

    others = args.link, args.tx, args.rx, args.subcarriers, args.snr, args.frames, args.bytes
    if (
        any(value is not None for value in others)
        or args.gui
        or args.closed_loop
        or args.streams > 1
        or args.estimator
        or args.codec
    ):
        raise ValueError(
            "--usrp runs the examples as they are; it takes only --samp-rate, --seconds, --users, "
            "--room, --blocked, --channels, --speed, --uplink and --seed"
        )
    report = demo_usrp.summary(args)
    print(to_json(report) if args.json else demo_usrp.describe(report))
    return 0


def _with_users(args: argparse.Namespace) -> int:
    from . import demo_users

    link = _link_with_data(args)
    source: Any = Room(args.blocked)
    about = f"{'blocked ' * args.blocked}rooms"
    if not args.room:
        source = load_drops(
            link, args.channels or EXAMPLE_RAYS, args.variable, args.axes, args.samp_rate
        )
        source = source.without_empty(about := str(args.channels or MUNICH))
    speed = 0.0 if args.room or not source.moves else WALKING_SPEED
    _fill_in(args, snr=ROOM_SNR_DB if args.room else STREET_SNR_DB, bytes=48, speed=speed)
    report = demo_users.summary(link, source, args)
    if args.json:
        print(to_json(report))
    else:
        has_plugins = bool(args.estimator or args.codec)
        print(f"{link}, on {about}\n{demo_users.describe(report, has_plugins)}")
    return 0


def _channel(link: Link, args: argparse.Namespace, closed: bool) -> tuple[Any, str]:
    """What the emulator gets, and its name. Drops also set the default of --frames."""
    if args.room:
        kind = "blocked room" if args.blocked else "room"
        return Room(args.blocked), f"a walk in a {kind}" if closed else f"one {kind} after another"
    if not args.channels and (closed or link.is_plain and (link.tx, link.rx) != ((10, 10), 4)):
        count = min(args.paths or 4, link.max_paths)
        return count, f"{count} {'moving' if closed else 'random'} path{'s' * (count > 1)}"
    example = EXAMPLE_FILE if link.is_plain else EXAMPLE_RAYS
    drops = load_drops(link, args.channels or example, args.variable, args.axes, args.samp_rate)
    drops = drops.without_empty(str(args.channels))
    frames = len(drops) * args.hold
    if args.hold == 1 and frames > MAX_FRAMES and not args.frames:
        raise ValueError(f"the demo runs at most {MAX_FRAMES} frames; set --frames")
    args.frames = args.frames or min(frames, MAX_FRAMES if args.hold == 1 else HELD_FRAMES)
    return drops, str(args.channels or MUNICH)


def _show(args: argparse.Namespace) -> int:
    if args.json:
        raise ValueError("--gui takes no --json; use --closed-loop or --users without it")
    link = _link_with_data(args)
    displays = map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))
    if sys.platform not in ("darwin", "win32") and not any(displays):
        raise ValueError("there is no display; use `demo --closed-loop`, or log in with ssh -X")
    from threadpoolctl import threadpool_limits

    from ..gui.stage import Settings, Setup
    from ..gui.window import show

    scenes: dict[str, Any] = {
        "Moving paths": min(args.paths or 4, link.max_paths),
        "Room": Room(),
        "Blocked room": Room(True),
        "Munich": load_drops(link, EXAMPLE_RAYS, samp_rate=args.samp_rate),
    }
    scene = "Blocked room" if args.blocked else "Room" if args.room else "Munich"
    if args.channels:
        scenes[scene := "Your file"] = load_drops(
            link, args.channels, args.variable, args.axes, args.samp_rate
        )
    _fill_in(
        args,
        snr=ROOM_SNR_DB if args.room else STREET_SNR_DB,
        bytes=48,
        speed=WALKING_SPEED * (not args.room),
        users=min(SHOWN_USERS, link.tx_channels),
    )
    setup = Setup(
        link,
        scenes,
        args.samp_rate,
        args.modulation,
        args.paths,
        args.backend,
        args.frames or 0,
        args.estimator,
        args.codec,
    )
    settings = Settings(
        scene,
        link.hopping,
        args.users,
        args.method,
        args.track,
        args.snr,
        args.bytes,
        args.motion,
        args.speed,
        args.seed,
        min(args.streams, *link.channel_shape[-2:]),
    )
    with threadpool_limits(1):
        return show(setup, settings)
