"""A flowgraph keeps its blocks alive, and takes them with it."""

import gc
import weakref
from pathlib import Path

import pytest
from gnuradio import blocks, gr, rice
from graphs import Graph, wait_until

LINK = rice.Link((4, 2), 2, hopping=True, payload=3648)
MAPS = Path("/proc/self/maps")


def loop():
    graph, station = Graph(), rice.base_station(LINK, frames=4, max_lead=2)
    air, mobile = rice.channel_emulator(LINK, vector_out=True), rice.mobile(LINK, vector=True)
    graph.connect(station, air, mobile)
    graph.msg_connect(mobile, "feedback", station, "feedback")
    parts = station, station.sender, station.decoder, air, mobile, mobile.receiver
    return graph, graph.store(mobile, "estimate"), [*map(weakref.ref, parts)]


@pytest.mark.parametrize("runs", [0, 1])
def test_blocks_live_as_long_as_their_flowgraph(runs):
    graph, estimates, parts = loop()
    gc.collect()
    if runs:
        graph.run()
    assert len(estimates) == 4 * runs and all(part() is not None for part in parts)
    del graph
    gc.collect(), gc.collect()
    assert [part() for part in parts] == [None] * len(parts)


@pytest.mark.skipif(not MAPS.exists(), reason="needs Linux")
def test_the_buffers_go_too():
    def buffers_after_a_run():
        loop()[0].run()
        gc.collect(), gc.collect()
        return MAPS.read_text().count("(deleted)")

    first = buffers_after_a_run()
    assert buffers_after_a_run() <= first


def test_blocks_in_a_forgotten_hierarchical_block_still_run():
    def wrapped():
        whole = gr.hier_block2("own", gr.io_signature(0, 0, 0), gr.io_signature(1, 1, 64))
        whole.connect(rice.pilot_source(LINK, frames=2), whole)
        return whole

    graph = Graph()
    sink = graph.record(wrapped(), 8)
    gc.collect()
    graph.run()
    assert any(sink.data())


def test_old_objects_are_spared_collection_only_while_a_live_block_runs():
    graph, receiver = Graph(), rice.receiver(LINK, live=True)
    for port in range(LINK.rx):
        graph.connect(blocks.null_source(8), (receiver, port))
    graph.start()
    wait_until(gc.get_freeze_count)
    graph.stop(), graph.wait()
    assert not gc.get_freeze_count()
