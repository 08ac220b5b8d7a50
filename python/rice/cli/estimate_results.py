"""What `estimate` finds in each frame of a recording or of an array of snapshots."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..air.frame import frame_length
from ..air.sync import FrameSync
from ..calibration.gains import Calibration, as_calibration
from ..calibration.measure import least_squares
from ..estimation import accuracy
from ..estimation.assessor import Assessor
from ..estimation.estimate import Estimate
from ..files import arrays
from ..files.provenance import Provenance
from ..model import checks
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
    return len(shape) not in (1, 2) or max(shape) < frame_length(link) - link.payload


class _TransmitSide:
    """Corrects afterwards for a transmitter that was not given the calibration."""

    def __init__(
        self,
        args: argparse.Namespace,
        link: Link,
        calibration: Calibration | None,
        had: bool | None,
    ) -> None:
        """`had` tells whether the recording says that the transmitter was given one."""
        self._link, self._calibration, self._needed = link, calibration, False
        if calibration is None or calibration.tx_gain is None:
            if args.correct_tx:
                raise ValueError("--correct-tx needs a --calibration that has a transmit side")
            return
        self._correction = calibration.for_transmitter(link)
        wanted = had is False if args.correct_tx is None else args.correct_tx
        obstacle = self._obstacle()
        if wanted and obstacle and args.correct_tx:
            raise ValueError(f"cannot correct the transmit side: {obstacle}")
        self._needed = wanted and not obstacle
        self.is_missing = wanted and bool(obstacle)
        if self.is_missing:
            text = f"the transmitter had no calibration, so the angles are void: {obstacle}"
            warnings.warn(text, stacklevel=1)
        elif args.correct_tx is None and had is None:
            remedy = obstacle or "add --correct-tx"
            warnings.warn(
                f"only the receive side of {args.calibration} is applied here, and departures are "
                "wrong unless the transmitter was given the file. If it was, --no-correct-tx says "
                f"so; if not, {remedy}",
                stacklevel=1,
            )

    is_missing = False

    def _obstacle(self) -> str:
        link, again = (
            self._link,
            "send again with `transmit --calibration`, or the block's calibration",
        )
        if link.pilot_rank < link.tx_count:
            return f"the pilots see {link.pilot_rank} of {link.tx_count} dimensions, so {again}"
        return (
            f"its ports are out of step, so {again}" if np.ptp(self._correction.delay) > 1 else ""
        )

    def channel(self, channel: NDArray, noise_var: float) -> tuple[NDArray, float]:
        return self._through(lambda h: h, channel, noise_var)

    def snapshots(self, snapshots: NDArray, noise_var: Any, number: int) -> tuple[NDArray, Any]:
        if not self._needed:
            return snapshots, noise_var
        pilots = self._link.snapshots(np.eye(self._link.tx_count), number)
        return self._through(lambda m: np.linalg.pinv(pilots) @ m @ pilots, snapshots, noise_var)

    def _through(
        self, seen_as: Callable[[NDArray], NDArray], values: NDArray, noise_var: Any
    ) -> tuple[NDArray, Any]:
        if not self._needed:
            return values, noise_var
        matrix = seen_as(self._correction.before(np.eye(self._link.tx_count)))
        # The noise is no longer white, and its strongest part must not pass for a path.
        return values @ matrix, noise_var and noise_var * np.linalg.norm(matrix, 2) ** 2


def from_samples(
    args: argparse.Namespace, assessor: Assessor, origin: Provenance
) -> Iterator[Result]:
    link, last = assessor.link, None
    with inputs.received(args, args.recording, link, origin) as recording:
        calibration = as_calibration(args.calibration)
        sender = _TransmitSide(args, link, calibration, origin.tx_calibrated)
        sync = FrameSync(
            link, calibration, args.max_offset, backend=args.backend, ppm=args.ppm, references=True
        )
        # Each result waits for the next frame, which may be its reference.
        for frame in inputs.frames(args, recording, sync, origin):
            if frame.is_reference:
                if last and last.known["frame"] == frame.number:
                    reference = sender.channel(*least_squares(frame, link))
                    found = accuracy.against(last.estimate.channel, *reference, frame.distortion)
                    last.known.update(found._asdict())
                continue
            if last:
                yield last
            flags = tuple(dict.fromkeys(frame.flags + ("uncalibrated",) * sender.is_missing))
            snapshots, noise_var = sender.snapshots(frame.snapshots, frame.noise_var, frame.number)
            estimate, _ = assessor(snapshots, noise_var, frame.number, flags, frame.distortion)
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
    path, sender = args.recording[0], _TransmitSide(args, link, calibration, None)
    ours = exported_link(path) is not None and args.variable in ("Y", "snapshots")
    frames_first = ours or path.suffix.lower() != ".mat"
    frames = arrays.as_snapshots(link, arrays.read_array(path, args.variable), path, frames_first)
    numbers: Any = range(args.first_frame, args.first_frame + len(frames))
    noises: Any = np.broadcast_to(args.noise_var, len(frames))
    flags: Any = np.broadcast_to("", len(frames))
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
            heard = (
                calibration.for_receiver(link).after(frame[rows]) if calibration else frame[rows]
            )
            snapshots, noise_var = sender.snapshots(heard, noise_var, number)
            known = {"frame": number, "sample": index * link.pilot_count, "flags": named}
            yield Result(known, assessor(snapshots, noise_var, number, named)[0], snapshots)
    if skipped == len(frames):
        raise ValueError("no frame found: every one holds NaN or infinity")
    if skipped:
        warnings.warn(f"skipped {skipped} frames that hold NaN or infinity", stacklevel=1)


def _column(path: Path, key: str, frames: int) -> NDArray:
    values = arrays.read_array(path, key).ravel()
    if key == "flags" and not values.size:
        return np.broadcast_to("", frames)  # MATLAB's format keeps no rows of empty text.
    if len(values) != frames:
        raise ValueError(f"{path} has {frames} frames of snapshots, but {len(values)} of {key}")
    return values
