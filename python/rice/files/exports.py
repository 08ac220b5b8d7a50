"""Writes a row per frame into a .npz or .mat file, whose arrays have the frames first."""

import math
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..model import textfile

SUFFIXES = (".npz", ".mat")
VERSION = 1
MAX_MAT_BYTES = 1 << 29  # A .mat file is put together in memory.
_TEXT = "<U48"


class _Column:
    """One array's rows, which wait on disk. Those that are short are filled up with NaN."""

    def __init__(self, file: IO[bytes], first: NDArray) -> None:
        self._file, self.shape = file, first.shape
        self.dtype = np.dtype(_TEXT) if first.dtype.kind == "U" else first.dtype

    @property
    def row_bytes(self) -> int:
        return int(np.prod(self.shape)) * self.dtype.itemsize

    def add(self, row: NDArray) -> None:
        self.shape = tuple(map(max, self.shape, row.shape))
        self._file.write(
            np.array([0, *row.shape], "<u4").tobytes() + row.astype(self.dtype).tobytes()
        )

    def rows(self) -> Iterator[NDArray]:
        self._file.seek(0)
        while header := self._file.read(4 * (len(self.shape) + 1)):
            shape = tuple(np.frombuffer(header, "<u4")[1:].tolist())
            data = self._file.read(math.prod(shape) * self.dtype.itemsize)
            row = np.frombuffer(data, self.dtype).reshape(shape)
            if shape != self.shape:
                row, short = np.full(self.shape, np.nan, self.dtype), row
                row[tuple(map(slice, shape))] = short
            yield row


class Export:
    def __init__(self, scratch: Path, stack: ExitStack) -> None:
        self._path, self._stack, self.frames = scratch, stack, 0
        self._is_mat = scratch.suffix.lower() == ".mat"
        self._columns: dict[str, _Column] = {}

    def add(self, row: Mapping[str, Any]) -> None:
        """Every row has the same keys. Only floats and complex numbers may differ in number."""
        for key, value in row.items():
            if key not in self._columns:
                # Beside the result, since the folder for temporary files may be memory.
                file = tempfile.TemporaryFile(dir=self._path.parent)  # noqa: SIM115
                self._columns[key] = _Column(self._stack.enter_context(file), np.asarray(value))
            self._columns[key].add(np.asarray(value))
        self.frames += 1
        size = self.frames * sum(c.row_bytes for c in self._columns.values()) if self._is_mat else 0
        if size > MAX_MAT_BYTES:
            raise ValueError(
                f"a .mat file holds at most {MAX_MAT_BYTES >> 20} MiB, which is {self.frames - 1} "
                "of these frames; name a .npz file, which has no limit"
            )

    def _write(self, constants: Mapping[str, Any]) -> None:
        if self._is_mat:
            from scipy.io import savemat

            arrays = {key: self._whole(column) for key, column in self._columns.items()}
            return savemat(self._path, {**arrays, **constants}, False, oned_as="column")
        with zipfile.ZipFile(self._path, "w") as archive:
            for key, column in self._columns.items():
                with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                    shape, descr = (self.frames, *column.shape), column.dtype.str
                    header = {"descr": descr, "fortran_order": False, "shape": shape}
                    np.lib.format.write_array_header_1_0(member, header)
                    member.writelines(row.tobytes() for row in column.rows())
            for key, value in constants.items():
                with archive.open(f"{key}.npy", "w") as member:
                    np.save(member, value, allow_pickle=False)
        return None

    def _whole(self, column: _Column) -> NDArray:
        array = np.empty((self.frames, *column.shape), column.dtype, order="F")
        for frame, row in enumerate(column.rows()):
            array[frame] = row
        # MATLAB's text is a matrix, whose rows are filled up with blanks.
        return np.char.ljust(array, 48) if array.dtype.kind == "U" else array


@contextmanager
def exporting(path: Path, overwrite: bool, constants: Mapping[str, Any]) -> Iterator[Export]:
    """The file appears once it is whole. `constants` are stored once, beside the rows."""
    with textfile.replacing(path, overwrite) as scratch, ExitStack() as stack:
        export = Export(scratch, stack)
        yield export
        export._write({"version": VERSION, **constants})
