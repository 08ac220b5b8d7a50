"""Streams recordings through the receiver in constant memory."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..air.sync import Frame, FrameSync
from ..model import checks
from . import alignment, arrays
from .alignment import Span
from .dataset import Dataset
from .meta_sink import is_meta_sink, open_meta_sink
from .provenance import Provenance
from .raw_files import open_array, open_raw
from .sigmf_files import is_sigmf, open_sigmf, pair_of

_PIECE_VALUES = 1 << 17


def provenance(paths: Sequence[Path]) -> Provenance:
    """What gr-rice has noted in the first of these files, if it is SigMF."""
    if not is_sigmf(paths[0]):
        return Provenance()
    with ExitStack() as stack:
        first = open_sigmf(paths[0], stack)[0]
    return Provenance.read(first.about, first.path)


class Recording(ExitStack):
    """The channels of one or more files, side by side. Use it in a `with` statement.

    raw_format, layout: the sample type of raw files, and how several channels share one.
    variable:           the array in a .npz or .mat file.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        channels: int,
        raw_format: str | None = None,
        layout: str = "interleaved",
        variable: str = "Y",
    ) -> None:
        super().__init__()
        # A wildcard names both files of a pair, and a File Meta Sink's headers.
        paths = [p for p in paths if not (p.suffix == ".hdr" and p.with_suffix("") in paths)]
        unique = {pair_of(p)[0] if is_sigmf(p) else i: p for i, p in enumerate(paths)}
        self._hint = "check the tuning, the sample rate, the signal level and that all ports start"
        self._hint += " together"
        with ExitStack() as stack:
            self._datasets: list[Dataset] = []
            for path in unique.values():
                share = channels // len(unique) if channels % len(unique) == 0 else 1
                self._datasets += self._open(path, share, raw_format, layout, variable, stack)
            self.channels = sum(dataset.channels for dataset in self._datasets)
            if self.channels != channels:
                raise WrongChannels(self.channels, channels)
            self.samp_rate = alignment.shared_rate(self._datasets)
            self._spans = alignment.spans(self._datasets)
            self.push(stack.pop_all())
        self.length = sum(span.length for span in self._spans)
        self.frequency = next((span.frequency for span in self._spans if span.frequency), 0.0)

    def _open(
        self, path: Path, share: int, name: str | None, layout: str, variable: str, stack: ExitStack
    ) -> list[Dataset]:
        if is_sigmf(path):
            return open_sigmf(path, stack)
        path = path.with_suffix("") if path.suffix == ".hdr" else path
        if not path.is_file():
            raise ValueError(f"{path} is not a file; name a recording")
        if path.suffix.lower() in arrays.SUFFIXES:
            return open_array(path, arrays.read_array(path, variable), stack)
        if is_meta_sink(path):
            return [open_meta_sink(path, stack)]
        self._hint = "check --format, the tuning, the sample rate and the signal level"
        if share > 1:
            self._hint += f". {path} was read as {share} {layout} channels; if it is not that, "
            self._hint += "set --layout, or name one raw file per channel"
        return open_raw(path, share, name, layout, stack)

    def pieces(self) -> Iterator[Span | NDArray]:
        """Each span that is whole in itself, and after it its [channels, n] samples."""
        step = max(_PIECE_VALUES // self.channels, 1024)
        for span in self._spans:
            yield span
            for done in range(0, span.length, step):
                count = min(step, span.length - done)
                parts = [d.read(at + done, count) for d, at in zip(self._datasets, span.starts)]
                yield parts[0] if len(parts) == 1 else np.vstack(parts)

    def frames(
        self,
        sync: FrameSync,
        settle: float,
        progress: Callable[[int], Any],
        samp_rate: float = 1e6,
        frequency: float = 0.0,
    ) -> Iterator[Frame]:
        """Every whole frame, but for `settle` seconds after a retune. Finding none is an error.

        `samp_rate` and `frequency` serve where the files do not tell them.
        """
        rate = checks.number("the sample rate", self.samp_rate or samp_rate, 1e-3)
        for piece in self.pieces():
            if not isinstance(piece, Span):
                yield from sync.push(piece)
                progress(piece.shape[1])
                continue
            sync.tuned(piece.frequency or frequency, rate)
            if piece.cause:
                sync.interrupt(piece.cause, round(settle * rate) * (piece.cause == "retune"))
        cut = sync.counts["cut"]
        sync.finish()
        self._report(sync, sync.counts["cut"] > cut)

    def notes(self) -> list[str]:
        """What is wrong with the files, once they have been read."""
        notes, shortest = [], min(dataset.length for dataset in self._datasets)
        for dataset in self._datasets:
            notes += dataset.notes
            if dataset.is_cut:
                notes.append(f"{dataset.path} is cut off; the whole frames before the cut are kept")
            elif dataset.length > shortest:
                notes.append(f"{dataset.path} is longer than another channel, which may be cut off")
            elif not dataset.matches_checksum():
                notes.append(f"{dataset.path} fails its checksum: it is cut off or was changed")
        return notes

    def _report(self, sync: FrameSync, ends_in_frame: bool) -> None:
        notes = ["the recording is cut off within its last frame"] if ends_in_frame else []
        notes += self.notes()
        counts = sync.counts | {"cut": sync.counts["cut"] - ends_in_frame}
        seen = [f"{text} ({counts[key]} times)" for key, text in sync.advice.items() if counts[key]]
        if not counts["frames"]:
            reasons = "; ".join(notes + (seen or [self._hint]))
            raise ValueError(f"no frame found in {self.length} samples: {reasons}")
        for note in notes + seen:
            warnings.warn(note, stacklevel=2)


class WrongChannels(ValueError):
    def __init__(self, found: int, wanted: int) -> None:
        super().__init__(
            f"the recording has {found} channels, but the link has {wanted} receive antennas; "
            "set --rx"
        )
        self.found = found
