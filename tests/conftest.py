import os

# Tests run side by side, and small matrices gain nothing from threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from gnuradio.rice import native
from gnuradio.rice.cli import main
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parents[1]


@pytest.fixture(scope="session")
def golden(root):
    return root / "tests/golden"


@pytest.fixture(params=["native", "numpy"])
def backend(request):
    if request.param == "native" and native.problem():
        pytest.skip(native.problem())
    return request.param


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `gr-rice` in an empty folder, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main(line.split() if isinstance(line, str) else list(map(str, line)))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def grcc(root, tmp_path_factory):
    """Compiles flowgraphs, and gives the folder of the programs and what grcc said."""

    def run(*files):
        folder = tmp_path_factory.mktemp("grcc")
        environment = os.environ | {"HOME": str(folder), "GRC_BLOCKS_PATH": str(root / "grc")}
        line = [sys.executable, shutil.which("grcc"), "-o", folder, *files]
        done = subprocess.run(line, env=environment, capture_output=True, text=True)
        return folder, done.stdout + done.stderr

    return run


@pytest.fixture(scope="session")
def examples(root, grcc):
    return grcc(*sorted((root / "examples").glob("*.grc")))[0]
