"""Whole links through an air that loses frames and feedback."""

import socket
import threading

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, rice
from graphs import Graph, Terminal, bytes_of, free_port, pdu, post, wait_until

NARROW = rice.Link((4, 2), 2, payload=3000)
WIDE = rice.Link((4, 2), 2, hopping=True, subcarriers=30, payload=1500)


class Outages(gr.sync_block):
    """Silences the frames for which `is_lost` holds."""

    def __init__(self, link, is_lost):
        kind = [(np.complex64, (link.rx_channels,))]
        super().__init__("outages", kind, kind)
        self.length, self.is_lost = rice.frame_length(link), np.array(is_lost)

    def work(self, inputs, outputs):
        frames = (self.nitems_written(0) + np.arange(len(outputs[0]))) // self.length
        outputs[0][:] = inputs[0] * ~self.is_lost.take(frames, mode="wrap")[:, None]
        return len(frames)


class BadNetwork(gr.basic_block):
    """Loses every seventh PDU, and lets every fifth be overtaken."""

    def __init__(self):
        super().__init__("network", None, None)
        self.port, self.count, self.held = pmt.intern("pdus"), 0, []
        self.message_port_register_in(self.port), self.message_port_register_out(self.port)
        self.set_msg_handler(self.port, self.take)

    def take(self, message):
        self.count += 1
        self.held += [message] * (self.count % 7 > 0)
        while self.held and self.count % 5:
            self.message_port_pub(self.port, self.held.pop())


def two_paths(link, degrees=-25):
    return link.paths([-30, 30], [degrees, degrees + 50], [5, -10], [1, 0.8j], [0, 2])


def join(graph, station, user=0, is_lost=(False,), snr_db=30, **settings):
    link = station.link
    air = rice.channel_emulator(link, two_paths(link, 30 * user - 40), snr_db, vector_out=True)
    mobile, outages = rice.mobile(link, user, vector=True, **settings), Outages(link, is_lost)
    graph.connect(station, air, outages, mobile)
    graph.kept = [*getattr(graph, "kept", []), outages]
    return mobile


def test_files_go_through_outages_and_the_flowgraph_ends_with_the_last(rng):
    graph, files, sinks = Graph(), [rng.bytes(25_001), b""], []
    station = rice.base_station(NARROW, 2, max_lead=4, byte_streams=True, streams=2)
    networks = BadNetwork(), BadNetwork()
    for user, (data, network) in enumerate(zip(files, networks)):
        is_lost = [n % 9 == 7 or 20 <= n < 33 for n in range(999)]
        mobile = join(graph, station, user, is_lost, byte_stream=True)
        sinks.append(blocks.vector_sink_b())
        graph.connect(blocks.vector_source_b(list(data)), (station, user))
        graph.connect(mobile, sinks[-1])
        graph.msg_connect(mobile, "feedback", network, "pdus")
        graph.msg_connect(network, "pdus", station, "feedback")
    graph.run()
    assert [bytes(sink.data()) for sink in sinks] == files and station.counts["resent"]


def test_a_byte_stream_that_is_cut_short_says_so(rng, caplog):
    graph = Graph()
    station = rice.base_station(NARROW, max_lead=2, byte_streams=True, frames=14, queue_bytes=9999)
    mobile, sink = join(graph, station, byte_stream=True), blocks.vector_sink_b()
    graph.connect(blocks.vector_source_b(list(data := rng.bytes(999)), True), station)
    graph.connect(mobile, sink)
    graph.msg_connect(mobile, "feedback", station, "feedback")
    graph.run()
    assert (99 * data).startswith(bytes(sink.data()) or b"?") and "not whole" in caplog.text


def test_one_flowgraph_sends_file_after_file_and_ends_when_no_more_is_wanted(rng):
    graph, station = Graph(), rice.base_station(NARROW, max_lead=2, byte_streams=True)
    mobile, sink = join(graph, station, byte_stream=True), blocks.vector_sink_b()
    graph.connect(source := blocks.vector_source_b(list(data := rng.bytes(2000))), station)
    graph.connect(mobile, blocks.head(1, 4500), sink)
    graph.msg_connect(mobile, "feedback", station, "feedback")
    with pytest.raises(ValueError, match="takes byte streams"):
        station.send(b"")
    for is_endless in False, False, True:
        source.rewind(), source.set_repeat(is_endless)
        graph.run()
    assert bytes(sink.data()) == (3 * data)[:4500]


@pytest.mark.parametrize("link", [NARROW, WIDE], ids=["narrow", "wide"])
def test_two_paths_carry_nearly_twice_as_much_in_two_streams(link):
    delivered = []
    for streams in 1, 4:
        graph, station = Graph(), rice.base_station(link, max_lead=2, frames=20, streams=streams)
        mobile = join(graph, station, snr_db=33)
        graph.msg_connect(mobile, "feedback", station, "feedback")
        measured = graph.store(mobile, "measurement")
        assert all(station.send(bytes(300)) for _ in range(300))
        graph.run()
        assert measured.all()[-1]["streams"] == min(streams, 2)
        delivered.append(mobile.counts["bytes"])
    assert delivered[1] > 1.7 * delivered[0] > 0


def test_send_waits_for_room_and_nothing_is_dropped(rng):
    graph, station = Graph(), rice.base_station(NARROW, max_lead=2, queue_bytes=2000)
    mobile, sent = join(graph, station), [rng.bytes(500) for _ in range(30)]
    graph.msg_connect(mobile, "feedback", station, "feedback")
    store = graph.store(mobile, "data")
    graph.start()
    pause = threading.Timer(0.1, lambda: (graph.lock(), graph.unlock()))
    pause.start()
    assert all(station.send(packet, timeout=None) for packet in sent)
    pause.join()
    wait_until(lambda: len(store) == len(sent))
    graph.stop(), graph.wait()
    assert bytes_of(store) == sent and not station.counts["dropped"]
    assert [station.send(packet, timeout=0.01) for packet in sent[:4]] == [True] * 3 + [False]


@pytest.mark.parametrize("parts", ["mobile", "receiver"])
def test_a_mobile_that_does_not_acknowledge_is_served(rng, parts):
    graph, station = Graph(), rice.base_station(NARROW, max_lead=2, frames=16, streams=2)
    mobile, sent = join(graph, station, acknowledge=False), [rng.bytes(200) for _ in range(8)]
    if parts == "mobile":
        graph.msg_connect(mobile, "feedback", station, "feedback")
    else:
        air, receiver = (
            rice.channel_emulator(NARROW, two_paths(NARROW, -40), 30),
            rice.receiver(NARROW),
        )
        graph.connect(station, air)
        graph.bus(air, receiver, 2)
        graph.msg_connect(
            receiver, "estimate", quantizer := rice.feedback_quantizer(NARROW), "estimate"
        )
        graph.msg_connect(quantizer, "packet", station, "feedback")
    store = graph.store(mobile, "data")
    assert all(map(station.send, sent))
    graph.run()
    assert bytes_of(store) == sent and station.counts["packets"] == 8


def test_datagrams_pass_after_an_unlock_a_restart_and_a_failed_send():
    graph, first, second = Graph(), free_port(socket.SOCK_DGRAM), free_port(socket.SOCK_DGRAM)
    source, sink = rice.udp_source(first), rice.udp_sink(second, "localhost")
    graph.msg_connect(source, "pdus", sink, "pdus")
    with Terminal(second) as terminal:
        for count, change in enumerate(["start", "lock unlock", "stop wait start"], 1):
            for step in change.split():
                getattr(graph, step)()
            post(sink, "pdus", pdu(bytes(70_000)))
            packet = change.encode()
            wait_until(lambda p=packet: terminal.send(first, [p]) or p in terminal.got)
            assert sink.counts["network"] == count
        graph.stop(), graph.wait()
    rice.udp_source(first).stop()
    with pytest.raises(ValueError, match="cannot listen on"):
        rice.udp_source(first), rice.udp_source(first)
