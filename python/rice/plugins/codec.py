"""A user's codec, whose bytes travel in a packet of version 5. docs/packets.md specifies that."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..feedback.codec import Feedback, feedback_of, stated_error
from ..feedback.packet import MAX_BYTES, SEQUENCES, Wire
from ..feedback.precoding import mixture_nmse
from ..model.link import Link
from ..model.paths import NO_PATHS
from .guard import Guard, loaded

MOST_BYTES = MAX_BYTES - 4


class OwnCodec:
    """Made as `Codec(link)`, with `max_bytes` too if it takes that. Faults raise `PluginError`."""

    def __init__(
        self,
        link: Link,
        given: Any,
        max_bytes: int | None = None,
        on_slow: Callable[[str], None] | None = None,
    ) -> None:
        kind, self.name = loaded(given, "codec")
        self._link, self._wire = link, Wire(link)
        self._guard = Guard(f"the codec {self.name}", on_slow)
        sized = False
        with suppress(ValueError):  # A class that is compiled may have no signature.
            sized = bool(max_bytes) and "max_bytes" in inspect.signature(kind).parameters
        self._budget = max_bytes if sized and max_bytes else MOST_BYTES
        self._codec = Guard(self._guard.title)(
            lambda: kind(link, **{"max_bytes": max_bytes} if sized else {})
        )
        if not all(callable(getattr(self._codec, name, None)) for name in ("encode", "decode")):
            raise self._guard.fault("needs the methods encode(channel) and decode(data)")

    def there_and_back(self, channel: NDArray) -> tuple[bytes, NDArray]:
        """Its own bytes, and the channel that they give."""
        data = self._guard(self._codec.encode, np.array(channel))
        if not isinstance(data, bytes | bytearray | memoryview):
            raise self._guard.fault(f"returned {type(data).__name__} from encode, not bytes")
        if len(data := bytes(data)) > (most := min(self._budget, MOST_BYTES)):
            raise self._guard.fault(f"returned {len(data)} bytes, and {most} are the most")
        return data, self._channel(data)

    def _channel(self, data: bytes) -> NDArray:
        return self._guard.channel(self._link, self._guard(self._codec.decode, data))

    def encode(self, channel: NDArray, expected_nmse_db: float, sequence: int) -> bytes:
        """The packet states the error of the strongest beam, since a codec may send no more."""
        data, sent = self.there_and_back(channel)
        added = min(mixture_nmse(sent, channel), 1) if sent.any() else 1
        return self._wire.wrapped(data, sequence % SEQUENCES, stated_error(expected_nmse_db, added))

    def decode(self, packet: bytes) -> Feedback:
        data, sequence, error = self._wire.unwrapped(packet)
        channel = self._channel(data)
        return feedback_of(self._link, NO_PATHS, sequence, False, channel, error, np.zeros(0))
