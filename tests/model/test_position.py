import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.emulation.drops import EXAMPLE_FILE, load_drops
from gnuradio.rice.model.position import implied_position
from hypothesis import given
from hypothesis import strategies as st


@given(st.floats(-300, 300), st.floats(0.5, 100), st.floats(0.5, 500))
def test_a_direct_ray_gives_back_its_place(x, height, ahead):
    place = np.array([x, -height, ahead])
    u, v, _ = place / np.linalg.norm(place)
    assert implied_position(u, v, height) == pytest.approx(place, abs=1e-6)


@pytest.mark.parametrize("ray", [(0, 0.1, 10), (0, -0.1, 0), (0.9, -0.9, 10), (0, -0.1, 10, 0.05)])
def test_a_ray_that_rises_is_not_real_or_is_vague_gives_none(ray):
    assert implied_position(*ray) is None


def test_the_strongest_departure_finds_the_ray_tracers_mobiles(rng):
    link, misses = rice.Link(pilots=(6, 6)), []
    drops = load_drops(link, EXAMPLE_FILE)
    for index in np.flatnonzero(np.load(EXAMPLE_FILE)["los"]):
        h, _, place = drops.build(index, 0)
        y, noise_var = truth.observe(rng, link, h, 30)
        angles = link.angles(rice.Estimator(link)(y, noise_var).paths)[0]
        u, v = np.sin(np.radians([angles.departure_x, angles.departure_y]))
        found = implied_position(u, v, -place[1])
        misses.append(np.inf if found is None else np.linalg.norm(found - place))
    assert np.median(misses) < 1
