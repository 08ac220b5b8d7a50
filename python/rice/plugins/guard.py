"""Loads a plug-in, and calls it so that its faults are named."""

import importlib.util
import sys
import threading
import time
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.ports import present_channels

SLOW_SECONDS, HUNG_SECONDS = 0.2, 5.0


class PluginError(ValueError):
    """A plug-in has failed on one frame or packet."""


@cache
def _module(path: Path) -> Any:
    name = f"rice_plugin_{zlib.crc32(bytes(path)):08x}"
    spec = importlib.util.spec_from_file_location(name, path)
    if not (path.is_file() and spec and spec.loader):
        raise ValueError(f"{path} is no Python file; name a plug-in as FILE.py:NAME")
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))  # For the files beside it.
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{path} could not be loaded: {error!r}") from None
    return module


def loaded(given: Any, kind: str) -> tuple[Any, str]:
    """A function or class and its name, from itself or from "FILE.py:NAME", which is then run."""
    if isinstance(given, str):
        file, _, name = given.rpartition(":")
        if not (file and name):
            raise ValueError(f"name the {kind} as FILE.py:NAME, not {given!r}")
        if not callable(found := getattr(_module(Path(file).resolve()), name, None)):
            raise ValueError(f"{file} has no function or class called {name}")
        return found, name
    if not callable(given):
        raise ValueError(f"the {kind} must be a function, a class or FILE.py:NAME, not {given!r}")
    return given, getattr(given, "__name__", type(given).__name__)


class Guard:
    """With `on_slow`, which is told of slow calls, one that hangs is given up too."""

    def __init__(self, title: str, on_slow: Callable[[str], None] | None = None) -> None:
        self.title, self._on_slow = title, on_slow
        self._running: threading.Thread | None = None

    def __call__(self, function: Callable, *arguments: Any) -> Any:
        if self._running and self._running.is_alive():
            raise self.fault("has still not returned from an earlier call")
        outcome: list[tuple[Any, BaseException | None]] = []

        def call() -> None:
            try:
                outcome.append((function(*arguments), None))
            except (Exception, SystemExit) as error:
                outcome.append((None, error))

        if self._on_slow:
            began, self._running = time.monotonic(), threading.Thread(target=call, daemon=True)
            self._running.start()
            self._running.join(HUNG_SECONDS)
            if (took := time.monotonic() - began) > SLOW_SECONDS:
                self._on_slow(f"{self.title} is slow, and took {took:.1f} s")
        else:
            call()
        if not outcome:
            raise self.fault(f"has not returned within {HUNG_SECONDS:g} s")
        if outcome[0][1]:
            raise self.fault(f"raised {outcome[0][1]!r}")
        return outcome[0][0]

    def fault(self, text: str) -> PluginError:
        return PluginError(f"{self.title} {text}")

    def channel(self, link: Link, given: Any) -> NDArray:
        """What it has returned as H, checked."""
        try:
            matrix = np.array(given, complex)
        except (TypeError, ValueError):
            raise self.fault(f"returned {type(given).__name__}, which is no channel") from None
        if matrix.shape != link.channel_shape:
            raise self.fault(
                f"returned the shape {list(matrix.shape)}, not {list(link.channel_shape)}"
            )
        if not abs(matrix).max() < 1e18:
            raise self.fault("returned NaN, infinity or huge values")
        return matrix * present_channels(link)
