"""Give a software USRP's antennas a room or a street, until Ctrl-C."""

import argparse
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..emulation.channels import MAX_SPEED, Channels
from ..emulation.drops import load_drops
from ..emulation.room import Room
from ..emulation.software_air import SoftwareChannel, air_folder, radio_taps
from ..model.link import Link
from . import inputs, options

STEP_SECONDS = 0.01
SAMP_RATE = 7.68e6  # That of the examples.


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--serial", default="b210", help="of the software USRP that receives (b210)")
    add("--air", default="", metavar="FOLDER", help="as in the devices' arguments")
    source = parser.add_mutually_exclusive_group().add_argument
    source("--channels", type=Path, metavar="FILE", help=f"{inputs.CHANNELS_HELP}")
    source("--room", action="store_true", help="a simulated laboratory (the default)")
    inputs.add_channel_layout(parser)
    add("--blocked", action="store_true", help="a room whose direct path is 20 dB down")
    add("--speed", type=options.real(0, MAX_SPEED), default=0.0, metavar="V", help="in m/s (0)")
    add("--seconds", type=options.real(0, 1e9), default=1e9, metavar="S", help="to run for")
    options.add_seed(parser)
    options.add_link(parser, False)
    parser.set_defaults(json=False)


def channels_of(
    link: Link, args: argparse.Namespace, user: int = 0, ratio: float = 1.0
) -> Channels:
    """One place, which the seed and the user's number pick."""
    rng, rate = np.random.default_rng([args.seed, user]), args.samp_rate or SAMP_RATE
    source: object = Room(args.blocked)
    if args.channels:
        drops = load_drops(link, args.channels, args.variable, args.axes, rate)
        source = drops.only(int(rng.integers(len(drops))))
    return Channels(link, source, rng, speed=args.speed or 0.0, samp_rate=rate, carrier_ratio=ratio)


def taps_in_turn(link: Link, channels: Channels) -> Callable[[float], NDArray]:
    """What gives the taps once so many more seconds have passed."""

    def later(seconds: float) -> NDArray:
        channels.wait(seconds)
        return radio_taps(link, next(channels))

    return later


def move(
    taps: Callable[[float], NDArray], air: SoftwareChannel, seconds: float, speed: float
) -> None:
    """Holds the channel, or moves it by the wall clock, for so long."""
    began = before = time.monotonic()
    air.set_taps(taps(0))
    while (now := time.monotonic()) < began + seconds:
        time.sleep(STEP_SECONDS)
        if speed:
            air.set_taps(taps(now - before))
        before = now


def run(args: argparse.Namespace) -> int:
    args.samp_rate = args.samp_rate or SAMP_RATE
    link, air = options.link_of(args), SoftwareChannel(air_folder(args.air), args.serial)
    channels = channels_of(link, args)
    print(f"{args.serial} now hears {link} through that channel; Ctrl-C ends it", flush=True)
    try:
        with suppress(KeyboardInterrupt):
            move(taps_in_turn(link, channels), air, args.seconds, args.speed)
    finally:
        air.clear()
    return 0
