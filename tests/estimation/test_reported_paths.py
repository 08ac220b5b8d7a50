"""Paths are reported only if they are really there, and their errors cover what they stand for."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import truth
import wide
from gnuradio import rice
from gnuradio.rice.air.sync import FrameSync
from gnuradio.rice.air.transmitter import Transmitter
from gnuradio.rice.emulation.drops import EXAMPLE_RAYS, load_drops
from gnuradio.rice.estimation.assessor import Assessor
from gnuradio.rice.study.parameters import against_rays
from scipy.optimize import brentq

LINK, HOPPING = rice.Link(), rice.Link(hopping=True)


def tracked(rng, link, h, snr_db, frames):
    tracker = rice.Tracker(link)
    heard = (wide.observe(rng, link, h, snr_db, number) for number in range(frames))
    return [tracker(y, number, variance) for number, (y, variance) in enumerate(heard)][-1]


@pytest.mark.parametrize("link", [LINK, HOPPING, rice.Link(hopping=True, subcarriers=16)], ids=str)
def test_a_cluster_is_one_path_whose_errors_cover_it(link, rng):
    for _ in range(6):
        centre = rng.uniform(-2, 2, (3, 1))
        omegas = centre + 0.012 * rng.normal(size=(3, 8))
        rays = rice.Paths(*omegas, truth.noise(rng, 8))
        h = wide.channel(link, rays)
        found = tracked(rng, link, h, 40, 6 if link is HOPPING else 1)
        assert found.paths.magnitude[0] ** 2 < 2 * np.mean(abs(h) ** 2)
        assert (abs(np.array(found.paths.omegas)[:, :1] - centre) < 0.15).all()
        assert truth.db(wide.free_nmse(link, found.channel, h)) < -30


@pytest.mark.parametrize("backend", ["auto", "numpy"])
def test_a_close_pair_in_antiphase_is_two_paths_only_if_the_noise_allows(backend, rng):
    pair = rice.Paths([0.5, 0.5], [1, 1.06], [-1, -1], [1, -0.8])
    h, estimator = truth.channel(LINK, pair), rice.Estimator(LINK, backend=backend)
    clean = estimator(*truth.observe(rng, LINK, h, 90))
    assert np.allclose(clean.paths.gain, pair.gain, atol=0.05) and clean.trusted
    noisy = estimator(*truth.observe(rng, LINK, h, 35))
    assert len(noisy.paths) == 1 and noisy.paths.magnitude[0] < 0.4
    assert abs(noisy.paths.omega_x[0] - 1.03) < 3 * noisy.std_error[1, 0]
    assert truth.db(truth.nmse(noisy.channel, h)) < -28
    counted = rice.Estimator(LINK, paths=2, backend=backend)(*truth.observe(rng, LINK, h, 35))
    assert len(counted.paths) == 2 and not counted.trusted


def test_tracked_streets_are_trusted_without_inflated_paths(rng):
    rows = []
    for drop in list(load_drops(HOPPING, EXAMPLE_RAYS))[:20]:
        found = tracked(rng, HOPPING, truth.channel(HOPPING, drop.paths), 40, 12)
        errors = against_rays(HOPPING, found, drop.paths)
        rows.append(
            (found.trusted, found.trusted and errors["inflated"], errors["within_3_errors"])
        )
    trusted, inflated, covered = np.mean(rows, 0)
    assert trusted >= 0.85 and inflated <= 0.05 and covered >= 0.85


def test_the_measure_of_paths_knows_an_inflated_one():
    rays = rice.Paths([0.3, -2], [1, 0], [0.5, 2], [1, 0.5])
    errors = np.full((3, 2), 0.01)

    def judged(paths):
        return against_rays(LINK, SimpleNamespace(paths=paths, std_error=errors), rays)

    exact, off = judged(rays), judged(rice.Paths([0.35, -2], [1, 0], [0.5, 2], [1.5, 0.5]))
    assert exact["within_3_errors"] and not exact["inflated"] and exact["gain_error"] < 1e-9
    assert off["inflated"] and not off["within_3_errors"]
    assert off["arrival_deg"] == pytest.approx(0.92, abs=0.01)
    assert off["gain_error"] == pytest.approx(3.52, abs=0.01)


def compressed(sent, loss_db):
    """Through Rapp's amplifier, driven so hard that it loses this much power."""

    def amplified(limit):
        return sent / (1 + (abs(sent) / limit) ** 4) ** 0.25

    def excess(limit):
        return truth.db(np.mean(abs(amplified(limit)) ** 2) / np.mean(abs(sent) ** 2)) + loss_db

    return amplified(brentq(excess, 1e-3, 100))


@pytest.mark.parametrize("hopping", [True, False])
@pytest.mark.parametrize("snr_db", [15, 25, 45])
def test_an_amplifier_that_compresses_makes_no_ghosts(hopping, snr_db, rng):
    link = rice.Link((4, 2), 2, hopping=hopping, subcarriers=48)
    paths = link.paths(
        [10, -40, 45], [-35, -18, -55], [5, -25, 30], [1, 0.35j, -0.2], [0, 2.3, 5.6]
    )
    assess = Assessor(rice.Estimator(link))
    for number in range(3):
        sent = compressed(Transmitter(link).frame(number), 1.5)
        heard = wide.over_the_air(rng, link, paths, sent, snr_db)
        (frame,) = FrameSync(link).push(np.pad(heard, ((0, 0), (0, 3000))))
        found = assess(frame.snapshots, frame.noise_var, number, frame.flags, frame.distortion)[0]
        assert len(found.paths) == 3 and found.trusted
        assert abs(np.subtract(found.paths.omegas, paths.omegas)).max() < 0.05 + 0.05 * (
            snr_db < 20
        )
        error_db = truth.db(wide.free_nmse(link, found.channel, wide.channel(link, paths)))
        assert error_db < min(-20, found.expected_nmse_db + 6)


def test_a_real_echo_from_the_same_direction_is_kept(rng):
    link = rice.Link((4, 2), 2, hopping=True, subcarriers=48)
    paths = link.paths([10] * 3, [20] * 3, [5] * 3, [1, 0.3j, 0.1], [0, 9, 30])
    found = rice.Estimator(link)(*wide.observe(rng, link, wide.channel(link, paths), 25))
    assert np.allclose(found.paths.delay, paths.delay, atol=0.05)


@pytest.mark.parametrize("link", [HOPPING, rice.Link((4, 2), 2, subcarriers=8)], ids=str)
def test_results_name_what_made_them_and_can_be_pickled(link, rng):
    h, tracker = wide.channel(link, wide.scene(rng, link, 2)), rice.Tracker(link, "ricer")
    heard = [wide.observe(rng, link, h, 30, n * link.hopping) for n in range(4)]
    found = [tracker(y, number, variance) for number, (y, variance) in enumerate(heard)]
    assert (found[0].method, found[-1].method) == ("ricer", "tracker")
    assert found[-1].distorted(0.1).method == "tracker"
    for estimate in found[0], found[-1], rice.Estimator(link).batch([heard[0][0]])[0]:
        copy = pickle.loads(pickle.dumps(estimate))
        assert np.array_equal(copy.channel, estimate.channel) and copy.method == estimate.method


SMALL = rice.Link((2, 2), 2, hopping=True, subcarriers=48)


@pytest.mark.parametrize("snr_db", [20, 50])
def test_on_a_small_array_faint_paths_do_not_prop_up_the_others(rng, backend, snr_db):
    estimator, counts = rice.Estimator(SMALL, backend=backend), []
    for number in range(12):
        paths = rice.Paths(*truth.separated(rng, 2).omegas, [1, 0.3j], [0, 0])
        y, variance = wide.observe(rng, SMALL, wide.channel(SMALL, paths), snr_db, number)
        counts.append(len(estimator(y, variance, frame=number).paths))
    assert counts.count(2) >= 10


def test_more_paths_at_one_delay_than_the_array_resolves_are_not_trusted(rng):
    estimator, trusted = rice.Estimator(SMALL), []
    for number in range(10):
        paths = rice.Paths(
            *rng.uniform(-3, 3, (3, 6)), np.exp(7j * rng.random(6)), rng.random(6) / 5
        )
        y, variance = wide.observe(rng, SMALL, wide.channel(SMALL, paths), 30, number)
        found = estimator(y, variance, frame=number)
        assert truth.db(wide.free_nmse(SMALL, found.channel, wide.channel(SMALL, paths))) < -40
        trusted.append(found.trusted)
    assert not any(trusted)
