"""Checks the arguments of a `Link`, and gives each in one plain form."""

import math
import zlib
from typing import Any

import numpy as np

from . import checks

MAX_AXIS, MAX_ELEMENTS = 64, 1024
RX_ARRAYS = ("linear", "any")


def array(given: Any) -> tuple[int, ...]:
    sizes = [checks.integer("each axis of tx", n, 1, MAX_AXIS) for n in checks.pair("tx", given)]
    if sizes == [1, 1]:
        raise ValueError("tx needs at least 2 elements, for example (2, 1)")
    if math.prod(sizes) > MAX_ELEMENTS:
        raise ValueError(f"tx may have at most {MAX_ELEMENTS} elements; use a part of the array")
    return tuple(sizes)


def missing(given: Any, count: int) -> tuple[int, ...]:
    if given is None or not np.size(given):
        return ()
    elements = checks.port_numbers("tx_missing", np.atleast_1d(given).tolist(), count)
    if len(elements) > min(count // 2, count - 2):
        raise ValueError(
            "tx_missing must leave half of the elements, and at least 2; describe a smaller array"
        )
    return tuple(sorted(elements))


def polarisations(given: Any) -> tuple[int, ...]:
    if np.shape(given) != (2,):
        raise ValueError(f"polarisations must be a pair (transmit, receive), not {given!r}")
    return tuple(checks.integer("each of polarisations", count, 1, 2) for count in given)


def spacing(name: str, value: Any) -> float:
    return checks.number(f"{name}, in wavelengths,", value, 0.05, 10)


def pilot_count(count: Any, elements: int) -> int:
    if elements == 1:
        checks.integer("pilots along an axis of one element", count, 1, 2 * MAX_AXIS)
        return 1
    count = checks.integer(f"pilots along an axis of {elements} elements", count, 4, 2 * elements)
    if count % 2:
        raise ValueError(f"pilots must be even, not {count}: they come in conjugate-flipped pairs")
    return count


def symbols(given: Any, elements: int) -> tuple[complex, ...]:
    symbols = checks.finite_array("symbols", given)
    if symbols.shape != (elements,):
        raise ValueError(
            f"an axis of {elements} elements needs {elements} symbols, not {symbols.shape}"
        )
    if abs(abs(symbols) - 1).max() > 1e-6:
        raise ValueError("symbols must have modulus 1; divide each by its magnitude")
    return tuple(map(complex, symbols))


class _InOrder(tuple):
    """Ports that nobody has mapped. They follow the arrays through `dataclasses.replace`."""


def port_map(name: str, given: Any, count: int) -> tuple[int, ...]:
    if (
        given is None
        or isinstance(given, _InOrder)
        or (isinstance(given, tuple | list) and not given)
    ):
        return _InOrder(range(count))
    ports = checks.port_numbers(name, given, count)
    if len(ports) < count:
        raise ValueError(f"{name} must list each of the channels 0 to {count - 1} once")
    return ports


def fingerprint(link: Any) -> int:
    """docs/frames.md specifies it."""
    spacing = [round(1000 * d) * (size > 1) for d, size in zip(link.tx_spacing, link.tx)]
    symbols = np.concatenate(
        [link.sx[:, link.pilots[0] // 2 - 1], link.sy[:, link.pilots[1] // 2 - 1]]
    )
    phases = np.round(np.angle(symbols) * 1024 / math.tau) % 1024
    values = [*link.tx, *link.pilots, link.repeats, link.payload, *spacing, *phases]
    values += [1] * link.hopping
    if link.subcarriers or link.polarisations[0] > 1:
        values += [link.subcarriers, link.fft_size, link.prefix, link.polarisations[0]]
    return zlib.crc32(np.array(values, "<u4").tobytes())
