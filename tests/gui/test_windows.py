"""The dashboard in real windows, on a small screen."""

import os
import shutil
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(not shutil.which("xvfb-run"), reason="needs Xvfb")


@pytest.fixture
def on_screen(root, tmp_path):
    def run(*arguments):
        line = ["xvfb-run", "-a", "-s", "-screen 0 1366x768x24", sys.executable, *arguments]
        paths = os.pathsep.join([str(root / "tests"), os.environ.get("PYTHONPATH", "")])
        environment = os.environ | {"HOME": str(tmp_path), "PYTHONPATH": paths}
        done = subprocess.run(line, capture_output=True, text=True, env=environment, cwd=root)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stderr

    return run


def test_the_closed_loop_example_opens_whole_and_shows_the_truth(on_screen, examples, tmp_path):
    on_screen("tests/gui/window.py", examples, tmp_path / "shot.png")
    assert (tmp_path / "shot.png").stat().st_size > 20_000


def test_the_controls_add_a_user_change_the_scene_and_switch_hopping(on_screen):
    on_screen("tests/gui/controls.py")


@pytest.mark.parametrize(
    "flags",
    [
        "--rx 8 --tx 4x4 --method ricer",
        "--rx 2 --tx 2x1 --room --users 2",
        "--channels python/rice/emulation/munich.npz",
        "--tx 4x2 --rx 1 --subcarriers 12 --polarisations 2x2 --users 2",
    ],
)
def test_the_demo_shows_any_link(on_screen, flags):
    said = on_screen("-m", "gnuradio.rice", "demo", "--gui", "--frames", "12", *flags.split())
    assert "could not" not in said and "ignored" not in said and "warning" not in said
