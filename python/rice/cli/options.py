"""The flags that commands share."""

import argparse
import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ..emulation.drops import WIDE_SAMP_RATE
from ..estimation.plan import METHODS
from ..files.sigmf_files import is_sigmf
from ..model import checks, textfile
from ..model.link import Link
from ..model.link_fields import MAX_ELEMENTS, RX_ARRAYS
from ..native import BACKENDS
from ..study import rivals


def checked(convert: Callable[[str], Any]) -> Callable[[str], Any]:
    """A flag's type whose error reaches the user in its own words."""

    def parse(text: str) -> Any:
        try:
            return convert(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse


def whole(low: int, high: int) -> Callable[[str], int]:
    return checked(lambda text: checks.integer("it", _one(text, int), low, high))


def real(low: float, high: float) -> Callable[[str], float]:
    return checked(lambda text: checks.number("it", _one(text, float), low, high))


def _one(text: str, kind: type) -> Any:
    values = textfile.numbers("it", text, kind)
    return values[0] if len(values) == 1 else text


def several(kind: type) -> Callable[[str], tuple]:
    return checked(lambda text: tuple(textfile.numbers("it", text, kind)))


def _sizes(along_y: int | None) -> Callable[[str], tuple]:
    """One number is that along x, beside `along_y`; or if that is None, along both axes."""
    listed = several(int)
    return lambda text: (*sizes, along_y or sizes[0]) if len(sizes := listed(text)) == 1 else sizes


@checked
def reals(text: str) -> tuple[float, ...]:
    """One number or several, with commas between them."""
    return tuple(checks.number("it", _one(part, float)) for part in text.split(","))


def path_count(text: str) -> int | None:
    return None if text == "auto" else whole(1, 4096)(text)


def _elements(text: str) -> tuple[int, ...]:
    return tuple(map(whole(0, MAX_ELEMENTS - 1), text.replace(",", " ").split()))


def add_link(parser: argparse.ArgumentParser, estimates: bool | None = True) -> None:
    """With `estimates` False the estimator's flags are taken but not listed; with None, neither."""
    add = parser.add_argument_group("link").add_argument
    add("--link", type=Path, metavar="FILE", help="a link file; the flags below override it")
    add("--tx", type=_sizes(1), metavar="MXxMY", help="transmit array; 4 means 4x1 (10x10)")
    add("--rx", type=int, metavar="MR", help="receive antennas (4)")
    text = "any: planar, circular or uncalibrated, without arrivals (linear)"
    add("--rx-array", choices=RX_ARRAYS, help=text)
    add("--tx-missing", type=_elements, metavar="N,N", help="elements that are dead or absent")
    add("--pilots", type=_sizes(None), metavar="NXxNY", help="pilots along each axis (4x4)")
    text = "other pilots in each frame, so that a few frames see the whole array"
    text += " (the default in plan, and in a demo of ml without --channels)"
    add("--hopping", action=argparse.BooleanOptionalAction, help=text)
    add("--tx-spacing", type=float, metavar="D", help="in wavelengths (0.5)")
    add("--rx-spacing", type=float, metavar="D", help="in wavelengths (0.5)")
    add("--repeats", type=int, metavar="N", help="of the pilots in each air frame (1)")
    add("--payload", type=int, metavar="N", help="data values in each air frame (0)")
    add("--subcarriers", type=int, metavar="F", help="for a wideband link, with OFDM frames (0)")
    add("--fft-size", type=int, metavar="N", help="(a power of two that leaves a fifth empty)")
    add(
        "--prefix",
        type=int,
        metavar="N",
        help="the samples by which echoes may be late (a quarter)",
    )
    add("--polarisations", type=_sizes(None), metavar="PTxPR", help="transmit and receive (1x1)")
    text = "sample rate (1e6; with subcarriers, 23.04e6)"
    add("--samp-rate", type=real(1, 1e10), metavar="HZ", help=text)
    if estimates is not None:
        _add_estimator(parser, estimates)


def _add_estimator(parser: argparse.ArgumentParser, shown: bool) -> None:
    def about(text: str) -> str:
        return text if shown else argparse.SUPPRESS

    add = parser.add_argument_group("estimator").add_argument
    add("--method", choices=METHODS, default="ml", help=about("(ml)"))
    add("--paths", type=path_count, metavar="K", help=about("how many, or auto to find out (auto)"))
    add("--backend", choices=BACKENDS, default="auto", help=about("(auto)"))


def link_of(args: argparse.Namespace, recorded: Link | None = None) -> Link:
    """The flags, over the link file or else the link that a recording holds. It also sets the
    sample rate, unless that was given.
    """
    link = _link_of(args, recorded)
    args.samp_rate = args.samp_rate or (WIDE_SAMP_RATE if link.subcarriers else 1e6)
    return link


def _link_of(args: argparse.Namespace, recorded: Link | None) -> Link:
    names = (field.name for field in dataclasses.fields(Link))
    given = {name: value for name in names if (value := getattr(args, name, None)) is not None}
    if not (link := Link.load(args.link) if args.link else recorded):
        return Link(**given)
    # What the file derived from a size that a flag now changes must be derived again.
    if given.get("tx", link.tx) != link.tx:
        pilots = tuple(max(min(n, 2 * size), 4) for n, size in zip(link.pilots, given["tx"]))
        given = {"tx_ports": (), "tx_missing": (), "symbols": None, "pilots": pilots, **given}
    if given.get("rx", link.rx) != link.rx:
        given["rx_ports"] = ()
    if given.get("polarisations", link.polarisations) != link.polarisations:
        given |= {"tx_ports": (), "rx_ports": ()}
    if given.get("subcarriers", link.subcarriers) != link.subcarriers:
        given = {"fft_size": 0, **given}
    if given.get("fft_size", link.fft_size) != link.fft_size:
        given = {"prefix": 0, **given}
    return dataclasses.replace(link, **given)


def check_outputs(args: argparse.Namespace, *named: Path | None) -> None:
    """Not even --force lets a result replace what it was made from."""
    sources = *args.recording, args.link, getattr(args, "calibration", None)
    outputs = [path.resolve() for path in named if path]
    own = {*outputs} - {path.resolve() for path in sources if path}
    if len(own) < len(outputs) or any(map(is_sigmf, outputs)):
        raise ValueError("each output needs a file of its own, apart from the inputs; rename it")


def add_plot(parser: argparse.ArgumentParser, what: str) -> None:
    def picture(name: str) -> Path:
        if Path(name).suffix.lower() not in (".png", ".svg", ".pdf"):
            raise ValueError(f"cannot draw {name}; name a .png, .svg or .pdf file")
        return Path(name)

    text = f"draw {what}, as .png, .svg or .pdf"
    parser.add_argument("--plot", type=checked(picture), metavar="FILE", help=text)


def add_plugins(parser: argparse.ArgumentParser, action: str) -> None:
    for kind, known in ("estimator", rivals.ESTIMATORS), ("codec", rivals.CODECS):
        text = f"one of your own, whose file is run; or {', '.join(known)}"
        parser.add_argument(
            f"--{kind}",
            action=action,
            type=partial(_plugin, known),
            metavar="FILE.py:NAME",
            help=text,
        )


def _plugin(known: dict[str, Any], text: str) -> Any:
    return known.get(text, text)


def listed(one: Callable[[str], Any]) -> Callable[[str], list]:
    """A flag's type for one value or several, with commas between them."""
    return lambda text: list(dict.fromkeys(map(one, text.split(","))))


def add_track(parser: argparse.ArgumentParser) -> None:
    text = "on a hopping link, fit the recent frames together (yes)"
    parser.add_argument("--track", action=argparse.BooleanOptionalAction, default=True, help=text)


def receiving(args: argparse.Namespace) -> dict[str, Any]:
    """A receiver's settings, from the flags of the same names."""
    return {key: getattr(args, key) for key in ("method", "paths", "backend", "track", "estimator")}


def add_force(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", "--overwrite", action="store_true", help="overwrite files")


def add_json(parser: Any) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON and nothing else")


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=whole(0, 2**32), default=0, metavar="N", help="(0)")
