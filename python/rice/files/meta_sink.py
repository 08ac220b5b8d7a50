"""Reads what GNU Radio's File Meta Sink writes, with its headers inline or in a `.hdr` file.

A header is two serialised PMT dictionaries. They are parsed here, since GNU Radio's own parser
trusts its input.
"""

import io
import struct
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from ..model import checks
from .dataset import Capture, Dataset, component_type

MAX_HEADERS, MAX_HEADER_BYTES = 1_000_000, 1 << 20
_FIXED_BYTES = 149  # Of the first dictionary.
_PAIRS = (7, 9)
_NUMBERS = {3: ">i", 4: ">d", 11: ">Q", 13: ">q"}
_COMPONENTS = {0: "ci8", 1: "ci16", 2: "ci32", 5: "cf32", 6: "cf64"}


def _value(data: IO[bytes]) -> Any:
    """The next PMT. A dictionary comes as nested pairs."""

    def number(form: str) -> Any:
        return struct.unpack(form, data.read(struct.calcsize(form)))[0]

    kind = number("B")
    if kind in _NUMBERS:
        return number(_NUMBERS[kind])
    if kind in _PAIRS:
        return _value(data), _value(data)
    if kind == 2:
        return data.read(number(">H")).decode("utf-8", "replace")
    if kind == 12:
        return [_value(data) for _ in range(number(">I"))]
    return {0: True, 1: False, 6: None}[kind]


def _dictionary(data: bytes) -> dict[str, Any]:
    """Its entries, up to the first of a kind that a radio's tags do not have."""
    found, stream = {}, io.BytesIO(data)
    try:
        while stream.read(1) in (b"\7", b"\11"):
            key, value = _value(stream)
            found[key] = value
    except (struct.error, KeyError, TypeError, ValueError, RecursionError):
        pass
    return found


def _header_file(path: Path) -> Path:
    beside = path.with_name(path.name + ".hdr")
    return beside if beside.is_file() else path


def is_meta_sink(path: Path) -> bool:
    with _header_file(path).open("rb") as file:
        return {"strt", "rx_rate", "bytes"} <= _dictionary(file.read(_FIXED_BYTES)).keys()


def _headers(path: Path) -> Iterator[dict[str, Any]]:
    inline = _header_file(path) == path
    with _header_file(path).open("rb") as file:
        for _ in range(MAX_HEADERS):
            if "strt" not in (header := _dictionary(file.read(_FIXED_BYTES))):
                return
            length = checks.integer("strt", header["strt"], _FIXED_BYTES, MAX_HEADER_BYTES)
            header = _dictionary(file.read(length - _FIXED_BYTES)) | header
            file.seek(checks.integer("bytes", header["bytes"], 0, 2**62) * inline, 1)
            yield header | {"strt": length * inline}
    raise ValueError(f"it has over {MAX_HEADERS} headers; record longer segments")


def open_meta_sink(path: Path, stack: ExitStack) -> Dataset:
    try:
        return _dataset(path, stack)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is from a File Meta Sink, but cannot be read: {error}") from None


def _dataset(path: Path, stack: ExitStack) -> Dataset:
    first = next(_headers(path))
    if not first["cplx"] or first["type"] not in _COMPONENTS:
        raise ValueError("its samples are not complex; record complex baseband")
    component, rate = component_type(_COMPONENTS[first["type"]]), first["rx_rate"]
    checks.number("rx_rate", rate, 1e-3, 1e13)
    channels = checks.integer("channels", first["size"] // (2 * component.itemsize), 1, 4096)
    captures, samples, notes = [], 0, []
    stamp, length = None, 0  # Of the last header, in samples.
    size = path.stat().st_size
    for header in _headers(path):
        if header["rx_rate"] != rate and samples:
            size = samples * first["size"]
            notes.append(f"{path} changes its sample rate, and is read up to there")
            break
        rate = checks.number("rx_rate", header["rx_rate"], 1e-3, 1e13)
        seconds, fraction = (checks.number("rx_time", part) for part in header["rx_time"])
        index = int(seconds) * int(rate) + round(seconds * (rate % 1) + fraction * rate)
        # Any tag begins a header, which repeats the last one's time. A full segment begins one too,
        # and its time is counted on from that. Only another time is the radio's.
        is_news = stamp is None or index - stamp not in (0, length)
        stamp, length = index, header["bytes"] // first["size"]
        frequency = checks.number("rx_freq", header["rx_freq"]) if "rx_freq" in header else None
        captures.append(Capture(samples, header["strt"], index if is_news else None, frequency))
        # A sink that was never closed says that its last segment is empty.
        samples, size = samples + length, size - header["strt"]
    file = stack.enter_context(path.open("rb"))
    return Dataset(
        path, file, size, component, channels, captures, rate, promised=samples, notes=notes
    )
