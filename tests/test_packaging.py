"""Each way to install, tried from outside the checkout; and the kernels' other builds."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.packaging, pytest.mark.timeout(900)]
CLEAN = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "GRC_BLOCKS_PATH")}


def run(*line, cwd=None, **environment):
    done = subprocess.run(line, cwd=cwd, env=CLEAN | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout if "--json" in line else done.stdout + done.stderr


@pytest.fixture
def clone(root, tmp_path, monkeypatch):
    """A repository of the files as they stand."""
    monkeypatch.chdir(tmp_path)
    ignored = shutil.ignore_patterns(".*", "build", "dist", "results", "__pycache__", "*.so")
    folder = shutil.copytree(root, tmp_path / "clone", ignore=ignored)
    identity = "-c", "user.name=test", "-c", "user.email=test@localhost"
    for line in ("init",), ("add", "."), (*identity, "commit", "-m", "test"):
        run("git", *line, cwd=folder)
    return folder


def cmake_install(clone, prefix, *flags):
    chosen = f"-DCMAKE_INSTALL_PREFIX={prefix}", f"-DPython_EXECUTABLE={sys.executable}"
    run("cmake", "-S", clone, "-B", "build", *chosen, *flags)
    run("cmake", "--build", "build", "-j2", "--target", "install")
    return str(next(prefix.glob("lib/*/*-packages")))


def check_install(python, prefix, **environment):
    environment |= {"HOME": os.getcwd(), "GRC_BLOCKS_PATH": f"{prefix}/share/gnuradio/grc/blocks"}
    report = json.loads(run(prefix / "bin/gr-rice", "doctor", "--json", **environment))
    assert str(prefix) in report["gr-rice"]["found"] and "native" in report["back end"]["found"]
    demo = json.loads(run(prefix / "bin/gr-rice", "demo", "--json", **environment))
    assert demo["frames"] == 28 * 16  # The example's drops, each tracked for a while.
    flags = "--users 2 --tx 4x2 --rx 2 --subcarriers 24 --frames 10 --snr 25 --json"
    users = json.loads(run(prefix / "bin/gr-rice", "demo", *flags.split(), **environment))["users"]
    assert all(user["packets_received"] for user in users)
    run(
        python,
        shutil.which("grcc"),
        prefix / "share/gnuradio/examples/rice/loopback.grc",
        **environment,
    )
    assert "fed back" in run(python, "loopback.py", **environment)


def test_cmake_installs_without_a_warning_and_uninstalls(clone, tmp_path):
    prefix = tmp_path / "prefix"
    check_install(
        sys.executable, prefix, PYTHONPATH=cmake_install(clone, prefix, "-DRICE_WERROR=ON")
    )
    run("cmake", "--build", "build", "--target", "uninstall")
    assert not [p for p in prefix.rglob("*") if p.is_file() or p.name == "rice"]


def test_a_wheel_from_the_sdist(clone, tmp_path):
    run(
        sys.executable,
        "-m",
        "build",
        "--no-isolation",
        "--skip-dependency-check",
        "--outdir",
        "dist",
        clone,
    )
    run(sys._base_executable, "-m", "venv", "--system-site-packages", prefix := tmp_path / "venv")
    run(prefix / "bin/pip", "install", *Path("dist").glob("*.whl"))
    assert not list(prefix.glob("lib/*/site-packages/gnuradio/__init__.py"))
    check_install(prefix / "bin/python", prefix)


def test_a_git_url_with_neither_gnu_radio_nor_a_compiler(clone, tmp_path):
    run(sys._base_executable, "-m", "venv", prefix := tmp_path / "venv")
    run(prefix / "bin/pip", "install", f"git+file://{clone}", CXX="/absent/c++")
    code = (
        "from gnuradio.rice import *; link = Link(); h = link.channel(link.paths(10, 20, 30)); "
        "assert abs(link.channel(Estimator(link)(link.snapshots(h)).paths) - h).max() < 1e-5"
    )
    assert "slower NumPy back end" in run(prefix / "bin/python", "-c", code)
    demo = subprocess.run(
        [prefix / "bin/gr-rice", "demo"], env=CLEAN, capture_output=True, text=True
    )
    assert (
        demo.returncode == 1 and "gr-rice doctor" in demo.stderr and "Traceback" not in demo.stderr
    )


def test_the_kernels_under_sanitizers(clone, tmp_path):
    site = cmake_install(clone, tmp_path / "prefix", "-DRICE_SANITIZE=ON")
    libraries = (
        run("c++", f"-print-file-name={name}").strip() for name in ("libasan.so", "libstdc++.so")
    )
    environment = {
        "PYTHONPATH": site,
        "LD_PRELOAD": " ".join(libraries),
        "ASAN_OPTIONS": "detect_leaks=0",
        # The AVX zgemv of OpenBLAS 0.3.21 faults among the sanitizer's guard pages.
        "OPENBLAS_CORETYPE": "Nehalem",
    }
    where = "from gnuradio.rice import native; print(native.kernels().__file__)"
    assert site in run(sys.executable, "-c", where, **environment)
    assert "passed" in run(
        sys.executable, "-m", "pytest", "-qs", "tests/test_kernels.py", cwd=clone, **environment
    )


def test_the_kernels_compile_for_arm(clone):
    flags = "-std=c++17", "-c", "-Wall", "-Wextra", "-Werror", "-Wno-psabi", f"-I{clone}/include"
    sources = [f"-I{clone}/lib", *(clone / "lib").glob("*/*.cc")]
    run("aarch64-linux-gnu-g++", *flags, "-isystem/usr/include/eigen3", *sources)
    assert Path("estimator.o").read_bytes()[18] == 0xB7  # The ELF code for AArch64.
