"""The `key = value` text files that hold links and calibrations, and safe writing of any file."""

import codecs
import difflib
import os
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

MAX_BYTES = 1 << 20
FilePath = str | os.PathLike[str]


@contextmanager
def replacing(path: FilePath, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch name to write to; the file takes the place of `path` only once whole."""
    target = Path(path)
    check_writable(target, overwrite)
    target = target.resolve()
    scratch = target.with_name(f".{os.getpid()}.{target.name}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def check_writable(path: FilePath, overwrite: bool) -> None:
    target = Path(path)
    if target.exists() and not target.is_file():
        raise ValueError(f"{target} is not a regular file; name one")
    if target.exists() and not overwrite:
        raise ValueError(
            f"{target} exists; choose another name, or overwrite it (--force, or overwrite=True)"
        )
    if not target.parent.is_dir():
        raise ValueError(f"the folder {target.parent} does not exist; create it first")


def compose(kind: str, version: int, entries: Mapping[str, str]) -> str:
    lines = {"format": f"gr-rice {kind}", "version": str(version), **entries}
    return "".join(f"{key} = {value}\n" for key, value in lines.items())


def write(path: FilePath, text: str, overwrite: bool) -> None:
    with replacing(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8")


def decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    # Keys and values are ASCII, so a legacy code page can only affect comments.
    return data.decode("utf-8-sig", "replace")


def read(path: FilePath, kind: str) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read the {kind} file {path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is over {MAX_BYTES} bytes, the limit for a {kind} file")
    return decode(data)


def parse(
    text: str, path: FilePath, kind: str, version: int, keys: Collection[str]
) -> dict[str, str]:
    """The entries of a text of this `kind`, in lower case, without `format` and `version`."""
    known = ["format", "version", *keys]
    entries: dict[str, str] = {}
    for number, line in enumerate(text.lower().splitlines(), 1):
        line = " ".join(line.partition("#")[0].split()).strip("\x1a")
        if not line:
            continue
        key, equals, value = (part.strip() for part in line.partition("="))
        key, where = re.sub("[- ]", "_", key), f"{path}, line {number}"
        if not equals:
            raise ValueError(f"{where}: a {kind} file has lines `key = value`, not {line[:40]!r}")
        if key not in known:
            nearest = difflib.get_close_matches(key, known, 1, 0)[0]
            raise ValueError(f"{where}: unknown key {key[:40]!r}; did you mean {nearest!r}?")
        if key in entries:
            raise ValueError(f"{where}: {key!r} is given twice; keep one")
        entries[key] = value = value.strip("\"'")
        if key == "format" and value != f"gr-rice {kind}":
            raise ValueError(f"{path} is a {value[:40]!r} file; a {kind} file is needed here")
        if key == "version" and value not in map(str, range(1, version + 1)):
            raise ValueError(
                f"{path} has version {value[:40]!r}; this release reads up to version {version}. "
                "Upgrade gr-rice."
            )
    if not (entries.pop("format", None) and entries.pop("version", None)):
        raise ValueError(f"{path} must have the lines `format = gr-rice {kind}` and `version = 1`")
    return entries


def yes_or_no(key: str, text: str) -> bool:
    if text not in ("yes", "true", "on", "1", "no", "false", "off", "0"):
        raise ValueError(f"{key} must be yes or no, not {text[:40]!r}")
    return text in ("yes", "true", "on", "1")


def numbers(key: str, text: str, kind: type = float) -> list:
    """The numbers in `1 2`, `1, 2`, `(1, 2)` or `1x2`."""
    if kind is float and re.search(r"\d,\d", text) and "." not in text:
        raise ValueError(
            f"{key} = {text[:40]} is ambiguous; write decimals with a point and a space after "
            "each comma"
        )
    try:
        words = filter(None, re.split(r"[\sx×,;()\[\]]+", text.lower()))
        return [kind(re.sub(r"\.0+$", "", word) if kind is int else word) for word in words]
    except ValueError:
        noun = "whole numbers" if kind is int else "numbers"
        raise ValueError(f"{key} must hold {noun}, not {text[:40]!r}") from None
