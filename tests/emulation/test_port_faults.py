import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.emulation.drops import Truth
from gnuradio.rice.emulation.emulator import Emulator
from gnuradio.rice.emulation.host import Host

LINK = rice.Link((2, 1), 2)
TIME = np.arange(6000)
SENT = np.exp(2j * np.pi * np.outer(TIME, [0.03, -0.11]))


def through(cut=1234, **faults):
    """Each transmit port goes straight to one antenna, in two pieces."""
    emulator = Emulator(LINK, None, rice.Impairments(**faults), 0, samp_rate=1e5)
    emulator.begin(Truth(np.eye(2), None), SENT[0])
    return np.vstack([emulator(part) for part in np.split(SENT, [cut])])


@pytest.mark.parametrize("side", ["tx", "rx"])
@pytest.mark.parametrize(
    ("fault", "value", "expected"),
    [
        ("late", {1: 8}, np.exp(2j * np.pi * -0.11 * (TIME - 8))),
        ("late", {1: 40.3}, np.exp(2j * np.pi * -0.11 * (TIME - 40.3))),
        ("gain_db", {1: -20}, 0.1 * SENT[:, 1]),
        ("drift", {1: 360}, SENT[:, 1] * np.exp(2j * np.pi * TIME / 1e5)),
        ("mirrored", [1], SENT[:, 1].imag + 1j * SENT[:, 1].real),
    ],
    ids=["whole", "fraction", "gain", "drift", "mirrored"],
)
def test_one_port_gets_the_fault_and_the_other_none(side, fault, value, expected):
    heard = through(**{f"{side}_{fault}": value})[100:5900]
    assert np.allclose(heard, np.c_[SENT[:, 0], expected][100:5900], atol=2e-3)


def test_the_tone_and_the_burst_have_their_power_and_place():
    clean = through()
    level = np.sqrt(np.mean(abs(truth.snapshots(LINK, np.eye(2))) ** 2))
    tone = through(tone_db=6, tone_frequency=0.2) - clean
    assert np.allclose(abs(tone), 2 * level, 0.01)
    assert np.allclose(np.angle(tone[1:] / tone[:-1]), 0.4 * np.pi, atol=1e-4)
    burst = (through(2900, burst_db=20, burst_length=700) - clean)[:, 0]
    hit = np.flatnonzero(abs(burst) > 1e-3)
    assert len(hit) == 700 and hit[0] >= 2560 and hit[-1] < 2560 + 768
    assert np.std(burst[hit]) == pytest.approx(10 * level, 0.1)


def test_a_retune_is_marked_and_gives_new_phases():
    host, phases, carriers = Host(rice.Impairments(retune_every=2), 0, 1e9), [], []
    for _ in range(4):
        host.begin(rice.Link((2, 1), 2))
        samples, marks = host(np.ones((10, 2), np.complex64))
        phases.append(np.angle(samples[0, 1] / samples[0, 0]))
        carriers.append([mark.frequency - 1e9 for mark in marks])
    assert carriers == [[0], [], [1], []] and phases[0] == phases[1] != phases[2] == phases[3]


def test_free_space_has_the_exact_distances():
    link = rice.Link((5, 3), 3)
    made = rice.FreeSpace(2.0, -30, 30, 10, carrier=2.99792458e9).channel(link)
    assert truth.aligned_nmse(made, truth.spherical(link, 20, 30, 10)) < 1e-12


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ({"rx_late": 8}, "a value by port"),
        ({"tx_late": {0: -1}}, "from 0"),
        ({"rx_mirrored": [2]}, "0 to 1"),
    ],
)
def test_mistakes_are_named(faults, words):
    with pytest.raises(ValueError, match=words):
        through(**faults)
