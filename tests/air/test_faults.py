"""Air frames from ports that are late or silent, through interference and far off in frequency."""

import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.air.sync import FrameSync
from gnuradio.rice.air.transmitter import Transmitter
from gnuradio.rice.estimation.assessor import Assessor
from hypothesis import given, settings
from hypothesis import strategies as st

LINKS = [rice.Link((2, 1), 2), rice.Link((5, 3), 3, hopping=True), rice.Link((3, 3), 3, repeats=3)]
PATH = rice.Paths(1.1, -0.8, 0.5, 1)
by_link = pytest.mark.parametrize("link", LINKS, ids=str)


def heard(rng, link, h, tx_late=0, rx_late=0, offset=0.002, calibration=None, snr_db=25):
    """Frame 5 at an rms of 1, with its pilots from sample 2660 on."""
    sent = np.pad(Transmitter(link, calibration=calibration).frame(5), ((0, 700), (0, 0)))
    level = np.sqrt(np.mean(abs(h @ sent[2560:-716].T) ** 2))
    sent = truth.delayed(sent.T, tx_late).T
    samples = truth.delayed(truth.over_the_air(rng, h / level, sent, None, offset, 100.3), rx_late)
    return samples + 10 ** (-snr_db / 20) * truth.noise(rng, samples.shape)


def judged(link, samples, **settings):
    sync = FrameSync(link, **settings)
    (found,) = sync.push(0.01 * samples)
    assess = Assessor(rice.Estimator(link))
    return (
        found,
        assess(found.snapshots, found.noise_var, 5, found.flags, found.distortion)[0],
        sync,
    )


def error_db(estimate, h):
    return truth.db(truth.aligned_nmse(estimate.channel, h))


@by_link
@pytest.mark.parametrize("side", ["tx", "rx"])
def test_late_ports_are_flagged_or_do_no_harm(link, side, rng, backend):
    h = truth.channel(link, PATH)
    late = (
        np.arange(link.tx_count) >= link.tx_count // 2 if side == "tx" else np.arange(link.rx) == 1
    )
    for samples in *range(1, 14), 23, 24, 30, 48, 60, 192:
        found, estimate, sync = judged(
            link, heard(rng, link, h, **{f"{side}_late": samples * late}), backend=backend
        )
        assert error_db(estimate, h) < -15 if estimate.trusted else samples > 2
        if side == "rx" and samples > 3:
            assert found.flags[0] == "misaligned" and estimate.expected_nmse_db == 0
            assert samples < 6 or sync.advice["misaligned"].startswith("rx port 1 is about")


@by_link
def test_a_calibration_undoes_late_ports(link, rng):
    tx_late, rx_late = rng.uniform(0, 9, link.tx_count), np.r_[40.4, 0, 700.7][: link.rx] / 1.5
    ones = np.ones(link.tx_count), np.ones(link.rx)
    calibration = rice.Calibration(*ones, link.tx, tx_delay=tx_late, rx_delay=rx_late)
    h = truth.channel(link, PATH)
    samples = heard(rng, link, h, tx_late, rx_late, 0, calibration, 40)
    found, estimate, _ = judged(link, samples, calibration=calibration)
    assert found.flags == () and estimate.trusted and error_db(estimate, h) < -48


@given(st.lists(st.floats(0, 10), min_size=4, max_size=4), st.integers(1, 3000))
@settings(max_examples=15)
def test_delayed_ports_keep_to_the_amplitude_and_render_alike_in_pieces(delays, cut):
    link = rice.Link((2, 2), payload=64)
    calibration = rice.Calibration(np.ones(4), tx=link.tx, tx_delay=delays)
    transmitter = Transmitter(link, amplitude=1, calibration=calibration)
    transmitter.load(np.tile([[1], [1], [-1], [-1]], (16, 1)), np.ones((4, 1)))
    whole, parts = transmitter.frame(0), np.empty((transmitter.length, 4), np.complex64)
    transmitter.render(0, parts[:cut]), transmitter.render(cut, parts[cut:])
    assert np.allclose(parts, whole, atol=1e-6) and abs(whole).max() <= 1 and not whole[-1].any()


@pytest.mark.parametrize("link", [*LINKS, rice.Link((4, 4), 2, rx_ports=(1, 0))], ids=str)
def test_a_silent_port_is_named_and_the_channel_kept(link, rng):
    h = truth.channel(link, PATH) * (np.arange(link.rx) != 1)[:, None]
    found, estimate, sync = judged(link, heard(rng, link, h))
    assert found.flags == ("silent",) and sync.advice["silent"].startswith("rx port 1 is silent")
    assert not estimate.trusted and error_db(estimate, h[list(link.rx_ports)]) < -30


@pytest.mark.parametrize("weak_db", [-12, -20, -27])
def test_a_weak_port_of_two_gives_no_wrong_arrival(weak_db, rng, backend):
    link = rice.Link((4, 2), 2)
    h = truth.channel(link, PATH) * [[1], [10 ** (weak_db / 20)]]
    found = rice.Estimator(link, backend=backend)(*truth.observe(rng, link, h, 45))
    assert not found.trusted


def test_rooms_with_delay_spread_are_seldom_flagged(rng):
    link, flagged = rice.Link((2, 1), 2), 0
    sent = Transmitter(link).frame(0)
    for _ in range(100):
        rays = (
            truth.over_the_air(rng, truth.noise(rng, (2, 2)), sent, 25, 0, d) for d in (1, 2, 4)
        )
        flagged += bool(FrameSync(link).push(0.01 * sum(rays))[0].flags)
    assert flagged <= 2


def from_a_direction(link, wave):
    return np.exp(-1.9j * np.arange(link.rx))[:, None] * wave


@by_link
@pytest.mark.parametrize("power_db", [0, 25])
def test_frames_are_found_and_read_through_a_tone(link, power_db, rng, backend):
    h = truth.channel(link, PATH)
    for frequency in 0.3, -0.127, 0.05, -0.0301:
        samples = heard(rng, link, h)
        tone = 10 ** (power_db / 20) * np.exp(2j * np.pi * frequency * np.arange(samples.shape[1]))
        _, estimate, sync = judged(link, samples + from_a_direction(link, tone), backend=backend)
        assert estimate.trusted and error_db(estimate, h) < -35 and sync.counts["tone"] == 1


@by_link
@pytest.mark.parametrize("power_db", [5, 20, 40])
def test_cells_under_a_burst_are_left_out(link, power_db, rng, backend):
    h, errors = truth.channel(link, PATH), []
    pilots = rice.frame_length(link) - 2576
    for start in np.linspace(2660, 2660 + 0.8 * pilots, 9).astype(int):
        samples, burst = heard(rng, link, h), truth.noise(rng, pilots // 5)
        samples[:, start:][:, : len(burst)] += from_a_direction(link, 10 ** (power_db / 20) * burst)
        _, estimate, _ = judged(link, samples, backend=backend)
        errors.append(error_db(estimate, h) if estimate.trusted else np.nan)
    assert np.nanmax(errors) < -25 and np.nanmedian(errors) < -42 and np.isnan(errors).sum() <= 1


def test_noise_from_one_direction_is_not_taken_for_a_path(rng):
    link = rice.Link((6, 6), 4)
    h = truth.channel(link, PATH)
    for power_db, flags in (-3, ()), (12, ("jammed",)):
        samples = heard(rng, link, h)
        noise = 10 ** (power_db / 20) * truth.noise(rng, samples.shape[1] - 2660)
        samples[:, 2660:] += from_a_direction(link, noise)
        found, estimate, _ = judged(link, samples)
        assert (found.flags, len(estimate.paths), estimate.trusted) == (flags, 1, not flags)


@given(st.floats(-0.24, 0.24))
@settings(max_examples=30)
def test_any_offset_is_read_or_else_measured(offset):
    link, rng = LINKS[0], np.random.default_rng(1)
    h = truth.channel(link, PATH)
    samples = heard(rng, link, h, offset=offset)
    found, estimate, _ = judged(link, samples, max_offset=0.25)
    assert abs(found.offset - offset) < 1e-5 and error_db(estimate, h) < -40
    if abs(offset) > 0.02:
        narrow = FrameSync(link)
        assert narrow.push(samples) == []
        assert float(narrow.advice["no_pilots"].split()[4]) == pytest.approx(offset, abs=6e-4)


def test_the_carrier_and_the_rate_set_the_reach(rng):
    link = LINKS[1]
    samples = heard(rng, link, truth.channel(link, PATH), offset=20e-6 * 5.8e9 / 1e6)
    for frequency, frames in (0, 0), (2.4e9, 0), (5.8e9, 1):
        sync = FrameSync(link)
        sync.tuned(frequency, 1e6)
        assert len(sync.push(samples)) == frames
