"""The GNU Radio blocks: thin adapters over the plain objects of the layers below."""

import importlib.util
import sys

if importlib.util.find_spec("gnuradio.gr") is None:
    raise ImportError(
        f"the blocks need GNU Radio 3.10, which {sys.executable} cannot import; "
        "`gr-rice doctor` says how to fix that"
    )
