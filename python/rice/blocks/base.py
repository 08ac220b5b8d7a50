"""What keeps a Python block from hanging or crashing its flowgraph."""

import gc
import logging
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pmt
from gnuradio import gr
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from ..model import checks
from ..model.link import Link
from .lifetime import Kept
from .messages import pack, symbol

Pmt = Any
WORK_DONE = -1
# GNU Radio's message queues have no limit. A sender waits while one of our blocks is BACKLOG
# messages behind, and a block that other senders have put FLOOD messages behind drops the oldest.
BACKLOG, FLOOD = 64, 8192
MAX_WAIT_SECONDS = 2.0

# NumPy lets go of the GIL in many small calls, and each time another block's thread would take it
# over. Holding this across such work avoids the thread switches, which would double its cost.
TURN = threading.Lock()

# A thread that wants the GIL must wait this long for a busy one. Python's own 5 ms, at each of a
# frame's few dozen calls into the kernels, would overflow a radio.
LIVE_SWITCH_SECONDS = 2e-5

log = logging.getLogger("gnuradio.rice")
by_name: WeakValueDictionary[str, "Block"] = WeakValueDictionary()
_running: set["Block"] = set()


class Block(Kept, gr.basic_block):
    """Subclasses implement `process` for streams, and name a handler for each message input.

    Whatever these raise is logged and counted in `counts`, and the flowgraph goes on.
    """

    # False for a block that must never hold up those that send to it.
    paces_senders = True
    is_live = False  # True for one whose samples are a radio's, and must wait for nothing.

    def __init__(
        self,
        link: Any,
        in_sig: Sequence = (),
        out_sig: Sequence = (),
        handlers: Mapping[str, Callable[[Pmt], None]] | None = None,
        outputs: Sequence[str] = (),
    ) -> None:
        super().__init__(f"rice_{type(self).__name__}", list(in_sig), list(out_sig))
        self.link: Link = link  # None for a block that needs none.
        self.counts: Counter[str] = Counter()
        self._unchecked = dict.fromkeys(outputs, 0)  # Messages since the subscribers were seen to.
        self._handlers, self._has_run = handlers or {}, False
        for port in self._handlers:
            self._listen(port)
        for port in outputs:
            self.message_port_register_out(symbol(port))
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self._subscribers: dict[str, list[tuple[Block, Pmt]]] = {}  # Ours, each with its port.
        by_name[self.symbol_name()] = self

    def _listen(self, port: str) -> None:
        def on_message(message: Pmt) -> None:
            with self.turn():
                self._handle(port, message)
                # Each call from the scheduler into Python is dear, so take what else has come.
                self._handle_waiting(port, BACKLOG // 2)
            self.wait_for_subscribers()

        # GNU Radio looks a handler up by its name.
        on_message.__name__ = f"_receive_{port}"
        setattr(self, on_message.__name__, on_message)
        self.message_port_register_in(symbol(port))
        self.set_msg_handler(symbol(port), on_message)

    def turn(self) -> AbstractContextManager:
        return nullcontext() if self.is_live else TURN

    def outlast_senders(self) -> None:
        """GNU Radio would end a source as soon as one of the blocks that send to it has ended."""
        self.set_msg_handler(symbol("system"), self._on_system)

    def _on_system(self, message: Pmt) -> None:
        pass

    def _handle_waiting(self, port: str, most: int) -> None:
        waiting, take = self.gateway.nmsgs(symbol(port)), self.gateway.delete_head_nowait
        if waiting > FLOOD:
            dropped = waiting - BACKLOG
            self.complain("flooded", f"`{port}` gets more messages than it can handle", dropped)
            for _ in range(dropped):
                take(symbol(port))
        for _ in range(min(waiting, most)):
            self._handle(port, take(symbol(port)))

    def _handle(self, port: str, message: Pmt) -> None:
        try:
            self._handlers[port](message)
        except Exception as error:
            self.complain("bad_message", f"ignored a message on `{port}`: {error}")

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [int(self.needs_input())] * ninputs

    def needs_input(self) -> bool:
        """False while the block has output that is still to be handed over."""
        return True

    def general_work(self, inputs: list[NDArray], outputs: list[NDArray]) -> int:
        count = min(map(len, inputs), default=0)
        try:
            used, made = self.process([samples[:count] for samples in inputs], outputs)
        except Exception as error:
            self.complain("failed", f"skipped {count} samples: {error!r}")
            used, made = count, 0
        if used:
            self.gateway.consume_each(used)
        if not self.is_live:
            self.wait_for_subscribers()
        return made

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        """Return how many samples of each input were used, and of each output made."""
        raise NotImplementedError

    def start(self) -> bool:
        # Word that a second sender had finished would end the next run at once.
        while self._has_run and self.gateway.nmsgs(symbol("system")):
            self.gateway.delete_head_nowait(symbol("system"))
        self._has_run = True
        _running.add(self)
        # They stay subscribed when this block joins another flowgraph, so they must last as long.
        self._subscribers = {port: [*self._our_subscribers(port)] for port in self._unchecked}
        if self.is_live:
            sys.setswitchinterval(min(sys.getswitchinterval(), LIVE_SWITCH_SECONDS))
            # On matrices as small as ours, BLAS threads only take the cores from the samples.
            threadpool_limits(1)
            # A full garbage collection stops all threads for 50 ms, unless it skips what is old.
            gc.freeze()
        return True

    def stop(self) -> bool:
        # The word that a sender has finished can overtake its last messages.
        for port in self._handlers:
            self._handle_waiting(port, BACKLOG)
        _running.discard(self)
        if self.is_live and not any(block.is_live for block in list(_running)):
            gc.unfreeze()
        return True

    def publish(self, port: str, message: Pmt | Mapping[str, Any]) -> None:
        if isinstance(message, Mapping):
            if not self.has_subscribers(port):
                return
            message = pack(message)
        self.gateway.message_port_pub(symbol(port), message)
        self._unchecked[port] += 1

    def has_subscribers(self, port: str) -> bool:
        return bool(pmt.is_pair(self.message_subscribers(symbol(port))))

    def wait_for_subscribers(self) -> None:
        for port, count in self._unchecked.items():
            if count >= BACKLOG // 4:
                self._unchecked[port] = 0
                self.wait_for(port, BACKLOG)

    def wait_for(self, port: str, backlog: int) -> None:
        """Until no block of ours has more than so many messages of this port waiting."""
        deadline = time.monotonic() + MAX_WAIT_SECONDS
        for block, inlet in self._subscribers.get(port, ()):
            while block.paces_senders and block.nmsgs(inlet) > backlog:
                if time.monotonic() > deadline or block.has_finished():
                    break
                time.sleep(0.002)

    def _our_subscribers(self, port: str) -> Iterator[tuple["Block", Pmt]]:
        rest = self.message_subscribers(symbol(port))
        while pmt.is_pair(rest):
            target, rest = pmt.car(rest), pmt.cdr(rest)
            if block := by_name.get(pmt.symbol_to_string(pmt.car(target))):
                yield block, pmt.cdr(target)

    def has_finished(self) -> bool:
        return bool(self.detail() is None or self.detail().done() or self.finished())

    def complain(self, cause: str, text: str, times: int = 1) -> None:
        """Count a mishap, and log it the first, tenth, hundredth time and so on."""
        before = self.counts[cause]
        self.counts[cause] += times
        if before == 0 or len(str(before)) < len(str(self.counts[cause])):
            log.warning("%s: %s (%s: %d)", self.name(), text, cause, self.counts[cause])

    @contextmanager
    def changing(self, what: str) -> Iterator[None]:
        """For setters. They run in GUI callbacks, where an exception would end the program."""
        try:
            yield
        except ValueError as error:
            self.counts["bad_setting"] += 1
            log.warning("%s: %s stays as it was: %s", self.name(), what, error)


def antennas(link: Link) -> list[type]:
    """The signature of one stream per receive channel."""
    return [np.complex64] * checks.instance("link", link, Link).rx_channels


def array_signature(count: int, vector: bool) -> list:
    """The signature of one vector port for all transmit channels, or of a port for each."""
    return [(np.complex64, (count,))] if vector else [np.complex64] * count
