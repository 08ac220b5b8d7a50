"""One file's samples, whatever format describes them."""

import hashlib
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Capture(NamedTuple):
    """What holds from one sample of a file on."""

    start: int
    header_bytes: int = 0  # That stand before that sample.
    place: int | None = None  # In the radio's stream. Unless given, none was lost.
    frequency: float | None = None
    restart: bool = False


def component_type(datatype: Any) -> np.dtype:
    """Of I or Q, from a SigMF name such as `ci16_le`."""
    name = str(datatype).lower()
    if not (parts := re.fullmatch(r"([cr])(f32|f64|[iu](?:8|16|32))(?:_([lb])e)?", name)):
        raise ValueError(f"SigMF defines no sample type {name[:40]!r}")
    if parts[1] == "r":
        raise ValueError(f"it holds real-valued samples ({name}); record complex baseband")
    return np.dtype(f"{'>' if parts[3] == 'b' else '<'}{parts[2][0]}{int(parts[2][1:]) // 8}")


@dataclass
class Dataset:
    """Interleaved channels, which are read once, from the front.

    size:        the bytes of its samples.
    first_index: the place of its first sample in the radio's stream, unless a capture says so.
    promised:    the samples that its metadata speaks of.
    about:       SigMF's global fields.
    """

    path: Path
    file: IO[bytes]
    size: int
    component: np.dtype
    channels: int = 1
    captures: list[Capture] = field(default_factory=lambda: [Capture(0)])
    samp_rate: float = 0.0
    first_index: int = 0
    promised: int = 0
    checksum: str | None = None
    about: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._stride = 2 * self.component.itemsize * self.channels
        self.length, ragged = divmod(max(self.size, 0), self._stride)
        self.is_cut = bool(ragged) or self.promised > self.length
        self._digest, self._position = hashlib.sha512(), 0
        self._headers = [c for c in reversed(self.captures) if c.header_bytes]

    def _bytes(self, count: int) -> bytes:
        try:
            data = self.file.read(count)
        except Exception as error:  # Each kind of archive has errors of its own.
            raise ValueError(f"{self.path} is damaged ({error}); copy it again") from None
        if self.checksum:
            self._digest.update(data)
        return data

    def _skip(self, count: int) -> None:
        while count > 0 and (data := self._bytes(min(count, 1 << 20))):
            count -= len(data)

    def read(self, start: int, count: int) -> NDArray:
        """[channels, count] samples of one capture, with full scale at 1."""
        while self._headers and self._headers[-1].start <= start:
            self._skip(self._headers.pop().header_bytes)
        self._skip((start - self._position) * self._stride)
        data, self._position = self._bytes(count * self._stride), start + count
        if len(data) < count * self._stride:
            raise ValueError(f"{self.path} ends sooner than it says; copy it again")
        with np.errstate(all="ignore"):
            parts = np.frombuffer(data, self.component).astype(np.float32)
        if self.component.kind != "f":
            parts = parts / 2.0 ** (8 * self.component.itemsize - 1) - (self.component.kind == "u")
        return parts.astype(np.float32, copy=False).view(np.complex64).reshape(-1, self.channels).T

    def matches_checksum(self) -> bool:
        while self.checksum and self._bytes(1 << 20):
            pass
        return not self.checksum or str(self.checksum).lower() == self._digest.hexdigest()
