"""Where this install keeps its GRC blocks and examples."""

from pathlib import Path


def _find(installed: str, in_checkout: str, marker: str) -> Path | None:
    """Every kind of install puts them under a parent of the package."""
    for parent in (*Path(__file__).parents, *Path(__file__).resolve().parents):
        for folder in parent / "share/gnuradio" / installed, parent / in_checkout:
            if (folder / marker).is_file():
                return folder
    return None


def blocks_folder() -> Path | None:
    return _find("grc/blocks", "grc", "rice_link.block.yml")


def examples_folder() -> Path | None:
    return _find("examples/rice", "examples", "closed_loop.grc")
