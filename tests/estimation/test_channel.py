"""`Estimate.channel` beside the linear estimate, and whether it knows how good it is."""

import pickle

import numpy as np
import pytest
import truth
from gnuradio import rice
from hypothesis import given
from hypothesis import strategies as st

SMALL = [((2, 1), 2), ((4, 1), 1), ((2, 2), 2), ((4, 2), 1), ((4, 4), 2)]
LINKS = [*(rice.Link(*sizes) for sizes in SMALL), rice.Link((8, 1), 4, (8, 1)), rice.Link()]
KINDS = {
    "one path": lambda rng, link: truth.channel(link, truth.scene(rng, 1)),
    "clusters": lambda rng, link: truth.channel(link, truth.clusters(rng)),
    "diffuse": lambda rng, link: truth.noise(rng, (link.rx, link.tx_count)),
    "uncalibrated": lambda rng, link: truth.uncalibrated(
        rng, truth.channel(link, truth.scene(rng, 1))
    ),
}


def errors_db(rng, link, kind, snr_db, method="ml", told=True, frames=80):
    """Per frame: of the channel, of the paths, of the linear estimate; expected; and trusted."""
    estimator, rows = rice.Estimator(link, method), []
    for _ in range(frames):
        h = KINDS[kind](rng, link)
        y, variance = truth.observe(rng, link, h, snr_db)
        found = estimator(y, variance if told else None)
        rivals = found.channel, truth.channel(link, found.paths), truth.linear(link, y, variance, h)
        errors = (truth.db(truth.nmse(rival, h)) for rival in rivals)
        rows.append([*errors, found.expected_nmse_db, found.trusted])
    return np.array(rows).T


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("link", LINKS, ids=str)
def test_matches_the_better_rival_and_knows_its_error(link, kind, rng):
    ours, paths, linear, expected, trusted = errors_db(rng, link, kind, 25)
    assert np.median(ours) <= min(np.median(paths), np.median(linear)) + 1
    assert np.mean(ours > expected + 6) <= 0.15 and np.median(expected - ours) <= 5
    assert np.mean((paths > -5) & (trusted == 1)) <= 0.05


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize("method", ["rice", "ricer", "ml"])
def test_every_method_gives_a_channel_with_or_without_the_noise(method, told, rng):
    link = rice.Link((2, 2), 4)
    ours, _, linear, expected, _ = errors_db(rng, link, "diffuse", 30, method, told)
    assert np.median(ours) <= np.median(linear) + 1 and abs(np.median(expected - ours)) < 2


@pytest.mark.parametrize("link", LINKS, ids=str)
@pytest.mark.parametrize("count", [None, 1])
def test_of_noise_alone_nothing_is_said_to_be_known(link, count, rng):
    frames = truth.noise(rng, (100, link.rx, link.pilot_count))
    expected = [e.expected_nmse_db for e in rice.Estimator(link, paths=count).batch(frames, 1.0)]
    assert np.median(expected) > -0.25 and np.percentile(expected, 5) > -5


def test_good_paths_stay_trusted(rng):
    _, paths, _, _, trusted = errors_db(rng, rice.Link((4, 4), 2), "one path", 15)
    assert paths.max() < -13 and trusted.mean() >= 0.95


@pytest.mark.parametrize("fault", ["phases", "dead", "coupling", "phase noise", "near"])
def test_what_calibration_leaves_makes_no_ghosts_and_no_wrong_beam(fault, rng):
    link, counts, losses = rice.Link(), [], []
    estimator, (y, x) = rice.Estimator(link), np.divmod(np.arange(100), 10)
    neighbours = abs(x - x[:, None]) + abs(y - y[:, None]) == 1
    for _ in range(40):
        h = truth.channel(link, truth.scene(rng, 1))
        h = {
            "phases": h * np.exp(1j * np.radians(5) * rng.normal(size=100)),
            "dead": h * (np.arange(100) != rng.integers(100)),
            "coupling": h + 0.05j * h @ neighbours,
            "near": h * np.exp(-0.01j * ((x - 4.5) ** 2 + (y - 4.5) ** 2)),
        }.get(fault, h)
        frame, variance = truth.observe(rng, link, h, 42)
        frame *= np.exp(0.03j * rng.normal(size=16) * (fault == "phase noise"))
        found = estimator(frame, variance)
        counts.append(len(found.paths))
        losses += [truth.beam_loss_db(truth.channel(link, found.paths), h)] * found.trusted
    assert np.median(counts) <= 1 + (fault == "dead") and len(losses) >= 30 and max(losses) <= 3


@pytest.mark.long
def test_a_near_source_that_passes_for_a_wrong_pair_is_seldom_trusted(rng):
    link, (y, x) = rice.Link(), np.array(np.divmod(np.arange(100), 10)) - 4.5
    estimator, wrong = rice.Estimator(link), []
    for _ in range(600):
        h = truth.channel(link, truth.scene(rng, 1)) * np.exp(-0.03j * (x**2 + y**2))
        found = estimator(*truth.observe(rng, link, h, 42))
        if truth.beam_loss_db(truth.channel(link, found.paths), h) > 3:
            wrong.append(found.trusted)
    assert len(wrong) >= 10 and sum(wrong) <= len(wrong) / 4


@pytest.mark.parametrize(("rx", "method"), [(1, "ml"), (2, "ricer")])
def test_a_frame_too_small_to_prove_its_path_still_gains_from_it(rx, method, rng):
    ours, _, linear, _, _ = errors_db(rng, rice.Link((4, 1), rx), "one path", 15, method, False)
    assert np.median(ours) < np.median(linear) - 4


def test_a_weak_real_echo_is_no_ghost(rng):
    link = rice.Link()
    h = truth.channel(link, rice.Paths([0.3, -1.5], [1, -2], [0.2, 1.4], [1, 0.03]))
    found = rice.Estimator(link)(*truth.observe(rng, link, h, 45))
    assert len(found.paths) == 2 and truth.db(truth.nmse(found.channel, h)) < -45


def test_the_channel_is_of_the_frame_as_it_was_given(rng, backend):
    link = rice.Link((3, 2), 2)
    h, estimator = truth.noise(rng, (2, 6)), rice.Estimator(link, backend=backend)
    y = truth.snapshots(link, h)
    one, batch = estimator(y), estimator.batch([0 * y, y])
    y[:] = 0
    for found in pickle.loads(pickle.dumps(one)), one, batch[1], batch[1:][0]:
        assert truth.nmse(found.channel, h) < 1e-6 and not found.channel.flags.writeable
    assert not batch[0].channel.any() and batch[0].expected_nmse_db == 0


def test_more_paths_than_are_weighed_stand_as_found(rng):
    link = rice.Link((8, 8), 8, (8, 8))
    h = truth.channel(link, truth.separated(rng, 20))
    found = rice.Estimator(link, "ricer", 20)(truth.snapshots(link, h), 0.0)
    assert truth.nmse(found.channel, h) < 1e-8


@given(st.integers(2, 5), st.integers(1, 4), st.integers(1, 4), st.floats(-12, 12), st.booleans())
def test_the_channel_scales_with_the_frame(mx, my, rx, decades, told):
    link, rng, scale = rice.Link((mx, my), rx), np.random.default_rng(mx), 2.0 ** round(3 * decades)
    y, variance = truth.observe(rng, link, truth.channel(link, truth.clusters(rng)), 20)
    plain, scaled = (
        rice.Estimator(link)(factor * y, factor**2 * variance if told else None)
        for factor in (1, scale)
    )
    assert truth.nmse(scaled.channel / scale, plain.channel) < 1e-9
    assert scaled.expected_nmse_db == pytest.approx(plain.expected_nmse_db)
