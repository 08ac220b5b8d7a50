import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.emulation.channels import Channels
from gnuradio.rice.emulation.drops import Truth
from gnuradio.rice.emulation.emulator import Emulator

LINK = rice.Link((2, 2), 2)
TIME = np.arange(20000)


def emulate(sent, snr_db=None, paths=None, **faults):
    paths = paths or rice.Paths(0, 0, 0, 1)
    emulator = Emulator(LINK, snr_db, rice.Impairments(**faults), 1)
    emulator.begin(Truth(truth.channel(LINK, paths), paths), np.ones(4))
    pieces = np.split(np.outer(sent, [1, 0, 0, 0]).astype(np.complex64), [1, 5, 4000])
    return np.vstack([emulator(piece) for piece in pieces]).T


def test_offset_delay_and_clock_act_on_a_tone_as_they_should():
    received = emulate(np.exp(0.6j * TIME), offset=0.01, delay=3.3, clock_ppm=200)[0]
    time = TIME[: len(received)]
    expected = np.exp(0.6j * (time * (1 + 200e-6) - 3.3) + 0.02j * np.pi * time)
    assert truth.aligned_nmse(received[20:], expected[20:]) < 1e-6


def test_noise_dc_and_clipping_are_relative_to_the_received_pilots():
    level = np.sqrt(np.mean(abs(truth.snapshots(LINK, np.ones((2, 4)))) ** 2))
    received = emulate(0 * TIME, 10, dc=0.5) / level
    assert np.allclose(received.var(1), 0.1, 0.05) and np.allclose(abs(received.mean(1)), 0.5, 0.05)
    assert emulate(0 * TIME, 0, clip=0.5).real.max() == pytest.approx(0.5 * level)


def test_phase_noise_is_common_to_the_antennas():
    received = emulate(1 + 0 * TIME, phase_noise=0.01)
    assert np.angle(received[0, 1:] / received[0, :-1]).std() == pytest.approx(0.01, 0.05)
    assert np.allclose(received[0], received[1])


def test_delay_spread_delays_the_last_path():
    received = emulate(
        TIME == 4, paths=rice.Paths([0, 0], [0, 1], [0, 2], [1, 0.5]), delay_spread=3
    )
    assert np.allclose(received[0, :9], [0, 0, 0, 0, 1, 0, 0, 0.5, 0])


def test_coupling_leaks_into_the_neighbours_on_both_arrays():
    link = rice.Link((3, 1), 2)
    emulator = Emulator(link, None, rice.Impairments(coupling_db=-20), 1)
    emulator.begin(Truth(np.array([[1, 0, 0], [0, 0, 0]], complex), None), np.ones(3))
    assert np.allclose(abs(emulator(np.eye(3))).T, np.outer([1, 0.1], [1, 0.1, 0.05]), 1e-5)


def test_paths_move_smoothly_at_about_the_stated_pace(rng):
    channels = Channels(rice.Link(), 3, rng, motion=0.5)
    omegas = np.unwrap([next(channels).paths.omegas for _ in range(400)], axis=0)
    fastest = np.degrees(abs(np.diff(omegas, axis=0)).max(0) / np.pi)
    assert ((fastest > 0.24) & (fastest <= 0.5)).all()


def test_random_paths_are_visible_at_any_spacing(rng):
    link = rice.Link(tx_spacing=0.2, rx_spacing=0.3)
    assert all(angles.visible for angles in link.angles(next(Channels(link, 50, rng)).paths))
