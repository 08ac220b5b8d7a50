"""The examples as grcc compiles them."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import sys
import threading

import numpy as np
import pytest
import yaml
from graphs import free_port, wait_until


def test_all_compile_and_together_use_every_block(root, examples):
    sources = list((root / "examples").glob("*.grc"))
    assert {p.stem for p in examples.glob("*.py")} == {p.stem for p in sources}
    used = {b["id"] for path in sources for b in yaml.safe_load(path.read_text())["blocks"]}
    for path in (root / "grc").iterdir():
        block = yaml.safe_load(path.read_text())
        assert block["id"] in used and block["category"] == "[RICE]"
        assert block["documentation"] and block["asserts"]


def test_loopback_feeds_back_the_true_paths(examples):
    out = subprocess.check_output([sys.executable, examples / "loopback.py"], text=True)
    tables = [
        re.search(rf"{label}.*\n.*\n((?: .*\n)+)", out)[1] for label in ("true:", "fed back:")
    ]
    true, fed_back = (np.sort(np.loadtxt(table.splitlines())[:, :4], 0) for table in tables)
    assert np.allclose(true, fed_back, atol=1)


@pytest.mark.parametrize(
    ("block", "settings", "words"),
    [
        ("link", {"pilots": "(5, 4)"}, "pilots must be even, not 5"),
        ("estimator", {"paths": "9"}, "Paths must be from 0 to the link's limit"),
        ("air", {"source": "room", "distance": "(3, 9)"}, "Distance must be"),
        ("quantizer", {"max_bytes": "2"}, "Byte Budget must be from 8"),
    ],
)
def test_a_wrong_parameter_is_explained_before_running(
    root, grcc, tmp_path, block, settings, words
):
    graph = yaml.safe_load((root / "examples/loopback.grc").read_text())
    next(b for b in graph["blocks"] if b["name"] == block)["parameters"].update(settings)
    (tmp_path / "wrong.grc").write_text(yaml.dump(graph))
    folder, said = grcc(tmp_path / "wrong.grc")
    assert words in said and not list(folder.glob("*.py"))


def test_the_emulator_offers_rooms_and_coupling(root, grcc, tmp_path):
    graph = yaml.safe_load((root / "examples/loopback.grc").read_text())
    settings = {"source": "room", "blocked": "True", "distance": "1, 2", "coupling_db": "-20"}
    next(b for b in graph["blocks"] if b["name"] == "air")["parameters"].update(settings)
    (tmp_path / "room.grc").write_text(yaml.dump(graph))
    program = grcc(tmp_path / "room.grc")[0] / "loopback.py"
    assert re.search(r"Room\(True, .1, 2.,.*coupling_db=\(?-20", program.read_text(), re.DOTALL)
    assert "expected NMSE" in subprocess.check_output([sys.executable, program], text=True)


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="needs Xvfb")
def test_the_closed_loop_in_a_real_window(root, examples, tmp_path):
    line = [
        "xvfb-run",
        "-a",
        sys.executable,
        root / "tests/gui/window.py",
        examples,
        tmp_path / "shot.png",
    ]
    done = subprocess.run(
        line,
        capture_output=True,
        text=True,
        env=os.environ | {"HOME": str(tmp_path), "PYTHONPATH": str(root / "tests")},
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert (tmp_path / "shot.png").stat().st_size > 20_000


class Host(subprocess.Popen):
    """An example as a process, whose output is gathered as it comes."""

    def __init__(self, script, flags):
        line = [sys.executable, script, *(f"--{key}={value}" for key, value in flags.items())]
        super().__init__(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        self.lines = []
        threading.Thread(
            target=lambda: [self.lines.append(x) for x in self.stdout], daemon=True
        ).start()

    def evms(self):
        return [float(value) for value in re.findall(r"evm_db \. (-?[\d.]+)", "".join(self.lines))]


def bad_network(inbound, port, cut_off):
    """Loses a fifth of the packets, swaps neighbours, repeats some and adds garbage."""
    rng, held = np.random.default_rng(0), []
    with contextlib.suppress(OSError):
        while packet := inbound.recv(2000):
            held = [packet] * (int(rng.random() > 0.2) * rng.integers(1, 3)) + held
            if rng.random() < 0.7 and not cut_off.is_set():
                for data in *held[:4], rng.bytes(rng.integers(60)), packet[:-2]:
                    inbound.sendto(data, ("127.0.0.1", port))
                held = []


def test_three_processes_recover_from_a_bad_network_and_from_restarts(examples):
    to_air, from_air = (f"tcp://127.0.0.1:{free_port()}" for _ in range(2))
    relay, port, cut_off = (
        socket.socket(type=socket.SOCK_DGRAM),
        free_port(socket.SOCK_DGRAM),
        threading.Event(),
    )
    relay.bind(("127.0.0.1", 0))
    threading.Thread(target=bad_network, args=(relay, port, cut_off), daemon=True).start()
    flags = {
        "air": {"to-air": to_air, "from-air": from_air},
        "base_station": {"to-air": to_air, "feedback-port": port},
        "mobile": {"from-air": from_air, "feedback-port": relay.getsockname()[1]},
    }
    hosts = {}

    def start(name):
        hosts[name] = Host(examples / f"two_hosts_{name}.py", flags[name])

    def settles(steered):
        seen = len(hosts["mobile"].evms())
        wait_until(
            lambda: (
                len(new := hosts["mobile"].evms()[seen:]) > 12
                and all((e < -17) == steered for e in new[-8:])
            )
        )

    try:
        for name in flags:
            start(name)
        settles(True)
        cut_off.set(), settles(False), cut_off.clear()
        for name in "mobile", "base_station":
            hosts[name].kill(), hosts[name].wait(), start(name)
            settles(True)
        assert all(host.poll() is None for host in hosts.values())
        assert "cut packet" in "".join(hosts["base_station"].lines)
    finally:
        for host in hosts.values():
            host.kill(), host.wait()
        relay.close()
