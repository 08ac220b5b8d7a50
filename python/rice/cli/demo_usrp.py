"""The demo through UHD: the shipped base station and mobiles, as processes with software USRPs."""

import argparse
import json
import os
import select
import shutil
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .. import software_usrp
from ..emulation.software_air import SoftwareChannel
from ..model.link import Link
from . import air, installed

LINK = Link((2, 2), 2, hopping=True, subcarriers=300, fft_size=512, prefix=36, payload=36000)
FRAME_RATE, LEAD_SECONDS = 48.0, 0.04  # The example's, at its sample rate.
PACKET_BYTES, PACKET_RATE = 1400, 750.0  # For each user, at the example's sample rate.
IN_FLIGHT = 110  # A user's next packet waits while so many are under way.
START_SECONDS, SETTLING_SECONDS, DRAINING_SECONDS = 60.0, 1.5, 3.0
PATIENCE_SECONDS, LEAST_WAIT_SECONDS = 0.25, 0.002
MOST_USERS = 2
_STAMP = struct.Struct(">Qd")
# Runs a flowgraph's program, and at its end writes down what its blocks have counted.
_HOST = """
import atexit, ctypes, json, runpy, signal, sys
ctypes.CDLL(None).prctl(1, signal.SIGTERM)  # It ends with the demo, however that does.
from gnuradio.rice.blocks import base
def report(path=sys.argv[1]):
    with open(path, "w") as file:
        json.dump({block.name(): block.counts for block in base._alive.values()}, file)
atexit.register(report)
del sys.argv[:2]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


class _Host:
    """One example's process."""

    def __init__(self, folder: Path, name: str, example: str, flags: dict[str, Any]) -> None:
        self.name, self._counts, self._log = name, folder / f"{name}.json", folder / f"{name}.log"
        line = [sys.executable, "-c", _HOST, str(self._counts), str(folder / f"{example}.py")]
        line += [f"--{key.replace('_', '-')}={value}" for key, value in flags.items()]
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                line, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    @property
    def last_words(self) -> str:
        return f"the {self.name} said: " + " / ".join(self._log.read_text().splitlines()[-3:])

    def check(self) -> None:
        if self._process.poll() is not None:
            raise ValueError(self.last_words)

    def stop(self) -> None:
        self._process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(10)
        self._process.kill()

    def counts(self, block: str) -> Counter[str]:
        if not self._counts.exists():
            raise ValueError(f"it did not end in order; {self.last_words}")
        return Counter(json.loads(self._counts.read_text())[f"rice_{block}"])


class _Traffic:
    """Numbered datagrams into the base station, and what comes out of the mobiles."""

    def __init__(self, outputs: list[socket.socket], first_input: int, hosts: list[_Host]) -> None:
        self._outputs, self._first_input, self._hosts = outputs, first_input, hosts
        self.sent, self._newest = [0] * len(outputs), [0] * len(outputs)
        self._due = [0.0] * len(outputs)
        self.received, self.latencies, self._counts_from = 0, list[float](), np.inf

    def begin(self) -> None:
        """Packets count from here on."""
        self._counts_from = time.monotonic()

    def is_through(self) -> bool:
        return self._newest == self.sent

    def has_flowed(self) -> bool:
        return all(self._newest)

    def offer(self, user: int) -> None:
        self.sent[user] += 1
        packet = _STAMP.pack(self.sent[user], time.monotonic()).ljust(PACKET_BYTES, b"\xa5")
        self._outputs[user].sendto(packet, ("127.0.0.1", self._first_input + user))

    def step(self, in_flight: int, interval: float = 0.0) -> None:
        """Offer the packets that are due, one in each `interval`, and take what has come."""
        now, wait = time.monotonic(), PATIENCE_SECONDS
        for user in range(len(self.sent)):
            self._due[user] = max(self._due[user], now - in_flight * interval)
            while self.sent[user] - self._newest[user] < in_flight:
                if self._due[user] > now:
                    wait = min(wait, max(self._due[user] - now, LEAST_WAIT_SECONDS))
                    break
                self.offer(user)
                self._due[user] += interval
        ready = select.select(self._outputs, [], [], wait)[0]
        if not ready and wait == PATIENCE_SECONDS:
            for host in self._hosts:
                host.check()
            # If the last packets were dropped, only a later one can show that.
            for user in range(len(self.sent) * bool(in_flight)):
                self.offer(user)
        for output in ready:
            with suppress(BlockingIOError):
                while len(packet := output.recv(65536)) == PACKET_BYTES:
                    self._newest[self._outputs.index(output)], sent_at = _STAMP.unpack_from(packet)
                    if sent_at >= self._counts_from:
                        self.received += 1
                        self.latencies.append(time.monotonic() - sent_at)


def _ports(count: int) -> list[socket.socket]:
    """So many sockets on loopback, with ports in a row."""
    while True:
        made = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(count)]
        made[0].bind(("127.0.0.1", 0))
        with suppress(OSError, OverflowError):
            for place, each in enumerate(made[1:], 1):
                each.bind(("127.0.0.1", made[0].getsockname()[1] + place))
            return made
        for each in made:
            each.close()


def _compile(folder: Path) -> None:
    examples, grcc = installed.examples_folder(), shutil.which("grcc")
    if not software_usrp.MODULE.exists():
        raise ValueError(software_usrp.MISSING)
    if not (examples and grcc):
        raise ValueError("this needs grcc and the examples; `gr-rice doctor` says what is missing")
    files = [str(examples / f"usrp_{name}.grc") for name in ("base_station", "mobile")]
    environment = os.environ | {"GRC_BLOCKS_PATH": str(installed.blocks_folder())}
    line = [sys.executable, grcc, "-o", str(folder), *files]
    done = subprocess.run(line, env=environment, capture_output=True, text=True)
    if len(list(folder.glob("usrp_*.py"))) < len(files):
        raise ValueError(f"grcc could not compile the examples: {done.stderr[-300:]}")


def _start(stack: ExitStack, folder: Path, rate: float, users: int) -> tuple[list[_Host], _Traffic]:
    sockets = [stack.enter_context(each) for each in _ports(users + MOST_USERS + 1)]
    out, into, feedback = (sockets[n].getsockname()[1] for n in (0, users, -1))
    for each in sockets[users:]:
        each.close()
    for each in sockets[:users]:
        each.setblocking(False)
    both, pace = {"samp_rate": rate, "feedback_port": feedback}, rate / air.SAMP_RATE
    station = {"device": "type=rice,model=n310,master_clock_rate=122.88e6,air=air"}
    station |= {"frame_rate": f"{FRAME_RATE * pace}", "lead": f"{LEAD_SECONDS / min(pace, 1)}"}
    hosts: list[_Host] = []

    def add(name: str, example: str, flags: dict[str, Any]) -> None:
        hosts.append(_Host(folder, name, example, both | flags))
        stack.callback(hosts[-1].stop)

    add("base station", "usrp_base_station", station | {"data_port": into})
    for user in range(users):
        flags = {"device": f"type=rice,serial=user{user},air=air", "user": user, "data_port": out}
        add(f"mobile {user}", "usrp_mobile", flags)
    return hosts, _Traffic(sockets[:users], into, hosts)


def summary(args: argparse.Namespace) -> dict[str, Any]:
    rate, users, seconds = args.samp_rate or air.SAMP_RATE, args.users or 1, args.seconds
    if users > MOST_USERS:
        raise ValueError(f"the USRP example serves {MOST_USERS} users; lower --users")
    places = [air.channels_of(LINK, args, user) for user in range(users)]
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="gr-rice-", dir=memory) as name, ExitStack() as stack:
        _compile(folder := Path(name))
        hosts, traffic = _start(stack, folder, rate, users)
        # The mobiles stand at broadside until packets flow.
        deadline = time.monotonic() + START_SECONDS
        while not traffic.has_flowed():
            traffic.step(1)
            if time.monotonic() > deadline:
                raise ValueError(f"no packet came; lower --samp-rate. {hosts[-1].last_words}")
        for user, channels in enumerate(places):
            walk = LINK, channels, SoftwareChannel(folder / "air", f"user{user}")
            more = SETTLING_SECONDS + seconds, args.speed
            threading.Thread(target=air.move, args=(*walk, *more), daemon=True).start()
        interval = air.SAMP_RATE / rate / PACKET_RATE
        _offer(traffic, SETTLING_SECONDS, interval)
        before = sum(traffic.sent)
        traffic.begin()
        _offer(traffic, seconds, interval)
        in_time, deadline = traffic.received, time.monotonic() + DRAINING_SECONDS
        while not traffic.is_through() and time.monotonic() < deadline:
            traffic.step(0)
        stack.close()
        sender, receivers = (
            hosts[0].counts("data_sender"),
            [h.counts("data_receiver") for h in hosts[1:]],
        )
    return {
        "samp_rate": rate,
        "seconds": seconds,
        "mbit_s": 8e-6 * PACKET_BYTES * in_time / seconds,
        "latency_ms": 1e3 * float(np.median(traffic.latencies or np.nan)),
        "packets_sent": sum(traffic.sent) - before,
        "packets_received": traffic.received,
        "overflows": sum(counts["overflow"] for counts in receivers),
        "late": sender["late"],
        "frames": sender["frames"],
        "resent": sender["resent"],
    }


def _offer(traffic: _Traffic, seconds: float, interval: float) -> None:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        traffic.step(IN_FLIGHT, interval)


def describe(report: dict[str, Any]) -> str:
    return (
        f"{LINK}, through UHD and software USRPs at {report['samp_rate'] / 1e6:g} MS/s\n"
        "{mbit_s:.1f} Mbit/s for {seconds:g} s, at a median latency of {latency_ms:.0f} ms\n"
        "{packets_received} of {packets_sent} packets; {overflows} overflows; {late} late bursts "
        "beside {frames} frames".format(**report)
    )
