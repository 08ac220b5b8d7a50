"""PDUs as UDP datagrams. Unlike GNU Radio's Socket PDU, these outlast restarts and outages."""

import select
import socket
import threading
from typing import Any

from ..model import checks
from .base import Block, Pmt
from .messages import from_pdu, to_pdu

MOST_BYTES = 65535
_POLL_SECONDS, _RECEIVE_BUFFER = 0.05, 1 << 22


def _address(host: str, port: int) -> tuple[socket.AddressFamily, Any]:
    checks.integer("the UDP port", port, 1, 65535)
    try:
        found = socket.getaddrinfo(str(host), port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise ValueError(f"cannot find the host {host!r} ({error}); check its name") from None
    # Both ends of a link must take the same address for a name that has several.
    family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return family, address


class udp_source(Block):
    """Gives each datagram that comes to `host` and `port` as a PDU on `pdus`.

    The port is held while the flowgraph runs, and is free again once that has stopped.

    host: the address to listen on; "0.0.0.0" lets other hosts send too.
    """

    def __init__(self, port: int, host: str = "127.0.0.1") -> None:
        self._family, self._address = _address(host, port)
        self._where, self._stopped = f"{host}:{port}", threading.Event()
        self._socket: socket.socket | None = self._bound()
        self._thread: threading.Thread | None = None
        # A block without streams ends with any that is connected to it, such as to `end`.
        super().__init__(None, handlers={"end": lambda _: None}, outputs=["pdus"])

    def _bound(self) -> socket.socket:
        made = socket.socket(self._family, socket.SOCK_DGRAM)
        try:
            made.bind(self._address)
        except OSError as error:
            made.close()
            raise ValueError(
                f"cannot listen on {self._where} ({error.strerror}); check the address, and that "
                "no other base station or program has the port"
            ) from None
        made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        made.setblocking(False)
        return made

    def start(self) -> bool:
        self._stopped.clear()
        self._thread = threading.Thread(target=self._listen_for_datagrams, daemon=True)
        self._thread.start()
        return super().start()

    def stop(self) -> bool:
        self._stopped.set()
        if self._thread:
            self._thread.join()
        if self._socket:
            self._socket.close()
        self._socket = self._thread = None
        return super().stop()

    def _listen_for_datagrams(self) -> None:
        while not self._stopped.is_set():
            try:
                self._socket = self._socket or self._bound()
                if select.select([self._socket], [], [], _POLL_SECONDS)[0]:
                    self.publish("pdus", to_pdu(self._socket.recv(MOST_BYTES)))
                    self.counts["packets"] += 1
                    self.wait_for_subscribers()
            except (OSError, ValueError) as error:
                self.complain("network", f"cannot receive, and keeps trying: {error}")
                self._stopped.wait(_POLL_SECONDS)


class udp_sink(Block):
    """Sends each PDU on `pdus` as a datagram to `host` and `port`.

    One that cannot be sent is counted, and the next is tried all the same.
    """

    def __init__(self, port: int, host: str = "127.0.0.1") -> None:
        family, self._address = _address(host, port)
        self._where, self._socket = f"{host}:{port}", socket.socket(family, socket.SOCK_DGRAM)
        self._socket.settimeout(_POLL_SECONDS)
        super().__init__(None, handlers={"pdus": self._on_pdu})

    def _on_pdu(self, message: Pmt) -> None:
        try:
            self._socket.sendto(from_pdu(message), self._address)
            self.counts["packets"] += 1
        except OSError as error:
            self.complain("network", f"could not send to {self._where}: {error}")
