"""What a packet owes to its budget, and to the estimate's channel rather than its paths."""

from types import SimpleNamespace

import numpy as np
import pytest
import truth
import wide
from gnuradio import rice
from hypothesis import example, given, settings
from hypothesis import strategies as st
from truth import db, nmse

LINKS = [
    rice.Link((8, 4), 2, subcarriers=24),
    rice.Link((16, 1), 1, subcarriers=48),
    rice.Link((4, 2), 2, polarisations=(2, 1)),
    rice.Link((6, 4), 2),
]


def estimate_of(channel, paths, **more):
    fields = {"paths": paths, "channel": channel, "expected_nmse_db": -40, "trusted": False}
    return SimpleNamespace(**fields | more)


def fed_back(link, size, estimate, **settings):
    codec = rice.FeedbackCodec(link, size, **settings)
    return codec.decode(codec.encode(estimate))


@settings(max_examples=24)
@given(
    st.sampled_from(LINKS),
    st.sampled_from([1, 3, 12]),
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
    st.integers(0, 999),
)
@example(LINKS[2], 1, (False, True, False), 39)  # Its last wave is needed.
@example(LINKS[0], 1, (False, False, True), 918)  # One tap is exact.
def test_more_bytes_give_no_worse_a_packet(link, rays, choices, seed):
    """Twice the bytes lose nothing. A few more can, by the luck of the fit and of rounding."""
    (calibrated, with_paths, beams), rng = choices, np.random.default_rng(seed)
    paths = wide.scene(rng, link, rays, latest=3)
    h = wide.channel(link, paths) * (1 if calibrated else truth.port_errors(rng, link.tx_channels))
    estimate, first = estimate_of(h, paths[: 2 * with_paths]), int(rng.integers(10, 20))
    sizes = first, 2 * first, 4 * first, 4 * first + 3, 8 * first, 16 * first, 32 * first
    # The far end's whole error, with the estimate's own.
    errors = [db(nmse(fed_back(link, s, estimate, beams=beams).channel, h) + 1e-4) for s in sizes]
    assert errors[3] <= errors[2] + 2
    assert np.diff(np.delete(errors, 3)).max() <= 0.1


@pytest.mark.parametrize(
    "link", [rice.Link((8, 8), 2), rice.Link((8, 8), 2, subcarriers=24)], ids=str
)
@pytest.mark.parametrize("shift", [0, 0.05])
def test_a_packet_rebuilds_the_channel_of_two_rays_that_were_merged(link, shift, backend):
    gains, delay = np.array([1, -0.5 + 0.2j, 0.4j]), [0, 0.2, 5]
    rays = rice.Paths([0.5, 0.6, -2], [1, 1.15, -1], [-0.3, -0.4, 2], gains, delay)
    h, places = wide.channel(link, rays), ([0.45, -2], [0.92, -1], [-0.25, 2])
    atoms = [rice.Paths(*(axis[k] for axis in places), 1, 5 * k) for k in range(2)]
    atoms = np.array([wide.channel(link, atom).ravel() for atom in atoms]).T
    merged = rice.Paths(*places, np.linalg.lstsq(atoms, h.ravel(), rcond=None)[0], [0, 5])
    estimate = estimate_of(h, merged, trusted=True, doppler=np.array([shift, 0]))
    feedback = fed_back(link, 40, estimate, backend=backend)
    turned = gains * np.exp(6j * np.pi * shift * np.array([1, 1, 0]))
    later = wide.channel(link, rice.Paths(*rays.omegas, turned, delay))
    assert db(nmse(wide.channel(link, merged), h)) > -25
    assert feedback.trusted and db(nmse(feedback.channel, h)) < -32
    assert db(nmse(feedback.predict(3), later)) < -25
