import dataclasses

import numpy as np
import pytest
import truth
import wide
from gnuradio import rice
from gnuradio.rice.air.sync import FrameSync
from gnuradio.rice.air.transmitter import Transmitter
from gnuradio.rice.calibration import signatures
from hypothesis import given, settings
from hypothesis import strategies as st

WIDE = rice.Link((6, 5), 2, subcarriers=24)
NARROW = rice.Link((6, 6), 3, tx_ports=tuple(range(35, -1, -1)))
DUAL = rice.Link((4, 4), 1, subcarriers=12, polarisations=(2, 2))
HOLED = rice.Link((6, 6), 3, tx_missing=(0, 14))


def places(rng, link, ports, count=4, snr_db=30):
    made = np.array([wide.channel(link, wide.scene(rng, link, 3)) for _ in range(count)]) * ports
    made[..., list(link.tx_missing)] = 0
    return made + 10 ** (-snr_db / 20) * truth.noise(rng, made.shape)


def error_db(link, calibration, ports):
    """Beside a ramp, and a factor for each polarisation."""
    ratio = (calibration.tx_gain[list(link.tx_ports)] / ports).reshape(-1, *link.tx[::-1])
    present = ~np.isin(np.arange(link.tx_count), link.tx_missing).reshape(link.tx[::-1])
    y, x = np.indices(link.tx[::-1])
    ratio = ratio * present
    for _ in range(2):
        for lever, axis in (x, 2), (y, 1):
            along = np.moveaxis(ratio, axis, 0)
            ratio = ratio * np.exp(-1j * lever * np.angle(np.vdot(along[:-1], along[1:])))
    kept = ratio[:, present]
    return truth.db(np.mean(abs(kept / kept.mean(1, keepdims=True) - 1) ** 2))


@pytest.mark.parametrize("link", [WIDE, NARROW, DUAL, HOLED], ids=str)
def test_the_gains_are_found_in_multipath_and_their_error_is_known(rng, link):
    ports = truth.port_errors(rng, link.tx_channels)
    found = rice.Calibration.without_reference(link, places(rng, link, ports))
    assert error_db(link, found, ports) < -33
    assert abs(error_db(link, found, ports) - found.expected_nmse_db) < 8
    assert found.relative and found.rx_gain is None and found.tx_delay is None


ONE_OF_TWO = rice.Link((4, 4), 2, subcarriers=12, polarisations=(2, 1))


def heard_by_one_polarisation(rng, ports, levels):
    """At four places. `levels` is [paths, 2]: what each path carries of each polarisation."""
    scenes = [wide.scene(rng, ONE_OF_TWO, len(levels), latest=0) for _ in range(4)]
    gains = [np.exp(6j * rng.random(np.shape(levels))) * levels for _ in scenes]
    paths = [rice.Paths(*s.omegas, g[:, None], s.delay) for s, g in zip(scenes, gains)]
    made = np.array([wide.channel(ONE_OF_TWO, own) for own in paths]) * ports
    return made + 0.01 * truth.noise(rng, made.shape)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "levels", [[[1, 0.1], [0.1, 0.7]], [[1, 0.05], [0.5, 0.03]]], ids=["other paths", "faint"]
)
def test_two_polarisations_get_one_ramp_though_they_are_heard_unequally(seed, levels):
    ports = truth.port_errors(rng := np.random.default_rng(seed), 32)
    heard = heard_by_one_polarisation(rng, ports, levels)
    assert error_db(ONE_OF_TWO, rice.Calibration.without_reference(ONE_OF_TWO, heard), ports) < -20


def test_a_polarisation_that_is_not_heard_claims_little(rng):
    heard = heard_by_one_polarisation(rng, truth.port_errors(rng, 32), [[1, 0], [0.5, 0]])
    assert rice.Calibration.without_reference(ONE_OF_TWO, heard).expected_nmse_db > -10


def test_a_small_array_owns_up_to_more_paths_than_it_can_fit(rng):
    link, hopeful = rice.Link((2, 2), 2), []
    for _ in range(30):
        ports = truth.port_errors(rng, 4)
        found = rice.Calibration.without_reference(link, places(rng, link, ports))
        hopeful.append(min(error_db(link, found, ports), 0) - found.expected_nmse_db)
    assert np.mean(np.array(hopeful) > 6) < 0.35


@pytest.mark.parametrize("snr_db", [30, 200])
def test_spare_waves_do_not_set_the_polarisations_apart(rng, snr_db):
    link, ports = rice.Link((6, 6), 2, polarisations=(2, 2)), truth.port_errors(rng, 72)
    for _ in range(3):
        found = rice.Calibration.without_reference(link, places(rng, link, ports, 2, snr_db))
        assert error_db(link, found, ports) < -25 and found.expected_nmse_db < -25


def test_delays_are_found_too(rng):
    ports, late = truth.port_errors(rng, 30), rng.uniform(-1.5, 1.5, 30)
    turns = np.exp(-2j * np.pi * np.outer(wide.offsets(WIDE), late) / WIDE.fft_size)[:, None]
    found = rice.Calibration.without_reference(WIDE, places(rng, WIDE, ports * turns))
    assert np.std(found.tx_delay - late) < 0.02 and error_db(WIDE, found, ports) < -33


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_more_snr_or_places_are_never_worse(seed):
    def error(count, snr_db):
        rng = np.random.default_rng(seed)
        ports = truth.port_errors(rng, 36)
        heard = places(rng, NARROW, ports, count, snr_db)
        return error_db(NARROW, rice.Calibration.without_reference(NARROW, heard), ports)

    assert error(4, 200) < error(4, 40) < error(4, 15) + 1 and error(10, 15) < error(3, 15) + 1


@pytest.mark.parametrize("turn", [0, 0.02])
def test_readings_of_one_place_claim_no_more_than_one_does(rng, turn):
    link = rice.Link((4, 2), 2)
    angles, gain = rng.uniform(-40, 40, (3, 3)), truth.noise(rng, (3,))
    walk = [link.paths(*angles, gain * np.exp(1j * turn * n * np.arange(3))) for n in range(8)]
    readings = np.array([truth.channel(link, paths) for paths in walk]) * np.exp(6j * rng.random(8))
    readings += 0.03 * truth.noise(rng, readings.shape)
    one, all_ = (rice.Calibration.without_reference(link, r) for r in (readings[-1], readings))
    assert all_.expected_nmse_db > one.expected_nmse_db - 1


def test_one_known_direction_makes_the_angles_absolute(rng):
    ports = truth.port_errors(rng, 36)
    found = rice.Calibration.without_reference(NARROW, places(rng, NARROW, ports))
    known = truth.channel(NARROW, NARROW.paths([0, 40], [20, -50], [-10, 30], [1, 0.4])) * ports
    fixed = found.anchored(NARROW, known, 20, -10)
    other = fixed.correct(NARROW, truth.channel(NARROW, NARROW.paths(5, -33, 12)) * ports)
    seen = NARROW.angles(rice.Estimator(NARROW, paths=1)(truth.snapshots(NARROW, other)).paths)[0]
    assert not fixed.relative and np.allclose(seen[1:3], (-33, 12), atol=0.3)


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda h: h[..., :-1], "needs 1 to 64 channels"),
        (lambda h: h * [[[0]], [[1]]], "all zeros"),
        (lambda h: h * np.nan, "channels"),
        (lambda h: h * (np.arange(36) != 7), "--tx-missing 7"),
    ],
)
def test_unusable_channels_are_named(rng, spoil, said):
    with pytest.raises(ValueError, match=said):
        rice.Calibration.without_reference(NARROW, spoil(places(rng, NARROW, 1, 2)))


def test_the_commands_calibrate_from_a_walk_and_mark_what_is_not_known(command):
    link, ports = "--tx 4x4 --subcarriers 16", "--tx-error-db 2 --tx-late 3:0.7 --paths 3"
    assert command(f"transmit s {link} --rx 2 --sounding --frames 8")[0] == 0
    assert command(f"emulate s walk {ports} --redraw --hold 2")[0] == 0
    assert "relative" in command("calibrate walk --without-reference -o c.txt")[1]
    assert abs(rice.Calibration.load("c.txt").tx_delay[3] - 0.7) < 0.05
    assert command(f"transmit a {link} --rx 2 --hopping --calibration c.txt --frames 1")[0] == 0
    assert command(f"emulate a b {ports} --rx-error-db 2")[0] == 0
    _, table, warned = command("estimate b --calibration c.txt")
    assert "not trusted uncalibrated, departures are relative" in table and "any" in warned
    table = command("estimate b --calibration c.txt --rx-array any")[1]
    assert "not trusted" not in table and table.count("n/a") == 3


@pytest.mark.parametrize("band", ["", "--subcarriers 16"])
def test_a_calibration_goes_on_without_a_dead_port(command, band):
    command(f"transmit s --tx 3x2 --rx 2 --sounding --frames 4 {band}")
    command("emulate s d --arrival 0 --tx-gain-db 4:-100,1:3")
    status, _, said = command("calibrate d -o c.txt")
    assert status and "--tx-missing 4" in said
    assert command("calibrate d -o c.txt --tx-missing 4")[0] == 0
    gain = rice.Calibration.load("c.txt").tx_gain
    assert np.allclose(gain[[1, 2, 3, 5]] / gain[0], [10**0.15, 1, 1, 1], atol=0.02)


def test_each_port_s_frequency_response_is_undone(rng):
    link = rice.Link((3, 2), 2, subcarriers=48, hopping=True)
    place = wide.offsets(link)[:, None] / 64
    rx = np.sinc(place) ** [4, 3] * np.exp(2j * place**2)
    tx = 1 + np.outer(place, truth.noise(rng, 6)) / 2
    ports = rx[:, :, None] * tx[:, None] * truth.port_errors(rng, 6)
    made = rice.Calibration.from_channels(link, ports + 0.003 * truth.noise(rng, ports.shape))
    h = wide.channel(link, wide.scene(rng, link, 3))
    assert truth.db(wide.free_nmse(link, made.correct(link, h * ports), h)) < -45

    sent = Transmitter(link, calibration=made).frame(0)
    flat = wide.channel(link, link.paths(10, 20, 30))
    (frame,) = FrameSync(link, made).push(truth.over_the_air(rng, flat[0], sent, 60))
    expected = made.correct(link, flat) @ wide.pilots(link)
    assert truth.db(wide.free_nmse(link, frame.snapshots, expected)) < -40
    with pytest.raises(ValueError, match="narrower band"):
        made.for_receiver(dataclasses.replace(link, subcarriers=56))


def test_flat_ports_and_an_echo_give_no_response(rng):
    link = rice.Link((3, 2), 2, subcarriers=96)
    h = wide.channel(link, link.paths([0, 30], [0, 40], [0, 0], [1, 0.15], [0, 14]))
    made = rice.Calibration.from_channels(link, h + 0.05 * truth.noise(rng, h.shape))
    assert made.tx_response is None and made.rx_response is None


def test_the_golden_files_of_the_newest_versions(golden, tmp_path):
    made = rice.Calibration.load(golden / "calibration_v3.txt")
    assert made.relative and made.expected_nmse_db == -31.5 and made.response_edge == 0.375
    assert made.rx_response.tolist() == [[0.5, 1.25, 0.5j], [1, 1, 1]]
    made.save(tmp_path / "again")
    assert (tmp_path / "again").read_text() == (golden / "calibration_v3.txt").read_text()
    link = rice.Link.load(golden / "link_v4.txt")
    assert link == rice.Link((64, 2), 3, rx_array="any", tx_missing=(5, 42))
    assert link.to_text() == (golden / "link_v4.txt").read_text()


@given(st.integers(2, 200), st.integers(1, 4), st.integers(0, 10**6))
def test_signatures_survive_their_bytes(ports, rows, seed):
    sent = truth.noise(np.random.default_rng(seed), (rows, ports)) * 0.2 ** np.arange(rows)[:, None]
    got = signatures.unpacked(signatures.packed(sent), ports)
    assert truth.aligned_nmse(got, sent) < 3e-4 and truth.aligned_nmse(got[-1], sent[-1]) < 3e-4
