"""Lets a user change or end a flowgraph that has no window, by typing."""

import math
import os
import select
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

MAX_LINE = 4096


def stop_on_signals(graph: Any) -> None:
    """Let Ctrl-C and SIGTERM stop a flowgraph that runs to completion, so that its `wait` returns.

    GRC's own handler waits a second time, and GNU Radio crashes in about one of 500 such stops.
    In GRC, call `rice.stop_on_signals(self)` from a snippet in "Main - After Start".
    """
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: graph.stop())


def start_controls(
    settings: Mapping[str, Callable[[float], Any]],
    actions: Mapping[str, Callable[[], Any]] | None = None,
    readings: Mapping[str, Callable[[], float]] | None = None,
) -> None:
    """Obey lines from standard input: a setting's name and a number, or an action's name.

    In GRC, call it from a snippet in "Main - After Start", as in
    `rice.start_controls({"rx_gain": self.set_rx_gain})`. A radio holds a gain within its range, so
    `readings` may give for a setting what asks the radio, such as `self.usrp_source.get_gain`.
    """
    controls = Controls(settings, actions or {}, readings or {})
    print(controls.usage, flush=True)

    def listen() -> None:
        for line in _typed_lines():
            if line.strip():
                print(controls.obey(line), flush=True)

    threading.Thread(target=listen, daemon=True).start()


class Controls:
    def __init__(
        self,
        settings: Mapping[str, Callable[[float], Any]],
        actions: Mapping[str, Callable[[], Any]],
        readings: Mapping[str, Callable[[], float]],
    ) -> None:
        self._settings, self._actions, self._readings = settings, actions, readings
        choices = [*(f"`{name} NUMBER`" for name in settings), *(f"`{name}`" for name in actions)]
        self.usage = f"Type {' or '.join(choices)}, then Enter."

    def obey(self, line: str) -> str:
        """Returns the answer."""
        name, *values = line.lower().replace("-gain", "_gain").replace("=", " ").split() or [""]
        try:
            if name in self._actions and not values:
                self._actions[name]()
                return f"{name}: begun"
            if name in self._settings and len(values) == 1 and math.isfinite(float(values[0])):
                self._settings[name](float(values[0]))
                now = self._readings[name]() if name in self._readings else float(values[0])
                is_near = abs(now - float(values[0])) < 1
                return f"{name} is now {now:g}" + ", which is as far as it goes" * (not is_near)
        except Exception as error:  # A radio's driver may refuse in any way.
            return f"{name} stays as it was: {error}"
        return self.usage


def _typed_lines() -> Iterator[str]:
    """Python's own reader holds a lock, on which the program would stumble when it ends."""
    rest = b""
    try:
        while True:
            select.select([0], [], [])
            # A job in the background is stopped if it reads its terminal.
            if os.isatty(0) and os.tcgetpgrp(0) != os.getpgrp():
                time.sleep(0.5)
                continue
            if not (data := os.read(0, MAX_LINE)):
                return
            *lines, rest = (rest[:MAX_LINE] + data).split(b"\n")
            yield from (line.decode(errors="replace") for line in lines)
    except OSError:
        return
