"""Prints docs/reference.md, from the docstrings: ./run python tools/write_reference.py"""

import inspect
from functools import cached_property
from typing import Any

from gnuradio import rice
from gnuradio.rice.estimation.estimate import TrackedEstimate
from gnuradio.rice.feedback.codec import Feedback
from gnuradio.rice.model.angles import Angles

INTRODUCTION = """# Python reference

Everything here is in `gnuradio.rice`, and `help(rice.Link)` prints the same. The symbols are
those of the [conventions](conventions.md). `tools/write_reference.py` makes this page from the
docstrings.
"""
RESULTS = TrackedEstimate, Feedback, Angles


def call_of(name: str, function: Any) -> str:
    arguments = [
        str(parameter.replace(annotation=parameter.empty))
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}({', '.join(arguments)})"


def members(kind: type, is_block: bool) -> list[str]:
    """Those with a docstring. Of a block's, only the ones that users call, and all its setters."""
    rows = []
    for name in dir(kind):
        owner = next(base for base in kind.__mro__ if name in vars(base))
        member = vars(owner)[name]
        is_ours = owner.__module__.startswith("gnuradio.rice") and (is_block or owner is kind)
        is_setter = name.startswith("set_")
        is_public = is_setter or name in ("send", "state") if is_block else name[0] != "_"
        if not (is_ours and (is_public or name == "__call__")):
            continue
        if isinstance(member, property | cached_property):
            head = name
        elif inspect.isfunction(member) or isinstance(member, classmethod):
            head = call_of(name, getattr(kind, name))
        else:
            continue
        if (text := " ".join((member.__doc__ or "").split())) or is_setter:
            rows.append(f"| `{head}` | {text.replace('|', '&#124;')} |")
    return ["| Member | |", "|---|---|", *rows, ""] * bool(rows)


def section(name: str, thing: Any) -> list[str]:
    is_class = inspect.isclass(thing)
    is_made = thing not in (*RESULTS, rice.Estimate, rice.PacketError)
    call = [f"`{call_of(name, thing.__init__ if is_class else thing)}`", ""] * is_made
    text = ["```text", inspect.cleandoc(thing.__doc__), "```", ""]
    return [f"### {name}", "", *call, *text, *(members(thing, name.islower()) if is_class else [])]


def main() -> None:
    named = {name: getattr(rice, name) for name in sorted(rice.__all__)}
    blocks = {name for name in named if name.islower() and inspect.isclass(named[name])}
    parts = {
        "Classes": {name: named[name] for name in named if not name.islower()},
        "What they return": {kind.__name__: kind for kind in RESULTS},
        "Blocks": {name: named[name] for name in named if name in blocks},
        "Functions": {name: named[name] for name in named if name.islower() and name not in blocks},
    }
    lines = [INTRODUCTION]
    for title, things in parts.items():
        lines += [f"## {title}", "", *(line for item in things.items() for line in section(*item))]
    print("\n".join(lines).rstrip())


if __name__ == "__main__":
    main()
