"""What gr-rice notes in the SigMF recordings that it writes, under the extension `rice`."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from ..model import checks
from ..model.link import Link

VERSION = "1.0.0"
_FIRST_DESCRIPTION = re.compile(
    r"(?:air|sounding) frames, version 1, every \d+ samples: "
    r"tx (\d+)x(\d+), rx (\d+), pilots (\d+)x(\d+)( hopping)?"
)


class Provenance(NamedTuple):
    stage: str | None = None  # "transmit" or "receive".
    link: Link | None = None
    tx_calibrated: bool | None = None  # Whether the transmitter was given a calibration.
    settle: float = 0.0  # The seconds after each retune that should be skipped.
    sounding: bool = False  # Its frames are for calibration.

    def fields(self) -> dict[str, Any]:
        """For the recording's `global` section."""
        values = self._asdict() | {"link": self.link and self.link.to_text()}
        own = {f"rice:{key}": value for key, value in values.items() if value is not None}
        return {"core:extensions": [{"name": "rice", "version": VERSION, "optional": True}], **own}

    @classmethod
    def read(cls, fields: dict[str, Any], path: Path) -> "Provenance":
        if "rice:stage" not in fields:
            return cls._from_description(fields)
        text, calibrated = fields.get("rice:link"), fields.get("rice:tx_calibrated")
        return cls(
            str(fields["rice:stage"]),
            Link.from_text(str(text), f"the link in {path}") if text else None,
            calibrated if isinstance(calibrated, bool) else None,
            checks.number(f"rice:settle in {path}", fields.get("rice:settle", 0.0), 0, 10),
            fields.get("rice:sounding") is True,
        )

    @classmethod
    def _from_description(cls, fields: dict[str, Any]) -> "Provenance":
        """Before the extension, `transmit` told only the link's sizes, in words."""
        said = _FIRST_DESCRIPTION.fullmatch(str(fields.get("core:description")))
        if not said or not str(fields.get("core:recorder")).startswith("gr-rice"):
            return cls()
        mx, my, rx, nx, ny = map(int, said.groups()[:5])
        link = Link((mx, my), rx, (nx, ny), hopping=bool(said[6]))
        return cls("transmit", link, sounding=said[0].startswith("sounding"))
