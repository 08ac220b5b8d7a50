"""Describes what users can depend on. Run as a program, it prints that as JSON."""

import argparse
import hashlib
import inspect
import json
import sys
from pathlib import Path

import numpy as np
import pmt
import yaml
from gnuradio import blocks, gr, rice
from gnuradio.rice import cli
from gnuradio.rice.air.transmitter import Transmitter
from gnuradio.rice.blocks.sender import Sender

LINKS = [{}, {"tx": (2, 1), "rx": 2}, {"tx": (5, 3), "rx": 3, "pilots": (6, 4), "repeats": 2}]


def arguments(function):
    given = inspect.signature(function).parameters.values()
    return [p.name if p.default is p.empty else f"{p.name}={p.default!r}" for p in given]


def calls():
    """The arguments of each public function and method; none for a property."""
    found = {"sender settings": arguments(Sender)[4:]}
    for name in set(rice.__all__) - {"Estimate", "dashboard"}:
        found[name] = arguments(getattr(rice, name))
    for name in set(rice.__all__) - {"dashboard"}:
        is_block = name.islower()
        for key, member in inspect.getmembers(getattr(rice, name)):
            wanted = key.startswith("set_") or key in ("state", "backend") or not is_block
            ours = not hasattr(gr.basic_block if is_block else Exception, key)
            if ours and wanted and (key == "__call__" or not key.startswith("_")):
                found[f"{name}.{key}"] = arguments(member) if callable(member) else []
    found["Estimator.__call__"] = arguments(rice.Estimator.__call__)
    return found


def grc(folder):
    found = {}
    for block in (yaml.safe_load(path.read_text()) for path in Path(folder).iterdir()):
        names = [p["id"] for p in block["parameters"]]
        names += [f"{p['id']}={o}" for p in block["parameters"] for o in p.get("options", [])]
        for side in "inputs", "outputs":
            names += [f"{side}:{port.get('id', 'stream')}" for port in block.get(side, [])]
        found[block["id"]] = names
    return found


def flags():
    (commands,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {name: list(parser._option_string_actions) for name, parser in commands.choices.items()}


def message_keys():
    link, graph = rice.Link((4, 4), 2, payload=256), gr.top_block()
    source, air = rice.precoder(link, frames=3), rice.channel_emulator(link, 1)
    receiver, meter = rice.receiver(link), rice.qpsk_meter(link)
    quantizer, decoder = rice.feedback_quantizer(link), rice.feedback_decoder(link)
    graph.connect(rice.qpsk_source(link), source, air)
    for port in range(link.rx):
        graph.connect((air, port), (receiver, port))
        graph.connect((air, port), (meter, port))
    graph.msg_connect(receiver, "estimate", quantizer, "estimate")
    graph.msg_connect(quantizer, "packet", decoder, "packet")
    senders = {"beam": source, "truth": air, "measurement": meter, "feedback": decoder}
    senders |= {"estimate": receiver, "status": receiver}
    stores = {port: blocks.message_debug() for port in senders}
    for port, sender in senders.items():
        graph.msg_connect(sender, port, stores[port], "store")
    graph.run()
    return {port: sorted(pmt.to_python(store.get_message(0))) for port, store in stores.items()}


def formats():
    """Fingerprints, samples on the air, and what `encode(paths)` gives."""
    table = Path(rice.__file__).with_name("model") / "pilot_phases.txt"
    found = {"pilot phases": hashlib.sha256(table.read_bytes()).hexdigest()}
    for link in (rice.Link(**settings) for settings in LINKS):
        k = np.arange(1, min(link.max_paths, 5) + 1)
        paths = rice.Paths(*(3 * np.sin(np.outer([1.1, 2.3, 3.7], k))), (0.6 * np.exp(2j)) ** k)
        codecs = [rice.FeedbackCodec(link, size) for size in (8, 12, 24, 40)]
        codecs.append(rice.FeedbackCodec(link, bits=(7, 9, 9, 5, 8)))
        found[str(link)] = [link.fingerprint, *(c.encode(paths, 77).hex() for c in codecs)]
        for framing in "air", "sounding":
            sent = Transmitter(link, framing).frame(513).ravel()
            total = sent @ np.exp(1j * np.sqrt(np.arange(len(sent))))
            found[str(link)].append(f"{framing}: {len(sent)} values, {total:.2f}")
    return found


if __name__ == "__main__":
    parts = {"calls": calls(), "grc": grc(sys.argv[1]), "flags": flags()}
    parts |= {"message_keys": message_keys(), "formats": formats()}
    print(json.dumps(parts, indent=1, sort_keys=True))
