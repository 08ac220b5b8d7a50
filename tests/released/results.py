"""Describes what objects, blocks and commands give back.

`surface.py` describes what users can call. Here each owner has a list of entries, which may grow.
In `tests/`, `../run python -m released.results` prints them as JSON.
"""

import argparse
import contextlib
import io
import json
import os
import socket
import tempfile
from collections import ChainMap
from pathlib import Path

import numpy as np
import pmt
from gnuradio import rice
from gnuradio.rice import cli
from gnuradio.rice.air.transmitter import Transmitter
from gnuradio.rice.data.backlog import Backlog
from gnuradio.rice.data.modem import Modem, Stream
from gnuradio.rice.data.outbox import Outbox
from graphs import Graph, free_port, pdu, post, tag, usrp_time
from released.surface import arguments

NARROW = rice.Link((4, 2), 2, hopping=True, payload=3000)
WIDE = rice.Link((3, 2), 2, hopping=True, subcarriers=30, payload=1200, polarisations=(2, 2))
LINKS = {"narrowband": NARROW, "wideband": WIDE}
FLAGS = {
    "narrowband": "--tx 4x2 --rx 2 --hopping",
    "wideband": "--tx 3x2 --rx 2 --hopping --subcarriers 12 --polarisations 2x2",
}
KINDS = {"b": "bool", "i": "int", "u": "int", "f": "float", "c": "complex", "U": "str"}


def typed(name, value):
    """Such as `channel: complex, 2 axes`. Just the name for what is neither numbers nor text."""
    if not isinstance(value, np.ndarray | np.generic | int | float | complex | str):
        return name
    array = np.asarray(value)
    return f"{name}: {KINDS[array.dtype.kind]}, {array.ndim} axes"


def one_path(link):
    return link.paths(10, -30, 15, [np.eye(2) + 0.3j] if link.layers > 1 else 1)


def described(thing):
    """Public attributes and methods, without those that every list or exception has."""
    names = {n for n in dir(thing) if n[0] != "_"} - {*dir(list), *dir(Exception)}
    members = {name: getattr(thing, name) for name in sorted(names)}
    protocols = [n for n in ("__len__", "__getitem__", "__call__") if hasattr(thing, n)]
    fields = [f"unpacks as {', '.join(thing._fields)}"] if isinstance(thing, tuple) else []
    kinds = [f"is {k.__name__}" for k in (rice.Estimate, ValueError) if isinstance(thing, k)]
    return [*(typed(*member) for member in members.items()), *protocols, *fields, *kinds]


def attributes():
    found, rng = {}, np.random.default_rng(1)
    for kind, link in LINKS.items():
        paths, codec = one_path(link), rice.FeedbackCodec(link, 48)
        frames = np.array([link.snapshots(link.channel(paths), number) for number in range(3)])
        frames += 0.01 * rng.normal(size=frames.shape)
        estimator, tracker = rice.Estimator(link), rice.Tracker(link)
        batch, tracked = estimator.batch(frames), [tracker(frame) for frame in frames]
        things = {
            "Estimator": estimator,
            "Estimate": estimator(frames[0]),
            "Estimate.paths": batch[0].paths,
            "Estimates": batch,
            "Estimates[0]": batch[0],
            "Estimates[1:]": batch[1:],
            "Tracker": tracker,
            "first TrackedEstimate": tracked[0],
            "later TrackedEstimate": tracked[-1],
            "FeedbackCodec": codec,
            "Feedback": codec.decode(codec.encode(tracked[-1])),
            "Angles": link.angles(paths)[0],
        }
        found |= {f"{kind} {name}": described(thing) for name, thing in things.items()}
    try:
        codec.decode(bytes(16))
    except rice.PacketError as error:
        found["PacketError"] = described(error)
    return found | {"Calibration": described(rice.Calibration(np.ones(2), np.ones(2), (2, 1)))}


def _with_data(link, graph):
    station, mobile = rice.base_station(link, frames=8, max_lead=1), rice.mobile(link)
    station.send(b"gr-rice")
    graph.connect(station, air := rice.channel_emulator(link, one_path(link), 30))
    graph.bus(air, mobile, link.rx_channels)
    graph.msg_connect(mobile, "feedback", station, "feedback")
    graph.msg_connect(mobile, "feedback", decoder := rice.feedback_decoder(link), "packet")
    post(decoder, "packet", pdu(bytes(16)))
    return {
        station: ["status", "beam"],
        mobile: ["estimate", "status", "measurement"],
        decoder: ["feedback", "status"],
        air: ["truth"],
    }


def _with_pilots(link, graph, listener, ports, **settings):
    air = rice.channel_emulator(link, rice.FreeSpace(100), 30)
    graph.connect(rice.pilot_source(link, frames=4, **settings), air)
    graph.bus(air, listener, link.rx_channels)
    return {listener: ports}


def _tracking(link, graph):
    ports = ["estimate", "snapshots", "accuracy"]
    return _with_pilots(link, graph, rice.receiver(link, track=True), ports, sounding_every=2)


def _sounding(link, graph):
    calibrator = rice.calibrator(link, frames=2)
    return _with_pilots(link, graph, calibrator, ["calibration", "status"], framing="sounding")


def _bare(link, graph):
    estimator = rice.channel_estimator(link)
    return _with_pilots(link, graph, estimator, ["estimate"], framing="snapshots")


def messages():
    """The keys that each port has given by the end of a short run."""
    found = {}
    for kind, link in LINKS.items():
        for connect in _with_data, _tracking, _sounding, _bare:
            graph = Graph()
            stores = {
                f"{kind} {type(block).__name__}.{port}": graph.store(block, port)
                for block, ports in connect(link, graph).items()
                for port in ports
            }
            graph.run()
            found |= {name: sorted(set().union(*store.all())) for name, store in stores.items()}
    return found


def blocks():
    """Message ports as Python has them, and the members that `surface.calls` leaves out."""
    found = {"dashboard": arguments(rice.dashboard)}
    for name in set(rice.__all__) - {"dashboard"}:
        if name.islower() and isinstance(kind := getattr(rice, name), type):
            more = {"path": "log.csv"} if name == "logger" else {}
            first = rice.Uplink(NARROW) if "uplink" in name else NARROW
            with _empty_folder():
                block = kind(free_port(socket.SOCK_DGRAM) if "udp" in name else first, **more)
            found[name] = [n for n in ("counts", "port_count") if hasattr(block, n)]
            for side in "in", "out":
                ports = getattr(block.to_basic_block(), f"message_ports_{side}")()
                found[name] += sorted(f"{side}:{p}" for p in pmt.to_python(ports) if p != "system")
    found["base_station"] += [f"send({name})" for name in arguments(rice.base_station.send)]
    return found


def choices():
    """Of each command: the values that its arguments list, and the order of those with no flag."""
    (commands,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    found = {}
    for name, parser in commands.choices.items():
        places = [action for action in parser._actions if not action.option_strings]
        found[name] = [f"argument {place}" for place in range(len(places))] + [
            f"{' '.join(action.option_strings[-1:]) or 'argument'} {choice}"
            for action in parser._actions
            for choice in action.choices or ()
        ]
    return found


@contextlib.contextmanager
def _empty_folder():
    before = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            yield
        finally:
            os.chdir(before)


def _printed(line):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert not cli.main(line.split())
    return text.getvalue().splitlines()


def _sigmf(name):
    meta = json.loads(Path(f"{name}.sigmf-meta").read_text())
    fields = dict(ChainMap(meta["global"], *meta["captures"]))
    own = [typed(key, value) for key, value in fields.items() if key.startswith("rice:")]
    return [*own, *(f"{e['name']} {e['version']}" for e in fields["core:extensions"])]


def _record_a_restart(name):
    times = [tag(0, "rx_time", usrp_time(100)), tag(500, "rx_time", usrp_time(1))]
    graph = Graph()
    graph.feed(np.ones((NARROW.rx, 1000)), rice.recorder(NARROW, name), times)
    graph.run()


def _export(name):
    with np.load(name) as arrays:
        return [f"version {arrays['version']}", *(typed(*item) for item in arrays.items())]


def files():
    """The SigMF fields, exported arrays, JSON keys and CSV columns that are written."""
    found = {}
    for kind, flags in FLAGS.items():
        with _empty_folder():
            _printed(f"transmit sent --frames 2 --sounding-every 1 {flags}")
            _printed("emulate sent heard")
            _printed("estimate heard --track -o found.npz")
            _printed("estimate heard --track -o found.csv")
            written = {
                "transmit": _sigmf("sent"),
                "emulate": _sigmf("heard"),
                "truth": _export("heard.truth.npz"),
                "export": _export("found.npz"),
                "CSV": Path("found.csv").read_text().splitlines()[0].split(","),
                "JSON": list(json.loads(_printed("estimate heard --track --json")[0])),
            }
        found |= {f"{kind} {name}": names for name, names in written.items()}
    with _empty_folder():
        _record_a_restart("recorded")
        return found | {"recorder": _sigmf("recorded")}


def _digest(name, values):
    total = values.ravel() @ np.exp(1j * np.sqrt(np.arange(values.size)))
    return f"{name}: {values.size} values, {total:.2f}"


def signals():
    """Link files, fingerprints, hopping frames, and data blocks in every mode."""
    found = {}
    for kind, link in LINKS.items():
        found[kind] = [link.to_text(), f"fingerprint {link.fingerprint}"]
        for framing in "air", "sounding", "snapshots":
            found[kind].append(_digest(framing, Transmitter(link, framing).frame(65535)))
        outbox = Outbox(Backlog())
        for length in range(0, 2000, 50):  # Some packets share a block, and some are cut.
            outbox.backlog.add(bytes(n % 251 for n in range(length)))
        for mode in range(4):
            modem = Modem(link, 2 * mode)
            blocks = [*map(outbox.bare_block, modem.capacities(mode, 1))]
            found[kind].append(_digest(f"mode {mode}", modem.modulate([Stream(mode, blocks)], 1)))
    return found


PARTS = {part.__name__: part for part in (attributes, blocks, choices, files, messages, signals)}

if __name__ == "__main__":
    print(json.dumps({name: part() for name, part in PARTS.items()}, indent=1, sort_keys=True))
