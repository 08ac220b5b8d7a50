"""The examples for real radios, run against stand-ins."""

import contextlib
import json
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import truth
import yaml
from gnuradio import rice, uhd
from gnuradio.rice.blocks.controls import Controls
from graphs import Store, Terminal, free_port, free_ports, wait_until
from standins import Radios, check_call


@contextlib.contextmanager
def running(examples, name, listen=None, **parameters):
    program = runpy.run_path(str(examples / f"{name}.py"))
    if "base_station" in name or "mobile" in name:
        parameters.setdefault("data_port", free_ports(2))
    graph = program[name](**parameters)
    program.get("snippets_main_after_init", id)(graph)
    store = listen and Store(graph, getattr(graph, listen[0]), listen[1])
    graph.start()
    program["snippets_main_after_start"](graph)
    try:
        yield graph, store
    finally:
        graph.stop(), graph.wait()


@pytest.fixture
def typed(monkeypatch):
    """The controls of each example that is started."""
    made = []
    monkeypatch.setattr(
        rice,
        "start_controls",
        lambda settings, actions={}: made.append(Controls(settings, actions)),
        False,
    )
    return made


@pytest.fixture
def bare_radios(monkeypatch, tmp_path, typed):
    monkeypatch.chdir(tmp_path)
    (made := Radios(None)).install(monkeypatch)
    return made


@pytest.fixture
def radios(bare_radios):
    yield bare_radios
    for device in bare_radios.devices:
        device.check()


@pytest.fixture
def port():
    return str(free_port(socket.SOCK_DGRAM))


def port_errors(rng, rx, tx):
    return 0.05 * np.outer(truth.port_errors(rng, rx), truth.port_errors(rng, tx))


def follows_a_path(radios, graph, store):
    wait_until(lambda: len(store))
    errors, path = radios.channel, graph.link.paths(25, -15, 0)
    radios.channel = errors * truth.channel(graph.link, path)

    def is_there():
        last = store.all()[-1]
        angles = last["arrival"][:1], last["departure_x"][:1]
        return last["trusted"] and np.allclose(angles, [[25], [-15]], atol=0.3)

    wait_until(is_there)
    radios.channel = errors


def test_the_stand_ins_refuse_a_wrong_call():
    with pytest.raises(AssertionError, match="does not take"):
        check_call("sink", "set_command_time", (1.0,))


@pytest.mark.parametrize(("name", "size"), [("usrp_two_b210", 2), ("usrp_calibration", 4)])
def test_one_host_calibrates_then_follows_a_path_and_starts_again(
    examples, radios, rng, name, size, capsys
):
    for _ in range(2):
        radios.channel = port_errors(rng, size, size)
        radios.ether.queue.clear()
        with running(examples, name, ("receiver", "estimate")) as (graph, store):
            follows_a_path(radios, graph, store)
    # Released ahead of their time by about the lead, and never by much more.
    ahead = [burst[1] for burst in graph.usrp_sink.bursts]
    assert np.median(ahead) > 0 and max(ahead) < 0.3
    said = capsys.readouterr().out
    assert said.index("searching") < said.index("sounding") < said.index("locked")


def test_a_silent_start_shows_its_level_and_typing_mends_it(examples, radios, rng, typed, capsys):
    radios.channel = port_errors(rng, 2, 2)
    with running(examples, "usrp_two_b210", ("receiver", "status"), tx_gain=10, rx_gain=20) as (
        graph,
        store,
    ):
        wait_until(lambda: len(graph.usrp_sink.bursts) > 10)
        assert {status["state"] for status in store.all()} == {"searching"}
        assert re.search(r"input is at -\d+, -\d+ dBFS; raise the gains", capsys.readouterr().out)
        assert "stays as it was" in typed[0].obey("tx_gain 200")
        assert [typed[0].obey(line) for line in ("rx_gain 40", "TX-GAIN=55")] == [
            "rx_gain is now 40",
            "tx_gain is now 55",
        ]
        wait_until(lambda: graph.receiver.state == "locked")
        radios.channel = port_errors(rng, 2, 2)
        typed[0].obey("calibrate")
        wait_until(lambda: graph.calibrator.counts["calibrated"] == 2)
    assert graph.usrp_source.gains == {0: 40, 1: 40}


def test_controls_read_standard_input_and_never_run_it():
    code = (
        "import time; from gnuradio import rice; got = []\n"
        "rice.start_controls({'gain': got.append})\n"
        "while len(got) < 2: time.sleep(0.01)\n"
        "print(got)"
    )
    lines = "gain 3\ngain nan\ngain exit()\n\n\xff\ngain -4.5\n"
    done = subprocess.run([sys.executable, "-c", code], input=lines, capture_output=True, text=True)
    assert "[3.0, -4.5]" in done.stdout and done.stderr == ""


def test_base_station_and_mobile_close_the_loop_at_20_ppm_and_keep_what_they_hear(
    examples, radios, rng, port, command, capsys
):
    radios.channel, radios.ppm = port_errors(rng, 2, 4), 20
    Path("calibration.txt").write_text("from the last start")
    both = {"feedback_port": port, "frequency": 5.8e9}
    with (
        running(
            examples, "usrp_mobile", ("mobile", "measurement"), record="r", log="l.jsonl", **both
        ) as (mobile, store),
        running(examples, "usrp_base_station", sounding_every=2, **both) as (station, _),
    ):
        wait_until(lambda: station.station.counts["steered"] > 8)
    assert not store.all()[-1]["damaged"] and store.all()[-1]["evm_db"] < -20
    assert rice.Calibration.load("calibration.txt").frequency == 5.8e9
    assert mobile.calibrator.counts["calibrated"] == 1
    assert "measured NMSE" in capsys.readouterr().out
    logged = [json.loads(line)["frame"] for line in Path("l.jsonl").read_text().splitlines()]
    found = [json.loads(line) for line in command("estimate r --json")[1].splitlines()]
    assert set(logged[:8]) <= {record["frame"] for record in found}
    assert np.median([r["measured_nmse_db"] for r in found if "measured_nmse_db" in r]) < -40


def test_the_base_station_sends_a_stream_to_each_of_two_mobiles(examples, radios, rng, port):
    errors, link = port_errors(rng, 2, 4), rice.Link((2, 2), 2)
    radios.channel, radios.second = errors, errors * truth.channel(link, link.paths(20, 50, -30))
    Path("key").write_bytes(rng.bytes(32))
    into, out = free_ports(2), free_ports(2)
    both = {"feedback_port": port, "key": "key"}
    with (
        Terminal(out) as first,
        Terminal(out + 1) as second,
        running(examples, "usrp_mobile", data_port=out, **both),
        running(examples, "usrp_mobile", user=1, device="type=b200,second", data_port=out, **both),
        running(examples, "usrp_base_station", data_port=into, **both),
    ):
        sent = [[rng.bytes(300) for _ in range(8)] for _ in range(2)]
        for user, packets in enumerate(sent):
            first.send(into + user, packets)
        wait_until(lambda: len(first.got) == len(second.got) == 8)
        assert [first.got, second.got] == sent


def test_the_x310_array_and_the_mobile_hear_each_other(examples, radios, rng, port):
    radios.channel = port_errors(rng, 2, 16) / 4
    with (
        running(examples, "usrp_x310_array", first_port=0) as (one, _),
        running(examples, "usrp_x310_array", first_port=8) as (other, _),
        running(
            examples, "usrp_mobile", ("mobile", "estimate"), array="4x4", feedback_port=port
        ) as (mobile, store),
    ):
        follows_a_path(radios, mobile, store)
    first, second = ({when: n for when, _, n in g.usrp_sink.bursts} for g in (one, other))
    assert first.keys() & second.keys() and all(
        first[t] == second[t] for t in first.keys() & second.keys()
    )


@pytest.mark.parametrize(
    ("block", "driver"), [("pluto", "plutosdr"), ("lime", "lime"), ("bladerf", "bladerf")]
)
def test_the_soapy_mobile_closes_the_loop(
    root, examples, grcc, radios, rng, port, tmp_path, block, driver
):
    graph = yaml.safe_load((root / "examples/soapy_mobile.grc").read_text())
    for found in (b for b in graph["blocks"] if b["id"].startswith("soapy")):
        found["states"]["state"] = "enabled" if found["name"] == block else "disabled"
    (tmp_path / "chosen.grc").write_text(yaml.dump(graph))
    radios.channel, radios.ppm = port_errors(rng, 1, 4), -30
    with (
        running(grcc(tmp_path / "chosen.grc")[0], "soapy_mobile", feedback_port=port) as (
            mobile,
            _,
        ),
        running(examples, "usrp_base_station", feedback_port=port, antennas=1) as (station, _),
    ):
        wait_until(lambda: station.station.counts["steered"] > 3)
    assert getattr(mobile, block).driver == f"driver={driver}"


def test_the_bring_up_steps_in_their_order(root, examples, radios, rng, port, command):
    steps = (root / "docs/usrp.md").read_text().partition("## Bring-up")[2].partition("\n## ")[0]
    lines = re.findall(r"`((?:gr-rice plan|usrp_\w+\.py)[^`]*)`", " ".join(steps.split()))
    assert [line.split()[0] for line in lines] == [
        "usrp_two_b210.py",
        "gr-rice",
        "usrp_base_station.py",
        "usrp_mobile.py",
    ]

    def start(line, **more):
        name, *flags = line.split()
        given = {flag[2:].replace("-", "_"): value for flag, value in zip(flags[::2], flags[1::2])}
        return running(examples, name[:-3], **given | more)

    radios.channel = port_errors(rng, 2, 2)
    with start(lines[0], listen=("receiver", "estimate")) as (graph, store):
        follows_a_path(radios, graph, store)
    assert command(lines[1].removeprefix("gr-rice ") + " --trials 2")[0] == 0
    radios.channel = port_errors(rng, 2, 4)
    radios.ether.queue.clear()
    with start(lines[2], feedback_port=port) as (station, _), start(lines[3], feedback_port=port):
        wait_until(lambda: station.station.counts["steered"] > 3)


def test_what_stands_in_the_way_is_named_before_the_start(examples, bare_radios):
    def refusal(name, **parameters):
        with pytest.raises(ValueError) as caught, running(examples, name, **parameters):
            pass
        return str(caught.value)

    assert "runs at 1247512.69" in refusal("usrp_calibration", device="type=x4xx")
    rice.Link((2, 2), 2).save("link.txt")
    assert "sends on 4 ports" in refusal("usrp_two_b210", link_file="link.txt")
    bare_radios.without_pps = (2,)
    assert refusal("usrp_x310_array").startswith("board 2 reads")


@pytest.mark.parametrize(("rate", "clock"), [(1e5, 25.6e6), (1e6, 16e6), (15.36e6, 30.72e6)])
def test_a_b210_gets_a_master_clock_that_serves_two_channels(radios, rate, clock):
    source = uhd.usrp_source("type=b200", uhd.stream_args("fc32", channels=[0, 1]))
    source.set_samp_rate(rate)
    rice.start_usrp(source, 1e9, "internal")
    assert (source.clock, source.rate) == (clock, rate)
