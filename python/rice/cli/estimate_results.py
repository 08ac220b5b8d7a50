"""What `estimate` finds in each frame of a recording or of an array of snapshots."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..air.frame import pilot_span
from ..air.sync import FrameSync
from ..air.waveforms import bare_length
from ..calibration.afterwards import Afterwards
from ..calibration.gains import Calibration, as_calibration
from ..calibration.measure import least_squares
from ..estimation import accuracy
from ..estimation.assessor import Assessor
from ..estimation.estimate import Estimate
from ..estimation.timing import as_received
from ..files import arrays
from ..files.provenance import Provenance
from ..model import checks
from ..model.band import delayed
from ..model.link import Link
from . import inputs
from .output import progress_bar


class Result(NamedTuple):
    known: dict[str, Any]  # What is known of the frame beside its estimate.
    estimate: Estimate
    snapshots: NDArray


def holds_snapshots(args: argparse.Namespace, link: Link) -> bool:
    """An array is of samples if it is flat, or two-dimensional, and at least a frame long."""
    if args.recording[0].suffix.lower() not in arrays.SUFFIXES:
        return False
    shape = arrays.read_array(args.recording[0], args.variable).shape
    return len(shape) not in (1, 2) or max(shape) < pilot_span(link).stop


class _TransmitSide(NamedTuple):
    afterwards: Afterwards | None = None  # What corrects it here.
    flags: tuple[str, ...] = ()  # For every frame, when that is needed and cannot be done.


def _transmit_side(
    args: argparse.Namespace, link: Link, calibration: Calibration | None, had_it: bool | None
) -> _TransmitSide:
    """`had_it` is what the recording says of the transmitter and the calibration, if anything."""
    if calibration is None or calibration.tx_gain is None:
        if args.correct_tx:
            raise ValueError("--correct-tx needs a --calibration that has a transmit side")
        return _TransmitSide()
    afterwards = Afterwards(link, calibration)
    if args.correct_tx and afterwards.obstacle:
        raise ValueError(f"cannot correct for the transmitter here: {afterwards.obstacle}")
    if not args.correct_tx and (args.correct_tx is False or had_it or not afterwards.matters):
        return _TransmitSide()
    if had_it is None and not args.correct_tx:
        warnings.warn(
            f"only the receive side of {args.calibration} is applied here, so departures are wrong "
            "unless the transmitter was given the file. If it was, --no-correct-tx says so. If not"
            f"{': ' + afterwards.obstacle if afterwards.obstacle else ', add --correct-tx'}",
            stacklevel=1,
        )
        return _TransmitSide()
    if afterwards.obstacle:
        text = f"the transmitter had no calibration, so the angles are void: {afterwards.obstacle}"
        warnings.warn(text, stacklevel=1)
        return _TransmitSide(flags=("uncalibrated",))
    return _TransmitSide(afterwards)


def _own_flags(link: Link, calibration: Calibration | None) -> tuple[str, ...]:
    if not (
        calibration and calibration.relative and calibration.rx_gain is None and link.rx_line > 1
    ):
        return ()
    text = (
        "this calibration has no receive side, so no arrival is trusted; --rx-array any needs none"
    )
    warnings.warn(text, stacklevel=1)
    return ("uncalibrated",)


def from_samples(
    args: argparse.Namespace, assessor: Assessor, origin: Provenance
) -> Iterator[Result]:
    link, last = assessor.link, None
    with inputs.received(args, args.recording, link, origin) as recording:
        calibration = as_calibration(args.calibration)
        afterwards, more_flags = _transmit_side(args, link, calibration, origin.tx_calibrated)
        more_flags += _own_flags(link, calibration)
        sync = FrameSync(
            link, calibration, args.max_offset, backend=args.backend, ppm=args.ppm, references=True
        )
        # Each result waits for the next frame, which may be its reference.
        for frame in inputs.frames(args, recording, sync, origin):
            if frame.is_reference:
                if last and last.known["frame"] == frame.number:
                    reference = least_squares(frame, link)
                    reference = afterwards.channel(*reference) if afterwards else reference
                    found = accuracy.against(last.estimate.channel, *reference, frame.distortion)
                    last.known.update(found._asdict())
                continue
            if last:
                yield last
            # A correction afterwards mixes the columns, and would spread their gaps over all.
            gaps = ("burst",) * bool(afterwards and frame.missing)
            flags = tuple(dict.fromkeys(frame.flags + more_flags + gaps))
            heard = frame.snapshots, frame.noise_var
            snapshots, noise_var = (
                afterwards.snapshots(*heard, frame.number) if afterwards else heard
            )
            estimate, _ = assessor(
                snapshots, noise_var, frame.number, flags, frame.distortion, missing=frame.missing
            )
            estimate, late = as_received(link, estimate)
            if late:
                snapshots = delayed(snapshots, link.subcarrier_offsets, -late / link.fft_size)
            known = {"frame": frame.number, "sample": frame.sample, "offset": frame.offset}
            last = Result({**known, "flags": flags}, estimate, snapshots)
    if last:
        yield last


def exported_link(path: Path) -> Link | None:
    """That of a file which `estimate` has written."""
    if not {"link", "snapshots"} <= set(arrays.array_names(path)):
        return None
    text = arrays.read_array(path, "link").ravel()
    return Link.from_text(str(text[0]) if text.size else "", f"the link in {path}")


def from_snapshots(args: argparse.Namespace, assessor: Assessor) -> Iterator[Result]:
    link, calibration, skipped = assessor.link, as_calibration(args.calibration), 0
    if len(args.recording) > 1:
        raise ValueError("name one file of snapshots, which holds all channels")
    path, afterwards = args.recording[0], _transmit_side(args, link, calibration, None).afterwards
    ours = exported_link(path) is not None and args.variable in ("Y", "snapshots")
    frames_first = ours or path.suffix.lower() != ".mat"
    frames = arrays.as_snapshots(link, arrays.read_array(path, args.variable), path, frames_first)
    numbers: Any = range(args.first_frame, args.first_frame + len(frames))
    noises: Any = np.broadcast_to(args.noise_var, len(frames))
    flags: Any = np.broadcast_to("", len(frames))
    own_flags = _own_flags(link, calibration)
    if ours:
        numbers, stored, flags = (
            _column(path, k, len(frames)) for k in ("frame", "noise_var", "flags")
        )
        noises = stored if args.noise_var is None else noises
    rows = slice(None) if ours else list(link.rx_ports)
    with progress_bar(len(frames), "frames") as bar:
        for index, (frame, number, noise_var, flagged) in enumerate(
            zip(frames, numbers, noises, flags)
        ):
            bar.update(1)
            if not np.isfinite(frame).all():
                skipped += 1
                continue
            number, named = checks.integer("frame", number, 0, 2**63), tuple(str(flagged).split())
            heard, named = frame[..., rows, :], tuple(dict.fromkeys(named + own_flags))
            if calibration:
                correction = calibration.for_receiver(link)
                heard = correction.after(
                    heard * correction.advance(link)[..., None] if link.subcarriers else heard
                )
            if afterwards:
                heard, noise_var = afterwards.snapshots(heard, noise_var, number)
            known = {"frame": number, "sample": index * bare_length(link), "flags": named}
            yield Result(known, assessor(heard, noise_var, number, named)[0], heard)
    if skipped == len(frames):
        raise ValueError("no frame found: every one holds NaN or infinity")
    if skipped:
        warnings.warn(f"skipped {skipped} frames that hold NaN or infinity", stacklevel=1)


def _column(path: Path, key: str, frames: int) -> NDArray:
    values = arrays.read_array(path, key).ravel()
    if len(values) != frames:
        raise ValueError(f"{path} has {frames} frames of snapshots, but {len(values)} of {key}")
    return values
