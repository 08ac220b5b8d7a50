"""Calibrate both arrays from sounding frames or measured channels, or check their ports.

The frames must have come over one path: from a reference antenna at known angles, or through a
combiner, an attenuator and a splitter. For several directions, name a recording for each and list
their angles, such as --departure-x=-30,0,30. With --without-reference they may have come from any
places, in multipath: name a recording for each, or one file of channels.
"""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..air.frame import pilot_span
from ..air.sync import FrameSync
from ..calibration.directions import FittedPorts, fit_arrays
from ..calibration.gains import Calibration, as_calibration
from ..calibration.reference import Reference, references
from ..calibration.sounding import SIDES, Sounding, fit_soundings
from ..emulation.drops import load_drops
from ..estimation.estimate import decibels
from ..files import arrays
from ..files.provenance import Provenance
from ..files.recording import provenance
from ..files.tables import to_json
from ..model import textfile
from ..model.link import Link
from . import calibrate_blind, inputs, options


def configure(parser: argparse.ArgumentParser) -> None:
    text = "or a .npz or .mat file of channels H with their arrival, departure_x and departure_y"
    inputs.add_recording(parser, text)
    add = parser.add_argument
    text = "the file to write; without it, only check"
    add("--output", "-o", type=Path, metavar="FILE", help=text)
    add("--against", type=Path, metavar="FILE", help="also name the ports that differ from this")
    add("--sides", choices=SIDES, default="both", help="which arrays to calibrate (both)")
    for name in "arrival", "departure-x", "departure-y":
        add(f"--{name}", type=options.reals, metavar="DEG", help="of the reference path (0)")
    text = "of the reference, between the arrays' middles (the far field, or cables)"
    add("--distance", type=options.reals, metavar="METRES", help=text)
    text = "also fit what elements leak into each other; it takes many directions"
    add("--coupling", action="store_true", help=text)
    text = "find the transmit ports from unknown places; any angles are those of the first"
    add("--without-reference", action="store_true", help=text)
    inputs.add_channel_layout(parser)
    options.add_force(parser)
    options.add_json(parser)
    options.add_link(parser, estimates=False)


def _holds_channels(args: argparse.Namespace, link: Link) -> bool:
    """An array is of samples if it is flat, or two-dimensional, and at least a frame long."""
    if args.recording[0].suffix.lower() not in arrays.SUFFIXES:
        return False
    shape = arrays.read_array(args.recording[0], args.variable).shape
    is_long = len(shape) in (1, 2) and max(shape) >= pilot_span(link, True).stop
    return not is_long or len(shape) == 2 and min(shape) == link.tx_channels != link.rx_channels


def _from_channels(
    args: argparse.Namespace, link: Link
) -> tuple[FittedPorts, float, dict[str, Any]]:
    path, names = args.recording[0], arrays.array_names(args.recording[0])
    if len(args.recording) > 1 or args.against:
        raise ValueError("name one file that holds all the channels, and leave out --against")

    def stated(key: str, flag: Any) -> Any:
        return flag or (arrays.read_array(path, key) if key in names else 0.0)

    channels = [truth.matrix for truth in load_drops(link, path, args.variable, args.axes)]
    frequency = float(np.ravel(stated("carrier_hz", args.frequency))[0])
    spacing = np.ravel(stated("spacing", None))
    if spacing.any() and not np.allclose(spacing, link.tx_spacing, 0.01):
        raise ValueError(f"{path} is for a spacing of {spacing[0]:g}; set --tx-spacing to that")
    values = (stated(key, getattr(args, key)) for key in Reference._fields)
    known = references(link, *values, frequency=frequency)  # type: ignore[misc]
    fit = fit_arrays(link, channels, known, args.coupling, args.sides)
    return fit, frequency, {"references": len(channels), "faults": [], "notes": []}


def _sound(
    args: argparse.Namespace, link: Link, paths: Sequence[Path], known: Any, origin: Provenance
) -> tuple[Sounding, float]:
    with inputs.received(args, paths, link, origin) as recording:
        frequency = args.frequency or recording.frequency
        sounding = Sounding(link, *known, frequency=frequency)  # type: ignore[misc]
        sync = FrameSync(
            link, None, args.max_offset, sounding=True, backend=args.backend, ppm=args.ppm
        )
        changes = 0
        for frame in inputs.frames(args, recording, sync, origin):
            if changes != (changes := sync.counts["retune"] + sync.counts["restart"]):
                # The ports have new phases, so only the frames from here on count.
                frequency = args.frequency or sync.validity.frequency
                sounding = Sounding(link, *known, frequency=frequency)  # type: ignore[misc]
            sounding.add(frame)
    return sounding, frequency


def _from_recordings(
    args: argparse.Namespace, link: Link, origin: Provenance
) -> tuple[FittedPorts | None, float, dict[str, Any]]:
    lists = [getattr(args, key) or (0.0,) for key in Reference._fields]
    count, paths = max(map(len, lists)), args.recording
    if len(paths) % count or {len(values) for values in lists} - {1, count}:
        raise ValueError(
            f"{count} directions need as many recordings, and each angle once or {count} times; "
            f"there are {len(paths)} files"
        )
    earlier, share = as_calibration(args.against), len(paths) // count
    soundings, frequencies = zip(
        *(
            _sound(args, link, paths[k * share :][:share], [v[k % len(v)] for v in lists], origin)
            for k in range(count)
        )
    )
    if earlier and (warning := earlier.frequency_warning(frequencies[0])):
        warnings.warn(f"{args.against}: {warning}", stacklevel=1)
    if len(set(frequencies)) > 1:
        raise ValueError("the recordings differ in their carriers; do not retune between them")
    writes = bool(args.output)
    faults = (text for s in soundings for text in s.faults(earlier, args.sides, writes))
    notes = (text for s in soundings for text in s.notes(args.sides, writes))
    report = {
        "frames": sum(sounding.frames for sounding in soundings),
        "snr_db": min(sounding.snr_db for sounding in soundings),
        "references": count,
        "faults": list(dict.fromkeys(faults)),
        "notes": list(dict.fromkeys(notes)),
        **{f"{side}_delay": soundings[0].delays(side) for side in ("tx", "rx")},
    }
    fits = writes or count > 1 and not report["faults"]
    return (
        fit_soundings(soundings, args.sides, args.coupling) if fits else None,
        frequencies[0],
        report,
    )


def run(args: argparse.Namespace) -> int:
    origin = provenance(args.recording)
    link = options.link_of(args, origin.link)
    options.check_outputs(args, args.output)
    if args.output:
        textfile.check_writable(args.output, args.force)
    if args.without_reference:
        return calibrate_blind.run(args, link, origin, _holds_channels(args, link))
    fit, frequency, report = (
        _from_channels(args, link)
        if _holds_channels(args, link)
        else _from_recordings(args, link, origin)
    )
    if fit:
        calibration = Calibration(**fit.fields, frequency=frequency)
        report["misfit_db"] = decibels(fit.misfit) if report["references"] > 1 else None
        if args.output:
            calibration.save(args.output, args.force)
    for note in report["notes"]:
        warnings.warn(note, stacklevel=1)
    print(to_json(report) if args.json else _describe(report))
    return int(bool(report["faults"]) and not args.output)


def _describe(report: dict[str, Any]) -> str:
    lines = []
    if "frames" in report:
        lines.append("{frames} sounding frames, {snr_db:.0f} dB per port".format(**report))
    if report.get("misfit_db") is not None:
        lines.append(
            "{references} references fit to an NMSE of {misfit_db:.1f} dB".format(**report)
        )
    sound = "no fault stands in the way" if report["notes"] else "every port is sound"
    return "\n".join(lines + (report["faults"] or [sound]))
