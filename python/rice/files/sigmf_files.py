"""Opens SigMF recordings as plain byte streams, and writes them.

The `sigmf` package interprets and validates the metadata. The samples are streamed here, since its
readers unpack compressed archives into memory and refuse a file that ends within a sample.
"""

import hashlib
import json
import shutil
import tarfile
import zipfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from numpy.typing import NDArray

from ..model import textfile

MAX_METADATA_BYTES = 1 << 26
META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


def is_sigmf(path: Path) -> bool:
    named = path.name.lower().endswith((META, DATA, *ARCHIVES))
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


def open_sigmf(path: Path, stack: ExitStack) -> tuple[Any, IO[bytes], int]:
    """The metadata as a `SigMFFile`, the dataset and its size in bytes."""
    if path.name.lower().endswith(ARCHIVES):
        try:
            return _open_archive(path, stack)
        except (tarfile.TarError, zipfile.BadZipFile, EOFError) as error:
            raise ValueError(
                f"{path} is cut off or damaged ({error}); copy it again, or unpack what is left"
            ) from None
    meta_path, data_path = pair_of(path)
    if not meta_path.exists():
        raise ValueError(f"{meta_path} does not exist; a SigMF recording needs both its files")
    with meta_path.open("rb") as file:
        metadata = _parse(file, meta_path)
    if dataset := metadata.get_global_field("core:dataset"):
        data_path = meta_path.with_name(Path(str(dataset)).name)
    if not data_path.is_file():
        raise ValueError(f"{data_path} does not exist; a SigMF recording needs both its files")
    return metadata, stack.enter_context(data_path.open("rb")), data_path.stat().st_size


def _open_archive(path: Path, stack: ExitStack) -> tuple[Any, IO[bytes], int]:
    extract: Any
    if path.suffix.lower() == ".zip":
        zipped = stack.enter_context(zipfile.ZipFile(path))
        sizes, extract = {m.filename: m.file_size for m in zipped.infolist()}, zipped.open
    else:
        tarred = stack.enter_context(tarfile.TarFile.open(path))
        sizes, extract = {m.name: m.size for m in tarred if m.isfile()}, tarred.extractfile
    stems = [name.removesuffix(META) for name in sizes if name.endswith(META)]
    stems = [
        stem for stem in stems if stem + DATA in sizes and not Path(stem).name.startswith("._")
    ]
    if len(stems) != 1:
        raise ValueError(f"{path} holds {len(stems)} whole recordings, not one; unpack it first")
    data = stems[0] + DATA
    return _parse(extract(stems[0] + META), path), extract(data), sizes[data]


def _parse(file: IO[bytes], path: Path) -> Any:
    from sigmf import SigMFFile

    text = file.read(MAX_METADATA_BYTES + 1)
    if len(text) > MAX_METADATA_BYTES:
        raise ValueError(f"the metadata of {path} is over {MAX_METADATA_BYTES} bytes")
    try:
        fields = json.loads(textfile.decode(text))
        sections = {"global": dict(fields["global"])}
        lists = {key: list(map(dict, fields.get(key, []))) for key in ("captures", "annotations")}
        return SigMFFile(metadata={**sections, **lists})
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise ValueError(f"{path} is not SigMF metadata ({error!r}); mend the JSON") from None


def write_sigmf(
    path: Path,
    pieces: Iterable[NDArray],
    shape: tuple[int, int],
    fields: dict[str, Any],
    capture: dict[str, Any],
    overwrite: bool,
) -> None:
    """Write [samples, channels] pieces, of this `shape` in all, as one `cf32_le` recording."""
    from sigmf import SigMFFile

    if path.name.lower().endswith(ARCHIVES):
        raise ValueError(f"archives are not written; name a {META} file")
    meta_path, data_path = pair_of(path)
    with (
        textfile.replacing(meta_path, overwrite) as meta_scratch,
        textfile.replacing(data_path, overwrite) as data_scratch,
    ):
        size, free = 8 * shape[0] * shape[1], shutil.disk_usage(data_scratch.parent).free
        if size > free:
            raise ValueError(f"that takes {size:,} bytes and {free:,} are free; write fewer frames")
        digest = hashlib.sha512()
        with data_scratch.open("wb") as file:
            for piece in pieces:
                data = piece.astype("<c8", copy=False).tobytes()
                digest.update(data)
                file.write(data)
        own = {"datatype": "cf32_le", "num_channels": shape[1], "sha512": digest.hexdigest()}
        metadata = SigMFFile(global_info={f"core:{k}": v for k, v in (own | fields).items()})
        metadata.add_capture(0, {f"core:{key}": value for key, value in capture.items()})
        metadata.add_annotation(0, shape[0], {"core:label": "gr-rice frames"})
        metadata.validate()
        meta_scratch.write_text(metadata.dumps() + "\n", encoding="utf-8")
