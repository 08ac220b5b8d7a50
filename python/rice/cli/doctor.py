"""Say which Python, GNU Radio, UHD, back end and block path are in use, and how to fix faults."""

import argparse
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import __version__, native, software_usrp
from ..files.tables import to_json
from . import installed, options

PACKAGES = ("sigmf", "h5py", "joblib", "matplotlib", "threadpoolctl", "tqdm", "pyqtgraph")

# From 3.10.12 or so on, GRC's configuration takes the prefix too.
_BLOCK_PATHS = """
import inspect, os
from gnuradio import gr
from gnuradio.grc.core.Config import Config
known = {"version": gr.version(), "prefs": gr.prefs(), "install_prefix": gr.prefix()}
config = Config(**{key: known[key] for key in inspect.signature(Config).parameters if key in known})
print(*config.block_paths, sep=os.pathsep)
"""
_COUNT_UHDS = """
import ctypes
from gnuradio import uhd
ctypes.CDLL({module!r})
print(len({{line.split()[-1] for line in open("/proc/self/maps") if "/libuhd.so" in line}}))
"""


class Finding(NamedTuple):
    name: str
    found: str
    remedy: str | None = None  # None when all is well.


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_json(parser)


def _ask(code: str, python: str = sys.executable) -> tuple[bool, str]:
    """Whether `code` runs, and its last line. A broken library can crash whoever imports it."""
    try:
        done = subprocess.run([python, "-c", code], capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    lines = (done.stderr if done.returncode else done.stdout).strip().splitlines()
    return done.returncode == 0, lines[-1] if lines else ""


def _gnu_radio() -> Finding:
    code = "from gnuradio import gr; print(gr.version(), 'in', gr.prefix())"
    works, text = _ask(code)
    if works:
        return Finding("GNU Radio", text, None if "3.10" in text else "install GNU Radio 3.10")
    if importlib.util.find_spec("gnuradio.gr"):
        return Finding(
            "GNU Radio", text, "if pip has put a newer NumPy beside GNU Radio's, remove that"
        )
    for python in shutil.which("python3") or "python3", "/usr/bin/python3":
        if _ask(code, python)[0]:
            remedy = f"install gr-rice into a venv from `{python} -m venv --system-site-packages`"
            return Finding("GNU Radio", "not in this Python", remedy)
    return Finding("GNU Radio", "not installed", "apt install gnuradio, or use ./run")


def _block_path() -> Finding:
    folder = installed.blocks_folder()
    if folder is None:
        return Finding("block path", "the GRC blocks are not installed", "reinstall gr-rice")
    works, paths = _ask(_BLOCK_PATHS)
    searched = (paths if works else os.environ.get("GRC_BLOCKS_PATH", "")).split(os.pathsep)
    if folder.resolve() in (Path(path).resolve() for path in searched if path):
        return Finding("block path", str(folder))
    remedy = f"export GRC_BLOCKS_PATH={shlex.quote(str(folder))}"
    return Finding("block path", f"GRC does not search {folder}", remedy)


def _how_to_install(packages: str) -> str:
    """Never by pip in the system's own Python, which that can break."""
    if sys.prefix != sys.base_prefix:
        return f"{shlex.quote(sys.executable)} -m pip install {packages}"
    if Path(sys.prefix, "conda-meta").is_dir():
        return f"conda install -c conda-forge {packages}"
    debian = " ".join(f"python3-{name}" for name in packages.split() if name != "sigmf")
    venv = "for sigmf, see With CMake in docs/install.md" * ("sigmf" in packages)
    return "; ".join(filter(None, [debian and f"apt install {debian}", venv]))


def _findings() -> Iterator[Finding]:
    yield Finding("Python", f"{sys.version.split()[0]} at {sys.executable}, NumPy {np.__version__}")
    package = Path(__file__).parents[1]
    importable = _ask("import gnuradio.rice")[0]
    remedy = f"export PYTHONPATH={shlex.quote(str(package.parents[1]))}"
    yield Finding("gr-rice", f"{__version__} in {package}", None if importable else remedy)
    yield _gnu_radio()
    works, text = _ask("from gnuradio import uhd; print(uhd.get_version_string())")
    yield Finding(
        "UHD", text, None if works else "only USRPs need it: apt install gnuradio uhd-host"
    )
    if works and software_usrp.MODULE.exists():
        fits = _ask(_COUNT_UHDS.format(module=str(software_usrp.MODULE))) == (True, "1")
        wrong = "built for another UHD than GNU Radio's", "reinstall gr-rice"
        yield Finding("type=rice", "the software USRP") if fits else Finding("type=rice", *wrong)
    elif works:
        yield Finding("type=rice", software_usrp.MISSING)
    kernels = native.kernels()
    width = "AVX2" if kernels and kernels.__name__.endswith("avx2") else "baseline"
    yield Finding("back end", f"native ({width})" if kernels else "numpy", native.problem())
    yield _block_path()
    examples = installed.examples_folder()
    yield Finding(
        "examples", str(examples or "not installed"), None if examples else "reinstall gr-rice"
    )
    if missing := " ".join(name for name in PACKAGES if not importlib.util.find_spec(name)):
        yield Finding("packages", f"missing: {missing}", _how_to_install(missing))


def run(args: argparse.Namespace) -> int:
    findings = list(_findings())
    if args.json:
        print(to_json({name: {"found": found, "remedy": fix} for name, found, fix in findings}))
    else:
        for name, found, remedy in findings:
            print(
                f"{'FIX' if remedy else 'ok':4}{name:12}{found}"
                + f"\n{'':16}{remedy}" * bool(remedy)
            )
    return int(any(finding.remedy for finding in findings))
