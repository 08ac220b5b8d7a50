import numpy as np
import pytest
import truth
import wide
from gnuradio import rice
from gnuradio.rice.air.modes import MODES
from gnuradio.rice.data import qam
from gnuradio.rice.data.code import Code
from gnuradio.rice.data.modem import Modem, least_payload
from gnuradio.rice.data.packets import Assembler, Queue
from hypothesis import given
from hypothesis import strategies as st

LINK = rice.Link((4, 2), 2, subcarriers=48, payload=48 * 24)


def heard(rng, grid, snr_db, arrival=1.0):
    """Two antennas, through two echoes, with a creeping phase and timing."""
    turns = np.exp(-2j * np.pi * np.outer([5, 7], wide.offsets(LINK)) / 64)
    h = np.exp(1j * np.outer([0, 1], [arrival, -arrival])) @ (turns * [[0.9], [0.1j]]) / 1.28
    drift = np.exp(1j * np.outer(range(len(grid)), 0.04 + 3e-4 * wide.offsets(LINK)))
    noise = 10 ** (-snr_db / 20) * truth.noise(rng, (2, *grid.shape))
    return (h[:, None] * grid * drift + noise).reshape(2, -1)


def test_the_code_is_the_one_of_the_manual():
    bits = np.r_[np.unpackbits(np.frombuffer(b"rice", np.uint8)), [0] * 6]
    taps = [[polynomial >> k & 1 for k in range(7)] for polynomial in (79, 109)]
    coded = np.array([np.convolve(bits, tap)[: len(bits)] % 2 for tap in taps]).T.ravel()
    assert Code(9).encode(b"rice", (1, 2)).tolist() == coded.tolist()


@pytest.mark.parametrize("bits", [2, 4, 6])
def test_constellations_have_power_one_and_neighbours_differ_in_one_bit(bits):
    words = np.arange(2**bits)[:, None] >> np.arange(bits) & 1
    points = qam.modulate(words.ravel(), bits)
    apart = abs(points[:, None] - points)
    first, second = np.nonzero(np.isclose(apart, apart[apart > 0].min()))
    assert (
        np.isclose(np.mean(abs(points) ** 2), 1)
        and ((words[first] != words[second]).sum(1) == 1).all()
    )
    assert ((qam.soft_bits(points, np.ones(len(points)), bits) > 0) == words.ravel()).all()


def test_the_golden_payload_is_sent_and_read(golden):
    modem, stored = Modem(rice.Link(subcarriers=48, payload=480)), np.load(golden / "data_v1.npy")
    queue = Queue()
    queue.add(b"gr-rice")
    assert np.allclose(modem.modulate(5, 2, queue.take(99)), stored, atol=1e-6)
    assert [*Assembler().packets(modem.demodulate(5, stored.reshape(1, -1)).block)] == [b"gr-rice"]


@pytest.mark.parametrize("mode", range(len(MODES)))
def test_a_mode_works_at_its_sinr_and_below_that_gives_nothing_wrong(rng, mode):
    modem, least = Modem(LINK), MODES[mode].least_sinr_db
    for snr_db, works in [(least + 2, True)] * 10 + [(least - 5, False)] * 10:
        block = rng.bytes(modem.capacity(mode))
        found = modem.demodulate(2, heard(rng, modem.modulate(2, mode, block), snr_db))
        assert (
            found.block == (block if works else None) and abs(truth.db(found.sinr) - snr_db) < 1.5
        )


def test_the_antennas_null_another_user_whose_block_is_never_taken(rng):
    modem = Modem(LINK)
    ours, theirs = (modem.modulate(user, 2, bytes([user + 1]) * 9) for user in range(2))
    clean = np.outer([1, 1j], ours.ravel()) + np.outer([2, -1j], theirs.ravel())
    mixed = clean + 0.03 * truth.noise(rng, clean.shape)
    assert modem.demodulate(0, mixed).block.startswith(b"\1" * 9)
    assert modem.demodulate(3, mixed).mode is None
    assert modem.demodulate(0, 0 * mixed).block is modem.demodulate(0, np.nan * mixed).block is None


@pytest.mark.parametrize("subcarriers", [0, 4, 13, 200])
def test_the_least_payload_carries_data(subcarriers):
    least = least_payload(rice.Link(subcarriers=subcarriers))
    assert Modem(rice.Link(subcarriers=subcarriers, payload=least)).capacity(0) >= 16
    with pytest.raises(ValueError, match=f"at least {least}"):
        Modem(rice.Link(subcarriers=subcarriers, payload=least - 1))


@given(
    st.lists(st.binary(max_size=150), max_size=12), st.integers(7, 99), st.sets(st.integers(1, 20))
)
def test_packets_come_whole_and_in_order_or_are_counted_as_lost(packets, size, dropped):
    packets = [b"", *packets]
    queue, assembler, got = Queue(), Assembler(), []
    for packet in packets:
        queue.add(packet)
    for index in range(9999):
        if not queue:
            break
        block = queue.take(size)
        assert len(block) <= size
        got += [] if index in dropped else assembler.packets(block.ljust(size, b"\0"))
    queue.add(b"end")
    got += assembler.packets(queue.take(99))
    rest = iter([*packets, b"end"])
    assert all(packet in rest for packet in got) and len(got) + assembler.lost == len(packets) + 1
    assert dropped or not assembler.lost


def test_a_queue_is_bounded_and_counts_what_it_refuses():
    queue = Queue(10_000)
    assert [queue.add(bytes(3000)) for _ in range(5)] == [True] * 3 + [False] * 2
    with pytest.raises(ValueError, match="split it"):
        queue.add(bytes(65001))
    assert queue.dropped == 3
    while queue:
        queue.take(500)
    assert queue.add(bytes(9000))
