import numpy as np
import pmt
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.air.sync import FrameSync
from gnuradio.rice.blocks.messages import pack
from gnuradio.rice.data.backlog import Backlog
from gnuradio.rice.data.pieces import Head
from gnuradio.rice.feedback.envelope import AirClock, Envelope, Opener, Sealer
from gnuradio.rice.uplink.hearer import Hearer
from gnuradio.rice.uplink.notes import Note
from gnuradio.rice.uplink.talker import Talker
from graphs import JUNK, Graph, bytes_of, pdu, post
from hypothesis import given, settings
from hypothesis import strategies as st

LINK = rice.Link((2, 2), 2, payload=2000)
UPLINK = rice.Uplink(LINK, 2, 16000)
KEY = b"0123456789abcdef"


def talker(uplink=UPLINK, user=1):
    return Talker(uplink, user, Backlog(), 0.7, AirClock(False))


def heard_of(rng, uplink, hearer, burst, snr_db):
    """One burst, at this SNR over all its samples."""
    sent = np.pad(burst, (300, uplink.slot))[:, None]
    samples = truth.over_the_air(rng, np.ones((1, 1)), sent, snr_db, 0.001, 3.3)
    frames = FrameSync(uplink.burst, keep_payload=True).push(samples)
    return [hearer.hear(frame.number // 8, frame.payload) for frame in frames]


@settings(max_examples=25)
@given(st.integers(1, 8), st.sampled_from([0, 9000, 40_000, 10**6]), st.sampled_from([0, 24, 300]))
def test_the_longest_bursts_of_all_users_fit_side_by_side(users, more, subcarriers):
    link = rice.Link((2, 2), 1, subcarriers=subcarriers, payload=3000)
    uplink = rice.Uplink(link, users, rice.frame_length(link) + more)
    assert users * (rice.frame_length(uplink.burst) + 256) <= uplink.cycle * uplink.period


def test_feedback_arrives_at_5_db_and_goes_before_packets(rng):
    mobile, hearer, got = talker(), Hearer(UPLINK, 1, None), []
    for _ in range(100):
        mobile.outbox.backlog.add(bytes(500))
    sent = [rng.bytes(84) for _ in range(30)]
    for feedback in sent:
        mobile.offer(b"outdated"), mobile.offer(feedback)
        got += heard_of(rng, UPLINK, hearer, mobile.burst(0.01), 5)
        mobile.take_in(Note.of(hearer.note()))
    assert [packet for heard in got for packet in heard.feedback] == sent
    assert any(heard.packets for heard in got)


def test_packets_arrive_once_and_in_order_through_losses_and_a_restarted_base_station(rng):
    mobile, hearer, got = talker(), Hearer(UPLINK, 1, None), []
    sent = [rng.bytes(size) for size in rng.integers(1, 1500, 30)]
    for packet in sent:
        mobile.outbox.backlog.add(packet)
    for count in range(90):
        mobile.offer(b"feedback")
        burst = mobile.burst(0.01)
        if count % 5 != 2:
            got += [p for heard in heard_of(rng, UPLINK, hearer, burst, 22) for p in heard.packets]
        if count % 4 != 1:
            mobile.take_in(Note.of(hearer.note()))
        hearer = Hearer(UPLINK, 1, None) if count == 8 else hearer
    assert got == sent and not mobile.outbox and mobile.outbox.resent


def test_more_snr_never_carries_less(rng):
    def carried(snr_db):
        mobile, hearer = talker(), Hearer(UPLINK, 1, None)
        for _ in range(400):
            mobile.outbox.backlog.add(bytes(100))
        for _ in range(8):
            heard_of(rng, UPLINK, hearer, mobile.burst(0.01), snr_db)
            mobile.take_in(Note.of(hearer.note()))
        return hearer.inbox.acknowledgement().due

    counts = [carried(snr_db) for snr_db in (3, 12, 25, 60, None)]
    assert counts == sorted(counts) and counts[-1] > 8 * counts[0] > 0


def test_a_signature_on_the_air_needs_no_clock_and_dies_with_its_base_station(monkeypatch):
    def base_station():
        opener = Opener(KEY)
        opener.clock = AirClock(True)
        return opener

    def sealed():
        return sealer.seal(Envelope(1, 20.0, 7.0, ack=b"123456"), bytes(8))

    sealer, first, second = Sealer(KEY), base_station(), base_station()
    sealer.clock = AirClock(False)
    monkeypatch.setattr("time.time", lambda: 0.0)
    assert first.open(sealed())[0] == Envelope(1, 20.0, is_proven=False)
    sealer.clock.set(first.clock.now)
    assert first.open(recorded := sealed())[0].ack == b"123456"
    with pytest.raises(rice.PacketError, match="come before"):
        first.open(recorded)
    assert not second.open(recorded)[0].is_proven
    sealer.clock.set(second.clock.now)
    assert second.open(sealed())[0].is_proven


def test_a_replay_gets_no_packet_sent(tmp_path):
    (key := tmp_path / "key").write_bytes(KEY)
    sealer, graph = Sealer(KEY), Graph()
    sealer.clock = AirClock(True)
    station = rice.base_station(LINK, 2, "qpsk", key=key, uplink=UPLINK, frames=40)
    station.send(b"secret")
    packet = rice.FeedbackCodec(LINK).encode(LINK.paths(0, 0, 0))
    station.decoder._on_packet(pdu(sealer.seal(Envelope(ack=b""), packet)))
    message = {
        "sequence": 0,
        "omega_r": np.zeros(1),
        "omega_x": np.zeros(1),
        "omega_y": np.zeros(1),
    }
    post(
        station.sender,
        "feedback",
        pack(message | {"gain": np.ones(1, complex), "is_proven": False}),
    )
    graph.feed(np.zeros((1, 10)), station)
    graph.record(station, 4)
    graph.run()
    assert (
        station.counts["unproven"] and station.counts["steered"] and not station.counts["packets"]
    )


@pytest.mark.parametrize("subcarriers", [0, pytest.param(24, marks=pytest.mark.long)])
def test_mobiles_that_are_20_db_apart_carry_packets_both_ways(rng, tmp_path, subcarriers):
    link = rice.Link((2, 2), 2, hopping=True, subcarriers=subcarriers, payload=2000)
    uplink = rice.Uplink(link, 3, antennas=2, frequency=1.9e9, downlink_frequency=2.1e9)
    (key := tmp_path / "key").write_bytes(KEY)
    station = rice.base_station(
        link, 3, max_lead=1, frames=24 * uplink.cycle, key=key, uplink=uplink
    )
    paths = [link.paths([10, -40], [x, x + 20], [x / 2, 0], [1, 0.3]) for x in (-40, 0, 40)]
    radios = [
        rice.Impairments(offset=f, delay=d, clock_ppm=f * 1e3)
        for f, d in ((0.012, 0), (-0.01, 40.5), (0, 9))
    ]
    back = rice.uplink_emulator(uplink, paths, [28, 8, 28], radios, leakage_db=0)
    graph, sent, down = Graph(), [[rng.bytes(60) for _ in range(3)] for _ in range(3)], []
    for user in range(3):
        air = rice.channel_emulator(link, paths[user], 25, impairments=radios[user])
        mobile = rice.mobile(link, user, 24, key=key, uplink=uplink, track=False)
        graph.connect(station, air)
        graph.bus(air, mobile, 2)
        graph.connect(mobile, (back, user))
        down.append(graph.store(mobile, "data"))
        for packet in sent[user]:
            station.send(packet[::-1], user), mobile.send(packet)
        for message in JUNK:
            post(mobile.uplink, "data", message)
    graph.bus(back, station, 2)
    up, everyone = (
        [graph.store(station, f"uplink_data{n}") for n in range(3)],
        graph.store(station, "uplink_data"),
    )
    graph.run()
    assert [*map(bytes_of, up)] == sent
    assert [*map(bytes_of, down)] == [[packet[::-1] for packet in own] for own in sent]
    assert {pmt.to_python(pmt.car(message))["user"] for message in everyone.raw()} == {0, 1, 2}


def test_the_golden_burst_and_note(golden):
    samples = np.pad(np.load(golden / "uplink_v1.npy"), (300, UPLINK.slot))[None]
    (frame,) = FrameSync(UPLINK.burst, keep_payload=True).push(samples)
    assert frame.number == 1
    assert Hearer(UPLINK, 1, None).hear(0, frame.payload) == ([b"feedback"], [b"packet"], False)
    head = Head.of(bytes.fromhex("00010002e000030bc005f98000000000000001"))
    assert head[:3] == (1, 2, 3) and head.relative and head.asking
    assert Note.of(head.note)[:3] == (5, -3.5, 2**63 + 1)


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: rice.Uplink(LINK, 9), "users"),
        (lambda: rice.Uplink(LINK, frequency=1e9), "both frequency"),
        (lambda: rice.Uplink(LINK, 1, 0, 1, 1e9, 1e9), "must differ"),
        (lambda: rice.base_station(LINK, 3, uplink=UPLINK), "users=2 or fewer"),
        (lambda: rice.mobile(LINK, 2, uplink=UPLINK), "user"),
        (lambda: rice.mobile(rice.Link((2, 1), payload=900), uplink=UPLINK), "one link"),
        (lambda: rice.mobile(LINK).send(b""), "Uplink"),
        (lambda: rice.uplink_emulator(UPLINK, snr_db=[1, 2, 3]), "each of 2"),
    ],
)
def test_what_does_not_fit_is_named(make, said):
    with pytest.raises(ValueError, match=said):
        make()
