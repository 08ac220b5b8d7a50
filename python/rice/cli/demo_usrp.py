"""The demo through UHD: the shipped base station and mobiles, as processes with software USRPs."""

import argparse
import os
import socket
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..emulation.impairments import Impairments
from ..emulation.software_air import SoftwareChannel, radio_taps
from ..emulation.way_back import WayBack
from ..model.link import Link
from ..uplink.plan import Uplink
from . import air
from .hosts import PACKET_BYTES, Host, Traffic, compile_examples, ports_in_a_row


class _Pair(NamedTuple):
    """Two examples, with their settings as shipped."""

    prefix: str
    link: Link
    samp_rate: float
    frame_rate: float
    lead: float  # In seconds.
    packet_rate: float  # That each user is offered, in each direction.


WIRED = _Pair(
    "usrp",
    Link((2, 2), 2, hopping=True, subcarriers=300, fft_size=512, prefix=36, payload=36000),
    7.68e6,
    48,
    0.04,
    750,
)
FDD = _Pair("usrp_fdd", Link((2, 2), 2, hopping=True, payload=30400), 1.92e6, 25, 0.06, 30)
CARRIERS = 2.41e9, 2.48e9  # The FDD examples' uplink and downlink.
UPLINK_ANTENNAS = 2
# A user's next packet waits while so many are under way. After a loss they all come at once, and
# the largest socket buffer that Linux always grants holds no more.
IN_FLIGHT, SOCKET_BYTES = 180, 1 << 20
START_SECONDS, SETTLING_SECONDS, DRAINING_SECONDS = 60.0, 1.5, 3.0
MOST_USERS = 2
HELD = 0.9  # The share of the offered load that a host must carry.


def _start(
    stack: ExitStack, folder: Path, pair: _Pair, rate: float, users: int
) -> tuple[list[Host], list[Traffic]]:
    """The processes, and the traffic of the downlink and of any uplink."""
    sockets = [stack.enter_context(each) for each in ports_in_a_row(4 * MOST_USERS + 1)]
    out, up_out, into, up_into, feedback = (s.getsockname()[1] for s in sockets[::MOST_USERS])
    for each in sockets[: 2 * MOST_USERS]:
        each.setblocking(False)
        each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BYTES)
    for each in sockets[2 * MOST_USERS :]:
        each.close()
    pace = rate / pair.samp_rate
    timing = {"frame_rate": f"{pair.frame_rate * pace}", "lead": f"{pair.lead / min(pace, 1)}"}
    station: dict[str, Any] = {
        "device": "type=rice,model=n310,serial=base,master_clock_rate=122.88e6,air=air"
    }
    station |= timing | {"samp_rate": rate, "data_port": into}
    mobile: dict[str, Any] = {"samp_rate": rate, "data_port": out}
    if pair is FDD:
        station |= {"uplink_port": up_out}
        mobile |= timing | {"uplink_port": up_into}
    else:
        station["feedback_port"] = mobile["feedback_port"] = feedback
    hosts: list[Host] = []

    def add(name: str, example: str, flags: dict[str, Any]) -> None:
        hosts.append(Host(folder, name, f"{pair.prefix}_{example}", flags))
        stack.callback(hosts[-1].stop)

    add("base station", "base_station", station)
    for user in range(users):
        device = f"type=rice,serial=user{user},first_port={2 * user},air=air"
        add(f"mobile {user}", "mobile", mobile | {"device": device, "user": user})
    ways = [(sockets[:users], into), (sockets[MOST_USERS:][:users], up_into)]
    return hosts, [Traffic(*way, hosts) for way in ways[: 1 + (pair is FDD)]]


def _ways_back(args: argparse.Namespace, rate: float, users: int) -> Callable[[float], NDArray]:
    """As `air.taps_in_turn`, for all mobiles' ports side by side."""
    uplink = Uplink(FDD.link, MOST_USERS, 0, UPLINK_ANTENNAS, *CARRIERS)
    ways = [
        WayBack(
            FDD.link,
            uplink.burst,
            uplink.ratio,
            air.channels_of(FDD.link, args, user, uplink.ratio),
            Impairments(),
            user,
            rate,
        )
        for user in range(users)
    ]

    def later(seconds: float) -> NDArray:
        for way in ways:
            way.begin(seconds)
        each = [radio_taps(uplink.burst, way.truth) / np.sqrt(2) for way in ways]
        longest = max(map(len, each))
        return np.dstack(
            [np.pad(taps, ((0, longest - len(taps)), (0, 0), (0, 0))) for taps in each]
        )

    return later


def _measure(traffic: Traffic, seconds: float, interval: float) -> dict[str, Any]:
    _offer(traffic, SETTLING_SECONDS, interval)
    before = sum(traffic.sent)
    traffic.begin()
    _offer(traffic, seconds, interval)
    in_time, deadline = traffic.received, time.monotonic() + DRAINING_SECONDS
    while not traffic.is_through() and time.monotonic() < deadline:
        traffic.step(0)
    return {
        "mbit_s": 8e-6 * PACKET_BYTES * in_time / seconds,
        "latency_ms": 1e3 * float(np.median(traffic.latencies or np.nan)),
        "packets_sent": sum(traffic.sent) - before,
        "packets_received": traffic.received,
    }


def _offer(traffic: Traffic, seconds: float, interval: float) -> None:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        traffic.step(IN_FLIGHT, interval)


def summary(args: argparse.Namespace) -> dict[str, Any]:
    pair, users, seconds = FDD if args.uplink else WIRED, args.users or 1, args.seconds
    rate = args.samp_rate = args.samp_rate or pair.samp_rate
    if users > MOST_USERS:
        raise ValueError(f"the USRP example serves {MOST_USERS} users; lower --users")
    places = {
        f"user{n}": air.taps_in_turn(pair.link, air.channels_of(pair.link, args, n))
        for n in range(users)
    }
    places |= {"base": _ways_back(args, rate, users)} if args.uplink else {}
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="gr-rice-", dir=memory) as name, ExitStack() as stack:
        compile_examples(
            folder := Path(name), [f"{pair.prefix}_{end}" for end in ("base_station", "mobile")]
        )
        (folder / "air").mkdir(0o700)
        for serial, taps in places.items():
            SoftwareChannel(folder / "air", serial).set_taps(taps(0))
        hosts, traffics = _start(stack, folder, pair, rate, users)
        deadline = time.monotonic() + START_SECONDS
        for traffic in traffics:
            while not traffic.has_flowed():
                traffic.step(1)
                if time.monotonic() > deadline:
                    raise ValueError(f"no packet came; lower --samp-rate. {hosts[-1].last_words}")
        for serial, taps in places.items() if args.speed else ():
            walk = (
                taps,
                SoftwareChannel(folder / "air", serial),
                SETTLING_SECONDS + seconds,
                args.speed,
            )
            threading.Thread(target=air.move, args=walk, daemon=True).start()
        interval = pair.samp_rate / rate / pair.packet_rate
        with ThreadPoolExecutor(1) as pool:
            back = [pool.submit(_measure, each, seconds, interval) for each in traffics[1:]]
            report = _measure(traffics[0], seconds, interval)
            report |= {
                f"uplink_{key}": value for done in back for key, value in done.result().items()
            }
        stack.close()
        counts = sum((host.counts() for host in hosts), Counter[str]())
    return {
        "link": str(pair.link),
        "samp_rate": rate,
        "seconds": seconds,
        "offered_mbit_s": 8e-6 * PACKET_BYTES * users / interval,
        **report,
        "overflows": counts["data_receiver overflow"] + counts["uplink_receiver overflow"],
        "late": counts["data_sender late"] + counts["uplink_sender late"],
        "frames": counts["data_sender frames"],
        "resent": counts["data_sender resent"],
    }


def describe(report: dict[str, Any]) -> str:
    way = (
        "{mbit_s:.2g} Mbit/s for {seconds:g} s, at a median latency of {latency_ms:.0f} ms; "
        "{packets_received} of {packets_sent} packets"
    )
    back = {key.removeprefix("uplink_"): value for key, value in report.items()}
    lines = [
        f"{report['link']}, through UHD and software USRPs at {report['samp_rate'] / 1e6:g} MS/s",
        "down: " + way.format(**report),
        *["up:   " + way.format(**back)] * ("uplink_mbit_s" in report),
        "{overflows} overflows; {late} late bursts beside {frames} frames".format(**report),
    ]
    if report["mbit_s"] < HELD * report["offered_mbit_s"] and report["overflows"] + report["late"]:
        lines.append(
            "this host fell behind the {offered_mbit_s:.2g} Mbit/s on offer; ".format(**report)
            + f"try --samp-rate {report['samp_rate'] / 2e6:g}e6"
        )
    return "\n".join(lines)
