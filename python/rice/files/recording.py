"""Streams recordings through the receiver in constant memory."""

import hashlib
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..air.sync import FAULTS, Frame, FrameSync
from ..model import checks
from .sigmf_files import is_sigmf, open_sigmf, pair_of

# UHD's names for the samples of raw files, and SigMF's.
RAW_FORMATS = {"fc32": "cf32_le", "fc64": "cf64_le", "sc16": "ci16_le", "sc8": "ci8"}
_PIECE = 1 << 15


class Capture(NamedTuple):
    start: int
    header_bytes: int = 0
    fault: str | None = None  # "overflow" or "retune", if the stream breaks here.


class _Source:
    """One file of interleaved channels."""

    def __init__(self, path: Path, raw_format: str, stack: ExitStack) -> None:
        self.path, self.is_raw, self._digest = path, not is_sigmf(path), hashlib.sha512()
        self._file: IO[bytes]
        self._checksum, self.captures, self.promised = None, [Capture(0)], 0
        self.channels, self.samp_rate, self.frequency = 1, 0.0, 0.0
        if self.is_raw:
            if not path.is_file():
                raise ValueError(f"{path} is not a file; name a recording")
            self._file, size = stack.enter_context(path.open("rb")), path.stat().st_size
            datatype = RAW_FORMATS[raw_format]
        else:
            metadata, self._file, size = open_sigmf(path, stack)
            datatype = metadata.get_global_field("core:datatype")
            try:
                size -= self._read_metadata(metadata)
            except ValueError as error:
                raise ValueError(f"{path}: {error}") from None
        self._dtype = _component_type(path, datatype)
        self._stride = 2 * self._dtype.itemsize * self.channels
        self.length, self.ragged = divmod(max(size, 0), self._stride)

    def _read_metadata(self, metadata: Any) -> int:
        """Returns how many bytes of the dataset are not samples."""
        fields = metadata.get_global_info()

        def whole(section: dict, key: str, default: int = 0) -> int:
            return checks.integer(
                f"core:{key}", section.get(f"core:{key}", default), default, 2**63
            )

        self.channels, self._checksum = whole(fields, "num_channels", 1), fields.get("core:sha512")
        if "core:sample_rate" in fields:
            self.samp_rate = checks.number(
                "core:sample_rate", fields["core:sample_rate"], 1e-3, 1e13
            )
        captures = sorted(metadata.get_captures(), key=lambda c: whole(c, "sample_start"))
        # Writers differ on whether indices count from `core:offset`.
        origin = min([whole(fields, "offset"), *(whole(c, "sample_start") for c in captures[:1])])
        frequency, lost = None, None
        for capture in captures:
            start, before = whole(capture, "sample_start") - origin, (frequency, lost)
            if "core:frequency" in capture:
                frequency = checks.number("core:frequency", capture["core:frequency"])
                self.frequency = self.frequency or abs(frequency)
            lost = (
                whole(capture, "global_index") - start
                if "core:global_index" in capture
                else lost or 0
            )
            fault: str | None = "retune" if before[0] not in (None, frequency) else None
            fault = fault or ("overflow" if before[1] not in (None, lost) else None)
            self.captures.append(Capture(start, whole(capture, "header_bytes"), fault))
        ends = (
            whole(a, "sample_start") + whole(a, "sample_count") for a in metadata.get_annotations()
        )
        self.promised = max(ends, default=0) - origin
        return whole(fields, "trailing_bytes") + sum(c.header_bytes for c in self.captures)

    def take_bytes(self, count: int) -> bytes:
        try:
            data = self._file.read(count)
        except Exception as error:  # Each kind of archive has errors of its own.
            raise ValueError(f"{self.path} is damaged ({error}); copy it again") from None
        if self._checksum:
            self._digest.update(data)
        return data

    def take(self, count: int) -> NDArray:
        """The next [channels, count] samples, with full scale at 1."""
        parts = np.frombuffer(self.take_bytes(count * self._stride), self._dtype)
        with np.errstate(all="ignore"):
            parts = parts.astype(np.float32)
        if self._dtype.kind != "f":
            parts = parts / 2.0 ** (8 * self._dtype.itemsize - 1) - (self._dtype.kind == "u")
        return parts.astype(np.float32, copy=False).view(np.complex64).reshape(-1, self.channels).T

    def matches_checksum(self) -> bool:
        while self._checksum and self.take_bytes(1 << 20):
            pass
        return not self._checksum or str(self._checksum).lower() == self._digest.hexdigest()


def _component_type(path: Path, datatype: Any) -> np.dtype:
    from sigmf.sigmffile import dtype_info

    name = str(datatype).lower()
    if not re.fullmatch(r"[cr](f32|f64|[iu](8|16|32))(_[lb]e)?", name):
        raise ValueError(f"{path} has core:datatype {name[:40]!r}, which SigMF does not define")
    if name.startswith("r"):
        raise ValueError(f"{path} holds real-valued samples ({name}); record complex baseband")
    return np.dtype(dtype_info(name)["component_dtype"])


class Recording(ExitStack):
    """The channels of one or more files, side by side. Use it in a `with` statement."""

    def __init__(self, paths: Sequence[Path], channels: int, raw_format: str = "fc32") -> None:
        super().__init__()
        with ExitStack() as stack:
            # A wildcard names both files of a pair.
            unique = {pair_of(p)[0] if is_sigmf(p) else i: p for i, p in enumerate(paths)}
            self._sources = [_Source(path, raw_format, stack) for path in unique.values()]
            found = sum(source.channels for source in self._sources)
            if found != channels:
                hint = ", or name one raw file per channel" if self._sources[0].is_raw else ""
                raise ValueError(
                    f"the recording has {found} channels, but the link has {channels} receive "
                    f"antennas; set --rx{hint}"
                )
            self.push(stack.pop_all())
        self.length = min(source.length for source in self._sources)
        self.frequency, self.samp_rate = self._sources[0].frequency, self._sources[0].samp_rate

    def frames(
        self, sync: FrameSync, settle: float, progress: Callable[[int], Any]
    ) -> Iterator[Frame]:
        """Every whole frame, but for `settle` samples after a retune. Finding none is an error."""
        captures = [(c, s) for s in self._sources for c in s.captures if c.start < self.length]
        captures.sort(key=lambda pair: pair[0].start)
        for capture, source in *captures, (Capture(self.length), self._sources[0]):
            while count := min(capture.start - sync.position, _PIECE):
                yield from sync.push([row for s in self._sources for row in s.take(count)])
                progress(count)
            source.take_bytes(capture.header_bytes)
            if capture.fault and source is self._sources[0]:
                sync.interrupt(capture.fault, round(settle) * (capture.fault == "retune"))
        cut = sync.counts["cut"]
        sync.finish()
        self._report(sync.counts, sync.counts["cut"] > cut)

    def _report(self, counts: dict[str, int], ends_in_frame: bool) -> None:
        notes = ["the recording is cut off within its last frame"] if ends_in_frame else []
        for source in self._sources:
            if source.ragged or source.promised > source.length:
                notes.append(f"{source.path} is cut off; the whole frames before the cut are kept")
            elif source.length > self.length:
                notes.append(f"{source.path} is longer than another channel, which may be cut off")
            elif not source.matches_checksum():
                notes.append(f"{source.path} fails its checksum: it is cut off or was changed")
        counts = counts | {"cut": counts["cut"] - ends_in_frame}
        notes += [
            f"{text} ({counts[cause]} times)" for cause, text in FAULTS.items() if counts[cause]
        ]
        if not counts["frames"]:
            hint = "check the tuning, the sample rate and the signal level"
            hint += ", and --format" * self._sources[0].is_raw
            raise ValueError(
                f"no frame found in {self.length} samples: {'; '.join(notes or [hint])}"
            )
        for note in notes:
            warnings.warn(note, stacklevel=2)
