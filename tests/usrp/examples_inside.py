"""The examples for real radios, through gr-uhd and software USRPs."""

import contextlib
import json
import os
import re
import runpy
import select
import socket
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import truth
import yaml
from gnuradio import gr, rice, soapy, uhd
from gnuradio.rice.blocks.controls import Controls
from gnuradio.rice.emulation.software_air import SoftwareChannel
from graphs import Store, Terminal, free_port, free_ports, wait_until

RATE = 960e3  # That any host holds. It divides the master clocks below.
# A busy host delays acknowledgements by seconds, and no packet may expire for that.
SLOW = {"samp_rate": RATE, "frame_rate": 5, "lead": 0.15, "max_delay": 1000}
IPV4 = 0x0800  # Its EtherType.


@contextlib.contextmanager
def running(examples, name, listen=None, **parameters):
    program = runpy.run_path(str(examples / f"{name}.py"))
    if ("base_station" in name or "mobile" in name) and "_ip_" not in name:
        parameters.setdefault("data_port", free_ports(2))
    graph = program[name](**parameters)
    program.get("snippets_main_after_init", id)(graph)
    store = listen and Store(graph, getattr(graph, listen[0]), listen[1])
    graph.start()
    try:
        program["snippets_main_after_start"](graph)
        yield graph, store
    finally:
        graph.stop(), graph.wait()


@pytest.fixture(autouse=True)
def typed(monkeypatch):
    """The controls of each example that is started."""
    made = []

    def start(settings, actions=(), readings=()):
        made.append(Controls(settings, dict(actions), dict(readings)))

    monkeypatch.setattr(rice, "start_controls", start, False)
    monkeypatch.setattr(rice, "stop_on_signals", id, False)
    return made


@pytest.fixture
def port():
    return str(free_port(socket.SOCK_DGRAM))


@pytest.fixture
def n310(device):
    return lambda **more: device("n310", master_clock_rate=122.88e6, **more)


def follows_a_path(serial, graph, store):
    """The ports have random phases, so the angles are right only if they were calibrated."""
    wait_until(lambda: any(estimate["trusted"] for estimate in store.all()))
    matrix = truth.channel(graph.link, graph.link.paths(25, -15, 0))
    (channel := SoftwareChannel(Path(), serial)).set_taps(
        matrix.reshape(-1, *matrix.shape[-2:])[:1]
    )

    def is_there():
        last = store.all()[-1]
        angles = last["arrival"][:1], last["departure_x"][:1]
        return last["trusted"] and np.allclose(angles, [[25], [-15]], atol=0.5)

    wait_until(is_there)
    channel.clear()


@pytest.mark.parametrize("name", ["usrp_two_b210", "usrp_calibration"])
def test_one_host_calibrates_then_follows_a_path_and_starts_again(examples, device, name, capsys):
    for serial in f"{name}0", f"{name}1":
        radios = {"tx_device": device(), "rx_device": device(serial=serial)}
        radios = radios if "b210" in name else {"device": device("n310", serial)}
        with running(examples, name, ("receiver", "estimate"), **radios) as (graph, store):
            follows_a_path(serial, graph, store)
    said = capsys.readouterr().out
    assert said.index("searching") < said.index("sounding") < said.index("locked")


def test_a_silent_start_shows_its_level_and_typing_mends_it(examples, device, typed, capsys):
    faint = {"tx_device": device(), "rx_device": device(), "tx_gain": 0, "rx_gain": 20}
    with running(examples, "usrp_two_b210", ("receiver", "status"), **faint) as (graph, store):
        wait_until(lambda: graph.pilots.counts["frames"] > 55)
        assert {status["state"] for status in store.all()} == {"searching"}
        assert re.search(r"input is at -\d+, -\d+ dBFS; raise the gains", capsys.readouterr().out)
        assert re.match(r"rx_gain is now 7[56].* as far as it goes", typed[0].obey("rx_gain 200"))
        answers = [typed[0].obey(line) for line in ("rx_gain 40", "TX-GAIN=55")]
        assert answers == ["rx_gain is now 40", "tx_gain is now 55"]
        wait_until(lambda: graph.receiver.state == "locked")
        typed[0].obey("calibrate")
        wait_until(lambda: graph.calibrator.counts["calibrated"] == 2)


def test_base_station_and_mobile_close_the_loop_at_20_ppm_and_keep_what_they_hear(
    examples, device, n310, port, command, capsys
):
    Path("calibration.txt").write_text("from the last start")
    both = {"feedback_port": port, "frequency": 5.8e9, "subcarriers": 0}
    kept = {"record": "r", "log": "l.jsonl", "samp_rate": RATE, "device": device(ppm=20)}
    sent = {"device": n310(ppm=0), "sounding_every": 2, "reference": 1, **SLOW, "frame_rate": 10}
    with (
        running(examples, "usrp_mobile", ("mobile", "measurement"), **kept, **both) as (
            mobile,
            store,
        ),
        running(examples, "usrp_base_station", **sent, **both),
    ):
        wait_until(lambda: len(store) > 8)
    assert np.median([measured["evm_db"] for measured in store.all()]) < -20
    assert rice.Calibration.load("calibration.txt").frequency == 5.8e9
    assert mobile.calibrator.counts["calibrated"] == 1
    assert "measured NMSE" in capsys.readouterr().out
    logged = [json.loads(line)["frame"] for line in Path("l.jsonl").read_text().splitlines()]
    found = [json.loads(line) for line in command("estimate r --json")[1].splitlines()]
    assert set(logged[:8]) <= {record["frame"] for record in found}
    assert np.median([r["measured_nmse_db"] for r in found if "measured_nmse_db" in r]) < -40


def test_two_mobiles_get_their_packets_and_one_that_joins_late_is_not_trusted(
    examples, device, n310, rng, port
):
    Path("key").write_bytes(rng.bytes(32))
    into, out, link = free_ports(2), free_ports(2), rice.Link((2, 2), 2)
    SoftwareChannel(Path(), "late").set_taps(truth.channel(link, link.paths(20, 50, -30))[None])
    both = {"feedback_port": port, "key": "key"}
    mobile = {"data_port": out, "samp_rate": RATE, **both}
    with (
        Terminal(out) as first,
        Terminal(out + 1) as second,
        running(examples, "usrp_mobile", device=device(), **mobile),
        running(examples, "usrp_base_station", device=n310(), data_port=into, **SLOW, **both) as (
            base,
            _,
        ),
    ):
        wait_until(lambda: base.station.counts["steered"])
        late = {"user": 1, "device": device(serial="late"), **mobile}
        with running(examples, "usrp_mobile", ("mobile", "estimate"), **late) as (graph, store):
            sent = [[rng.bytes(300) for _ in range(8)] for _ in range(2)]
            for user, packets in enumerate(sent):
                first.send(into + user, packets)
            wait_until(lambda: len(first.got) == len(second.got) == 8)
            assert [first.got, second.got] == sent
            assert "uncalibrated" in store.all()[-1]["flags"] and not store.all()[-1]["trusted"]
            wait_until(lambda: base.station.counts["self_calibrated"])
            wait_until(lambda: store.all()[-1].get("relative"))
            assert not Path("calibration.txt").exists()


@pytest.mark.parametrize("name", ["usrp_base_station", "usrp_fdd_base_station"])
def test_packets_wait_for_as_many_frames_when_those_are_slower(examples, n310, name):
    with running(examples, name, device=n310(), **SLOW | {"max_delay": 0}) as (graph, _):
        backlog = graph.station.sender.station.user(0).backlog
        assert backlog.max_delay * SLOW["frame_rate"] == pytest.approx(49, abs=1.1)


def test_a_mobile_needs_only_its_radio_and_may_restart(examples, device, n310, rng):
    Path("key").write_bytes(rng.bytes(32))
    into, out, up_into, up_out = (free_ports(2) for _ in range(4))
    both = {**SLOW, "frame_rate": 10, "key": "key", "frequency": 5.8e9, "uplink_frequency": 5.2e9}
    mobile = {"user": 1, "data_port": out, "uplink_port": up_into, **both}
    station = {"device": n310(ppm=0), "data_port": into, "uplink_port": up_out, **both}
    with (
        Terminal(out + 1) as down,
        Terminal(up_out + 1) as up,
        running(examples, "usrp_fdd_base_station", **station) as (base, _),
    ):
        for start in range(2):
            with running(examples, "usrp_fdd_mobile", device=device(ppm=15), **mobile):
                sent = [rng.bytes(300) for _ in range(6)]
                down.send(into + 1, sent), up.send(up_into + 1, sent)
                wait_until(lambda sent=sent: down.got[-6:] == up.got[-6:] == sent)
            assert len(up.got) == 6 * (start + 1)
    assert base.station.counts["unproven"] and base.station.counts["accepted"]


@pytest.mark.skipif(not os.access("/dev/net/tun", os.W_OK), reason="this user has no TUN device")
def test_ip_packets_cross_in_both_directions(examples, device, n310, rng):
    def wire(name):
        """Both interfaces are on one host, so the packets must not go by its routing."""
        subprocess.run(["ip", "link", "set", name, "up"], check=True)
        made = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
        made.bind((name, IPV4))
        return made

    slow = {**SLOW, "frame_rate": 10}
    with (
        running(examples, "usrp_ip_base_station", device=n310(), interface="rice0", **slow),
        running(examples, "usrp_ip_mobile", device=device(), interface="rice1", **slow),
        wire("rice0") as base,
        wire("rice1") as mobile,
    ):
        for source, sink in (base, mobile), (mobile, base):
            packet = b"\x45" + rng.bytes(1499)
            source.sendto(packet, source.getsockname()[:2])
            wait_until(lambda sink=sink: select.select([sink], [], [], 0)[0])
            assert sink.recv(2000) == packet


def test_the_x310_array_and_the_mobile_hear_each_other(examples, device, port):
    def half(first):
        arguments = device("x310", boards=4, first_port=first, master_clock_rate=184.32e6)
        return running(examples, "usrp_x310_array", device=arguments, first_port=first, **link)

    link = {"samp_rate": RATE, "subcarriers": 0}
    mobile = {"array": "4x4", "feedback_port": port, "device": device(serial="far"), **link}
    with (
        half(0),
        half(8),
        running(examples, "usrp_mobile", ("mobile", "estimate"), **mobile) as (graph, store),
    ):
        follows_a_path("far", graph, store)


class SoapyStandIn(gr.hier_block2):
    """Notes its settings, and gives the samples of a software USRP. Soapy has no such device."""

    def __init__(self, driver, *_):
        super().__init__("soapy", gr.io_signature(0, 0, 0), gr.io_signature(1, 1, 8))
        self.radio = uhd.usrp_source(self.arguments, uhd.stream_args("fc32", channels=[0]))
        self.radio.set_samp_rate(RATE), self.radio.set_center_freq(2.45e9), self.radio.set_gain(40)
        self.driver, self.given = driver, {}
        self.connect(self.radio, self)

    def __getattr__(self, name):
        if not hasattr(self.real, name) or not name.startswith(("set_", "has_")):
            return super().__getattr__(name)
        return lambda channel, value=None: self.given.update({name: value}) or True


@pytest.mark.parametrize(
    ("block", "driver"), [("pluto", "plutosdr"), ("lime", "lime"), ("bladerf", "bladerf")]
)
def test_the_soapy_mobile_closes_the_loop(
    root, examples, grcc, device, n310, port, monkeypatch, block, driver
):
    graph = yaml.safe_load((root / "examples/soapy_mobile.grc").read_text())
    for found in (b for b in graph["blocks"] if b["id"].startswith("soapy")):
        found["states"]["state"] = "enabled" if found["name"] == block else "disabled"
    Path("chosen.grc").write_text(yaml.dump(graph))
    SoapyStandIn.real, SoapyStandIn.arguments = soapy.source, device(ppm=-30)
    monkeypatch.setattr(soapy, "source", SoapyStandIn)
    programs, one = grcc(Path("chosen.grc").resolve())[0], {"antennas": 1, "device": n310(), **SLOW}
    with (
        running(programs, "soapy_mobile", feedback_port=port, samp_rate=RATE) as (mobile, _),
        running(examples, "usrp_base_station", feedback_port=port, **one) as (station, _),
    ):
        wait_until(lambda: station.station.counts["steered"] > 1)
    radio = getattr(mobile, block)
    assert radio.driver == f"driver={driver}"
    assert radio.given["set_bandwidth"] == RATE and radio.given["set_gain_mode"] is False


def test_the_bring_up_steps_in_their_order(root, examples, device, n310, port, command):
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

    radios = {"tx_device": device(), "rx_device": device(serial="RX")}
    with start(lines[0], listen=("receiver", "estimate"), **radios) as (graph, store):
        follows_a_path("RX", graph, store)
    assert command(lines[1].removeprefix("gr-rice ") + " --trials 2")[0] == 0
    with (
        start(lines[2], feedback_port=port, device=n310(), **SLOW) as (station, _),
        start(lines[3], feedback_port=port, device=device(), samp_rate=RATE),
    ):
        wait_until(lambda: station.station.counts["steered"] > 3)


def test_what_stands_in_the_way_is_named_before_the_start(examples, device):
    def refusal(name, **parameters):
        with pytest.raises(ValueError) as caught, running(examples, name, **parameters):
            pass
        return str(caught.value)

    assert "runs at 1247512.69" in refusal("usrp_calibration", device=device("x410"))
    rice.Link((2, 2), 2).save("link.txt")
    radios = {"tx_device": device(), "rx_device": device()}
    assert "sends on 4 ports" in refusal("usrp_two_b210", link_file="link.txt", **radios)
    deaf = device("x310", boards=4, no_pps=2, master_clock_rate=184.32e6)
    assert refusal("usrp_x310_array", device=deaf).startswith("board 2 reads")


def test_the_demo_carries_packets_between_processes(device, command):
    status, out, said = command(f"demo --usrp --samp-rate {RATE} --seconds 2 --json")
    assert status == 0, said
    report = json.loads(out)
    assert report["samp_rate"] == RATE and report["mbit_s"] > 0
    assert 0 < report["packets_received"] <= report["packets_sent"]
    assert {"overflows", "late"} <= set(report)


def test_the_air_command_gives_a_channel_and_takes_it_back(device, command, monkeypatch):
    sizes, file = [], Path("me.channel")
    monkeypatch.setattr(time, "sleep", lambda _: sizes.append(file.stat().st_size))
    assert command("air --air . --serial me --tx 2x2 --rx 2 --speed 1 --seconds 0.05")[0] == 0
    assert {*sizes} == {20 + 8 * 8} and not file.exists()
