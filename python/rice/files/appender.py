"""A file that grows by whole pieces."""

import contextlib
from pathlib import Path

from ..model import textfile


class Appender:
    """Each piece goes to the system at once, so a crash of this program loses none.

    One that does not fit on the disk is taken back, and the OSError is passed on.
    """

    def __init__(self, path: Path, overwrite: bool) -> None:
        textfile.check_writable(path, overwrite)
        try:
            self._file = path.open("wb", buffering=0)
        except OSError as error:
            raise ValueError(f"cannot write {path}: {error.strerror}; name another file") from None
        self.size = 0

    def write(self, data: bytes) -> None:
        rest = memoryview(data)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError:
            with contextlib.suppress(OSError):
                self._file.truncate(self._file.seek(self.size))
            raise
        self.size += len(data)

    def close(self) -> None:
        self._file.close()
