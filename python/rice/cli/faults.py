"""A flag for each field of `Impairments`."""

import argparse
import re
from typing import Any

from ..emulation.impairments import Impairments
from ..model import checks
from ..model.link import MAX_PORTS
from . import options


def _ports(text: str) -> list[int]:
    """From `3`, or a run such as `4-7`."""
    if not (run := re.fullmatch(r"\s*(\d+)(?:-(\d+))?\s*", text)):
        raise ValueError(f"{text!r} is not a port such as 3, or a run of ports such as 4-7")
    first, last = (
        checks.integer("a port", int(n), 0, MAX_PORTS) for n in (run[1], run[2] or run[1])
    )
    return [*range(min(first, last), max(first, last) + 1)]


def _port_list(text: str) -> list[int]:
    return [port for part in text.split(",") for port in _ports(part)]


def _by_port(text: str) -> dict[int, float]:
    parts = [re.split("[:=]", part) for part in text.split(",")]
    if any(len(part) != 2 for part in parts):
        raise ValueError(f"write PORT:VALUE, such as 1:8 or 0:2.5,4-7:8, not {text!r}")
    return {port: float(value) for ports, value in parts for port in _ports(ports)}


_KINDS: dict[str, Any] = {
    "N": int,
    "PORTS": options.checked(_port_list),
    "PORT:V": options.checked(_by_port),
}
_FLAGS = {
    "offset": ("F", "of the carrier, in cycles per sample"),
    "delay": ("SAMPLES", "of all ports"),
    "delay_spread": ("N", "samples from the first path to the last"),
    "clock_ppm": ("PPM", "by which the transmitter's sample clock is fast"),
    "dc": ("LEVEL", "against the received pilots"),
    "phase_noise": ("RAD", "the rms step from sample to sample"),
    "clip": ("LEVEL", "against the received pilots"),
    "fault_rate": ("SHARE", "of frames hit by an overflow, a retune or NaN"),
    "coupling_db": ("DB", "between neighbouring elements"),
    "tone_db": ("DB", "a steady tone, against the received pilots"),
    "tone_frequency": ("F", "in cycles per sample (0.3)"),
    "burst_db": ("DB", "bursts of noise on the pilots"),
    "burst_rate": ("SHARE", "of frames that a burst hits (1)"),
    "burst_length": ("N", "in samples (500)"),
    "retune_every": ("N", "frames, after which the receive ports get new phases"),
} | {
    f"{side}_{name}": about
    for name, about in {
        "error_db": ("DB", "random phases, and gains within this, which follow from --seed"),
        "late": ("PORT:V", "in samples, such as 1:8 or 0:2.5,4-7:8"),
        "gain_db": ("PORT:V", "such as 1:-100 for a port that is unplugged"),
        "drift": ("PORT:V", "in degrees per second"),
        "mirrored": ("PORTS", "with I and Q swapped, such as 1 or 0-3"),
    }.items()
    for side in ("tx", "rx")
}


def add_faults(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("faults of the radios (none)").add_argument
    for name, (unit, text) in _FLAGS.items():
        add(f"--{name.replace('_', '-')}", type=_KINDS.get(unit, float), metavar=unit, help=text)


def impairments_of(args: argparse.Namespace) -> Impairments:
    return Impairments(**{k: value for k in _FLAGS if (value := getattr(args, k)) is not None})
