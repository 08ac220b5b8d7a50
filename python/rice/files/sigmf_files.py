"""Opens SigMF recordings, collections and archives as plain byte streams.

The samples are streamed here, since the `sigmf` package's readers unpack compressed archives into
memory and refuse a file that ends within a sample.
"""

import hashlib
import json
import posixpath
import tarfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from ..model import checks, textfile
from ..model.link import MAX_ELEMENTS
from .dataset import Capture, Dataset, component_type

MAX_METADATA_BYTES = 1 << 26
META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")

# Gives a file by its name, and its size.
Opener = Callable[[str], tuple[IO[bytes], int]]


def is_sigmf(path: Path) -> bool:
    named = path.name.lower().endswith((META, DATA, COLLECTION, *ARCHIVES))
    return named or (not path.exists() and Path(f"{path}{META}").exists())


def pair_of(path: Path) -> tuple[Path, Path]:
    """The metadata and the data file, from the name of either or from their stem."""
    stem = str(path.with_suffix("") if path.suffix.lower() in (META, DATA) else path)
    meta, data = (
        (META.upper(), DATA.upper())
        if path.suffix.isupper() and stem != str(path)
        else (META, DATA)
    )
    return Path(stem + meta), Path(stem + data)


def open_sigmf(path: Path, stack: ExitStack) -> list[Dataset]:
    """The dataset of a recording, or those of a collection."""

    def from_disk(name: str) -> tuple[IO[bytes], int]:
        if not Path(name).is_file():
            raise ValueError(f"{name} does not exist; a SigMF recording needs all its files")
        return stack.enter_context(Path(name).open("rb")), Path(name).stat().st_size

    if path.name.lower().endswith(ARCHIVES):
        try:
            return _open_archive(path, stack)
        except (tarfile.TarError, zipfile.BadZipFile, EOFError) as error:
            raise ValueError(
                f"{path} is cut off or damaged ({error}); copy it again, or unpack what is left"
            ) from None
    if path.suffix.lower() != COLLECTION:
        meta = pair_of(path)[0]
        return [_recording(meta, str(meta), from_disk)]

    def find(name: str) -> str:
        places = path.parent / f"{name}{META}", path.parent / name / f"{name}{META}"
        return str(next(filter(Path.exists, places), places[0]))

    return _collection(path, from_disk(str(path))[0], find, from_disk)


def _open_archive(path: Path, stack: ExitStack) -> list[Dataset]:
    if path.suffix.lower() == ".zip":
        zipped = stack.enter_context(zipfile.ZipFile(path))
        members: dict[str, Any] = {member.filename: member for member in zipped.infolist()}
    else:
        with tarfile.TarFile.open(path) as tarred:
            members = {member.name: member for member in tarred if member.isfile()}
    members = {k: v for k, v in members.items() if not posixpath.basename(k).startswith("._")}

    def extract(name: str) -> tuple[Any, int]:
        if name not in members:
            raise ValueError(f"{path} lacks {name}; a SigMF recording needs all its files")
        if isinstance(member := members[name], zipfile.ZipInfo):
            return zipped.open(member), member.file_size
        # Each from a stream of its own, since a compressed one cannot go back and forth.
        return stack.enter_context(tarfile.TarFile.open(path)).extractfile(member), member.size

    metas = {posixpath.basename(name): name for name in members if name.endswith(META)}
    collections = [name for name in members if name.endswith(COLLECTION)]
    if len(collections) == 1:
        listing = extract(collections[0])[0]
        return _collection(path, listing, lambda name: metas.get(name + META, name + META), extract)
    whole = [name for name in metas.values() if name.removesuffix(META) + DATA in members]
    if len(whole) != 1:
        raise ValueError(
            f"{path} holds {len(whole)} whole recordings, and no one collection that puts them in "
            "order; unpack it, and name the recordings"
        )
    return [_recording(path, whole[0], extract)]


def _json(file: IO[bytes], path: Path, part: Callable[[Any], Any]) -> tuple[Any, str]:
    """What `part` takes from a file of JSON, and the file's hash."""
    text = file.read(MAX_METADATA_BYTES + 1)
    if len(text) > MAX_METADATA_BYTES:
        raise ValueError(f"the metadata of {path} is over {MAX_METADATA_BYTES} bytes")
    try:
        return part(json.loads(textfile.decode(text))), hashlib.sha512(text).hexdigest()
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise ValueError(f"{path} is not SigMF metadata ({error!r}); mend the JSON") from None


def _collection(
    path: Path, file: IO[bytes], find: Callable[[str], str], opener: Opener
) -> list[Dataset]:
    def streams(fields: Any) -> list[tuple[str, Any]]:
        # Before version 1.2 a stream was a list of its name and its hash.
        listed = fields["collection"]["core:streams"]
        pairs = ((s["name"], s.get("hash")) if isinstance(s, dict) else s[:2] for s in listed)
        return [(Path(name).name.removesuffix(META), digest) for name, digest in pairs]

    named = _json(file, path, streams)[0]
    checks.integer(f"the streams of the collection {path}", len(named), 1, MAX_ELEMENTS)
    return [
        _recording(path.with_name(name + META), find(name), opener, digest)
        for name, digest in named
    ]


def _recording(path: Path, meta: str, opener: Opener, digest: str | None = None) -> Dataset:
    def sections(fields: Any) -> list:
        lists = (list(map(dict, fields.get(key, []))) for key in ("captures", "annotations"))
        return [dict(fields["global"]), *lists]

    (fields, captures, annotations), found = _json(opener(meta)[0], path, sections)
    data = pair_of(Path(meta))[1].name
    data = meta.removesuffix(Path(meta).name) + Path(str(fields.get("core:dataset") or data)).name
    file, size = opener(data)
    try:
        dataset = _described(path, file, size, fields, captures, annotations)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if digest and str(digest).lower() != found:
        dataset.notes.append(f"{path} was changed after its collection was made")
    return dataset


def _whole(section: dict, key: str, default: int = 0) -> int:
    value = section.get(f"core:{key}", default)
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    return checks.integer(f"core:{key}", value, default, 2**63)


def _described(
    path: Path,
    file: IO[bytes],
    size: int,
    fields: dict,
    listed: list[dict],
    annotations: list[dict],
) -> Dataset:
    extensions = fields.get("core:extensions")
    for extension in extensions if isinstance(extensions, list) else ():
        if (
            isinstance(extension, dict)
            and extension.get("optional") is False
            and extension.get("name") != "rice"
        ):
            raise ValueError(
                f"it cannot be read without the SigMF extension {extension.get('name')!r}; convert "
                "it, or mark that as optional if it does not change the samples' meaning"
            )
    listed = sorted(listed, key=lambda c: _whole(c, "sample_start"))
    offset = _whole(fields, "offset")
    # Sample numbers count from `core:offset`, but some writers start them at 0 all the same.
    origin = min([offset, *(_whole(c, "sample_start") for c in listed[:1])])
    captures = [Capture(0)]
    for entry in listed:
        start, frequency = _whole(entry, "sample_start") - origin, entry.get("core:frequency")
        index = _whole(entry, "global_index") if "core:global_index" in entry else None
        if start and index == start + origin and all(c.place is None for c in captures):
            index = start + offset
        frequency = None if frequency is None else checks.number("core:frequency", frequency)
        restart = entry.get("rice:restart") is True
        captures.append(Capture(start, _whole(entry, "header_bytes"), index, frequency, restart))
    ends = (_whole(a, "sample_start") + _whole(a, "sample_count") for a in annotations)
    rate = fields.get("core:sample_rate")
    return Dataset(
        path,
        file,
        size - _whole(fields, "trailing_bytes") - sum(c.header_bytes for c in captures),
        component_type(fields.get("core:datatype")),
        _whole(fields, "num_channels", 1),
        captures,
        samp_rate=0.0 if rate is None else checks.number("core:sample_rate", rate, 1e-3, 1e13),
        first_index=offset,
        promised=max(ends, default=0) - origin,
        checksum=fields.get("core:sha512"),
        about=fields,
    )
