"""Finds the C++ kernels, in the widest build that this CPU can run."""

import importlib
from functools import cache
from types import ModuleType

import numpy as np

from .model import checks

BACKENDS = ("auto", "numpy", "native")


@cache
def _load() -> ModuleType | str:
    """The kernels, or why they cannot be used."""
    try:
        module = importlib.import_module("._kernels", __package__)
    except ModuleNotFoundError:
        needs = "GCC or Clang, Eigen, pybind11 and Python's headers"
        return f"the C++ kernels were not built; install {needs}, then reinstall"
    except ImportError as error:
        return f"the C++ kernels do not load ({error}); reinstall gr-rice with this Python"
    if module.pybind11_version < (2, 12) and np.lib.NumpyVersion(np.__version__).major >= 2:
        return (
            "the C++ kernels were built with a pybind11 that returns wrong arrays under NumPy 2; "
            "rebuild them with pybind11 2.12 or later"
        )
    if module.cpu_has_avx2():
        try:
            return importlib.import_module("._kernels_avx2", __package__)
        except ImportError:
            pass
    return module


def problem() -> str | None:
    """Why the NumPy back end serves, or None when the kernels are there."""
    found = _load()
    return found if isinstance(found, str) else None


def kernels(backend: str = "auto") -> ModuleType | None:
    """The module for this choice of back end; None stands for NumPy."""
    if checks.choice("backend", backend, BACKENDS) == "numpy":
        return None
    found = _load()
    if isinstance(found, str) and backend == "native":
        raise ValueError(f"{found}, or use backend='numpy'")
    return None if isinstance(found, str) else found
