import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.study.scenes import identifiability_paths, spread_paths
from hypothesis import given
from hypothesis import strategies as st

METHODS = ["rice", "ricer", "ml"]
LINKS = [
    rice.Link(),
    rice.Link((2, 2)),
    rice.Link((4, 2)),
    rice.Link((3, 7), 3, (4, 6)),
    rice.Link((32, 16), 2),
    rice.Link((8, 1)),
    rice.Link((1, 4), 3),
    rice.Link((2, 1), 2),
]


def error_db(link, estimate, h):
    return truth.db(truth.nmse(truth.channel(link, estimate.paths), h))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("link", LINKS, ids=str)
def test_exact_without_noise_up_to_the_limit(link, method, backend, rng):
    for count in range(1, link.max_paths + 1):
        h = truth.channel(link, truth.separated(rng, count))
        estimate = rice.Estimator(link, method, count, backend)(truth.snapshots(link, h))
        assert error_db(link, estimate, h) < -80
        assert (np.diff(abs(estimate.paths.gain)) <= 0).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("rx", "count"), [(3, 4), (4, 8)])
def test_exact_on_the_papers_scenes(rx, count, method, backend, rng):
    link = rice.Link(rx=rx)
    h = truth.channel(link, identifiability_paths(rng, count))
    estimate = rice.Estimator(link, method, count, backend)(truth.snapshots(link, h))
    assert error_db(link, estimate, h) < -80


@pytest.mark.parametrize(("tx", "method"), [((10, 10), "ricer"), ((6, 4), "ml"), ((8, 1), "ml")])
def test_exact_with_one_receive_antenna(tx, method, backend, rng):
    link = rice.Link(tx, 1, (6, 6))
    for count in range(1, min(link.max_paths, 3) + 1):
        h = truth.channel(link, truth.separated(rng, count))
        estimate = rice.Estimator(link, method, count, backend)(truth.snapshots(link, h), 0.0)
        assert error_db(link, estimate, h) < -80
        assert np.isinf(estimate.std_error[0]).all() and np.isfinite(estimate.std_error[1]).all()


@pytest.mark.parametrize("snr_db", [0, 10, 20])
def test_the_papers_claim(snr_db, rng):
    link = rice.Link()
    channels = [truth.channel(link, spread_paths(rng, 4)) for _ in range(500)]
    frames = [truth.observe(rng, link, h, snr_db, h)[0] for h in channels]
    for method, margin in ("rice", 0), ("ricer", 10):
        found = rice.Estimator(link, method, 4).batch(frames)
        errors = [truth.nmse(link.channel(e.paths), h) for e, h in zip(found, channels)]
        assert truth.db(np.mean(errors)) < -snr_db - margin


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scale_changes_nothing(method, scale, backend, rng):
    link = rice.Link()
    y, variance = truth.observe(rng, link, truth.channel(link, truth.separated(rng, 3)), 30)
    estimator = rice.Estimator(link, method, backend=backend)
    plain, scaled = estimator(y, variance), estimator(y * scale, variance * scale**2)
    assert len(plain.paths) == 3 and plain.trusted == scaled.trusted
    assert np.allclose(plain.paths.omegas, scaled.paths.omegas, atol=1e-7)
    assert np.allclose(plain.paths.gain, scaled.paths.gain / scale, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("known", [True, False])
def test_counts_paths_and_finds_none_in_noise(method, known, backend, rng):
    link = rice.Link(pilots=(6, 6))
    estimator = rice.Estimator(link, method, backend=backend)
    for count in 1, 2, 4, 6:
        y, variance = truth.observe(rng, link, truth.channel(link, truth.separated(rng, count)), 35)
        estimate = estimator(y, variance if known else None)
        assert len(estimate.paths) == count and abs(estimate.snr_db - 35) < 1.5
    for estimate in estimator.batch(truth.noise(rng, (10, 4, 36)), 1.0 if known else None):
        assert len(estimate.paths) == 0 and not estimate.trusted


@pytest.mark.parametrize("method", METHODS)
def test_a_zero_frame_is_untrusted_and_an_empty_batch_is_empty(method, backend):
    estimator = rice.Estimator(rice.Link(), method, 4, backend)
    estimate = estimator(np.zeros((4, 16)))
    assert not estimate.trusted and not rice.Link().channel(estimate.paths).any()
    assert len(estimator.batch(np.zeros((0, 4, 16)))) == 0


def test_bad_input_is_refused_with_the_limit(backend):
    link, y = rice.Link(), np.ones((4, 16))
    estimator = rice.Estimator(link, backend=backend)
    for call, words in [
        (lambda: rice.Estimator(link, paths=9), "1 to 8"),
        (lambda: rice.Estimator(link, "music"), "ml, ricer, rice"),
        (lambda: rice.Estimator(rice.Link(rx=1), "rice"), "use method 'ml' or 'ricer'"),
        (lambda: rice.Estimator(rice.Link((8, 1), 1), "ricer"), "use method 'ml'"),
        (lambda: estimator(y.T), r"\[4, 16\]"),
        (lambda: estimator(y * np.nan), "NaN"),
        (lambda: estimator(y, -1), "noise_var"),
        (lambda: estimator.batch([y, y * np.inf]), "NaN or infinity"),
        (lambda: estimator.batch([y, y], [1, 1, 1]), "2 values"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


@given(st.integers(2, 12), st.integers(2, 12), st.integers(2, 6), st.integers(0, 2**32))
def test_any_array_with_any_symbols_recovers_a_path(mx, my, rx, seed):
    rng = np.random.default_rng(seed)
    link = rice.Link((mx, my), rx, symbols=[np.exp(7j * rng.random(size)) for size in (mx, my)])
    h = truth.channel(link, truth.scene(rng, 1))
    for method in METHODS:
        assert error_db(link, rice.Estimator(link, method, 1)(truth.snapshots(link, h)), h) < -80
