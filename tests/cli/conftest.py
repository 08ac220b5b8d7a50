import pytest
import sigmf
import truth
from recordings import FLAGS, H


@pytest.fixture
def samples(command, rng):
    """Four frames as `transmit` wrote them, after the air."""
    assert command(f"transmit sent.sigmf-meta --frames 4 {FLAGS}")[0] == 0
    sent = sigmf.fromfile("sent.sigmf-meta")
    sent.validate()
    return truth.over_the_air(rng, H, sent.read_samples(), 25, 0.003, 100.3)
