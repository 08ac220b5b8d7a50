"""Keeps a block's Python object for as long as its flowgraph, and no longer.

The scheduler holds no reference to that object, and crashes if it is collected.
"""

import itertools
import sys
import traceback
import weakref
from contextlib import suppress
from typing import Any

from gnuradio import gr

_CONNECT_DEPTH = 3  # The most calls between a graph's `connect` and `to_basic_block`.
_for_good: set["Kept"] = set()


class Kept:
    """A mixin for blocks, plain or hierarchical, that hands each to the graph that connects it."""

    def to_basic_block(self) -> Any:
        """GNU Radio calls this to connect a block, and tells it of its graph in no other way."""
        callers = itertools.islice(traceback.walk_stack(sys._getframe(1)), _CONNECT_DEPTH)
        selves = (f.f_locals.get("self") for f, _ in callers if _is_of_gnu_radio(f.f_globals))
        graph = next((found for found in selves if found is not None), None)
        # Somebody else's hierarchical block can be collected while its parts are still in use.
        is_lasting = isinstance(graph, gr.top_block | Kept)
        (vars(graph).setdefault("_rice_blocks", set()) if is_lasting else _for_good).add(self)
        return _in_cpp(self)


class Composed(Kept, gr.hier_block2):
    """A hierarchical block with message ports of its own. One without a `block` leads nowhere.

    Such ports make the C++ block own itself, and so all its buffers. That is undone at the end.
    """

    def __init__(self, name: str, inputs: Any, outputs: Any) -> None:
        super().__init__(name, inputs, outputs)
        self._joins: list[tuple] = []
        weakref.finalize(self, _take_apart, self._impl, self._joins).atexit = False

    def pass_in(self, port: str, block: Any, inner: str = "") -> None:
        self.message_port_register_hier_in(port)
        if block:
            self._join(self, port, block, inner or port)

    def pass_out(self, port: str, block: Any, inner: str = "") -> None:
        self.message_port_register_hier_out(port)
        if block:
            self._join(block, inner or port, self, port)

    def _join(self, source: Any, outlet: str, sink: Any, inlet: str) -> None:
        self.msg_connect(source, outlet, sink, inlet)
        self._joins.append((_in_cpp(source), outlet, _in_cpp(sink), inlet))


def _take_apart(whole: Any, joins: list[tuple]) -> None:
    for join in joins:
        with suppress(RuntimeError):  # For an input, it raises once the edge has been removed.
            whole.primitive_msg_disconnect(*join)
    whole.disconnect_all()


def _in_cpp(block: Any) -> Any:
    return (block._impl if isinstance(block, gr.hier_block2) else block.gateway).to_basic_block()


def _is_of_gnu_radio(names: dict[str, Any]) -> bool:
    return names.get("__name__") == gr.hier_block2.__module__
