import itertools
import socket

import pytest

SERIALS = itertools.count()


@pytest.fixture
def device(tmp_path, monkeypatch):
    """Makes the arguments of a new software USRP, on an air of this test's own."""
    assert [name for _, name in socket.if_nameindex()][:1] == ["lo"] and not _has_route(), (
        "these tests must be run by test_through_uhd.py"
    )
    monkeypatch.chdir(tmp_path)

    def arguments(model="b210", serial="", **more):
        given = {"model": model, "serial": serial or f"s{next(SERIALS)}", "buffer_ms": 100} | more
        return f"type=rice,air={tmp_path}," + ",".join(f"{k}={v}" for k, v in given.items())

    return arguments


def _has_route():
    with open("/proc/net/route") as routes:
        return len(routes.readlines()) > 1
