"""The examples as grcc compiles them."""

import contextlib
import re
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import yaml
from graphs import Terminal, free_port, free_ports, wait_until


def test_all_compile_and_together_use_every_block(root, examples):
    sources = list((root / "examples").glob("*.grc"))
    assert {p.stem for p in examples.glob("*.py")} == {p.stem for p in sources}
    used = {b["id"] for path in sources for b in yaml.safe_load(path.read_text())["blocks"]}
    for path in (root / "grc").iterdir():
        block = yaml.safe_load(path.read_text())
        assert block["id"] in used and block["category"] == "[RICE]"
        assert block["documentation"] and block["asserts"]


@pytest.mark.long
def test_a_plug_in_runs_from_grc(root, grcc, tmp_path):
    graph = yaml.safe_load((root / "examples/fdd_loop.grc").read_text())
    plugins = root / "examples/plugins"
    for block in graph["blocks"]:
        if block["name"] in ("station", "mobile"):
            block["parameters"]["codec"] = repr(f"{plugins}/pca_codec.py:Pca")
        if block["name"] == "mobile":
            block["parameters"]["estimator"] = "rice.rivals.linear"
    (tmp_path / "own.grc").write_text(yaml.dump(graph))
    line = [sys.executable, grcc(tmp_path / "own.grc")[0] / "fdd_loop.py", "--frames", "12"]
    assert "serving: user 0 at" in subprocess.run(line, capture_output=True, text=True).stdout


def test_loopback_feeds_back_the_true_paths(examples):
    out = subprocess.check_output([sys.executable, examples / "loopback.py"], text=True)
    tables = [
        re.search(rf"{label}.*\n.*\n((?: .*\n)+)", out)[1] for label in ("true:", "fed back:")
    ]
    true, fed_back = (np.sort(np.loadtxt(table.splitlines())[:, :4], 0) for table in tables)
    assert np.allclose(true, fed_back, atol=1)


def test_a_signal_ends_a_flowgraph_without_a_second_wait(examples):
    """Two threads that wait at once crash GNU Radio now and then."""
    for program in map(Path.read_text, examples.glob("*.py")):
        assert "QApplication" in program or "rice.stop_on_signals(self)" in program
    code = """
import runpy, signal, sys, threading
from gnuradio import gr
wait, ending = gr.top_block.wait, threading.Timer(0.1, signal.raise_signal, [signal.SIGTERM])
gr.top_block.wait = lambda graph: (print("<wait>"), ending.start(), wait(graph))
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")"""
    line = [sys.executable, "-c", code, examples / "fdd_loop.py", "--frames", "1000000"]
    assert subprocess.check_output(line, text=True).count("<wait>") == 1


def test_a_file_arrives_and_the_flowgraph_ends(examples, tmp_path, rng):
    (tmp_path / "a b").write_bytes(data := rng.bytes(30_000))
    line = [sys.executable, examples / "send_file.py", "--send", "a b"]
    subprocess.run(line, cwd=tmp_path, check=True)
    assert (tmp_path / "received.bin").read_bytes() == data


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


@pytest.mark.long
def test_the_emulator_offers_rooms_and_coupling(root, grcc, tmp_path):
    graph = yaml.safe_load((root / "examples/loopback.grc").read_text())
    settings = {"source": "room", "blocked": "True", "distance": "1, 2", "coupling_db": "-20"}
    next(b for b in graph["blocks"] if b["name"] == "air")["parameters"].update(settings)
    (tmp_path / "room.grc").write_text(yaml.dump(graph))
    program = grcc(tmp_path / "room.grc")[0] / "loopback.py"
    assert re.search(r"Room\(True, .1, 2.,.*coupling_db=\(?-20", program.read_text(), re.DOTALL)
    assert "expected NMSE" in subprocess.check_output([sys.executable, program], text=True)


def test_all_fit_the_canvas_and_are_paced(root):
    for path in (root / "examples").glob("*.grc"):
        blocks = (graph := yaml.safe_load(path.read_text()))["blocks"]
        right, bottom = np.max([block["states"]["coordinate"] for block in blocks], 0)
        assert right <= 1050 and bottom <= 1000, path
        # Only the settings may lie below the first screen.
        joined = {row[end] for row in graph["connections"] for end in (0, 2)}
        assert max(b["states"]["coordinate"][1] for b in blocks if b["name"] in joined) <= 620, path
        kinds = " ".join(block["id"] for block in blocks)
        assert re.search(r"throttle|uhd_usrp|soapy|zeromq_\w+_source", kinds), path
        assert "message_debug" not in kinds


class Host(subprocess.Popen):
    """An example as a process, whose output is gathered as it comes."""

    def __init__(self, script, flags):
        line = [sys.executable, script, *(f"--{key}={value}" for key, value in flags.items())]
        super().__init__(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        self.lines = []
        threading.Thread(
            target=lambda: [self.lines.append(x) for x in self.stdout], daemon=True
        ).start()


def bad_network(inbound, port):
    """Loses a fifth of the packets, swaps neighbours, repeats some and adds garbage."""
    rng, held = np.random.default_rng(0), []
    with contextlib.suppress(OSError):
        while packet := inbound.recv(2000):
            held = [packet] * (int(rng.random() > 0.2) * rng.integers(1, 3)) + held
            if rng.random() < 0.7:
                for data in *held[:4], rng.bytes(rng.integers(60)), packet[:-2]:
                    inbound.sendto(data, ("127.0.0.1", port))
                held = []


@pytest.mark.long
def test_four_processes_carry_two_streams_through_a_bad_network_and_restarts(examples, rng):
    to_air, *from_air = (f"tcp://127.0.0.1:{free_port()}" for _ in range(3))
    relay, port, into, out = socket.socket(type=socket.SOCK_DGRAM), *map(free_ports, (1, 2, 2))
    relay.bind(("127.0.0.1", 0))
    threading.Thread(target=bad_network, args=(relay, port), daemon=True).start()
    mobile = {"feedback-port": relay.getsockname()[1], "data-port": out}
    flags = {
        "air": {"to-air": to_air, "from-air": from_air[0], "to-second": from_air[1]},
        "base_station": {"to-air": to_air, "feedback-port": port, "data-port": into},
        **{f"mobile {n}": {"from-air": from_air[n], "user": n, **mobile} for n in range(2)},
    }
    hosts, terminals, sent = {}, [Terminal(out), Terminal(out + 1)], [set(), set()]

    def start(name):
        hosts[name] = Host(examples / f"two_hosts_{name.split()[0]}.py", flags[name])

    def both_get_new_data():
        fresh = [set(), set()]

        def have_some():
            for user, terminal in enumerate(terminals):
                fresh[user].add(packet := rng.bytes(20))
                sent[user].add(packet)
                terminal.send(into + user, [packet])
            time.sleep(0.05)
            return all(len(new & {*t.got}) > 10 for new, t in zip(fresh, terminals))

        wait_until(have_some)

    try:
        for name in flags:
            start(name)
        both_get_new_data()
        for name in "mobile 1", "base_station":
            hosts[name].kill(), hosts[name].wait(), start(name)
            both_get_new_data()
        assert all(host.poll() is None for host in hosts.values())
        assert all({*terminal.got} <= own for terminal, own in zip(terminals, sent))
        assert "foreign packet" in "".join(hosts["base_station"].lines)
        assert "SINR" in "".join(hosts["mobile 0"].lines)
    finally:
        for host in hosts.values():
            host.kill(), host.wait()
        for opened in relay, *terminals:
            opened.close()
