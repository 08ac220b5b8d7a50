"""Say what to expect of an array at an SNR: path limit, overhead, bound, far field and port map."""

import argparse
import contextlib
import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import native
from ..air.frame import frame_length
from ..calibration.reference import LIGHT_SPEED, distance_text, far_field
from ..calibration.sounding import FLAT_FROM
from ..estimation.plan import MAX_ML_PATHS
from ..files.tables import to_json
from ..model import checks, textfile
from ..model.link import Link
from ..model.ports import present_channels
from ..study.accuracy import random_trial
from ..study.radio import processing_gain_db
from ..study.runner import Case, run_trials, summarise
from . import options
from .output import table


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--snr",
        type=options.real(-30, 100),
        default=20.0,
        metavar="DB",
        help="of the snapshots (20)",
    )
    text = "the carrier, for the far field's distance (2.45e9)"
    add("--frequency", type=options.real(1e6, 1e12), default=2.45e9, metavar="HZ", help=text)
    add(
        "--trials",
        type=options.whole(1, 10**5),
        metavar="N",
        help="per pilot count (300; 25 where trials are slow)",
    )
    add("--save", type=Path, metavar="FILE", help="write the link file")
    options.add_force(parser)
    options.add_seed(parser)
    options.add_json(parser)
    options.add_link(parser)


def _choices(link: Link) -> list[Link]:
    """The link, and its like with the usual pilot counts."""
    links = {link}
    for count in 4, 6, 8:
        nx, ny = (min(count, 2 * size) if size > 1 else 1 for size in link.tx)
        with contextlib.suppress(ValueError):  # Too many for this link.
            links.add(dataclasses.replace(link, pilots=(nx, ny)))
    return sorted(links, key=lambda choice: (choice.pilot_count, choice.pilots))


def _forecast(link: Link, paths: int, args: argparse.Namespace) -> dict[str, Any]:
    row = {
        "pilots": "{}x{}".format(*link.pilots),
        "max_paths": link.max_paths,
        "array_seen_%": 100 * link.pilot_rank / link.tx_present.sum(),
        "overhead_%": 100 * link.pilot_count / link.tx_present.sum(),
        "frame_samples": frame_length(link),
        "frame_ms": 1e3 * frame_length(link) / args.samp_rate,
        "orthogonal_ms": 1e3 * frame_length(link, sounding=True) / args.samp_rate,
    }
    if paths > link.max_paths:
        return row | {"note": f"cannot resolve {paths} paths"}
    trials = args.trials or (300 if link.is_plain and not native.problem() else 25)
    cases = [Case({}, partial(random_trial, link, paths, args.snr, method=args.method), trials)]
    rows = summarise(cases, run_trials(cases, args.seed, 1, f"{row['pilots']} pilots"))
    found = {(r["series"], r["quantity"]): r for r in rows}
    return row | {
        "bound_db": found["bound", "nmse_db"]["median"],
        "nmse_db": found["noise given", "nmse_db"]["median"],
        "outliers_%": 100 * found["noise given", "outlier"]["mean"],
    }


def run(args: argparse.Namespace) -> None:
    if args.hopping is None and not args.link:
        args.hopping = args.method == "ml" or not args.subcarriers
    link = options.link_of(args)
    paths = checks.integer("--paths", args.paths or max(min(4, link.max_paths), 1), 1, MAX_ML_PATHS)
    if args.save:
        textfile.check_writable(args.save, args.force)
    rows = [
        _forecast(choice, paths, args)
        for choice in _choices(
            link if link.subcarriers else dataclasses.replace(link, hopping=False)
        )
    ]
    if args.save:
        link.save(args.save, args.force)
    if args.json:
        ports = {"tx_ports": link.tx_ports, "rx_ports": link.rx_ports}
        about = {
            "link": str(link),
            "hopping": link.hopping,
            "max_paths": link.max_paths,
            "paths": paths,
            "snr_db": args.snr,
            "delay_window_s": [delay / args.samp_rate for delay in link.delay_window],
            "far_field_m": far_field(link) * LIGHT_SPEED / args.frequency,
        }
        print(to_json({**about, "choices": rows, **ports}))
        return
    print(f"{link}: up to {link.max_paths} paths\n\n{table(rows)}\n")
    print(f"Medians for {args.method} on {paths} random paths at {args.snr:g} dB in the snapshots,")
    per_sample = args.snr - processing_gain_db(link)
    print(f"which is {per_sample:.1f} dB per sample on the air without repeats.")
    print("Overhead is against one pilot per antenna. Such a frame takes orthogonal_ms.")
    print("An outlier is 10 dB above its own bound.")
    print("These are for one frame alone. A room needs all of the array to be seen, which hopping")
    print("pilots do over several frames; --no-hopping keeps the paper's fixed ones.\n")
    if link.subcarriers:
        first, last, prefix = (1e6 * n / args.samp_rate for n in (*link.delay_window, link.prefix))
        print(f"Subcarriers are {args.samp_rate / link.fft_size / 1e3:.4g} kHz apart.")
        print(f"Delays from {first:.3g} to {last:.3g} µs are searched.")
        print(f"The prefix covers echoes of up to {prefix:.3g} µs.\n")
    far, flat = (distance_text(n * far_field(link), args.frequency) for n in (1, FLAT_FROM))
    print(f"At {args.frequency / 1e9:g} GHz the far field begins at {far}. For a reference")
    print(f"within {flat}, give `calibrate` its --distance.\n")
    print("Port map: the radio channel of each element, seen from the front (x right, y up)")
    named = np.where(present_channels(link), np.array(link.tx_ports, str), "-")
    for grid in named.reshape(-1, *link.tx[::-1]):
        print("\n".join("   " + " ".join(f"{port:>4}" for port in row) for row in grid[::-1]))
        print(end="\n" * (link.polarisations[0] > 1))
    print("Receive array")
    for row in np.reshape(link.rx_ports, (-1, link.rx)):
        print("  ", *(f"{port:4}" for port in row))
