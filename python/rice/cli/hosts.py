"""Runs examples as processes of their own, and sends numbered datagrams through them."""

import json
import os
import select
import shutil
import socket
import struct
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .. import software_usrp
from . import installed

PACKET_BYTES = 1400
PATIENCE_SECONDS, LEAST_WAIT_SECONDS = 0.25, 0.002
_STAMP = struct.Struct(">Qd")
# Runs a flowgraph's program, and at its end writes down what its blocks have counted.
_HOST = """
import atexit, ctypes, json, runpy, signal, sys
ctypes.CDLL(None).prctl(1, signal.SIGTERM)  # It ends with the demo, however that does.
from gnuradio.rice.blocks import base
base.by_name = {}  # So that the blocks outlast their flowgraph.
def report(path=sys.argv[1]):
    with open(path, "w") as file:
        json.dump({block.name(): block.counts for block in base.by_name.values()}, file)
atexit.register(report)
del sys.argv[:2]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


class Host:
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

    def counts(self) -> Counter[str]:
        """With keys such as "data_sender frames"."""
        if not self._counts.exists():
            raise ValueError(f"it did not end in order; {self.last_words}")
        blocks = json.loads(self._counts.read_text()).items()
        return Counter(
            {
                f"{name[len('rice_') :]} {key}": n
                for name, counts in blocks
                for key, n in counts.items()
            }
        )


class Traffic:
    """Numbered datagrams into one end, and what comes out of the other."""

    def __init__(self, outputs: list[socket.socket], first_input: int, hosts: list[Host]) -> None:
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


def ports_in_a_row(count: int) -> list[socket.socket]:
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


def compile_examples(folder: Path, names: list[str]) -> None:
    examples, grcc = installed.examples_folder(), shutil.which("grcc")
    if not software_usrp.MODULE.exists():
        raise ValueError(software_usrp.MISSING)
    if not (examples and grcc):
        raise ValueError("this needs grcc and the examples; `gr-rice doctor` says what is missing")
    files = [str(examples / f"{name}.grc") for name in names]
    environment = os.environ | {"GRC_BLOCKS_PATH": str(installed.blocks_folder())}
    line = [sys.executable, grcc, "-o", str(folder), *files]
    done = subprocess.run(line, env=environment, capture_output=True, text=True)
    if len(list(folder.glob("usrp_*.py"))) < len(files):
        raise ValueError(f"grcc could not compile the examples: {done.stderr[-300:]}")
