import binascii
import contextlib
import json
from types import SimpleNamespace

import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.feedback.freshness import Freshness
from hypothesis import given, settings
from hypothesis import strategies as st

LINK = rice.Link()
CODEC = rice.FeedbackCodec(LINK)
PACKET = CODEC.encode(truth.scene(np.random.default_rng(0), 4))


def error(codec, paths):
    decoded = rice.FeedbackCodec(codec.link).decode(codec.encode(paths)).paths
    return truth.nmse(truth.channel(codec.link, decoded), truth.channel(codec.link, paths))


def test_four_paths_in_24_bytes(rng):
    scenes = [truth.scene(rng, 4) for _ in range(300)]
    assert max(len(CODEC.encode(paths)) for paths in scenes) <= 24
    assert truth.db(np.mean([error(CODEC, paths) for paths in scenes])) <= -28


def test_golden_packets_keep_their_meaning(golden):
    for case in json.loads((golden / "packets_v1.json").read_text()):
        codec = rice.FeedbackCodec(rice.Link(**case["link"]))
        paths, sequence, trusted = codec.decode(bytes.fromhex(case["packet"]))
        assert (sequence, trusted) == (case["sequence"], case["trusted"])
        found = np.array([*paths.omegas, paths.gain.real, paths.gain.imag])
        assert np.allclose(found, case["paths"], 1e-9, 1e-12)


def test_a_packet_made_by_hand_from_the_manual():
    seed = binascii.crc_hqx(LINK.fingerprint.to_bytes(4, "big") + b"\x04\x01\xf4", 0xFFFF)
    header = f"1010 {seed % 16:04b} 00000111 01100 1 1 001 00010 00011 00011 00001 00010 10000010"
    body = int(f"{header} 01 001 110 1 11".replace(" ", "").ljust(80, "0"), 2).to_bytes(10, "big")
    paths, sequence, trusted = CODEC.decode(body + binascii.crc_hqx(body, seed).to_bytes(2, "big"))
    assert (sequence, trusted) == (7, True)
    assert np.allclose(np.ravel(paths.omegas), [np.pi / 2, np.pi / 4, -np.pi / 2])
    assert np.allclose(paths.gain, -1j * 2 ** (2.75 / 2))


@given(st.integers(1, 32), st.integers(2, 32), st.integers(1, 8), st.floats(-150, 150), st.data())
def test_any_array_count_level_and_budget(mx, my, rx, level_db, data):
    link, rng = rice.Link((mx, my), rx), np.random.default_rng(data.draw(st.integers(0, 99)))
    paths = truth.separated(rng, count := data.draw(st.integers(0, link.max_paths)))
    paths = rice.Paths(*paths.omegas, paths.gain * 10 ** (level_db / 20))
    codec = rice.FeedbackCodec(link, data.draw(st.integers(8, 200)))
    packet = codec.encode(paths, 300, False)
    assert len(packet) <= codec.max_bytes and codec.decode(packet)[1:] == (44, False)
    if count:
        assert error(codec, paths) < (1e-3 if codec.max_bytes >= 9 + 7 * count else 1.5)


def test_bits_go_to_strong_paths_and_worthless_ones_are_dropped():
    paths = rice.Paths([0.1, 1, 2], [1, -1, 2], [0.3, 2, -2], [1e-4, 1, 0.05])
    decoded = rice.FeedbackCodec(LINK, 16).decode(rice.FeedbackCodec(LINK, 16).encode(paths)).paths
    assert len(decoded) == 2
    assert abs(decoded.omega_y[0] - 2) < abs(decoded.omega_y[1] + 2) < 0.05


def test_the_largest_packet_round_trips_and_is_rejected_when_cut(rng):
    link = rice.Link((32, 32), 16, (16, 16))
    codec, paths = rice.FeedbackCodec(link, bits=[24] * 5), truth.scene(rng, link.max_paths)
    assert len(packet := codec.encode(paths)) > 1900 and error(codec, paths) < 1e-9
    for size in 1472, len(packet) - 32, len(packet) - 1:
        with pytest.raises(rice.PacketError):
            codec.decode(packet[:size])


def cause_of(packet, codec=CODEC):
    with pytest.raises(rice.PacketError) as caught:
        codec.decode(packet)
    return caught.value.cause


def test_each_rejection_has_its_cause():
    assert {cause_of(PACKET[:size]) for size in range(len(PACKET))} == {"cut"}
    word = int.from_bytes(PACKET, "big")
    causes = [cause_of((word ^ 1 << bit).to_bytes(24, "big")) for bit in range(192)]
    assert set(causes[:168]) == {"corrupted"}
    assert cause_of(b"GET / HTTP/1.1\r\n") == "foreign"
    assert cause_of(b"\xf0" + PACKET[1:]) == "other_version"
    # Four bits tell links apart, and the checksum catches the one in 16 that shares them.
    others = [rice.Link((size, 8), rx) for size in range(2, 22) for rx in (2, 4)]
    causes = [cause_of(PACKET, rice.FeedbackCodec(other)) for other in others]
    assert set(causes) <= {"other_link", "corrupted"} and causes.count("other_link") >= 34
    for other in rice.Link(rx=2), rice.Link(rx_spacing=0.4), rice.Link(tx_spacing=0.6):
        assert cause_of(PACKET, rice.FeedbackCodec(other)) in ("other_link", "corrupted")


@pytest.mark.parametrize("link", [LINK, rice.Link((4, 4), 2, subcarriers=12)], ids=str)
def test_a_packet_that_was_padded_with_zeros_is_rejected(link, rng):
    codec, paths = rice.FeedbackCodec(link), truth.scene(rng, 2)
    estimate = SimpleNamespace(
        paths=paths, channel=link.channel(paths), expected_nmse_db=-40, trusted=True
    )
    for packet in codec.encode(paths), codec.encode(estimate):
        assert {cause_of(packet + bytes(count), codec) for count in range(1, 70)} == {"cut"}


@settings(max_examples=400)
@given(st.binary(min_size=3, max_size=80), st.booleans())
def test_arbitrary_bytes_are_rejected_or_give_finite_paths(data, sealed):
    if sealed:
        body = bytes([PACKET[0], data[1], (len(data) + 2) % 32 << 3 | data[2] % 8]) + data[3:]
        data = body + binascii.crc_hqx(body, CODEC._wire._seed).to_bytes(2, "big")
    with contextlib.suppress(rice.PacketError):
        paths = CODEC.decode(data).paths
        assert sealed and len(paths) <= 8 and np.isfinite(LINK.channel(paths)).all()


def test_bad_arguments_are_refused(rng):
    for call, words in [
        (lambda: rice.FeedbackCodec(LINK, 7), "8 to 65000"),
        (lambda: rice.FeedbackCodec(LINK, bits=(8, 8)), "five widths"),
        (lambda: CODEC.encode(truth.scene(rng, 9)), "at most 8"),
        (lambda: CODEC.encode(rice.Paths(0, 0, 0, 1e300)), "scale"),
        (lambda: CODEC.decode("text"), "bytes"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def accepted(sequences, seconds=0.01):
    freshness = Freshness()
    return [
        s for i, s in enumerate(sequences) if not freshness.objection(bytes([s]), s, i * seconds)
    ]


def test_stale_and_repeated_packets_are_ignored_and_a_restart_is_accepted():
    assert accepted([254, 255, 255, 1, 0, 2, 254, 255, 1, 3]) == [254, 255, 1, 2, 3]
    assert accepted([60, 61, 0, 1, 2, 3]) == [60, 61, 2, 3]
    assert accepted([60, 60, 0, 1], seconds=2) == [60, 0, 1]
