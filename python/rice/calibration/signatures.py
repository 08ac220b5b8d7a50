"""The bytes of the signatures from which a base station learns its ports.

docs/packets.md specifies them.
"""

import numpy as np
from numpy.typing import NDArray

MOST_BYTES, MOST_ROWS = 1028, 4
MOST_PORTS = (MOST_BYTES - 1) // 2 - 1
_STEPS_PER_DB = 4


def room(ports: int) -> int:
    """How many signatures fit."""
    return min(MOST_BYTES // (2 * ports + 1), MOST_ROWS)


def packed(rows: NDArray) -> bytes:
    """[rows, ports], none of which is all zeros."""
    parts = np.ascontiguousarray(rows).view(float)
    peaks = abs(parts).max(1, keepdims=True)
    drops = np.floor(-20 * _STEPS_PER_DB * np.log10(peaks / peaks.max())).clip(0, 255)
    steps = np.rint(127 * parts / peaks.max() * 10 ** (drops / 20 / _STEPS_PER_DB))
    return (np.hstack([drops, steps]).astype(int) % 256).astype(np.uint8).tobytes()


def unpacked(data: bytes, ports: int) -> NDArray:
    count, rest = divmod(len(data), 2 * ports + 1)
    if rest or not 0 < count <= MOST_ROWS:
        raise ValueError(f"{len(data)} bytes are no signatures of {ports} ports")
    rows = np.frombuffer(data, np.int8).reshape(count, -1)
    drops = rows[:, :1].view(np.uint8).astype(float)
    return (rows[:, 1:] * 10 ** (-drops / 20 / _STEPS_PER_DB)).view(complex)
