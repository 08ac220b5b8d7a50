"""Version 2 of the packet, which carries the whole channel."""

import binascii
import contextlib
import json
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.emulation.room import FurnishedRoom
from gnuradio.rice.feedback import bits, sparse
from hypothesis import given, settings
from hypothesis import strategies as st

NO_PATHS = rice.Paths([], [], [], [])


def known(channel, paths=NO_PATHS, expected_db=-300, trusted=False):
    return SimpleNamespace(
        paths=paths, channel=channel, expected_nmse_db=expected_db, trusted=trusted
    )


def fed_back(link, size, estimate):
    packet = rice.FeedbackCodec(link, size).encode(estimate)
    assert len(packet) <= size
    return rice.FeedbackCodec(link).decode(packet)


def sealed(link, text):
    """A packet from the bits that follow its length, as the manual gives them."""
    identity = link.fingerprint.to_bytes(4, "big") + bytes([link.rx]) + b"\x01\xf4"
    seed, text = binascii.crc_hqx(identity, 0xFFFF), text.replace(" ", "")
    size = (len(text) + 2 + 7) // 8 + 4
    text = f"1011{seed % 16:04b}00000111{size % 4:02b}{text}".ljust(8 * size - 16, "0")
    body = int(text, 2).to_bytes(size - 2, "big")
    return body + binascii.crc_hqx(body, seed).to_bytes(2, "big")


def in_blocked_rooms(rng, link, calibrated=True):
    estimator = rice.Estimator(link)
    for _ in range(100):
        h = FurnishedRoom(rice.Room(True), link, rng).channel()
        h = h if calibrated else truth.uncalibrated(rng, h)
        yield h, estimator(*truth.observe(rng, link, h, 30))


@pytest.mark.parametrize("calibrated", [True, False])
@pytest.mark.parametrize("tx", [(2, 1), (4, 2), (4, 4)])
def test_24_bytes_steer_within_half_a_db_in_blocked_rooms(tx, calibrated, rng):
    link, losses = rice.Link(tx, 2), []
    for h, estimate in in_blocked_rooms(rng, link, calibrated):
        feedback = fed_back(link, 24, estimate)
        losses.append(truth.beam_loss_db(feedback.channel, h))
        assert feedback.expected_nmse_db < -3
    assert np.mean(losses) <= 0.5


def test_64_bytes_bring_back_a_4x2_channel_and_its_error(rng):
    link = rice.Link((4, 2), 2)
    pairs = [(h, fed_back(link, 64, estimate)) for h, estimate in in_blocked_rooms(rng, link)]
    error_db = np.median([truth.db(truth.nmse(f.channel, h)) for h, f in pairs])
    assert error_db <= -21 and abs(np.median([f.expected_nmse_db for _, f in pairs]) - error_db) < 3


@pytest.mark.parametrize("size", [8, 10, 12, 16, 24])
def test_paths_come_through_better_than_in_version_1(size, rng):
    link, errors = rice.Link(), []
    for _ in range(100):
        h = truth.channel(link, paths := truth.scene(rng, 2))
        both = fed_back(link, size, known(h, paths, trusted=True)), fed_back(link, size, paths)
        errors.append([truth.nmse(feedback.channel, h) for feedback in both])
    second, first = np.mean(errors, 0)
    assert second < first


def test_the_bytes_go_to_what_leaves_least_error(rng):
    link, paths = rice.Link((4, 4), 4), truth.separated(rng, 1)
    wave, diffuse = truth.channel(link, paths), truth.noise(rng, (4, 16))
    alone = fed_back(link, 40, known(wave, paths))
    assert np.allclose(alone.channel, truth.channel(link, alone.paths))
    both = fed_back(link, 40, known(h := wave + 0.05 * diffuse, paths))
    assert len(both.paths) == 1 and truth.nmse(both.channel, h) < 0.5 * truth.nmse(wave, h)
    assert not len(fed_back(link, 200, known(diffuse, paths)).paths)
    one_arrival = truth.uncalibrated(rng, wave)
    assert truth.db(truth.nmse(fed_back(link, 40, known(one_arrival)).channel, one_arrival)) < -25


def test_trust_is_only_stated_of_paths_that_are_there(rng):
    link, paths = rice.Link((2, 2), 2), truth.separated(rng, 1)
    codec, h = rice.FeedbackCodec(link), truth.channel(link, paths)
    found = codec.decode(codec.encode(known(h, paths, -20, True), 300))
    assert found[1:] == (44, True) and len(found.paths) == 1 and found.expected_nmse_db == -21
    assert pickle.loads(pickle.dumps(found)).expected_nmse_db == -21
    assert not codec.decode(codec.encode(known(h, NO_PATHS, -20, True))).trusted
    disowned = codec.decode(codec.encode(known(h, paths, -20, True), trusted=False))
    assert not disowned.trusted and disowned.expected_nmse_db == 0
    assert codec.decode(codec.encode(paths)).expected_nmse_db is None


def test_little_knowledge_is_not_sent_as_none(rng):
    link, h = rice.Link(), truth.noise(rng, (4, 100))
    assert [fed_back(link, 24, known(h, NO_PATHS, e)).expected_nmse_db for e in (-0.5, 0)] == [
        -0.5,
        0,
    ]


@given(st.integers(1, 9), st.integers(2, 9), st.integers(1, 5), st.floats(-150, 150), st.data())
def test_any_array_level_and_budget(mx, my, rx, level_db, data):
    link, rng = rice.Link((mx, my), rx), np.random.default_rng(data.draw(st.integers(0, 99)))
    paths = truth.separated(rng, data.draw(st.integers(0, link.max_paths)))
    paths = rice.Paths(*paths.omegas, paths.gain * (scale := 10 ** (level_db / 20)))
    diffuse = data.draw(st.sampled_from([1e-3, 0.1, 1])) * truth.noise(rng, (rx, mx * my))
    h, size = truth.channel(link, paths) + scale * diffuse, data.draw(st.integers(8, 600))
    feedback = fed_back(link, size, known(h, paths))
    error_db = truth.db(truth.nmse(feedback.channel, h))
    # Plain rounding of each real number gains 6 dB a bit.
    assert error_db <= min(max(5 - 6 * 8 * (size - 11) / (2 * h.size), -120), 0.01)
    assert abs(feedback.expected_nmse_db - max(error_db, -43)) <= 3


@given(st.lists(st.integers(-(2**23), 2**23) | st.integers(-2, 2) | st.just(0), min_size=1))
def test_any_list_of_values_round_trips_in_the_length_foretold(values):
    text = sparse.write(np.array(values))
    assert len(text) == sparse.length(np.abs(values))
    assert sparse.read(bits.Reader(text), len(values)).tolist() == values


def test_the_largest_link_and_budget(rng):
    link = rice.Link((32, 32), 64, (32, 32))
    h = truth.noise(rng, (64, 1024))
    assert truth.db(truth.nmse(fed_back(link, 65000, known(h)).channel, h)) < -20


def test_1024_paths_fit_a_packet_of_either_version(rng):
    link = rice.Link((32, 32), 64, (32, 32))
    paths = rice.Paths(*rng.uniform(-3, 3, (3, 1024)), 0.99 ** np.arange(1024))
    h = link.channel(paths)
    for sent in paths, known(h, paths):
        assert truth.db(truth.nmse(fed_back(link, 1500, sent).channel, h)) < -15


def test_a_packet_made_by_hand_from_the_manual():
    link = rice.Link((2, 1), 2)
    header = "0 0111 01 10"  # Untrusted, -12 dB, with a remainder, no path.
    # No arrival; a step of 2; two values, at the places 0 and 3, which are 2 and -1.
    packet = sealed(link, f"{header} 0 110000 0010 1 100 110 01 0 1 1")
    feedback = rice.FeedbackCodec(link).decode(packet)
    assert feedback[1:] == (7, False) and feedback.expected_nmse_db == -12
    assert np.allclose(feedback.channel, [[2 - 1j, 2 + 1j]] * 2)


def test_golden_packets_keep_their_meaning(golden):
    for case in json.loads((golden / "packets_v2.json").read_text()):
        found = rice.FeedbackCodec(rice.Link(**case["link"])).decode(bytes.fromhex(case["packet"]))
        assert [len(found.paths), *found[1:], found.expected_nmse_db] == case["header"]
        assert np.allclose(found.channel.ravel().view(float), case["channel"], 1e-6, 1e-7)


def test_damage_and_later_kinds_are_rejected(rng):
    codec = rice.FeedbackCodec(link := rice.Link((4, 2), 2))
    packet = codec.encode(known(truth.noise(rng, (2, 8))))
    word, size = int.from_bytes(packet, "big"), len(packet)
    flipped = [(word ^ 1 << bit).to_bytes(size, "big") for bit in range(8 * size)]
    causes = []
    for data in (
        sealed(link, "0 0111 001 01" + 30 * "1"),
        *(packet[:n] for n in range(size)),
        *flipped,
    ):
        with pytest.raises(rice.PacketError) as caught:
            codec.decode(data)
        causes.append(caught.value.cause)
    assert causes[0] == "other_version" and causes[size - 2 : size + 2] == ["cut"] * 3 + [
        "corrupted"
    ]


@settings(max_examples=600)
@given(st.sampled_from(["1", "01", "0110", "011011"]), st.text("01", min_size=8, max_size=300))
def test_any_sealed_bits_are_rejected_or_give_a_finite_channel(start, text):
    link = rice.Link((2, 2), 3)
    with contextlib.suppress(rice.PacketError):
        feedback = rice.FeedbackCodec(link).decode(sealed(link, f"1 0101 {start}{text}"))
        assert feedback.channel.shape == (3, 4) and np.isfinite(feedback.channel).all()


def test_bad_estimates_are_refused():
    codec = rice.FeedbackCodec(rice.Link((2, 2), 2))
    for estimate, words in [
        ("a channel", "rice.Estimate, rice.Paths or array"),
        (np.ones((2, 5)), "shape"),
        (known(np.ones((4, 100))), "one link"),
        (known(np.full((2, 4), np.nan)), "finite"),
        (known(np.full((2, 4), 1e30)), "scale"),
        (known(np.ones((2, 4)), expected_db=None), "expected_nmse_db"),
    ]:
        with pytest.raises(ValueError, match=words):
            codec.encode(estimate)
