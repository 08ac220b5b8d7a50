"""Keeps a block's Python object for as long as its flowgraph, and no longer.

The scheduler holds no reference to that object, and crashes if it is collected.
"""

import itertools
import sys
import traceback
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
        whole: Any = self
        return (whole._impl if isinstance(self, gr.hier_block2) else whole.gateway).to_basic_block()


def _is_of_gnu_radio(names: dict[str, Any]) -> bool:
    return names.get("__name__") == gr.hier_block2.__module__
