import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.air.sync import FrameSync
from gnuradio.rice.air.transmitter import Transmitter
from gnuradio.rice.calibration.sounding import Sounding
from hypothesis import given
from hypothesis import strategies as st

LINK = rice.Link((4, 3))


def sound(rng, link, h, sounding=None, mirror_tx=(), mirror_rx=(), frames=2):
    sounding = sounding or Sounding(link)
    sent = np.vstack([Transmitter(link, "sounding").frame(n) for n in range(frames)])
    sent[:, mirror_tx] = sent[:, mirror_tx].conj()
    samples = truth.over_the_air(rng, h, sent, 30, 0.002, 7.3, 10, 0.3)
    samples[mirror_rx, :] = samples[mirror_rx, :].conj()
    for frame in FrameSync(link, sounding=True).push(samples):
        sounding.add(frame)
    return sounding


def errors_of(rng, link):
    return np.outer(truth.port_errors(rng, link.rx), truth.port_errors(rng, link.tx_count))


def test_a_calibrated_array_is_within_1_db_of_a_perfect_one(rng):
    link, results = rice.Link(), []
    reference = truth.channel(link, rice.Paths(np.pi / 2, -np.pi / 2, 0, 1))
    for _ in range(8):
        errors = errors_of(rng, link)
        calibration = sound(rng, link, reference * errors, Sounding(link, 30, 30, 0)).calibration()
        for _ in range(15):
            h = truth.channel(link, truth.scene(rng, 4))
            for gains, used in (errors, calibration), (1, None):
                sent = Transmitter(link, calibration=used).frame(0)
                (frame,) = FrameSync(link, used).push(truth.over_the_air(rng, h * gains, sent, 20))
                estimate = rice.Estimator(link, paths=4)(frame.snapshots, frame.noise_var)
                results.append(truth.aligned_nmse(link.channel(estimate.paths), h))
    assert truth.db(np.median(results[::2]) / np.median(results[1::2])) < 1


def test_gains_belong_to_radio_channels_whatever_the_cabling(rng):
    link = rice.Link((4, 3), tx_ports=rng.permutation(12), rx_ports=(2, 0, 3, 1))
    errors, cabled = errors_of(rng, link), np.zeros((4, 12), complex)
    cabled[np.ix_(link.rx_ports, link.tx_ports)] = truth.channel(link, link.paths(20, -10, 35))
    found = sound(rng, link, cabled * errors, Sounding(link, 20, -10, 35)).calibration()
    assert truth.aligned_nmse(np.outer(found.rx_gain, found.tx_gain), errors) < 1e-4


@given(st.integers(2, 8), st.integers(1, 5), st.integers(1, 2), st.integers(0, 2**32))
def test_no_port_leaves_full_scale(mx, my, streams, seed):
    rng, link = np.random.default_rng(seed), rice.Link((mx, my), payload=64)
    calibration = rice.Calibration(truth.port_errors(rng, mx * my) ** 5, tx=link.tx)
    transmitter = Transmitter(link, amplitude=1, calibration=calibration)
    data = 3 * truth.noise(rng, (64, streams))
    data[0], data[1] = np.nan, np.inf
    transmitter.load(data, truth.noise(rng, (mx * my, streams)))
    assert 0.99 < abs(transmitter.frame(0)).max() <= 1


@pytest.mark.parametrize("side", ["tx", "rx"])
@pytest.mark.parametrize(
    "fault", ["is dead", "is mirrored", "jumped in phase by +90°", "changed in gain by -6 dB"]
)
def test_the_check_names_the_port(side, fault, rng):
    errors = errors_of(rng, LINK)
    earlier = sound(rng, LINK, errors).calibration()
    assert sound(rng, LINK, errors).faults(earlier) == []
    factor = {"dead": 0.01, "mirrored": 1, "+90°": 1j, "dB": 0.5}[fault.split()[-1]]
    (errors.T if side == "tx" else errors)[2] *= factor
    mirrors = {f"mirror_{side}": [2]} if fault == "is mirrored" else {}
    (named,) = sound(rng, LINK, errors, **mirrors).faults(earlier)
    assert named.startswith(f"{side} port 2 {fault}")


def test_a_jump_while_sounding_or_an_echo_stops_the_calibration(rng):
    errors = errors_of(rng, LINK)
    sounding = sound(rng, LINK, errors * [[1], [1], [1], [-1j]], sound(rng, LINK, errors))
    with pytest.raises(ValueError, match="rx port 3 jumped"):
        sounding.calibration()
    with pytest.raises(ValueError, match="several paths"):
        sound(rng, LINK, truth.channel(LINK, truth.separated(rng, 2))).calibration()


@pytest.mark.parametrize("leak", [0, 0.03])
def test_most_ports_dead_is_not_taken_for_the_norm(leak, rng):
    faults = sound(rng, LINK, np.ones((4, 1)) * np.r_[1, 1, [leak] * 10]).faults()
    assert [fault.partition(";")[0] for fault in faults] == [
        f"tx port {p} is dead" for p in range(2, 12)
    ]
