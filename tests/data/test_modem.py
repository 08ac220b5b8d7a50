import numpy as np
import pytest
import truth
import wide
from gnuradio import rice
from gnuradio.rice.air.modes import MODES, SLOWEST
from gnuradio.rice.air.ofdm.symbols import NARROW
from gnuradio.rice.data.backlog import Backlog
from gnuradio.rice.data.inbox import Inbox
from gnuradio.rice.data.layout import least_payload
from gnuradio.rice.data.modem import Modem, Stream
from gnuradio.rice.data.outbox import Outbox
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

LINK = rice.Link((4, 2), 2, subcarriers=48, payload=48 * 60)
MODEM = Modem(LINK, 2)


def filled(rng, modem, mode, version=2):
    return Stream(mode, [*map(rng.bytes, modem.capacities(mode, version))])


def blocks_of(found):
    return [heard.block for heard in found.heard]


def heard(rng, grid, snr_db, fault=lambda values: values):
    """Two antennas, through two echoes, with a creeping phase and timing."""
    turns = np.exp(-2j * np.pi * np.outer([5, 7], wide.offsets(LINK)) / 64)
    h = np.exp(1j * np.outer([0, 1], [1, -1])) @ (turns * [[0.9], [0.1j]]) / 1.28
    drift = np.exp(1j * np.outer(range(grid.shape[1]), 0.04 + 3e-4 * wide.offsets(LINK)))
    noise = 10 ** (-snr_db / 20) * truth.noise(rng, (2, *grid.shape[1:]))
    return (fault(h[:, None] * grid[0] * drift) + noise).reshape(2, -1)


def test_the_golden_payload_of_version_1_is_sent_and_read(golden, backend):
    modem = Modem(rice.Link(subcarriers=48, payload=480), 5, backend)
    outbox, stored = Outbox(Backlog()), np.load(golden / "data_v1.npy")
    outbox.backlog.add(b"gr-rice")
    assert np.allclose(modem.modulate([Stream(2, [outbox.bare_block(99)])], 1), stored, atol=1e-6)
    found = modem.demodulate(stored.reshape(1, -1))
    assert Inbox().add(found.heard[0].block, found.version) == [b"gr-rice"]


def test_the_golden_payload_of_version_2_is_sent_and_read(golden, backend):
    modem, stored = (
        Modem(rice.Link(subcarriers=16, payload=416), 5, backend),
        np.load(golden / "data_v2.npy"),
    )
    # A packet's start, and in the second stream its end, by docs/frames.md.
    blocks = (
        "1234 0007 000009 0004 0009 0000 67722d72",
        "1234 0008 000009 8007 0009 0004 696365 59fedf61",
    )
    streams = [Stream(mode, [bytes.fromhex(block)]) for mode, block in zip((9, 5), blocks)]
    assert np.allclose(modem.modulate(streams), stored, atol=1e-6)
    inbox, found = Inbox(), modem.demodulate(stored.reshape(2, -1))
    assert [inbox.add(block) for block in blocks_of(found)] == [[], [b"gr-rice"]]
    assert inbox.acknowledgement().packed().hex() == "1234000a000801"


@pytest.mark.parametrize("mode", range(len(MODES)))
def test_a_mode_works_above_its_limit_and_below_that_gives_nothing_wrong(rng, mode):
    least = MODES[mode].least_sinr_db
    for snr_db, works in [(least + 1.2, True)] * 8 + [(least - 4, False)] * 4:
        stream = filled(rng, MODEM, mode)
        found = MODEM.demodulate(heard(rng, MODEM.modulate([stream]), snr_db))
        assert blocks_of(found) == stream.blocks if works else not any(blocks_of(found))
        assert abs(truth.db(found.sinr[0]) - snr_db) < 1


@settings(max_examples=150)
@given(
    st.integers(0, len(MODES) - 1),
    st.one_of(st.floats(5, 60), st.just(400.0)),
    st.sampled_from([b"\0", b"\xff", b"U", b"hello", b"\0" * 99 + b"\1"]),
    st.floats(0, 1),
    st.sampled_from([1, 2]),
    st.sampled_from([1e-12, 1, 1e12]),
)
def test_no_payload_and_no_snr_has_an_error_floor(mode, margin_db, pattern, share, version, level):
    mode, rng = mode % 4 if version == 1 else mode, np.random.default_rng(mode)
    (size,) = MODEM.capacities(mode, version)
    block = (pattern * size)[: int(share * size)]
    grid = MODEM.modulate([Stream(mode, [block])], version)
    found = MODEM.demodulate(level * heard(rng, grid, MODES[mode].least_sinr_db + margin_db))
    assert blocks_of(found) == [block.ljust(size, b"\0")] and found.version == version


def burst(rng, values):
    values[:, rng.integers(59) :][:, :2] += 5 * truth.noise(rng, (2, 2, 48))


def silence(rng, values):
    values[:, rng.integers(59) :][:, :2] = 0


def not_finite(rng, values):
    values[:, rng.integers(60)] = np.nan


def tone(rng, values):
    values[:, :, rng.integers(48)] += truth.noise(rng, (2, 60))


def droop(rng, values):
    values *= 1 - 0.8 * np.linspace(-1, 1, 48) ** 16


def phase_noise(rng, values):
    values *= np.exp(0.07j * rng.normal(size=(60, 1)))


@pytest.mark.parametrize("fault", [burst, silence, not_finite, tone, droop, phase_noise])
def test_a_fault_costs_only_what_it_hits(rng, fault):
    for _ in range(12):
        stream = filled(rng, MODEM, 3)
        payload = heard(rng, MODEM.modulate([stream]), 24, lambda x: (fault(rng, x), x)[1])
        assert blocks_of(MODEM.demodulate(payload)) == stream.blocks


def test_a_missing_reference_is_noticed_at_a_low_snr(rng):
    for _ in range(10):
        stream, kept = filled(rng, MODEM, 0), np.arange(60)[:, None] != 24
        payload = heard(rng, MODEM.modulate([stream]), 5, kept.__mul__)
        assert blocks_of(MODEM.demodulate(payload)) == stream.blocks


def narrowband(rng, ppm=0.0):
    modem = Modem(rice.Link((2, 1), 1, payload=65536))
    stream = filled(rng, modem, 3)
    samples = np.pad(
        NARROW.modulate(modem.modulate([stream]).transpose(1, 2, 0)).samples[:, 0], (0, 88)
    )
    fine, times = signal.resample(samples, 32 * 65600), np.arange(65536) * (1 + ppm * 1e-6)
    samples = np.interp(32 * times, np.arange(len(fine)), fine)
    return modem, stream.blocks, samples + 0.03 * truth.noise(rng, 65536)


@pytest.mark.parametrize("ppm", [-100, 25, 100])
def test_the_clock_is_followed_over_the_longest_payload(rng, ppm):
    modem, blocks, samples = narrowband(rng, ppm)
    found = modem.demodulate(samples[None])
    assert blocks_of(found) == blocks and truth.db(found.sinr[0]) > 28


def test_an_underrun_leaves_the_slots_before_it(rng):
    modem, blocks, samples = narrowband(rng)
    found = modem.demodulate(np.insert(samples, 40_000, np.zeros(190))[None, :65536])
    assert [*filter(None, blocks_of(found))] == blocks[:8]


@pytest.mark.parametrize("subcarriers", [8, 48, 300])
def test_streams_are_separated_however_their_count_changes(rng, subcarriers):
    link = rice.Link((4, 2), 4, subcarriers=subcarriers, payload=40 * subcarriers)
    modem, turns = (
        Modem(link, 1),
        np.exp(-20j * np.outer([0, 0.3, 1], wide.offsets(link)) / subcarriers),
    )
    for count in 1, 4, 2, 3, 1:
        streams = [filled(rng, modem, mode) for mode in (3, 1, 0, 6)[:count]]
        h = (
            truth.noise(rng, (4, count, 3)) * [0.1, 0.1, 0.05]
            + np.eye(4, count)[..., None] * [1, 0, 0]
        ) @ turns
        values = np.einsum("arf,rsf->asf", h, modem.modulate(streams)).reshape(4, -1)
        found = modem.demodulate(values + 0.03 * truth.noise(rng, values.shape))
        assert blocks_of(found) == [stream.blocks[0] for stream in streams]
        errors = np.linalg.inv(np.eye(count) + np.einsum("arf,asf->frs", h.conj(), h) / 0.03**2)
        best_db = -np.mean(truth.db(errors.diagonal(0, 1, 2).real), 0)
        assert np.allclose(truth.db(found.sinr), best_db, atol=5 if subcarriers == 8 else 3)
        assert truth.db(found.sinr).mean() < best_db.mean() + 0.5


def test_the_antennas_null_another_user_whose_block_is_never_taken(rng):
    ours, theirs = (Modem(LINK, user).modulate([Stream(2, [bytes([user]) * 9])]) for user in (2, 1))
    clean = np.outer([1, 1j], ours.ravel()) + np.outer([2, -1j], theirs.ravel())
    mixed = clean + 0.03 * truth.noise(rng, clean.shape)
    assert blocks_of(MODEM.demodulate(mixed))[0].startswith(b"\2" * 9)
    assert not Modem(LINK, 3).demodulate(mixed).heard
    for junk in (
        0 * mixed,
        np.nan * mixed,
        np.ones(mixed.shape),
        1e36 * truth.noise(rng, mixed.shape),
    ):
        assert not MODEM.demodulate(junk).heard


@pytest.mark.parametrize("subcarriers", [0, 4, 13, 200])
def test_the_least_payload_carries_data(rng, subcarriers):
    least = least_payload(rice.Link(subcarriers=subcarriers))
    modem = Modem(rice.Link(subcarriers=subcarriers, payload=least))
    assert modem.capacities(0)[0] >= 16 > -modem.capacities(SLOWEST)[0]
    grid = modem.modulate([stream := filled(rng, modem, 0)])
    sent = grid.ravel() if subcarriers else NARROW.modulate(grid.transpose(1, 2, 0)).samples.ravel()
    assert blocks_of(modem.demodulate(sent + 0.1 * truth.noise(rng, (4, least)))) == stream.blocks
    with pytest.raises(ValueError, match=f"at least {least}"):
        Modem(rice.Link(subcarriers=subcarriers, payload=least - 1))
