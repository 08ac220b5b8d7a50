import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice import native
from gnuradio.rice.emulation.drops import EXAMPLE_FILE

pytestmark = pytest.mark.skipif(bool(native.problem()), reason="too slow without the kernels")
FEW, MANY = rice.Link(), rice.Link(pilots=(6, 6))


def trials(rng, link, scenes, snr_db, count):
    """The estimate, the NMSE and the noise variance of each."""
    estimator, found = rice.Estimator(link, paths=count), []
    for scene in scenes:
        h = truth.channel(link, scene) if isinstance(scene, rice.Paths) else scene
        y, variance = truth.observe(rng, link, h, snr_db)
        estimate = estimator(y, variance)
        found.append((estimate, truth.nmse(link.channel(estimate.paths), h), variance))
    return zip(*found)


@pytest.mark.parametrize(("link", "average", "margin"), [(FEW, np.median, 0.5), (MANY, np.mean, 1)])
def test_reaches_the_bound(link, average, margin, rng):
    scenes = [truth.scene(rng, 4) for _ in range(300)]
    estimates, errors, variances = trials(rng, link, scenes, 20, 4)
    bounds = np.array([truth.bound(link, *pair) for pair in zip(scenes, variances)])
    assert truth.db(average(errors) / average(bounds)) < margin
    assert np.mean(errors > 10 * bounds) <= 0.05
    assert np.mean([e.trusted for e in estimates]) > 0.98
    assert max(abs(e.paths.gain).max() for e in estimates) < 4


@pytest.mark.parametrize(
    ("link", "count"), [(MANY, 1), (MANY, 2), (MANY, 6), (rice.Link((8, 1), 1, (8, 1)), 1)]
)
def test_finds_the_count(link, count, rng):
    estimates, _, _ = trials(rng, link, [truth.scene(rng, count) for _ in range(60)], 20, None)
    assert np.mean([len(e.paths) == count for e in estimates]) >= 0.9


def test_counts_many_equal_paths_with_the_noise_unknown(rng):
    channels = [truth.channel(FEW, truth.separated(rng, 8)) for _ in range(10)]
    estimates = rice.Estimator(FEW).batch([truth.observe(rng, FEW, h, 40)[0] for h in channels])
    assert np.median([len(e.paths) for e in estimates]) == 8


def test_parts_paths_with_one_arrival(rng):
    scenes = [truth.scene(rng, 2) for _ in range(100)]
    scenes = [rice.Paths(p.omega_r[[0, 0]], p.omega_x, p.omega_y, p.gain) for p in scenes]
    assert truth.db(np.percentile(list(trials(rng, MANY, scenes, 30, 2))[1], 90)) <= -30


def test_serves_one_antenna(rng):
    link, scenes = rice.Link(rx=1, pilots=(6, 6)), [truth.scene(rng, 3) for _ in range(100)]
    assert truth.db(np.median(list(trials(rng, link, scenes, 30, 3))[1])) <= -30


def test_matches_least_squares_on_munich_with_16_pilots(rng):
    _, errors, _ = trials(rng, FEW, list(np.load(EXAMPLE_FILE)["H"]) * 8, 20, None)
    assert truth.db(np.median(errors)) <= -20


def test_standard_errors_predict_the_scatter(rng):
    paths = rice.Paths([-1, 1], [0.5, -2], [2, -0.3], [1, 0.5j])
    estimates, _, _ = trials(rng, FEW, [paths] * 400, 25, 2)
    scatter = np.std([e.paths.omegas for e in estimates], 0)
    assert np.allclose(np.mean([e.std_error for e in estimates], 0) / scatter, 1, atol=0.17)


@pytest.mark.parametrize(("sides", "most"), [("tx", 0.01), ("tx rx", 0.01), ("rx", 0.2)])
def test_distrusts_an_uncalibrated_array(sides, most, rng):
    channels = [truth.channel(FEW, truth.scene(rng, 4)) for _ in range(60)]
    for h in channels:
        h *= truth.port_errors(rng, 100) if "tx" in sides else 1
        h *= truth.port_errors(rng, 4)[:, None] if "rx" in sides else 1
    assert np.mean([e.trusted for e in next(trials(rng, FEW, channels, 20, None))]) <= most


def test_distrusts_paths_forced_on_noise(rng):
    estimates = rice.Estimator(FEW, paths=4).batch(truth.noise(rng, (100, 4, 16)))
    assert not any(e.trusted for e in estimates)


def test_same_frame_same_answer_in_any_order_and_on_any_thread(rng):
    frames = [
        truth.observe(rng, FEW, truth.channel(FEW, truth.scene(rng, 4)), 12)[0] for _ in range(9)
    ]
    estimator = rice.Estimator(FEW)
    alone = [estimator(y) for y in frames[::-1]][::-1]
    for one, other in zip(alone, estimator.batch(frames, threads=2), strict=True):
        assert np.array_equal(one.paths.gain, other.paths.gain)


def test_trusts_a_frame_of_four_values_when_the_noise_is_known(rng):
    estimates, _, _ = trials(
        rng, rice.Link((8, 1), 1), [truth.scene(rng, 1) for _ in range(100)], 20, 1
    )
    assert np.mean([e.trusted for e in estimates]) > 0.95
