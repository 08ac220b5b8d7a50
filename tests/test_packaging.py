"""Each way to install, tried from outside the checkout; and the kernels' other builds.

Compiling takes most of the time, so each install builds one instruction set, with sanitizers:
CMake the widest, and the wheel the baseline. `./run` makes the optimised build of both.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from gnuradio.rice import native

pytestmark = [pytest.mark.packaging, pytest.mark.timeout(900)]
CLEAN = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "GRC_BLOCKS_PATH")}
OPTIONS = "RICE_DISPATCH=OFF", "RICE_SANITIZE=ON", "RICE_USRP=OFF"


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


@pytest.fixture
def sanitized():
    """The environment in which Python can load kernels that have sanitizers."""
    libraries = (
        run("c++", f"-print-file-name={name}").strip() for name in ("libasan.so", "libstdc++.so")
    )
    return {
        "LD_PRELOAD": " ".join(libraries),
        "ASAN_OPTIONS": "detect_leaks=0",
        # The AVX zgemv of OpenBLAS 0.3.21 faults among the sanitizer's guard pages.
        "OPENBLAS_CORETYPE": "Nehalem",
    }


def check_install(python, prefix, **environment):
    environment |= {"HOME": os.getcwd(), "GRC_BLOCKS_PATH": f"{prefix}/share/gnuradio/grc/blocks"}
    report = json.loads(run(prefix / "bin/gr-rice", "doctor", "--json", **environment))
    assert str(prefix) in report["gr-rice"]["found"] and "native" in report["back end"]["found"]
    demo = json.loads(run(prefix / "bin/gr-rice", "demo", "--frames=20", "--json", **environment))
    assert demo["frames"] == 20 and demo["median_nmse_db"] < -30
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


def check_kernels(clone, site, **environment):
    """Runs the kernels' own tests on the one build that is installed in `site`."""
    environment["PYTHONPATH"] = str(site)
    (module,) = site.glob("gnuradio/rice/*.so")
    assert b"__asan_report" in module.read_bytes() and b"__ubsan_handle" in module.read_bytes()
    where = "from gnuradio.rice import native; print(native.kernels().__file__)"
    assert str(module) in run(sys.executable, "-c", where, **environment)
    tests = "tests/test_kernels.py", "-k", "not _kernels_avx2"
    assert "passed" in run(sys.executable, "-m", "pytest", "-qs", *tests, cwd=clone, **environment)


# Workers take the tests in pairs, so each long one is followed by a short one.
def test_cmake_installs_and_uninstalls(clone, tmp_path, sanitized):
    prefix, widest = tmp_path / "prefix", "-mavx2 -mfma" * native.kernels("native").cpu_has_avx2()
    chosen = f"CMAKE_INSTALL_PREFIX={prefix}", f"Python_EXECUTABLE={sys.executable}"
    options = *chosen, *OPTIONS, f"CMAKE_CXX_FLAGS={widest}"
    run("cmake", "-S", clone, "-B", "build", *(f"-D{option}" for option in options))
    run("cmake", "--build", "build", "-j2", "--target", "install")
    (site,) = prefix.glob("lib/*/*-packages")
    check_install(sys.executable, prefix, PYTHONPATH=str(site), **sanitized)
    check_kernels(clone, site, **sanitized)
    run("cmake", "--build", "build", "--target", "uninstall")
    assert not [p for p in prefix.rglob("*") if p.is_file() or p.name == "rice"]


def test_the_kernels_compile_for_arm(clone):
    flags = "-std=c++17", "-Wall", "-Wextra", "-Werror", "-Wno-psabi"
    folders = f"-I{clone}/include", f"-I{clone}/lib", "-isystem/usr/include/eigen3"
    # The bindings would need the headers of a Python for ARM, and the software USRP a UHD.
    sources = [p for p in clone.glob("lib/**/*.cc") if "py::" not in p.read_text()]
    sources = [p for p in sources if p.parent.name != "usrp"]
    run("aarch64-linux-gnu-g++", *flags, *folders, *sources, "-r", "-o", "kernels.o")
    assert Path("kernels.o").read_bytes()[18] == 0xB7  # The ELF code for AArch64.


def test_a_wheel_from_the_sdist(clone, tmp_path, sanitized):
    flags = "--no-isolation", "--skip-dependency-check", "--outdir", "dist"
    options = (f"-Ccmake.define.{option}" for option in OPTIONS)
    run(sys.executable, "-m", "build", *flags, *options, clone)
    run(sys._base_executable, "-m", "venv", "--system-site-packages", prefix := tmp_path / "venv")
    run(prefix / "bin/pip", "install", *Path("dist").glob("*.whl"))
    (site,) = prefix.glob("lib/*/site-packages")
    assert not (site / "gnuradio/__init__.py").exists()
    check_install(prefix / "bin/python", prefix, **sanitized)
    check_kernels(clone, site, **sanitized)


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
