"""Writes SigMF recordings of interleaved `cf32_le` channels: whole, or as they grow."""

import hashlib
import shutil
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ..model import textfile
from .appender import Appender
from .sigmf_files import ARCHIVES, COLLECTION, META, pair_of

MAX_CAPTURES = 100_000
# The metadata of a growing recording is written at once, then at most for this share of the time.
_WRITING_SHARE = 0.02


def _names(path: Path) -> tuple[Path, Path]:
    if path.name.lower().endswith((*ARCHIVES, COLLECTION)):
        raise ValueError(f"archives and collections are not written; name a {META} file")
    return pair_of(path)


def _metadata(channels: int, fields: dict[str, Any], captures: list[dict[str, Any]]) -> Any:
    from sigmf import SigMFFile

    own = {"core:datatype": "cf32_le", "core:num_channels": channels}
    whole = {"global": own | fields, "captures": captures, "annotations": []}
    return SigMFFile(metadata=whole)


def write_sigmf(
    path: Path,
    pieces: Iterable[NDArray],
    shape: tuple[int, int],
    fields: dict[str, Any],
    captures: list[dict[str, Any]],
    overwrite: bool,
) -> None:
    """Write [samples, channels] pieces, of about this `shape` in all. Both files come, or neither.

    `captures` may grow while the pieces are made.
    """
    meta_path, data_path = _names(path)
    with (
        textfile.replacing(meta_path, overwrite) as meta_scratch,
        textfile.replacing(data_path, overwrite) as data_scratch,
    ):
        size, free = 8 * shape[0] * shape[1], shutil.disk_usage(data_scratch.parent).free
        if size > free:
            raise ValueError(f"that takes {size:,} bytes and {free:,} are free; write fewer frames")
        digest, length = hashlib.sha512(), 0
        with data_scratch.open("wb") as file:
            for piece in pieces:
                data, length = piece.astype("<c8", copy=False).tobytes(), length + len(piece)
                digest.update(data)
                file.write(data)
        metadata = _metadata(shape[1], fields | {"core:sha512": digest.hexdigest()}, captures)
        metadata.add_annotation(0, length, {"core:label": "gr-rice frames"})
        metadata.validate()
        meta_scratch.write_text(metadata.dumps() + "\n", encoding="utf-8")


class GrowingRecording:
    """Can be read at any moment: its metadata is replaced whole, and states no length."""

    def __init__(self, path: Path, channels: int, fields: dict[str, Any], overwrite: bool) -> None:
        self.path, data_path = _names(path)
        self._channels, self.fields, self.length = channels, fields, 0
        self._captures: list[dict[str, Any]] = []
        self._due: float | None = None  # When changed metadata is to be written.
        self._rested_at = 0.0
        textfile.check_writable(self.path, overwrite)
        self._data = Appender(data_path, overwrite)
        self._write_metadata()

    def mark(self, capture: dict[str, Any]) -> None:
        """This holds from the next sample on."""
        if self._captures and self._captures[-1]["core:sample_start"] == self.length:
            capture = self._captures.pop() | capture
        if len(self._captures) == MAX_CAPTURES:
            raise OSError(f"a recording holds at most {MAX_CAPTURES} overflows and retunes")
        self._captures.append({"core:sample_start": self.length, **capture})
        self._due = self._rested_at

    def append(self, samples: NDArray) -> None:
        """[samples, channels]. After an OSError the recording is as it was before."""
        if self._due is not None and time.monotonic() >= self._due:
            self._write_metadata()
        self._data.write(samples.astype("<c8", copy=False).tobytes())
        self.length += len(samples)

    def flush(self) -> None:
        if self._due is not None:
            self._write_metadata()

    def close(self) -> None:
        try:
            self.flush()
        finally:
            self._data.close()

    def _write_metadata(self) -> None:
        began = time.monotonic()
        captures = self._captures or [{"core:sample_start": 0}]
        text = _metadata(self._channels, self.fields, captures).dumps()
        with textfile.replacing(self.path, overwrite=True) as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")
        # The first few marks matter most, and cost least.
        rest = (time.monotonic() - began) / _WRITING_SHARE * (len(captures) > 16)
        self._due, self._rested_at = None, time.monotonic() + rest
