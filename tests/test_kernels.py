"""Each build of the C++ kernels against the NumPy reference. These also run under sanitizers."""

import importlib

import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice import native
from gnuradio.rice.air import demodulate, frame, preamble
from gnuradio.rice.air.transmitter import Transmitter

LINKS = [
    rice.Link(),
    rice.Link((2, 2)),
    rice.Link((5, 3), 5, (6, 4)),
    rice.Link((8, 1)),
    rice.Link((6, 6), 1, (6, 6)),
]


@pytest.fixture(params=["_kernels", "_kernels_avx2"])
def kernels(request, monkeypatch):
    if native.problem() or (request.param.endswith("avx2") and not native.kernels().cpu_has_avx2()):
        pytest.skip("this machine has no such build")
    module = importlib.import_module(f"gnuradio.rice.{request.param}")
    monkeypatch.setattr(native, "_load", lambda: module)
    return module


def methods(link):
    return ["rice", "ricer", "ml"][link.rx == 1 :]


@pytest.mark.parametrize("link", LINKS, ids=str)
@pytest.mark.parametrize("counted", [True, False])
def test_estimators_agree(kernels, link, counted, rng):
    channels = [truth.channel(link, truth.separated(rng, 2)) for _ in range(7)]
    frames, variances = zip(*(truth.observe(rng, link, h, 30) for h in channels))
    for method in methods(link):
        fast, plain = (
            rice.Estimator(link, method, 2 * counted or None, b) for b in ("native", "numpy")
        )
        given = None if counted else variances
        for ours, reference in zip(fast.batch(frames, given), plain.batch(frames, given)):
            # `ml` stops within a hundredth of a standard error of the minimum.
            tolerance = 1e-3 if method == "ml" else 1e-8
            assert np.allclose(
                link.channel(ours.paths), link.channel(reference.paths), 0, tolerance
            )
            assert np.allclose(ours.std_error, reference.std_error, 0.01)
            assert ours.residual == pytest.approx(reference.residual, 1e-3)
            assert ours.snr_db == pytest.approx(reference.snr_db, abs=0.01)
            assert ours.trusted == reference.trusted
            assert np.allclose(ours.channel, reference.channel, 0, max(tolerance, 1e-6))
            assert ours.expected_nmse_db == pytest.approx(reference.expected_nmse_db, abs=0.05)


@pytest.mark.parametrize("link", LINKS, ids=str)
@pytest.mark.parametrize("told", [True, False])
def test_remainders_agree_on_rich_channels(kernels, link, told, rng):
    fast, plain = (rice.Estimator(link, backend=b)._engine for b in ("native", "numpy"))
    for _ in range(3):
        y, variance = truth.observe(rng, link, truth.channel(link, truth.clusters(rng)), 25)
        paths = rice.Estimator(link)(y, variance).paths
        inputs = y, variance if told else -1.0, paths.omegas, paths.gain
        for ours, reference in zip(fast.complete(*inputs), plain.complete(*inputs), strict=True):
            assert np.allclose(ours, reference, 1e-5, 1e-6)


@pytest.mark.parametrize("link", LINKS, ids=str)
def test_degenerate_frames_give_finite_estimates(kernels, link, rng):
    shape, one = (link.rx, link.pilot_count), truth.scene(rng, 1)
    clean, spike = truth.snapshots(link, truth.channel(link, one)), np.zeros(shape)
    spike[0, 0] = 1
    twice = truth.snapshots(link, truth.channel(link, one[[0, 0]]))
    rank_one = np.outer(*(truth.noise(rng, size) for size in shape))
    frames = [0 * spike, spike, np.ones(shape), clean, twice, rank_one, truth.noise(rng, shape)]
    frames += [clean * 1e-150, clean * 1e150, clean * 1e-310]
    for method in methods(link):
        for count in None, 1, link.max_paths:
            for backend in ("native", "numpy")[: 1 + (method != "ml" or count == 1)]:
                estimator = rice.Estimator(link, method, count, backend)
                for estimate in *estimator.batch(frames), *(estimator(y, 0.0) for y in frames):
                    figures = [estimate.paths.gain, *estimate.paths.omegas, estimate.residual]
                    assert np.isfinite(np.hstack([*figures, estimate.snr_db])).all()
                    assert np.isfinite(estimate.channel).all() and estimate.expected_nmse_db <= 0
                    assert not np.isnan(estimate.std_error).any()


@pytest.mark.parametrize("link", [*LINKS, rice.Link((2, 1), 2)], ids=str)
def test_encoders_agree(kernels, link, rng):
    sparse, rich = (truth.channel(link, p) for p in (truth.scene(rng, 2), truth.clusters(rng)))
    one_arrival = truth.uncalibrated(rng, truth.channel(link, truth.scene(rng, 1)))
    for h in sparse, rich, one_arrival, 1e15 * rich, 1e-40 * rich, 0 * rich:
        found = rice.Estimator(link)(*truth.observe(rng, link, h, 30))
        for size in 8, 13, 24, 70, 2000:
            fast, plain = (rice.FeedbackCodec(link, size, backend=b) for b in ("native", "numpy"))
            assert fast.encode(found) == plain.encode(found)


def test_a_warm_start_is_used_by_both(kernels, rng):
    link = rice.Link()
    h = truth.channel(link, truth.separated(rng, 5))
    for backend in "native", "numpy":
        estimator = rice.Estimator(link, paths=5, backend=backend)
        exact = estimator(truth.snapshots(link, h))
        warm = estimator(*truth.observe(rng, link, h, 15), previous=exact)
        assert truth.db(truth.nmse(link.channel(warm.paths), h)) < -12


@pytest.mark.parametrize("link", [rice.Link(), rice.Link((2, 1), 1, repeats=16)], ids=str)
def test_receivers_agree(kernels, link, rng):
    h = truth.channel(link, truth.scene(rng, 2))
    samples = truth.over_the_air(rng, h, Transmitter(link).frame(9), 5, 0.007, 203.4, 20, 1)
    found = kernels.find_sync(samples[:, :2000])
    assert found == preamble.find_sync(samples[:, :2000]) and 170 < found < 210
    candidate = samples[:, found - 16 :][:, : 64 + frame.PREAMBLE]
    start, offset, header = kernels.read_preamble(candidate)
    assert preamble.read_preamble(candidate) == (start, pytest.approx(offset, abs=1e-8), header)
    pilots = samples[:, 203 + frame.PREAMBLE :][:, : frame.pilot_length(link)]
    both = (back.read_pilots(pilots, offset, link.repeats) for back in (kernels, demodulate))
    for ours, reference in zip(*both, strict=True):
        assert np.allclose(ours, reference, 1e-3, 1e-5 * np.max(np.abs(reference)) + 1e-5)


@pytest.mark.parametrize("value", [0, 1, np.nan, np.inf, 3e38, 1e-44])
def test_the_receiver_takes_any_samples_and_refuses_wrong_sizes(kernels, value):
    samples = np.full((3, 3072), value, np.complex64)
    assert kernels.find_sync(samples) == kernels.find_sync(samples[:, :1023]) == -1
    assert frame.parse_header(kernels.read_preamble(samples[:, :2624])[2]) is None
    assert kernels.read_pilots(samples, 0.01, 2)[0].shape == (3, 8)
    for call in kernels.read_preamble, lambda rows: kernels.read_pilots(rows, 0, 3):
        with pytest.raises(ValueError):
            call(samples)
