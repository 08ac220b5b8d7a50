import contextlib
import json
from binascii import crc_hqx
from types import SimpleNamespace

import numpy as np
import pytest
import truth
import wide
from gnuradio import rice
from gnuradio.rice.emulation.drops import EXAMPLE_RAYS, load_drops
from gnuradio.rice.feedback.band.arithmetic import Reader, Writer, bounds_of
from gnuradio.rice.study import codebooks
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import db, nmse

LINK = rice.Link((4, 3), 2, hopping=True, subcarriers=24)
DUAL = rice.Link((8, 8), 1, hopping=True, subcarriers=48, polarisations=(2, 2))


def known(link, paths, **more):
    fields = {"channel": wide.channel(link, paths), "expected_nmse_db": -60, "trusted": True}
    return SimpleNamespace(paths=paths, **fields | more)


@given(st.lists(st.tuples(st.lists(st.integers(1, 10**6), min_size=1, max_size=9), st.integers(0))))
def test_symbols_come_back_from_the_bits_that_their_odds_allow(tables):
    symbols = [(bounds_of(np.array(weights)), pick % len(weights)) for weights, pick in tables]
    writer = Writer()
    ideal = sum(
        np.log2(b[-1] / (b[v + 1] - b[v])) for b, v in symbols if writer.weighted(b, v) == v
    )
    reader = Reader(writer.bits() + "000")
    assert [reader.weighted(b, 0) for b, _ in symbols] == [v for _, v in symbols]
    assert len(writer.bits()) <= ideal + 1.001


def test_golden_packets_keep_their_meaning(golden):
    for sample in json.loads((golden / "packets_v3.json").read_text()):
        link = rice.Link(**sample["link"])
        feedback = rice.FeedbackCodec(link).decode(bytes.fromhex(sample["packet"]))
        assert feedback.sequence == 7 and feedback.expected_nmse_db == sample["expected_nmse_db"]
        found = np.r_[np.ravel(feedback.paths.omegas), feedback.paths.delay, feedback.doppler]
        assert np.allclose(
            np.r_[found, feedback.paths.gain.ravel().view(float)], sample["values"], atol=1e-5
        )


@settings(max_examples=30)
@given(
    st.sampled_from([0, 5, 24]),
    st.sampled_from([(2, 1), (1, 2), (2, 2)]),
    st.integers(8, 90),
    st.integers(-15, 15),
    st.integers(0, 99),
)
def test_any_budget_is_kept_and_the_error_is_stated(
    subcarriers, polarisations, budget, power, seed
):
    link = rice.Link(
        (3, 1 + seed % 3), 1 + seed % 2, subcarriers=subcarriers, polarisations=polarisations
    )
    paths = wide.scene(np.random.default_rng(seed), link, 1 + seed % 4)
    estimate = known(link, rice.Paths(*paths.omegas, paths.gain * 10.0**power, paths.delay))
    packet = rice.FeedbackCodec(link, budget).encode(estimate, 300)
    paths, sequence, _ = feedback = rice.FeedbackCodec(link).decode(packet)
    assert len(packet) <= budget and sequence == 44
    assert len(paths) == 0 or nmse(wide.channel(link, paths), feedback.channel) < 1e-20
    assert (
        abs(max(db(nmse(feedback.channel, estimate.channel)), -43) - feedback.expected_nmse_db)
        < 3.1
    )


def test_the_size_does_not_grow_with_the_band_beyond_the_bits_of_a_delay(rng):
    for subcarriers in 24, 1024:
        link = rice.Link((4, 3), 2, subcarriers=subcarriers)
        paths, codec = wide.scene(rng, link, 3), rice.FeedbackCodec(link, 32)
        assert db(nmse(codec.decode(codec.encode(paths)).channel, wide.channel(link, paths))) < -28


def test_a_channel_without_paths_is_sent_as_waves(rng):
    h, codec = wide.channel(LINK, wide.scene(rng, LINK, 2)), rice.FeedbackCodec(LINK, 200)
    h = h * truth.port_errors(rng, 12)
    estimate = SimpleNamespace(
        paths=rice.Paths([], [], [], []), channel=h, expected_nmse_db=-30, trusted=False
    )
    feedback = codec.decode(codec.encode(estimate))
    assert not feedback.trusted and db(nmse(feedback.channel, h)) < -15


def test_doppler_shifts_foretell_the_channel(rng):
    paths, doppler, codec = (
        wide.scene(rng, LINK, 3),
        np.array([0, 0.04, -0.1]),
        rice.FeedbackCodec(LINK, 40),
    )
    feedback = codec.decode(codec.encode(known(LINK, paths, doppler=doppler), 254))
    later = rice.Paths(*paths.omegas, paths.gain * np.exp(6j * np.pi * doppler), paths.delay)
    assert db(nmse(feedback.predict(257), wide.channel(LINK, later))) < -25


@given(st.binary(min_size=3, max_size=60))
def test_any_bits_with_a_sound_checksum_decode_or_are_refused(body):
    codec = rice.FeedbackCodec(LINK)
    start = (
        codec.encode(rice.Paths(0, 0, 0, 1))[:2]
        + bytes([body[0] % 64 | len(body) % 4 << 6])
        + body[1:]
    )
    with contextlib.suppress(rice.PacketError):
        assert np.isfinite(
            codec.decode(start + crc_hqx(start, codec._wire._seed).to_bytes(2, "big")).channel
        ).all()


def test_packets_of_other_links_and_explicit_bits_are_refused():
    packet = rice.FeedbackCodec(LINK).encode(rice.Paths(0, 0, 0, 1))
    for other in (
        rice.Link((4, 3), 2, hopping=True),
        rice.Link((4, 3), 2, hopping=True, subcarriers=24, polarisations=(1, 2)),
    ):
        with pytest.raises(rice.PacketError):
            rice.FeedbackCodec(other).decode(packet)
    with pytest.raises(ValueError, match="set max_bytes"):
        rice.FeedbackCodec(LINK, bits=(8, 8, 8, 4, 8))


def test_48_bytes_of_our_own_estimate_beat_the_codebook(rng):
    codec, ours, theirs = rice.FeedbackCodec(DUAL, 48), [], []
    for drop in list(load_drops(DUAL, EXAMPLE_RAYS))[:12]:
        found = rice.Estimator(DUAL)(*wide.observe(rng, DUAL, drop.matrix, 20))
        ours.append(wide.sgcs(codec.decode(codec.encode(found)).channel, drop.matrix))
        wanted = codebooks.subband_beams(drop.matrix)
        theirs.append(codebooks.sgcs(codebooks.best_type_two(DUAL, wanted, 342).beams, wanted))
    assert np.mean(ours) > 0.975 > np.mean(theirs) > 0.9


@pytest.mark.parametrize(
    "tx, shape, sizes",
    [
        ((8, 2), (1, 13), [62, 91, 111, 168, 225, 279, 243, 328]),
        ((8, 8), (1, 13), [66, 95, 120, 177, 234, 288, 257, 342]),
        ((4, 4), (1, 8), [34, 49, 61, 90, 119, 166, 129, 172]),
        ((8, 2), (2, 13), [113, 169, 207, 319, 431, 539, 467, 635]),
        ((8, 8), (2, 13), [117, 173, 216, 328, 440, 548, 481, 649]),
    ],
)
def test_the_codebook_has_the_payloads_of_the_standard(rng, tx, shape, sizes):
    link = rice.Link(tx, polarisations=(2, 1))
    wanted = truth.noise(rng, (*shape, link.tx_channels))
    assert [codebooks.enhanced_type_two(link, wanted, c).bits for c in range(1, 9)] == sizes


@given(st.integers(0, 999))
def test_a_codeword_is_found_again_however_its_ties_fall(seed):
    link, x, y = rice.Link((4, 2), polarisations=(2, 1)), np.arange(4), np.arange(2)
    first, second = (
        np.kron(np.exp(0.25j * np.pi * y), np.exp(0.125j * np.pi * n * x)) for n in (1, 9)
    )
    turn = np.exp(2j * np.pi * 3 * np.arange(13) / 13)[:, None]
    wanted = np.hstack([first + 0.5 * turn * second, 0.5j * first + 0 * turn])
    other = np.hstack([second + 0 * turn, -turn * first])
    wanted = np.array([layer / np.linalg.norm(layer[0]) for layer in (wanted, other)])
    wanted += 1e-14 * truth.noise(np.random.default_rng(seed), wanted.shape)
    # The coefficients that are zero are not sent: 3 in the first layer are, and 2 in the second.
    for layers, bits in (1, 4 + 5 + 28 + 2 + 7 * 2), (2, 4 + 5 + 2 * 28 + 2 * 2 + 7 * 3):
        report = codebooks.enhanced_type_two(link, wanted[:layers], 2)
        assert codebooks.sgcs(report.beams, wanted[:layers]) > 1 - 1e-12 and report.bits == bits
    wanted = np.kron(1j ** np.outer(range(13), [0, 1]), first)[None] / 4
    report = codebooks.type_one(link, wanted)
    assert report.bits == 7 + 26 and codebooks.sgcs(report.beams, wanted) > 1 - 1e-12
