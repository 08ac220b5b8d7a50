"""Writes small SigMF recordings by hand, and checks what `estimate` finds in them."""

import json
from pathlib import Path

import numpy as np
import truth
from gnuradio import rice

LINK, FLAGS, PERIOD = rice.Link((3, 2), 2), "--tx 3x2 --rx 2", 6144
PATHS = rice.Paths([0.5, -1.5], [1, -2], [-0.7, 1.9], [0.1, 0.06j])
H = truth.channel(LINK, PATHS)
TYPES = {
    "cf32_le": "<f4",
    "cf32_be": ">f4",
    "cf64_le": "<f8",
    "ci16_le": "<i2",
    "ci16_be": ">i2",
    "ci8": "i1",
    "cu8": "u1",
    "cu16_le": "<u2",
    "ci32_be": ">i4",
    "cu32_le": "<u4",
}


def pack(samples, datatype):
    parts, dtype = np.ascontiguousarray(samples.T).view("f4"), np.dtype(TYPES[datatype])
    if dtype.kind != "f":
        parts = np.round(
            (parts.astype(float) + (dtype.kind == "u")) * 2 ** (8 * dtype.itemsize - 1)
        )
    return parts.astype(dtype).tobytes()


def write(samples, datatype="cf32_le", captures=({"sample_start": 0},), stem="r", **fields):
    fields = {"datatype": datatype, "num_channels": len(samples), "version": "1.0.0", **fields}
    named = [{f"core:{key}": value for key, value in part.items()} for part in (fields, *captures)]
    Path(f"{stem}.sigmf-meta").write_text(
        json.dumps({"global": named[0], "captures": named[1:], "annotations": []})
    )
    Path(f"{stem}.sigmf-data").write_bytes(
        pack(samples, datatype if datatype in TYPES else "cf32_le")
    )


def estimate(command, line, frames=(0, 1, 2, 3)):
    """Checks the paths of these frames, and returns what was said on the side."""
    status, out, err = command(f"estimate {line} --json {FLAGS}")
    records = [json.loads(text) for text in out.splitlines()]
    assert status == 0 and [record["frame"] for record in records] == list(frames)
    for record in records:
        found = [record[key][:2] for key in ("omega_r", "omega_x", "omega_y")]
        assert record["trusted"] and np.allclose(found, PATHS.omegas, atol=0.02)
    return records, err
