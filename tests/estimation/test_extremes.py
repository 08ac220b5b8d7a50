"""More SNR, antennas, subcarriers or frames never give a worse channel, and it knows its error."""

import numpy as np
import pytest
import truth
import wide
from gnuradio import rice
from gnuradio.rice.emulation.room import FurnishedRoom
from gnuradio.rice.study.band_lmmse import linear_over_band
from hypothesis import given, settings
from hypothesis import strategies as st

SEEDS = st.integers(0, 2**16)
CHANCE_DB = 2  # One frame's error scatters by less than this, where the step is worth 6 dB or more.


def rays(rng, count, pair=(1, 1), latest=3):
    """Of falling power. Their gains suit a link with this pair of polarisations."""
    scene = truth.scene(rng, count)
    gain = truth.noise(rng, (count, *pair[::-1])) * 0.7 ** np.arange(count)[:, None, None]
    return rice.Paths(
        *scene.omegas, gain if pair != (1, 1) else gain.ravel(), rng.uniform(0, latest, count)
    )


def errors_db(rng, link, h, snr_db):
    """The real one and the expected one."""
    found = rice.Estimator(link)(*wide.observe(rng, link, h, snr_db))
    return truth.db(truth.nmse(found.channel, h)), found.expected_nmse_db


def ports(rng, link, calibrated):
    return 1 if calibrated else np.exp(7j * rng.random(link.tx_channels))


@settings(max_examples=6)
@given(SEEDS, st.sampled_from([((16, 1), 1), ((4, 4), 2), ((6, 5), 1)]), st.booleans())
def test_more_snr_never_hurts(seed, arrays, calibrated):
    rng, link = np.random.default_rng(seed), rice.Link(*arrays, hopping=True, subcarriers=48)
    h = wide.channel(link, rays(rng, 4, latest=1.5)) * ports(rng, link, calibrated)
    real, expected = np.transpose([errors_db(rng, link, h, snr_db) for snr_db in (0, 20, 40, 70)])
    assert (np.diff(real) < CHANCE_DB).all() and real[2] < real[0] - 15
    assert np.mean(real > expected + 6) <= 0.25


@settings(max_examples=6)
@given(SEEDS, st.sampled_from([0, 12]), st.sampled_from([(1, 1), (2, 2)]))
def test_more_antennas_never_hurt(seed, subcarriers, pair):
    rng = np.random.default_rng(seed)
    paths, errors = rays(rng, 2, pair), []
    for rx in 2, 24:
        link = rice.Link((4, 4), rx, hopping=True, subcarriers=subcarriers, polarisations=pair)
        errors.append(errors_db(rng, link, wide.channel(link, paths), 10))
    assert errors[1][0] < errors[0][0] and errors[1][0] < errors[1][1] + 6


@settings(max_examples=5)
@given(SEEDS, st.booleans())
def test_more_subcarriers_never_hurt(seed, calibrated):
    rng = np.random.default_rng(seed)
    links = [rice.Link((4, 3), 2, hopping=True, subcarriers=n, fft_size=512) for n in (8, 50, 300)]
    paths, gains = rays(rng, 4), ports(rng, links[0], calibrated)
    errors = [errors_db(rng, link, wide.channel(link, paths) * gains, 10)[0] for link in links]
    assert (np.diff(errors) < CHANCE_DB).all() and errors[2] < errors[0] - 6


@settings(max_examples=6)
@given(SEEDS, st.sampled_from([0, 16]), st.sampled_from([0, 0.002, 0.02, 0.2]))
def test_tracking_never_hurts_on_a_walk(seed, subcarriers, step):
    rng = np.random.default_rng(seed)
    link = rice.Link((4, 1), 4, hopping=True, subcarriers=subcarriers)
    room, tracker, rows = FurnishedRoom(rice.Room(True), link, rng), rice.Tracker(link), []
    for number in range(10):
        h = room.channel(step * number) * np.exp(7j * rng.random())
        y, variance = wide.observe(rng, link, h, 25, number)
        both = tracker(y, number, variance), rice.Estimator(link)(y, variance, frame=number)
        rows.append([truth.db(wide.free_nmse(link, found.channel, h)) for found in both])
    ours, alone = np.median(rows[3:], 0)
    assert ours < alone + (1 if step else -3)


@pytest.mark.parametrize("snr_db", [0, 20, 40])
@pytest.mark.parametrize("calibrated", [True, False])
def test_a_wideband_room_is_never_behind_the_linear_estimate(snr_db, calibrated, rng):
    link, behind = rice.Link((4, 2), 2, hopping=True, subcarriers=32), []
    for _ in range(3):
        h = FurnishedRoom(rice.Room(True), link, rng).channel() * ports(rng, link, calibrated)
        y, variance = wide.observe(rng, link, h, snr_db)
        both = rice.Estimator(link)(y, variance).channel, linear_over_band(link, y, variance)
        behind.append(np.subtract(*(truth.db(truth.nmse(found, h)) for found in both)))
    assert np.median(behind) < 1


@pytest.mark.parametrize(
    ("link", "count"),
    [
        (rice.Link(), 80),
        (rice.Link((8, 8), 2, polarisations=(2, 2)), 30),
        (rice.Link((8, 8), 2, subcarriers=12), 20),
    ],
    ids=str,
)
def test_a_street_whose_rays_share_an_elevation_is_judged_honestly(link, count, rng):
    estimator, rows = rice.Estimator(link), []
    for _ in range(count):
        street = rays(rng, 8, link.polarisations)
        elevations = 0.3 + 0.02 * rng.normal(size=8)
        h = wide.channel(
            link, rice.Paths(*street.omegas[:2], elevations, street.gain, street.delay)
        )
        found = estimator(*wide.observe(rng, link, h, 25))
        is_wrong = truth.db(truth.nmse(wide.channel(link, found.paths), h)) > -5
        gloom = found.expected_nmse_db - truth.db(truth.nmse(found.channel, h))
        rows.append((gloom, found.trusted and is_wrong))
    gloom, wrong = np.transpose(rows)
    assert np.mean(gloom < -6) <= 0.15 and np.median(gloom) <= 5 and wrong.mean() <= 0.05


@pytest.mark.parametrize("snr_db", [5, 15])
def test_fixed_pilots_make_up_nothing_where_they_cannot_see_a_room(snr_db, rng):
    link, errors = rice.Link((8, 8), 2, subcarriers=48), []
    for _ in range(5):
        h = FurnishedRoom(rice.Room(True), link, rng).channel()
        found = rice.Estimator(link)(*wide.observe(rng, link, h, snr_db))
        errors.append(truth.nmse(found.channel, h))
    assert np.median(errors) < 1
