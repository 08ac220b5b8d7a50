"""Each build of the C++ kernels against the NumPy reference. These also run under sanitizers."""

import importlib

import numpy as np
import pytest
import truth
import wide
from gnuradio import rice
from gnuradio.rice import native
from gnuradio.rice.air import demodulate, frame, preamble
from gnuradio.rice.air.ofdm.demodulate import Demodulator, Heard
from gnuradio.rice.air.ofdm.layout import layout, native_layout
from gnuradio.rice.air.ofdm.search import Preambles
from gnuradio.rice.air.ofdm.symbols import Numerology
from gnuradio.rice.air.transmitter import Transmitter
from gnuradio.rice.data import code
from gnuradio.rice.data.modem import Modem, Stream
from gnuradio.rice.estimation.assessor import Assessor
from gnuradio.rice.estimation.estimate import Observed
from gnuradio.rice.estimation.fit.paths import Start
from gnuradio.rice.estimation.fit.search import Effort, search
from gnuradio.rice.estimation.fit.window import Window
from gnuradio.rice.estimation.narrowband import Narrowband
from gnuradio.rice.estimation.plan import Plan
from gnuradio.rice.estimation.posterior.crowding import crowding
from gnuradio.rice.estimation.posterior.merge import merged
from gnuradio.rice.model.paths import nmse_up_to_factor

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
    fast, plain = (rice.Estimator(link, backend=b)._engine.engine for b in ("native", "numpy"))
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


@pytest.mark.parametrize("method", ["rice", "ricer"])
@pytest.mark.parametrize("link", LINKS[:4], ids=str)
def test_frames_that_are_estimated_together_get_what_each_gets_alone(kernels, link, method, rng):
    assessor, channels = Assessor(rice.Estimator(link, method)), [np.zeros(link.channel_shape)]
    channels += [truth.channel(link, truth.scene(rng, count)) for count in (1, 2, 3, 9)]
    frames = [(*truth.observe(rng, link, h, snr), 7) for h in channels for snr in (-10, 25)]
    for (y, noise_var, _), draft in zip(frames, assessor.drafts(frames), strict=True):
        alone, together = assessor.estimator(y, noise_var), draft.estimate
        assert np.array_equal(together.paths.omegas, alone.paths.omegas)
        assert np.array_equal(together.channel, alone.channel)
        assert not together.channel.flags.writeable
        assert together.expected_nmse_db == alone.expected_nmse_db
        assert together.trusted == alone.trusted
    assert assessor.drafts([frames[3], (np.nan * frames[3][0], 0.1, 8)]) == [None, None]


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


LOOKS = [
    rice.Link((5, 3), 3, (6, 4), hopping=True),
    rice.Link((2, 1), 1, hopping=True),
    rice.Link((4, 3), 2, hopping=True, subcarriers=13),
    rice.Link((4, 2), 1, hopping=True, polarisations=(2, 2)),
    rice.Link((3, 3), 1, hopping=True, subcarriers=8, polarisations=(2, 1)),
]


def hard_scene(rng, link, kind):
    """Clusters that cannot be resolved, with or without random port phases; or a few paths."""
    if kind == "paths":
        return wide.channel(link, wide.scene(rng, link, 3))
    rays = truth.clusters(rng)
    gain = rays.gain[:, None, None] * truth.noise(rng, (len(rays), *link.polarisations[::-1]))
    h = wide.channel(link, rice.Paths(*rays.omegas, gain, rng.uniform(0, 3, len(rays))))
    return h * np.exp(7j * rng.random(link.tx_channels) * (kind == "uncalibrated"))


@pytest.mark.parametrize("link", LOOKS, ids=str)
@pytest.mark.parametrize(("frames", "strength"), [(1, 0), (5, 0), (3, 0.7), (17, 0.1)])
def test_one_step_over_looks_agrees(kernels, link, frames, strength, rng):
    shape = (*link.frame_shape[:-2], link.layers * link.rx, link.pilot_count)
    looks = [
        Observed(truth.noise(rng, shape), 0.5 * (n % 2) - 0.1, 65534 + n * n) for n in range(frames)
    ]
    free = np.array([link.rx > 1, 1, link.tx[1] > 1, frames > 1, link.subcarriers > 0])
    omegas, phases = (
        rng.normal(size=(5, min(link.max_paths, 2))) * free[:, None],
        rng.normal(size=(frames, 2)) * free[[1, 4]],
    )
    start = Start(omegas, phases * (frames > 1), frames > 1, 0.3, strength * (not link.subcarriers))
    windows = [Window(Plan(link, "ml", None, b), looks) for b in ("native", "numpy")]
    # Many looks give the kernels a quicker Jacobian, which is only nearly the same.
    is_exact = not windows[0].sees_evenly
    for steps in range(1 + is_exact):
        ours, reference = (search(window, start, Effort(steps)) for window in windows)
        figures = ([*fit.start, fit.gain, fit.residual] for fit in (ours, reference))
        assert all(np.allclose(a, b, 1e-5, 1e-7) for a, b in zip(*figures))
        assert ours.cost == pytest.approx(reference.cost, rel=0.1)
        # The kernels take the bounds from before their last step.
        for a, b in zip(ours[3:7], reference[3:7]) if not steps else ():
            assert np.allclose(a, b, 1e-5 if is_exact else 0.5)


@pytest.mark.parametrize("link", LOOKS, ids=str)
@pytest.mark.parametrize("kind", ["paths", "clusters", "uncalibrated"])
def test_whole_searches_agree_on_hard_scenes(kernels, link, kind, rng):
    """One close decision can send two searches different ways, so only their ends must be alike."""
    h, errors = hard_scene(rng, link, kind), []
    frames = [wide.observe(rng, link, h * np.exp(7j * rng.random()), 25, n) for n in range(3)]
    for backend in "native", "numpy":
        tracker = rice.Tracker(link, backend=backend)
        found = [tracker(y, n, variance) for n, (y, variance) in enumerate(frames)][-1]
        errors.append([truth.db(wide.free_nmse(link, found.channel, h)), found.expected_nmse_db])
    assert np.allclose(*errors, 0, 1.5)


@pytest.mark.parametrize("link", LOOKS[:3], ids=str)
@pytest.mark.parametrize("count", [None, 2])
def test_paths_are_merged_and_judged_alike(kernels, link, count, rng):
    merges = 0
    for _ in range(10):
        omegas = rng.normal(size=(5, 2)).repeat(3, 1) + 0.03 * rng.normal(size=(5, 6))
        given = omegas, truth.noise(rng, (link.layers, 6)), 0.05 * rng.random((5, 6))
        ours, reference = (
            merged(Plan(link, "ml", count and 1, b), *given) for b in ("native", "numpy")
        )
        assert all(np.allclose(a, b, 1e-4, 1e-6) for a, b in zip(ours, reference, strict=True))
        merges += ours.gap > 0
        plans = (Plan(link, "ml", None, b) for b in ("native", "numpy"))
        assert np.allclose(*(crowding(plan, *given[:2]) for plan in plans))
    assert merges


def test_an_unknown_method_is_an_error_in_both(kernels):
    for backend in "native", "numpy":
        plan = Plan(rice.Link(), "ml", None, backend)
        plan.method = "music"
        with pytest.raises(ValueError, match="method"):
            Narrowband(plan)


@pytest.mark.parametrize(("subcarriers", "prefix"), [(48, 0), (20, 1), (30, 23), (200, 0)])
def test_the_ofdm_searches_agree(kernels, subcarriers, prefix, rng):
    link, found = rice.Link((2, 2), 2, subcarriers=subcarriers, prefix=prefix), 0
    fast, plain, sent = Preambles(link, kernels), Preambles(link), Transmitter(link).frame(3)
    for _ in range(30):
        h = truth.channel(link, truth.scene(rng, 1))
        samples = truth.over_the_air(
            rng, h, sent, rng.uniform(-8, 0), 0.01, rng.uniform(400, 420), 0, 1
        )
        samples = np.ascontiguousarray(samples, np.complex64)
        expected, quick = plain.first(samples, 500), fast.first(samples, 500)
        assert (quick and quick[:2]) == (expected and expected[:2])
        assert not expected or abs(quick.offset - expected.offset) < 1e-6
        found += expected is not None
    assert found >= 8
    for value in 0, np.nan, np.inf, 3e38:
        with np.errstate(all="ignore"):
            assert not fast.first(np.full((2, 500 + 2 * fast.reach), value, np.complex64), 500)


OFDM_LINKS = [
    rice.Link((2, 2), 2, subcarriers=48, payload=480),
    rice.Link((3, 1), 1, subcarriers=13, fft_size=70, prefix=9, repeats=3, payload=40),
    rice.Link((4, 2), 3, subcarriers=301, fft_size=384, payload=5000, hopping=True),
]


@pytest.mark.parametrize("link", OFDM_LINKS, ids=str)
def test_the_ofdm_modulators_agree(kernels, link, rng):
    symbols, values = Numerology.of(link), truth.noise(rng, (11, link.subcarriers, 3))
    for weights in None, truth.noise(rng, (link.subcarriers, 3, 5)):
        fast, plain = (
            symbols.modulate(values, weights, backend) for backend in ("native", "numpy")
        )
        assert truth.nmse(fast.samples, plain.samples) < 1e-12 and np.isclose(fast.peak, plain.peak)


@pytest.mark.parametrize("snr_db", [3, 40])
@pytest.mark.parametrize("link", OFDM_LINKS, ids=str)
def test_the_ofdm_demodulators_agree(kernels, link, snr_db, rng):
    sender, frame = Transmitter(link), layout(link, False)
    sender.load(truth.noise(rng, (link.payload, 1)), np.ones((link.tx_channels, 1)))
    h, fast = truth.channel(link, truth.scene(rng, 2)), native_layout(frame, kernels)
    samples = truth.over_the_air(
        rng, h, sender.frame(9), snr_db, 0.004, frame.symbols.margin, 20, 0.3
    )
    samples, offset = np.ascontiguousarray(samples, np.complex64), 2 * np.pi * 0.00401
    ours = Heard(*fast.read(samples, frame.known_waves(9), offset, True))
    theirs = Demodulator(frame, samples, 9, offset)(True)
    assert abs(ours.jump - theirs.jump) < 0.01
    for name, one, other in zip(Heard._fields, ours._replace(jump=theirs.jump), theirs):
        tolerance = {"snapshots": 1e-3, "payload": 2e-3, "offset": 1e-5}.get(name, 0.03)
        assert np.linalg.norm(np.subtract(one, other, dtype=complex)) <= tolerance * np.linalg.norm(
            other
        ), name
    for spoil in np.nan, 3e38:
        assert fast.read((samples + spoil).astype("F"), frame.known_waves(9), offset, True) is None
    for size, omega in (3, 0.7), (20, -2.9), (3, 0.3 / link.fft_size):
        tone = size * abs(samples).mean() * np.exp(1j * omega * np.arange(samples.shape[1]))
        spoiled = (samples + tone).astype("F")
        for cleaned in (
            Heard(*fast.read(spoiled, frame.known_waves(9), offset, True)),
            Demodulator(frame, spoiled, 9, offset)(True),
        ):
            assert cleaned.tones[0] == pytest.approx(omega, abs=0.2 / frame.body)
            error = nmse_up_to_factor(cleaned.snapshots, ours.snapshots)
            assert error * np.mean(abs(ours.snapshots) ** 2) < 0.2 * ours.noise.mean()


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
@pytest.mark.parametrize("rate", code.SENT, ids=str)
def test_the_coders_agree(kernels, rng, bits, rate):
    for count in 40, 333:
        size = code.capacity(count * bits, rate)
        sources = rng.permutation(code.punctured(size, rate, count * bits)).reshape(count, bits)
        mapping = code.Mapping(sources, rng.integers(256, size=count, dtype=np.uint8), size)
        values = code.encode(mapping, block := rng.bytes(size), kernels)
        assert (values == code.encode(mapping, block)).all()
        heard, precisions = (
            values + 0.2 / 2 ** (bits / 2) * truth.noise(rng, count),
            np.full(count, 25.0 * 2**bits),
        )
        heard[3], precisions[9] = np.nan, np.nan
        assert code.decode(mapping, heard, precisions, kernels) == block
        assert code.decode(mapping, heard, precisions) == block
        for junk in np.inf, -1e30, 0:
            assert (
                len(code.decode(mapping, np.full(count, junk), np.full(count, -junk), kernels))
                == size
            )
    with pytest.raises(ValueError):
        code.decode(mapping, values[1:], precisions, kernels)


@pytest.mark.parametrize("fault", ["none", "burst", "tone", "phase", "user", "junk"])
@pytest.mark.parametrize("subcarriers, antennas, streams", [(5, 1, 1), (47, 3, 2), (130, 4, 4)])
def test_the_modems_agree(kernels, rng, subcarriers, antennas, streams, fault):
    link = rice.Link((4, 2), antennas, subcarriers=subcarriers, payload=70 * subcarriers)
    fast, plain = Modem(link), Modem(link, backend="numpy")
    sent = fast.modulate([Stream(1, [rng.bytes(9)])] * streams)
    h = np.eye(antennas, streams)[..., None] + 0.2 * truth.noise(
        rng, (antennas, streams, 1)
    ) * np.exp(0.3j * wide.offsets(link))
    heard = np.einsum("arf,rsf->asf", h, sent) + 0.05 * truth.noise(
        rng, (antennas, 70, subcarriers)
    )
    heard[:, 15:18] += (fault == "burst") * 3 * truth.noise(rng, heard[:, :3].shape)
    heard[..., 3] += (fault == "tone") * 0.5 * truth.noise(rng, (antennas, 70))
    heard *= np.exp((fault == "phase") * 0.1j * rng.normal(size=(70, 1)))
    heard += (
        (fault == "user")
        * 0.1
        * truth.noise(rng, (antennas, 1, 1))
        * truth.noise(rng, heard.shape[1:])
    )
    if fault == "junk":
        for junk in 0 * heard, 1e36 * heard[:, ::-1], 1e-44 * heard[:, ::-1], np.ones(heard.shape):
            assert not fast.demodulate(junk.reshape(antennas, -1)).heard
    ours, theirs = (modem.demodulate(heard.reshape(antennas, -1)) for modem in (fast, plain))
    assert np.allclose(ours.sinr, theirs.sinr, rtol=0.02) and len(ours.heard) == streams
    for one, other in zip(ours.heard, theirs.heard, strict=True):
        assert one.block == other.block and np.isclose(one.evm, other.evm, rtol=0.02)
        assert truth.nmse(one.values, other.values) < 1e-4
