"""The block that keeps estimates."""

from pathlib import Path
from typing import Any

import numpy as np
import pmt

from ..files import tables
from ..files.appender import Appender
from ..model import checks, textfile
from ..model.link import Link
from ..model.table import path_columns
from .base import Block, Pmt
from .messages import ANGLE_KEYS, field, read_channel, read_paths


class logger(Block):
    """Writes each message on `estimate` to a file, as `gr-rice estimate` would.

    What has been written can be read at any time, also after a crash. On a full disk the file ends
    and the flowgraph goes on.

    path:      a .csv file gets a row for each path, and a .jsonl file a line for each frame. With
               no name, nothing is written.
    overwrite: allow the file to exist.
    channel:   put the channel into JSON lines too.
    """

    def __init__(
        self, link: Link, path: textfile.FilePath, overwrite: bool = False, channel: bool = True
    ) -> None:
        checks.instance("link", link, Link)
        if (suffix := Path(path).suffix.lower()) not in tables.STYLES and path:
            raise ValueError(f"cannot log to {str(path)!r}; name a .csv or .jsonl file")
        self._path, self._style, self._channel = path, tables.STYLES.get(suffix, ""), bool(channel)
        self._file = Appender(Path(path), bool(overwrite)) if path else None
        super().__init__(link, handlers={"estimate": self._on_estimate})

    def _on_estimate(self, message: Pmt) -> None:
        if not self._file:
            return
        text = tables.lines(self._record(message), self._style, first=not self._file.size)
        try:
            self._file.write(text.encode())
            self.counts["frames"] += 1
        except OSError as error:
            self._file.close()
            self._file = None
            self.complain("disk", f"{self._path} ends here, and can be read: {error}")

    def _record(self, message: Pmt) -> dict[str, Any]:
        paths, keys = read_paths(self.link, message), pmt.dict_keys(message)
        names = [pmt.symbol_to_string(pmt.nth(i, keys)) for i in range(pmt.length(keys))]
        record = {key: field(message, key) for key in reversed(names) if key != "channel"}
        angles = self.link.angles(paths)
        record |= path_columns(self.link, paths)
        record |= {key: [getattr(a, key) for a in angles] for key in (*ANGLE_KEYS, "visible")}
        record["flags"] = [flag for flag in str(record.get("flags", "")).split(",") if flag]
        record["std_error"] = np.reshape(field(message, "std_error"), (3, len(paths)))
        if self._channel and self._style == "json":
            record["channel"] = read_channel(self.link, message)
        return record
