"""The text of a calibration file. docs/formats.md specifies it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model import textfile

_SIDES = ("tx", "rx")
# By key: the version that brought it, its numbers' type and their format. A calibration is saved in
# the earliest version that has all the keys that it needs.
_LATER_KEYS: dict[str, tuple[int, type, str]] = {
    "tx_delay": (2, float, ".3f"),
    "tx_coupling": (2, complex, ".5f"),
    "rx_delay": (2, float, ".3f"),
    "rx_coupling": (2, complex, ".5f"),
    "tx_response": (3, complex, ".5f"),
    "rx_response": (3, complex, ".5f"),
    "response_edge": (3, float, ".9g"),
    "expected_nmse_db": (3, float, ".1f"),
}
VERSION = 3
_SINGLE = ("response_edge", "expected_nmse_db")
_KEYS = [
    *("frequency", "time", "tx", "relative"),
    *(f"{side}_{key}" for side in _SIDES for key in ("ports", "gain_db", "phase_deg")),
    *_LATER_KEYS,
]


def to_text(fields: Mapping[str, Any]) -> str:
    entries, version = {"frequency": repr(fields["frequency"]), "time": fields["time"]}, 1
    if fields["tx_gain"] is not None:
        entries["tx"] = "{}x{}".format(*fields["tx"])
    for side in _SIDES:
        if (gain := fields[f"{side}_gain"]) is not None:
            entries[f"{side}_ports"] = " ".join(map(str, fields[f"{side}_ports"]))
            entries[f"{side}_gain_db"] = " ".join(f"{g:.5f}" for g in 20 * np.log10(abs(gain)))
            entries[f"{side}_phase_deg"] = " ".join(f"{p:.4f}" for p in np.angle(gain, True))
    for key, (since, _, style) in _LATER_KEYS.items():
        if fields[key] is not None and (key != "response_edge" or fields[key]):
            entries[key] = " ".join(format(value, style) for value in np.ravel(fields[key]))
            version = max(version, since)
    if fields["relative"]:
        entries["relative"], version = "yes", 3
    return textfile.compose("calibration", version, entries)


def entries_of(text: str, path: textfile.FilePath) -> dict[str, str]:
    return textfile.parse(text, path, "calibration", VERSION, _KEYS)


def to_fields(entries: Mapping[str, str]) -> dict[str, Any]:
    """The arguments of `Calibration`."""

    def numbers(key: str, kind: type = float) -> list:
        return textfile.numbers(key, entries.get(key, ""), kind)

    def gains(side: str) -> NDArray | None:
        decibels, degrees = numbers(f"{side}_gain_db"), numbers(f"{side}_phase_deg")
        if len(decibels) != len(degrees):
            raise ValueError(f"{side}_gain_db and {side}_phase_deg need one value per port each")
        with np.errstate(all="ignore"):
            gain = 10 ** (np.array(decibels) / 20) * np.exp(1j * np.radians(degrees))
        return gain if decibels else None

    if len(numbers("frequency")) != 1 or "time" not in entries:
        raise ValueError("it needs a time, and a frequency: one number in Hz, 0 if unknown")
    later = {
        key: found for key, (_, kind, _) in _LATER_KEYS.items() if (found := numbers(key, kind))
    }
    return {
        **{f"{side}_gain": gains(side) for side in _SIDES},
        **{f"{side}_ports": tuple(numbers(f"{side}_ports", int)) for side in _SIDES},
        **{key: v[0] if key in _SINGLE and len(v) == 1 else v for key, v in later.items()},
        "tx": tuple(numbers("tx", int)) or None,
        "frequency": numbers("frequency")[0],
        "time": entries["time"].upper(),
        "relative": textfile.yes_or_no("relative", entries.get("relative", "no")),
    }
