"""Estimates as text: a line of JSON for each frame, or a row of CSV for each path."""

import csv
import io
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

STYLES = {".csv": "csv", ".json": "json", ".jsonl": "json"}
PATH_COLUMNS = ("omega_r", "omega_x", "omega_y", "arrival", "departure_x", "departure_y", "visible")
_FIRST_COLUMNS = ("frame", "sample", "trusted", "flags", "snr_db", "residual")
_LAST_COLUMNS = ("expected_nmse_db", "measured_nmse_db", "reference_floor_db")
CSV_HEADING = ",".join(
    [*_FIRST_COLUMNS, "path", *PATH_COLUMNS, "gain_re", "gain_im", *_LAST_COLUMNS]
)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return _plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    """Strict JSON: a complex number is [re, im], and what is not finite is null."""
    return json.dumps(_plain(value))


def lines(record: Mapping[str, Any], style: str, first: bool) -> str:
    """One frame's, in the style "csv" or "json". The `first` of a file has the heading."""
    if style == "json":
        return to_json(record) + "\n"
    start = [as_text(record[key]) for key in _FIRST_COLUMNS]
    ends, gains = [as_text(record.get(key)) for key in _LAST_COLUMNS], np.asarray(record["gain"])
    # A wideband link adds the delay, and two polarisations the gains of the other pairs.
    more = {"delay": record["delay"]} if "delay" in record else {}
    for pair in list(np.ndindex(gains.shape[1:]))[1:]:
        column, name = gains[(..., *pair)], "gain_{}{}".format(*pair)
        more |= {f"{name}_re": column.real, f"{name}_im": column.imag}
    rows = [
        [*start, k, *(record[key][k] for key in PATH_COLUMNS), gain.real, gain.imag, *ends]
        + [float(column[k]) for column in more.values()]
        for k, gain in enumerate(gains.T[(0,) * (gains.ndim - 1)].tolist())
    ]
    text, blank = io.StringIO(), [*start, *[""] * (len(PATH_COLUMNS) + 3), *ends, *[""] * len(more)]
    csv.writer(text, lineterminator="\n").writerows(rows or [blank])
    return (",".join([CSV_HEADING, *more]) + "\n") * first + text.getvalue()


def as_text(value: Any) -> Any:
    """A spreadsheet would take text that starts with one of these signs for a formula."""
    value = " ".join(value) if isinstance(value, list | tuple) else value
    is_risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_risky else value
