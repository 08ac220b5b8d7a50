"""Argument checks whose errors name the argument and its limits."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

T = TypeVar("T")


def integer(name: str, value: Any, low: int, high: int) -> int:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or not low <= value <= high:
        raise ValueError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if not isinstance(value, (float, numbers.Real)) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite real number, not {value!r}")
    if not low <= float(value) <= high:
        raise ValueError(f"{name} must be from {low:g} to {high:g}, not {value!r}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, int | np.integer | np.bool_) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(options)}, not {value!r}")
    return value


def instance(name: str, value: Any, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be a rice.{kind.__name__}, not {type(value).__name__}")
    return value


def pair(name: str, value: Any) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        raise ValueError(f"{name} must be a pair (along x, along y), not {value!r}")
    return value[0], value[1]


def finite_array(name: str, value: ArrayLike, dtype: type = complex) -> NDArray:
    """A copy of `value` in `dtype`, which is float or complex."""
    array = np.asarray(value)
    if array.dtype.kind not in ("iufc" if dtype is complex else "iuf"):
        raise ValueError(f"{name} must hold {dtype.__name__} numbers, not {array.dtype}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array.astype(dtype)


def port_numbers(name: str, value: Any, count: int) -> tuple[int, ...]:
    """Distinct port numbers below `count`."""
    if not isinstance(value, tuple | list | range | np.ndarray) or not 0 < len(value) <= count:
        raise ValueError(f"{name} must be a list of 1 to {count} port numbers, not {value!r}")
    ports = tuple(integer(f"each of {name}", port, 0, count - 1) for port in value)
    if len(set(ports)) < len(ports):
        raise ValueError(f"{name} names a port twice: {list(ports)}")
    return ports
