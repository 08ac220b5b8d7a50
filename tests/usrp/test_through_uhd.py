"""Runs the tests that open a UHD device, in a network namespace that has only loopback.

UHD may look for radios on the network, and a test must never reach one.
"""

import subprocess
import sys
from pathlib import Path

import pytest
from gnuradio.rice import software_usrp

ISOLATED = "unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"


@pytest.mark.timeout(600)
@pytest.mark.parametrize("name", ["device", pytest.param("examples", marks=pytest.mark.long)])
def test_through_the_real_driver(name):
    if not software_usrp.MODULE.exists():
        pytest.skip(software_usrp.MISSING)
    if subprocess.run([*ISOLATED, "true"], capture_output=True).returncode:
        pytest.skip("this user cannot make a network namespace")
    tests = Path(__file__).with_name(f"{name}_inside.py")
    brief = "-q", "--tb=short", "--show-capture=log", "-p", "no:cacheprovider"
    line = [*ISOLATED, sys.executable, "-m", "pytest", *brief, tests]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
