"""Version 4 of the packet, for channels that are not plane waves."""

import contextlib
import json
from binascii import crc_hqx
from types import SimpleNamespace

import numpy as np
import pmt
import pytest
import truth
import wide
from gnuradio import rice
from gnuradio.rice.emulation.drops import EXAMPLE_RAYS, load_drops
from gnuradio.rice.feedback.beams import trellis
from gnuradio.rice.study.uncalibrated import plain_beam
from graphs import Graph, bytes_of, finish, pdu, post
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import db, nmse

CITY = rice.Link((8, 8), 2, hopping=True, subcarriers=48)
SMALL = rice.Link((4, 3), 2, subcarriers=12)
NO_PATHS = rice.Paths([], [], [], [])


def known(channel, paths=NO_PATHS, **more):
    fields = {"paths": paths, "channel": channel, "expected_nmse_db": -60, "trusted": False}
    return SimpleNamespace(**fields | more)


def uncalibrated(rng, h):
    return h * np.outer(*(truth.port_errors(rng, count) for count in h.shape[-2:]))


def scrambled(rng, link, count=3):
    return uncalibrated(rng, wide.channel(link, wide.scene(rng, link, count)))


def version(packet):
    return (packet[0] >> 4) - 9


def test_48_bytes_beat_one_rounded_beam_in_an_uncalibrated_city(rng):
    codec, matches = rice.FeedbackCodec(CITY, 48), []
    for drop in list(load_drops(CITY, EXAMPLE_RAYS))[1:40:2]:
        h = uncalibrated(rng, drop.matrix)
        both = codec.decode(codec.encode(known(h))).channel, plain_beam(h, 345)
        matches.append([wide.sgcs(sent, h) for sent in both])
    ours, theirs = np.mean(matches, 0)
    assert ours > 0.92 and ours > theirs > 0.85


def test_one_set_of_port_gains_serves_all_paths(rng):
    """Five plain beams of 64 ports would have 1.2 bits for each real number, or about -6 dB."""
    codec, h = rice.FeedbackCodec(CITY, 100), scrambled(rng, CITY, 5)
    assert db(nmse(codec.decode(codec.encode(known(h))).channel, h)) < -18


def test_a_narrowband_array_with_unknown_phases_gains_from_beams(rng):
    link, errors = rice.Link((6, 4), 1), []
    for h in np.exp(2j * np.pi * rng.random((10, 1, 24))):
        codecs = rice.FeedbackCodec(link, 24), rice.FeedbackCodec(link, 24, beams=False)
        errors.append([nmse(codec.decode(codec.encode(known(h))).channel, h) for codec in codecs])
    with_beams, without = db(np.mean(errors, 0))
    assert with_beams < -20 and with_beams < without - 5


def test_the_trellis_beats_plain_rounding_by_nearly_a_decibel(rng):
    values, counts = np.exp(2j * np.pi * rng.random(4000)), np.full(4000, 16)
    errors = np.angle(values / np.exp(1j * trellis.phases(trellis.nearest(values, counts), counts)))
    assert 0.8 < db((2 * np.pi / 16) ** 2 / 12 / np.mean(errors**2)) < 1.2


def test_paths_and_doppler_shifts_are_not_given_up_for_beams(rng):
    paths, codec = wide.scene(rng, SMALL, 3), rice.FeedbackCodec(SMALL, 60)
    h = wide.channel(SMALL, paths) * np.exp(0.1j * rng.normal(size=12))
    assert version(codec.encode(known(h, paths))) == 4
    assert version(codec.encode(known(h, paths, doppler=np.array([0, 0.1, -0.1])))) == 3
    assert version(codec.encode(known(wide.channel(SMALL, paths), paths, trusted=True))) == 3


@pytest.mark.parametrize("link, released", [(SMALL, 3), (rice.Link((8, 4), 1), 2)], ids=str)
def test_beams_can_be_switched_off_for_an_older_far_end(link, released, rng):
    estimate = known(scrambled(rng, link, 1), trusted=True)
    new, old = (rice.FeedbackCodec(link, 30, beams=b).encode(estimate) for b in (True, False))
    assert (version(new), version(old)) == (4, released)
    feedback = rice.FeedbackCodec(link, beams=False).decode(new)
    assert len(feedback.paths) == 0 and not feedback.trusted
    assert np.array_equal(feedback.predict(3), feedback.channel)
    assert new[0] >> 4 == 0xD  # What the releases before kept for a later version.
    disowned = rice.FeedbackCodec(link, 30).encode(estimate, trusted=False)
    assert rice.FeedbackCodec(link).decode(disowned).expected_nmse_db == 0


@pytest.mark.parametrize("beams, expected", [(True, 4), (False, 3)])
def test_the_quantizer_keeps_that_choice_when_its_budget_changes(beams, expected, rng):
    graph, quantizer = Graph(), rice.feedback_quantizer(SMALL, beams=beams)
    quantizer.set_max_bytes(40)
    store, h = graph.store(quantizer, "packet"), scrambled(rng, SMALL, 1)
    post(quantizer, "estimate", pmt.to_pmt({"channel": h.ravel(), "expected_nmse_db": -40.0}))
    finish(quantizer)
    graph.run()
    assert [version(packet) for packet in bytes_of(store)] == [expected]


def test_the_decoder_block_passes_on_a_channel_without_paths(rng):
    link = rice.Link((4, 3), 2, subcarriers=12, polarisations=(2, 2))
    graph, decoder, h = Graph(), rice.feedback_decoder(link), scrambled(rng, link, 1)
    store, packet = graph.store(decoder, "feedback"), rice.FeedbackCodec(link, 60).encode(known(h))
    post(decoder, "packet", pdu(packet))
    finish(decoder)
    graph.run()
    (message,) = store.all()
    assert version(packet) == 4 and not message["trusted"] and not len(message["omega_x"])
    assert db(nmse(message["channel"], h.ravel())) < -20


def test_golden_packets_keep_their_meaning(golden):
    """Each was made from the channel `sent`, which it must also stay near."""
    for case in json.loads((golden / "packets_v4.json").read_text()):
        found = rice.FeedbackCodec(rice.Link(**case["link"])).decode(bytes.fromhex(case["packet"]))
        values = found.channel.ravel()[:: case["every"]].copy().view(float)
        assert (found.sequence, found.expected_nmse_db) == (7, case["expected_nmse_db"])
        assert np.allclose(values, case["channel"], atol=1e-5)
        assert db(nmse(values, np.array(case["sent"]))) < found.expected_nmse_db + 4


@settings(max_examples=40)
@given(
    st.sampled_from([(2, 1), (4, 2), (1, 9)]),
    st.sampled_from([0, 5, 24]),
    st.sampled_from([(1, 1), (2, 1), (1, 2), (2, 2)]),
    st.integers(8, 150),
    st.integers(-15, 15),
    st.integers(0, 99),
)
def test_any_budget_is_kept_and_the_error_is_stated(tx, subcarriers, pair, budget, power, seed):
    link = rice.Link(tx, 1 + seed % 2, subcarriers=subcarriers, polarisations=pair)
    h = scrambled(np.random.default_rng(seed), link, 1 + seed % 3) * 10.0**power
    h[..., 1 + seed % 20 :] = 0  # Some ports are dead.
    packet = rice.FeedbackCodec(link, budget).encode(known(h))
    feedback = rice.FeedbackCodec(link).decode(packet)
    assert len(packet) <= budget
    assert abs(max(db(nmse(feedback.channel, h)), -43) - feedback.expected_nmse_db) < 3.1


def sealed(codec, body):
    data = bytes([0xD0 | codec._wire._seed % 16, 0, body[0] % 64 | len(body) % 4 << 6]) + body[1:]
    return data + crc_hqx(data, codec._wire._seed).to_bytes(2, "big")


@given(st.sampled_from([SMALL, rice.Link((2, 1), 1)]), st.binary(min_size=3, max_size=60))
def test_any_bits_with_a_sound_checksum_decode_or_are_refused(link, body):
    codec = rice.FeedbackCodec(link)
    with contextlib.suppress(rice.PacketError):
        channel = codec.decode(sealed(codec, body)).channel
        assert channel.shape == link.channel_shape and np.isfinite(channel).all()


def test_a_packet_that_claims_too_many_beams_is_refused():
    codec = rice.FeedbackCodec(rice.Link((32, 32), 1))
    with pytest.raises(rice.PacketError, match="out of range"):
        codec.decode(sealed(codec, b"\xff" * 4000))
