import numpy as np
import pytest
import truth
import wide
from gnuradio import rice
from gnuradio.rice.emulation.drops import EXAMPLE_RAYS, load_drops
from gnuradio.rice.emulation.room import FurnishedRoom
from gnuradio.rice.estimation.assessor import Assessor
from gnuradio.rice.study.bound import nmse_bound
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import db, nmse

HOPPING = rice.Link(hopping=True, subcarriers=48)
DUAL = rice.Link((8, 8), 1, hopping=True, subcarriers=48, polarisations=(2, 2))
POLARISATIONS = st.tuples(st.integers(1, 2), st.integers(1, 2))


@settings(max_examples=25)
@given(st.sampled_from([0, 4, 13]), POLARISATIONS, st.booleans(), st.integers(0, 70000))
def test_the_link_is_the_model_of_the_manual(subcarriers, polarisations, hopping, frame):
    link = rice.Link(
        (3, 2), 2, hopping=hopping, subcarriers=subcarriers, polarisations=polarisations
    )
    paths = wide.scene(np.random.default_rng(frame), link, 3)
    h = wide.channel(link, paths)
    assert np.allclose(link.channel(paths), h)
    assert np.allclose(link.snapshots(h, frame), h @ wide.pilots(link, frame % 65536))
    assert rice.Link.from_text(link.to_text()) == link


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"subcarriers": 3}, "subcarriers"),
        ({"subcarriers": 4096}, "subcarriers"),
        ({"subcarriers": 64, "fft_size": 64}, "fft_size"),
        ({"subcarriers": 48, "prefix": 33}, "prefix"),
        ({"prefix": 8}, "need subcarriers"),
        ({"polarisations": (3, 1)}, "polarisations"),
        ({"subcarriers": 2048, "tx": (32, 32)}, "at most"),
    ],
)
def test_sizes_beyond_the_limits_are_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        rice.Link(**settings)


@pytest.mark.parametrize("method", ["rice", "ricer", "ml"])
@pytest.mark.parametrize(
    "link",
    [
        rice.Link((6, 5), 1, subcarriers=16),
        rice.Link((7, 1), 1, subcarriers=21),
        rice.Link((4, 4), 3, subcarriers=12, polarisations=(2, 2)),
        rice.Link((5, 4), 3, polarisations=(2, 1)),
    ],
    ids=str,
)
def test_every_method_is_exact_without_noise(rng, link, method):
    paths = wide.scene(rng, link, 3)
    if link.subcarriers:
        paths = rice.Paths([0.4] * 3, *paths.omegas[1:], paths.gain, paths.delay)
    h = wide.channel(link, paths)
    found = rice.Estimator(link, method, 3)(h @ wide.pilots(link))
    assert nmse(wide.channel(link, found.paths), h) < 1e-10
    assert np.allclose(np.sort(found.paths.delay), np.sort(paths.delay), atol=1e-4)


def test_the_papers_methods_refuse_pilots_that_hop_across_the_band():
    with pytest.raises(ValueError, match="use method 'ml'"):
        rice.Estimator(HOPPING, "ricer")


def test_the_bound_is_that_of_numerical_derivatives(rng):
    link = rice.Link((4, 3), 2, hopping=True, subcarriers=6, polarisations=(2, 1))
    paths = wide.scene(rng, link, 2)
    point = np.r_[np.ravel([*paths.omegas, paths.delay]), paths.gain.ravel().view(float)]

    def at(values):
        r, x, y, delay = values[:8].reshape(4, 2)
        return wide.channel(
            link, rice.Paths(r, x, y, values[8:].view(complex).reshape(2, 1, 2), delay)
        )

    slopes = np.array([(at(point + d) - at(point - d)) / 2e-6 for d in 1e-6 * np.eye(len(point))])
    whole, seen = (s.reshape(len(point), -1) for s in (slopes, slopes @ wide.pilots(link, 5)))
    error = np.trace(
        np.linalg.solve(2 / 0.3 * (seen.conj() @ seen.T).real, (whole.conj() @ whole.T).real)
    )
    assert nmse_bound(link, paths, 0.3, 5) == pytest.approx(
        error / np.sum(abs(at(point)) ** 2), 1e-4
    )


def test_random_paths_at_any_delay_are_found_at_the_bound(rng):
    estimator, errors, bounds = rice.Estimator(HOPPING), [], []
    for frame in range(24):
        paths = truth.scene(rng, 4)
        paths = rice.Paths(*paths.omegas, paths.gain, rng.uniform(*HOPPING.delay_window, 4))
        y, variance = wide.observe(rng, HOPPING, h := wide.channel(HOPPING, paths), 10, frame)
        found = estimator(y, variance, frame=frame)
        assert found.trusted and abs(found.paths.delay[0] - paths.delay).min() < 0.1
        errors.append(nmse(found.channel, h))
        bounds.append(nmse_bound(HOPPING, paths, variance, frame))
    assert abs(db(np.mean(errors) / np.mean(bounds))) < 0.8


@pytest.mark.parametrize("link, floor", [(HOPPING, -25), (DUAL, -24)], ids=["single", "dual"])
def test_streets_are_estimated_well_and_honestly(rng, link, floor):
    estimator, rows = rice.Estimator(link), []
    for drop in list(load_drops(link, EXAMPLE_RAYS))[:16]:
        found = estimator(*wide.observe(rng, link, h := wide.channel(link, drop.paths), 10))
        rows.append((db(nmse(found.channel, h)), found.expected_nmse_db))
    errors, expected = np.transpose(rows)
    assert np.median(errors) < floor and errors.max() < -15
    assert abs(np.median(errors - expected)) < 3


def test_a_room_gives_no_paths_at_the_delays_that_hopping_confuses(rng):
    for _ in range(2):
        h = FurnishedRoom(rice.Room(), HOPPING, rng).channel()
        found = rice.Estimator(HOPPING)(*wide.observe(rng, HOPPING, h, 15))
        assert db(nmse(found.channel, h)) < min(-15, found.expected_nmse_db + 3)
        assert abs(found.paths.delay[:10]).max() < 4


def test_noise_and_silence_are_not_believed(rng):
    link = rice.Link((4, 4), 2, hopping=True, subcarriers=24)
    for y in truth.noise(rng, link.frame_shape), np.zeros(link.frame_shape):
        found = rice.Estimator(link)(y)
        assert not found.trusted and found.expected_nmse_db > -1
    with pytest.raises(ValueError, match=r"\[24, 2, 16\]"):
        rice.Estimator(link)(np.ones((2, 16)))


def test_a_thousand_subcarriers(rng):
    link = rice.Link((4, 2), 2, hopping=True, subcarriers=1024)
    h = wide.channel(link, wide.scene(rng, link, 3, 1500))
    assert db(nmse(rice.Estimator(link)(*wide.observe(rng, link, h, 0)).channel, h)) < -32


def test_the_tracker_gains_from_frames_with_their_own_phase_and_timing(rng):
    link = rice.Link((6, 4), 2, hopping=True, subcarriers=24)
    paths, tracker, errors = wide.scene(rng, link, 3), rice.Tracker(link), []
    doppler = np.array([0, 0.02, -0.03])

    def at(frame, delay=0.0):
        gain = paths.gain * np.exp(2j * np.pi * doppler * frame)
        return wide.channel(link, rice.Paths(*paths.omegas, gain, paths.delay + delay))

    for frame in range(65530, 65542):
        h = at(frame, rng.uniform(0, 5)) * np.exp(7j * rng.random())
        y, variance = wide.observe(rng, link, h, 5, frame % 65536)
        errors.append(db(nmse(tracker(y, frame % 65536, variance).channel, h)))
    assert np.mean(errors[-4:]) < errors[0] - 1 or np.mean(errors[-4:]) < -28
    assert db(wide.free_nmse(link, tracker.predict(8), at(65544))) < -22


def test_a_port_that_is_a_little_late_spoils_the_paths_but_not_the_channel(rng):
    link = rice.Link((4, 2), 2, hopping=True, subcarriers=24)
    h = link.channel(link.paths(10, 20, 0)).copy()
    h[:, 1] *= np.exp(-2j * np.pi * link.subcarrier_offsets * 2 / 64)[:, None]
    y = link.snapshots(h) + 0.1 * truth.noise(rng, link.frame_shape)
    assess = Assessor(rice.Estimator(link))
    found = assess(y, 0.01, 0, ["misaligned"])[0]
    assert not found.trusted and truth.db(truth.aligned_nmse(found.channel, h)) < -20
    assert (
        found.expected_nmse_db < -20
        and assess(y, 0.01, 1, ["misaligned"], 1)[0].expected_nmse_db == 0
    )
