import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.emulation.drops import EXAMPLE_FILE
from gnuradio.rice.emulation.room import FurnishedRoom
from gnuradio.rice.estimation.assessor import Assessor
from hypothesis import given, settings
from hypothesis import strategies as st

BIG, MID = rice.Link(hopping=True), rice.Link((6, 5), 3, hopping=True)
PATHS = rice.Paths([0.4, -1.3, 2.2], [1, -2, 0.1], [-0.7, 1.9, 2.8], [1, 0.6j, -0.4])
DOPPLER = np.array([0.05, -0.17, 0.3])


def heard(rng, link, h, number, snr_db=20):
    clean = h @ truth.pilots(link, number) * np.exp(2j * np.pi * rng.random())
    variance = np.mean(abs(clean) ** 2) / 10 ** (snr_db / 10)
    return clean + variance**0.5 * truth.noise(rng, clean.shape), number % 2**16, variance


def follow(rng, tracker, channels, numbers=None, snr_db=20, told=True):
    numbers = numbers or range(65530, 65530 + len(channels))
    inputs = (heard(rng, tracker.link, h, n, snr_db) for h, n in zip(channels, numbers))
    return [tracker(*given[: 2 + told]) for given in inputs]


def error_db(estimate, h):
    return truth.db(truth.aligned_nmse(getattr(estimate, "channel", estimate), h))


def turning(link, frame):
    gain = PATHS.gain * np.exp(2j * np.pi * DOPPLER * frame)
    return truth.channel(link, rice.Paths(*PATHS.omegas, gain))


@pytest.mark.parametrize("told", [True, False])
def test_a_still_city_is_found_and_its_error_known(told, rng):
    errors, expected = [], []
    for h in np.load(EXAMPLE_FILE)["H"][::2]:
        found = follow(rng, rice.Tracker(BIG), [h] * 16, told=told)
        errors.append([error_db(estimate, h) for estimate in found])
        expected.append([estimate.expected_nmse_db for estimate in found])
        assert all(e.trusted and error_db(BIG.channel(e.paths), h) < -5 for e in found[3:])
    errors, expected = np.array(errors), np.array(expected)
    assert np.median(errors[:, 3]) < -23 and truth.db(np.mean(10 ** (errors[:, 15] / 10))) < -28
    assert np.mean(errors > expected + 6) <= 0.15 and np.median(expected - errors) <= 5


@pytest.mark.parametrize("calibrated", [True, False])
@pytest.mark.parametrize(
    ("link", "most_db"), [(BIG, -18), (rice.Link((4, 4), 1, hopping=True), -27)]
)
def test_a_room_comes_out_of_16_frames(link, most_db, calibrated, rng):
    for _ in range(2):
        h = FurnishedRoom(rice.Room(True), link, rng).channel()
        h = h if calibrated else truth.uncalibrated(rng, h)
        found = follow(rng, rice.Tracker(link), [h] * 16)[-1]
        assert error_db(found, h) < most_db and abs(found.expected_nmse_db - error_db(found, h)) < 5


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize(("tx", "rx"), [((10, 10), 1), ((8, 8), 2), ((3, 1), 2)])
def test_free_phases_do_not_make_a_path_of_noise(tx, rx, told, rng):
    link, found = rice.Link(tx, rx, hopping=True), []
    for _ in range(6):
        tracker, frames = rice.Tracker(link), truth.noise(rng, (16, rx, link.pilot_count))
        found += [tracker(y, noise_var=1.0 if told else None) for y in frames]
    assert np.mean([e.trusted for e in found]) <= 0.01
    assert np.mean([e.expected_nmse_db < -6 for e in found]) <= 0.15


@pytest.mark.parametrize("factor", [0, 1e-3])
def test_a_noise_variance_that_is_far_too_low_does_little_harm(factor, rng):
    tracker, h = rice.Tracker(MID), truth.channel(MID, PATHS)
    inputs = (heard(rng, MID, h, number) for number in range(12))
    found = [tracker(y, number, factor * variance) for y, number, variance in inputs][-1]
    assert found.frames >= 9 and error_db(found, h) < -33


def test_four_frames_leave_no_outlier_at_10_db(rng):
    for _ in range(25):
        h = truth.channel(BIG, truth.scene(rng, 4))
        assert error_db(follow(rng, rice.Tracker(BIG), [h] * 4, snr_db=10)[-1], h) < -14


def test_doppler_shifts_labels_and_forecasts_over_lost_frames_and_the_wrap(rng):
    times, tracker = [0, 1, 2, 3, 5, 6, 9, 10, 11, 13, 14, 16], rice.Tracker(MID)
    found = follow(rng, tracker, [turning(MID, t) for t in times], [65530 + t for t in times])
    assert np.allclose(found[-1].doppler, DOPPLER - DOPPLER[0], atol=0.003)
    assert all(np.array_equal(e.labels, found[-1].labels) for e in found[3:])
    assert (
        error_db(tracker.predict(14), turning(MID, 20))
        < -28
        < error_db(found[-1], turning(MID, 20))
    )
    assert error_db(tracker.predict(65535), turning(MID, 5)) < -28


def test_still_paths_have_no_doppler_and_errors_that_predict_their_scatter(rng):
    found = [follow(rng, rice.Tracker(MID), [truth.channel(MID, PATHS)] * 5)[-1] for _ in range(30)]
    found = [e for e in found if len(e.paths) == 3]
    assert len(found) >= 27 and np.mean([e.doppler.any() for e in found]) < 0.2
    misses = [(np.array(e.paths.omegas) - PATHS.omegas) / e.std_error for e in found]
    assert 0.8 < np.std(misses) < 1.4


@pytest.mark.parametrize(("pace", "gain_db"), [(0.001, 4), (0.006, 0), (0.03, -2)])
def test_paths_that_move_are_followed_about_as_well_as_by_one_frame_or_better(pace, gain_db, rng):
    def at(frame):
        return rice.Paths(*(np.array(PATHS.omegas) + pace * frame), PATHS.gain)

    channels, estimator = [truth.channel(BIG, at(t)) for t in range(48)], rice.Estimator(BIG)
    found = follow(rng, rice.Tracker(BIG), channels)[16:]
    ours = np.median([error_db(e, h) for e, h in zip(found, channels[16:])])
    alone = [estimator(heard(rng, BIG, h, 0)[0]) for h in channels]
    assert ours < np.median([error_db(*pair) for pair in zip(alone, channels)]) - gain_db
    assert np.median([len(e.paths) for e in found]) == 3


def test_a_path_that_appears_and_vanishes_leaves_the_others_their_labels(rng):
    two, three = truth.channel(MID, PATHS[:2]), truth.channel(MID, PATHS)
    found = follow(rng, rice.Tracker(MID), [two] * 8 + [three] * 6 + [two] * 6)
    assert [len(found[n].paths) for n in (7, 13, 19)] == [2, 3, 2]
    assert len({tuple(found[n].labels[:2]) for n in (7, 13, 19)}) == 1
    assert error_db(found[10], three) < -25 and error_db(found[16], two) < -25


@pytest.mark.parametrize(
    "numbers", [range(12), [*range(100, 108), 0, 1, 2, 3], [*range(8), *range(7, 11)]]
)
def test_starts_over_for_another_channel_or_a_restarted_transmitter(numbers, rng):
    old, new = (truth.channel(BIG, truth.scene(rng, 3)) for _ in range(2))
    found = follow(rng, rice.Tracker(BIG), [old] * 8 + [new] * 4, list(numbers))
    assert [e.frames for e in found[7:]] == [8, 1, 2, 3, 4] and error_db(found[-1], new) < -28


def test_memory_is_bounded_and_spent_on_a_still_channel(rng):
    link = rice.Link((3, 2), 2, hopping=True)
    h, tracker = truth.noise(rng, (2, 6)), rice.Tracker(link, memory=12)
    found = follow(rng, tracker, [h] * 60, list(range(0, 6000, 100)))
    assert max(e.frames for e in found) == np.median([e.frames for e in found]) == 12


@pytest.mark.parametrize(("tx", "rx"), [((4, 1), 1), ((2, 2), 2)])
def test_a_small_array_does_not_take_a_changing_room_for_noise(tx, rx, rng):
    link, ours, alone = rice.Link(tx, rx, hopping=True), [], []
    for _ in range(6):
        room, tracker = FurnishedRoom(rice.Room(True), link, rng), rice.Tracker(link)
        for number in range(12):
            y, _, variance = heard(rng, link, h := room.channel(0.15 * number), number, 30)
            ours.append(error_db(tracker(y, number, variance), h))
            alone.append(error_db(rice.Estimator(link)(y, variance, frame=number), h))
    assert np.median(ours) < np.median(alone) + 2


def test_two_b210s_in_a_room_still_get_their_strongest_path(rng):
    link = rice.Link((2, 1), 2, hopping=True)
    h = truth.channel(link, link.paths(20, -30, 0)) + 0.15 * truth.noise(rng, (2, 2))
    found = follow(rng, rice.Tracker(link), [h] * 12, snr_db=30)[-1]
    assert found.trusted and np.allclose(link.angles(found.paths)[0][:2], [20, -30], atol=6)


def test_without_hopping_more_frames_do_not_make_it_sure_of_a_room(rng):
    link = rice.Link()
    h = FurnishedRoom(rice.Room(True), link, rng).channel()
    found = follow(rng, rice.Tracker(link), [h] * 8)[-1]
    assert not found.trusted and found.expected_nmse_db > -5
    h = truth.channel(link, PATHS)
    found = follow(rng, rice.Tracker(link), [h] * 8)[-1]
    assert found.trusted and error_db(found, h) < -31 and found.expected_nmse_db < -28


def test_small_port_errors_make_no_ghosts_and_large_ones_no_trust(rng):
    h = truth.channel(BIG, PATHS[:1])
    slight = h * np.exp(1j * np.radians(5) * rng.normal(size=100))
    found = follow(rng, rice.Tracker(BIG), [slight] * 16, snr_db=42)[-1]
    assert found.trusted and len(found.paths) == 1 and error_db(found, slight) < -42
    for errors in (
        truth.port_errors(rng, 100),
        np.array([[1], [1j], [1j], [-1j]]) * [[1], [1], [-1j], [1j]],
    ):
        assert not follow(rng, rice.Tracker(BIG), [h * errors] * 6)[-1].trusted


def test_flagged_and_bad_frames_leave_no_trace(rng):
    assessor, h = Assessor(rice.Estimator(MID)), truth.channel(MID, PATHS)
    for number in range(8):
        y, _, variance = heard(rng, MID, h, number)
        if number == 4:
            assert not assessor(50 * y.conj(), variance, number, ["mirrored"])[0].trusted
            with pytest.raises(ValueError, match="NaN"):
                assessor(y * np.nan, variance, number)
        else:
            found = assessor(y, variance, number)[0]
    assert found.frames == 7 and error_db(found, h) < -30


@settings(max_examples=40)
@given(st.integers(1, 4), st.integers(2, 4), st.integers(1, 3), st.data())
def test_any_frames_in_any_order_give_finite_answers(mx, my, rx, data):
    link, rng = rice.Link((mx, my), rx, hopping=True), np.random.default_rng(mx + rx)
    tracker, h, number = rice.Tracker(link), truth.channel(link, truth.scene(rng, 2)), 0
    scale = data.draw(st.sampled_from([1, 1e-30, 1e30, 1e-150]))
    noise_var = data.draw(st.sampled_from([None, 0.0, scale**2, 1e300]))
    for kind in data.draw(st.lists(st.sampled_from("cccnz1"), min_size=2, max_size=7)):
        number += data.draw(st.sampled_from([1, 1, 1, 0, 2, 900, 65535]))
        clean = h @ truth.pilots(link, number)
        y = {"c": clean, "n": truth.noise(rng, clean.shape), "z": 0 * clean, "1": 0 * clean + 1}[
            kind
        ]
        found = tracker(scale * y, number, noise_var)
        figures = [found.channel.ravel(), tracker.predict(number + 3).ravel(), found.doppler]
        assert np.isfinite(np.hstack([*figures, found.residual, found.snr_db])).all()
        assert (
            found.expected_nmse_db <= 0 and len(found.labels) == len(found.paths) <= link.max_paths
        )


def test_is_exact_without_noise():
    tracker = rice.Tracker(MID)
    found = [tracker(turning(MID, n) @ truth.pilots(MID, n)) for n in range(6)][-1]
    assert found.frames == 6 and error_db(tracker.predict(8), turning(MID, 8)) < -80


def test_mistakes_are_explained():
    for call, words in [
        (lambda: rice.Tracker(MID).predict(3), "give the tracker a frame"),
        (lambda: rice.Tracker(MID, memory=1), "2 to 64"),
        (lambda: rice.Tracker(rice.Link(pilots=(20, 20))), "up to 256 pilots"),
        (lambda: rice.Tracker(MID)(np.ones((3, 16)), -1), "frame must be"),
        (lambda: rice.Tracker(MID)(np.ones((4, 16)), 1), "shape"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_between_reviews_the_channel_the_paths_and_the_forecast_keep_up(rng):
    tracker, errors = rice.Tracker(BIG), []
    for number in range(110):
        found = tracker(*heard(rng, BIG, turning(BIG, number), number))
        if number >= 40:
            h, later = turning(BIG, number), tracker.predict(number + 3)
            of_paths = truth.channel(BIG, found.paths)
            errors.append([error_db(found, h), error_db(later, turning(BIG, number + 3))])
            assert truth.db(truth.nmse(of_paths, found.channel)) < -40
            assert found.trusted and found.labels.tolist() == [0, 1, 2] and found.frames == 32
            assert np.allclose(found.doppler, DOPPLER - DOPPLER[0], atol=2e-3)
    assert np.mean(errors, 0).max() < -38 and np.max(errors) < -30


@pytest.mark.parametrize("step", [0.002, 0.01])
def test_a_drift_that_begins_between_reviews_is_not_passed_over_in_silence(step, rng):
    def at(frame):
        moved = np.array(PATHS.omegas) + step * max(frame - 45, 0) * np.array([1, -1, 0.5])
        return truth.channel(BIG, rice.Paths(*moved, PATHS.gain))

    found = follow(rng, rice.Tracker(BIG), [at(frame) for frame in range(90)])
    errors = np.array([error_db(found[frame], at(frame)) for frame in range(45, 90)])
    expected = np.array([each.expected_nmse_db for each in found[45:]])
    assert errors.max() < -17 and np.mean(errors > np.maximum(expected + 6, -30)) < 0.15


def test_noise_on_a_small_wideband_array_is_known_to_be_nothing(rng):
    link = rice.Link((4, 4), 2, hopping=True, subcarriers=24)
    tracker = rice.Tracker(link)
    found = [tracker(y) for y in truth.noise(rng, (4, *link.frame_shape))]
    assert all(e.expected_nmse_db > -1 and not e.trusted for e in found)


def test_a_weak_signal_that_vanishes_is_soon_no_longer_trusted(rng):
    tracker, h = rice.Tracker(BIG), truth.channel(BIG, PATHS[:2])
    inputs = [heard(rng, BIG, h, number, -2) for number in range(40)]
    assert [tracker(*given) for given in inputs][-1].trusted
    variance = inputs[0][2]
    noise = variance**0.5 * truth.noise(rng, (16, 4, 16))
    assert not any([tracker(y, noise_var=variance).trusted for y in noise][4:])


@pytest.mark.parametrize("told", [True, False])
def test_one_noisy_frame_does_not_spoil_the_window(told, rng):
    tracker, h = rice.Tracker(BIG), truth.channel(BIG, PATHS)
    inputs = (heard(rng, BIG, h, number, 0 if number == 30 else 40) for number in range(42))
    assert error_db([tracker(*given[: 2 + told]) for given in inputs][-1], h) < -52


def test_each_frame_has_its_own_residual(rng):
    tracker, h = rice.Tracker(BIG), truth.channel(BIG, PATHS)
    for number in range(30):
        y, _, variance = heard(rng, BIG, h, number)
        found = tracker(y, number, variance)
        left = y - truth.channel(BIG, found.paths) @ truth.pilots(BIG, number)
        assert found.residual == pytest.approx(np.sum(abs(left) ** 2) / np.sum(abs(y) ** 2), 1e-3)


@pytest.mark.parametrize("scale", [1e-70, 1e80])
def test_the_expected_error_does_not_depend_on_the_scale(scale, rng):
    y, estimator = heard(rng, BIG, truth.channel(BIG, PATHS), 0)[0], rice.Estimator(BIG)
    assert estimator(scale * y).expected_nmse_db == pytest.approx(estimator(y).expected_nmse_db)


@pytest.mark.parametrize("seed", range(2))
def test_more_snr_does_not_blind_a_large_uncalibrated_array_to_a_walking_user(seed):
    link, errors = rice.Link(hopping=True), []
    for snr_db in 15, 45:
        rng = np.random.default_rng(seed)
        rays, ports = truth.separated(rng, 3), truth.port_errors(rng, 100)
        turns = np.exp(0.04j * np.outer(range(30), [0, 1, -1]))
        channels = [
            truth.channel(link, rice.Paths(*rays.omegas, rays.gain * t)) * ports for t in turns
        ]
        found = follow(rng, rice.Tracker(link), channels, snr_db=snr_db)
        errors.append([(error_db(e, h), e.expected_nmse_db) for e, h in zip(found, channels)])
    weak, strong = np.array(errors)[:, 18:]
    assert strong[:, 0].mean() < weak[:, 0].mean() - 2
    assert np.mean(strong[:, 0] > strong[:, 1] + 6) < 0.15
