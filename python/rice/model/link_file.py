"""The text of a link file. docs/formats.md specifies it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from . import textfile

# A link is saved in the earliest version that has all the keys that it needs.
_KEYS_SINCE = {
    2: ("hopping",),
    3: ("subcarriers", "fft_size", "prefix", "polarisations"),
    4: ("rx_array", "tx_missing"),
}
_LONGEST_BEFORE_4 = 32  # Elements on an axis.
_USUAL = {"polarisations": (1, 1), "rx_array": "linear"}
_PAIRS = ("tx", "pilots", "polarisations")
_KINDS: dict[str, type] = {
    **dict.fromkeys(["tx", "pilots", "rx"], int),
    **dict.fromkeys(["tx_spacing", "rx_spacing"], float),
    **dict.fromkeys(["repeats", "payload", "tx_ports", "rx_ports"], int),
    **dict.fromkeys(["symbols_x", "symbols_y"], complex),
    **{key: int for keys in _KEYS_SINCE.values() for key in keys},
}


def to_text(fields: Mapping[str, Any]) -> str:
    values = dict(fields) | dict(zip(("symbols_x", "symbols_y"), fields["symbols"] or ((), ())))
    entries = {key: _text(key, values[key]) for key in _KINDS if _is_needed(key, values[key])}
    needed = (version for version, keys in _KEYS_SINCE.items() if entries.keys() & keys)
    first = 4 if max(fields["tx"]) > _LONGEST_BEFORE_4 else 1
    return textfile.compose("link", max([first, *needed]), entries)


def _is_needed(key: str, value: Any) -> bool:
    if key.endswith("_ports"):
        return list(value) != sorted(value)
    return value != _USUAL[key] if key in _USUAL else bool(value) or key == "payload"


def _text(key: str, value: Any) -> str:
    if key in _PAIRS:
        return "{}x{}".format(*value)
    if key.startswith("symbols"):
        return " ".join(repr(symbol).strip("()") for symbol in value)
    return "yes" if key == "hopping" else " ".join(map(str, np.atleast_1d(value)))


def entries_of(text: str, path: textfile.FilePath) -> dict[str, str]:
    return textfile.parse(text, path, "link", max(_KEYS_SINCE), _KINDS)


def to_fields(entries: dict[str, str]) -> dict[str, Any]:
    """The arguments of `Link`."""
    hopping = textfile.yes_or_no("hopping", entries.pop("hopping", "no"))
    rx_array = entries.pop("rx_array", "linear").lower()
    lists = {key: textfile.numbers(key, said, _KINDS[key]) for key, said in entries.items()}
    symbols = lists.pop("symbols_x", []), lists.pop("symbols_y", [])
    fields: dict[str, Any] = {
        key: value[0] if len(value) == 1 and not key.endswith("_ports") else value
        for key, value in lists.items()
    }
    fields["rx_array"] = rx_array
    return fields | {"symbols": symbols if any(symbols) else None, "hopping": hopping}
