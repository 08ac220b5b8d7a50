"""What the sounding check says of late and drifting ports, and of the reference."""

import re

import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.air.sync import FrameSync
from gnuradio.rice.air.transmitter import Transmitter
from gnuradio.rice.calibration.sounding import Sounding

LINK = rice.Link((4, 2), 3)
CARRIER, WAVELENGTH = 2.45e9, 0.12236


def sound(rng, link, h, sounding=None, tx=np.asarray, rx=np.asarray, snr_db=30, frames=3):
    """`tx` and `rx` change the [ports, samples] of their side."""
    sounding, sender = sounding or Sounding(link), Transmitter(link, "sounding")
    sent = np.vstack([np.pad(sender.frame(n), ((0, 700), (0, 0))) for n in range(frames)])
    samples = rx(truth.over_the_air(rng, h, tx(sent.T).T, None, 0.002, 50.3))
    level = np.sqrt(np.mean(abs(h @ sender.frame(0).T) ** 2))
    samples = samples + level * 10 ** (-snr_db / 20) * truth.noise(rng, samples.shape)
    for frame in FrameSync(link, sounding=True).push(0.01 * samples):
        sounding.add(frame)
    return sounding


def errors_of(rng, link):
    return truth.uncalibrated(rng, np.ones((link.rx, link.tx_count)))


def late(samples):
    return lambda rows: truth.delayed(rows, samples)


@pytest.mark.parametrize(
    "link", [rice.Link((2, 1), 2), LINK, rice.Link((5, 5), 2, hopping=True)], ids=str
)
@pytest.mark.parametrize("side", ["tx", "rx"])
@pytest.mark.parametrize("samples", [1, 3.4, 6, 8, 10, 12, 24, 48, 300])
def test_late_ports_are_measured_named_and_corrected_or_refused(link, side, samples, rng):
    count, errors = link.tx_count if side == "tx" else link.rx, errors_of(rng, link)
    wanted = samples * (np.arange(count) >= (count + 1) // 2)
    sounding = sound(rng, link, errors, **{side: late(wanted)})
    correctable = side == "rx" or samples <= 10
    assert np.allclose(sounding.delays(side), wanted, atol=0.15 if correctable else 2.5)
    (named,) = sounding.faults()
    assert re.match(rf"{side} ports? {(count + 1) // 2}\b.* samples late", named)
    if not correctable:
        with pytest.raises(ValueError, match="too much to correct"):
            sounding.calibration()
        return
    made = sounding.calibration()
    assert truth.db(truth.aligned_nmse(np.outer(made.rx_gain, made.tx_gain), errors)) < -33
    assert sound(rng, link, errors, **{side: late(wanted)}).faults(made) == []
    since = re.search(r"([\d.]+) samples (early|late)", sound(rng, link, errors).faults(made)[-1])
    assert float(since[1]) == pytest.approx(samples, abs=0.2)


def test_each_port_has_a_delay_of_its_own_whatever_the_cabling(rng):
    link = rice.Link((4, 2), 3, tx_ports=rng.permutation(8), rx_ports=(2, 0, 1))
    tx, rx = rng.uniform(0, 7, 8), np.array([0.3, 17.6, 0])
    made = sound(rng, link, errors_of(rng, link), tx=late(tx), rx=late(rx)).calibration()
    assert np.ptp(made.tx_delay - tx) < 0.15 and np.ptp(made.rx_delay - rx) < 0.1


@pytest.mark.parametrize("snr_db", [-3, 10, 45])
@pytest.mark.parametrize("link", [rice.Link((2, 1), 1), LINK], ids=str)
def test_sound_ports_raise_no_alarm_at_any_snr(link, snr_db, rng):
    for _ in range(8):
        errors = errors_of(rng, link)
        made = sound(rng, link, errors, snr_db=snr_db, frames=6).calibration()
        assert made.tx_delay is None and made.rx_delay is None
        assert sound(rng, link, errors, snr_db=snr_db, frames=6).faults(made) == []


@pytest.mark.parametrize("side", ["tx", "rx"])
@pytest.mark.parametrize(("snr_db", "degrees"), [(30, 4), (0, 28)])
def test_a_change_is_noticed_as_far_as_the_snr_allows(side, snr_db, degrees, rng):
    errors = errors_of(rng, LINK)
    made = sound(rng, LINK, errors).calibration()
    (errors.T if side == "tx" else errors)[1] *= np.exp(1j * np.radians(degrees))
    (named,) = sound(rng, LINK, errors, snr_db=snr_db, frames=8).faults(made)
    assert named.startswith(f"{side} port 1 jumped in phase")


@pytest.mark.parametrize("side", ["tx", "rx"])
@pytest.mark.parametrize("per_frame", [0.4, 3, -100])
def test_a_port_that_turns_steadily_is_named(side, per_frame, rng):
    def turn(rows):
        turns = (
            np.radians(per_frame) * np.arange(rows.shape[1]) / (rice.frame_length(LINK, True) + 700)
        )
        return rows * np.exp(1j * np.outer(np.arange(len(rows)) == 2, turns))

    (named,) = sound(rng, LINK, errors_of(rng, LINK), frames=8, **{side: turn}).faults()
    rate = re.match(rf"{side} port 2 drifts in phase by (\S+)° a frame", named)[1]
    assert float(rate) == pytest.approx(per_frame, 0.25)


@pytest.mark.parametrize("size", [2, 4])
def test_straight_cables_are_no_reference(size, rng):
    link = rice.Link((2, size // 2), size)
    (named,) = sound(rng, link, errors_of(rng, link) * (np.eye(size)[::-1] + 0.01)).faults()
    assert re.search("straight cables.*combiner.*attenuator.*splitter", named)


@pytest.mark.parametrize("side", ["tx", "rx"])
def test_swapped_i_and_q_are_not_blamed_on_one_side(side, rng):
    (named,) = sound(rng, LINK, errors_of(rng, LINK), **{side: lambda x: 1j * x.conj()}).faults()
    assert "swapped at the transmitter or at the receiver" in named


@pytest.mark.parametrize(("x", "y"), [(0, 0), (25, -15)])
def test_a_near_reference_is_named_and_serves_once_its_distance_is_given(x, y, rng):
    link = rice.Link()
    errors = errors_of(rng, link)
    h = errors * truth.spherical(link, 5 / WAVELENGTH, x, y)

    def at(metres):
        return sound(rng, link, h, Sounding(link, -x, x, y, metres, CARRIER), frames=2)

    assert re.match(r"the wavefront is curved.* within [56][.\d]* m.* at 9.9 m", at(0).faults()[0])
    assert "measure the distance again" in at(50).faults()[0]
    made = at(5).calibration()
    assert truth.db(truth.aligned_nmse(np.outer(made.rx_gain, made.tx_gain), errors)) < -45


def test_one_antenna_cannot_see_the_curvature_and_says_so(rng):
    link = rice.Link((6, 6), 1)
    assert "give its distance" in sound(rng, link, truth.spherical(link, 15)).notes()[0]
    with pytest.raises(ValueError, match="needs the carrier"):
        Sounding(link, distance=5)


def coupled(rng, size):
    """Random gains, and each element leaks -14 dB into the next, whatever the direction."""
    leak = 0.2 * truth.noise(rng, (size, size)) * (abs(np.subtract.outer(*[range(size)] * 2)) == 1)
    return truth.port_errors(rng, size)[:, None] * (np.eye(size) + leak)


def test_references_in_several_directions_give_gains_and_coupling(rng, tmp_path):
    link = rice.Link((4, 3), 3, hopping=True, tx_ports=rng.permutation(12))
    rx, tx = coupled(rng, 3), coupled(rng, 12)
    angles = rng.uniform(-50, 50, (3, 80)) * [[1], [0.8], [0.8]]
    ideal = np.array([truth.channel(link, link.paths(*three)) for three in angles.T])
    measured = truth.gains(rng, 80)[:, None, None] * (rx @ ideal @ tx.T)
    measured += 0.003 * truth.noise(rng, measured.shape)

    def held_out_db(made):
        pairs = zip(made.correct(link, measured[40:]), ideal[40:])
        return truth.db(np.median([truth.aligned_nmse(*pair) for pair in pairs]))

    gains, both = (
        rice.Calibration.from_channels(link, measured[:40], *angles[:, :40], coupling=coupling)
        for coupling in (False, True)
    )
    both.save(tmp_path / "cal")
    both = rice.Calibration.load(tmp_path / "cal")
    assert -15 < held_out_db(gains) < -7 and held_out_db(both) < -24

    cabled = np.zeros((3, 12), complex)
    cabled[:, link.tx_ports] = measured[50]
    sent = Transmitter(link, calibration=both, amplitude=1).frame(9)
    (frame,) = FrameSync(link, both).push(0.01 * truth.over_the_air(rng, cabled, sent, 40))
    assert truth.aligned_nmse(frame.snapshots, ideal[50] @ truth.pilots(link, 9)) < 0.01
    assert abs(sent).max() <= 1


def test_references_that_disagree_or_are_too_few_are_refused(rng):
    angles = np.linspace(-40, 40, 5)
    ideal = np.array([truth.channel(LINK, LINK.paths(0, x, 0)) for x in angles])
    with pytest.raises(ValueError, match="no tx gains fit"):
        rice.Calibration.from_channels(LINK, ideal, 0, -angles)
    with pytest.raises(ValueError, match="at least 4 directions"):
        rice.Calibration.from_channels(LINK, ideal[:2], 0, angles[:2], coupling=True)
    with pytest.raises(ValueError, match="need channels of shape"):
        rice.Calibration.from_channels(LINK, ideal, 0, angles[:2])
