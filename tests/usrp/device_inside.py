"""The software USRP by itself, as gr-uhd's own blocks see it."""

import time

import numpy as np
import pmt
import pytest
from gnuradio import blocks, rice, uhd
from gnuradio.rice.emulation.software_air import SoftwareChannel
from graphs import Graph, tag, tags_of, usrp_time, wait_until

RATE = 250e3


def usrp(kind, arguments, channels=1, frequency=2e9, *more):
    made = kind(arguments, uhd.stream_args("fc32", channels=list(range(channels))), *more)
    made.set_samp_rate(RATE)
    for channel in range(channels):
        made.set_center_freq(frequency, channel)
        made.set_gain(40 if kind is uhd.usrp_source else 55, channel)
    return made


def bursts(graph, sink, times):
    tags = [tag(1000 * n, "tx_time", usrp_time(at)) for n, at in enumerate(times)]
    tags += [tag(1000 * n, "packet_len", pmt.from_long(1000)) for n in range(len(times))]
    graph.connect(blocks.vector_source_c([0.5] * 1000 * len(times), False, 1, tags), sink)


def test_a_timed_burst_comes_on_time_through_its_channel_and_on_its_carrier_only(device, tmp_path):
    graph, both = Graph(), device(serial="both", ppm=0)
    sink, source = usrp(uhd.usrp_sink, both, 1, 2e9, "packet_len"), usrp(uhd.usrp_source, both, 2)
    elsewhere = usrp(uhd.usrp_source, device(), 1, 2.001e9)
    SoftwareChannel(tmp_path, "both").set_taps(np.array([[[1], [0]], [[0], [0]], [[0], [2]]]))
    stores = [blocks.vector_sink_c() for _ in range(3)]
    for port, store in zip([(source, 0), (source, 1), elsewhere], stores):
        graph.connect(port, store)
    source.set_recv_timeout(1.5)
    source.set_time_now(uhd.time_spec(0.0))
    bursts(graph, sink, [0.8])
    graph.start()
    wait_until(lambda: source.get_time_now().get_real_secs() > 1)
    graph.stop(), graph.wait()
    for store, delay, level in zip(stores, (0, 2), (0.02, 0.04)):
        heard = abs(np.array(store.data()))
        on = np.flatnonzero(heard > level / 2)
        at, when = max(item for item in tags_of(store, "rx_time").items() if item[0] <= on[0])
        assert abs(sum(pmt.to_python(when)) * RATE + on[0] - at - 0.8 * RATE - delay) < 0.6
        assert len(on) == 1000 and abs(heard[on].mean() / level - 1) < 0.02
    assert abs(np.array(stores[2].data())).max() < 0.006


def test_late_bursts_are_reported_and_counted_by_a_sender(device):
    graph, link = Graph(), rice.Link((2, 1), 1)
    sink, sender = (
        usrp(uhd.usrp_sink, device(), 2, 2e9, "packet_len"),
        rice.pilot_source(link, vector=False, timing="timed", samp_rate=RATE, period=25000),
    )
    sink.set_time_now(uhd.time_spec(1000.0))  # The sender's own clock starts from 0.
    graph.bus(sender, sink, 2)
    graph.msg_connect(sink, "async_msgs", sender, "async_msgs")
    graph.start()
    wait_until(lambda: sender.counts["late"] >= 3)
    graph.stop(), graph.wait()


def test_a_host_that_is_too_slow_loses_samples(device):
    graph, source, store = (
        Graph(),
        usrp(uhd.usrp_source, device(buffer_ms=30)),
        blocks.vector_sink_c(),
    )
    graph.connect(source, blocks.throttle(8, RATE / 3), store)
    graph.start()
    wait_until(lambda: len(tags_of(store, "rx_time")) >= 2)
    graph.stop(), graph.wait()
    (first, then), (second, now) = sorted(tags_of(store, "rx_time").items())[:2]
    assert (sum(pmt.to_python(now)) - sum(pmt.to_python(then))) * RATE > second - first + 1000


@pytest.mark.parametrize(
    ("model", "clock", "rate", "gain"),
    [
        ("n310", 125e6, 7812500, 75),
        ("n310", 122.88e6, 7.68e6, 75),
        ("x310", 184.32e6, 7.68e6, 37.5),
        ("x410", 245.76e6, 7.68e6, 60),
    ],
)
def test_a_model_has_its_rates_and_gains(device, model, clock, rate, gain):
    source = usrp(uhd.usrp_source, device(model, master_clock_rate=clock))
    source.set_samp_rate(7.68e6), source.set_gain(200)
    assert source.get_samp_rate() == rate and source.get_gain() == pytest.approx(gain, abs=0.11)


@pytest.mark.parametrize(("rate", "clock"), [(1e5, 25.6e6), (1e6, 16e6), (15.36e6, 30.72e6)])
def test_a_b210_gets_a_master_clock_that_serves_two_channels(device, rate, clock):
    source = usrp(uhd.usrp_source, device(), 2)
    rice.start_usrp(source, 1e9, "internal", samp_rate=rate, lo_offset=5e6)
    assert (source.get_clock_rate(), source.get_samp_rate()) == (clock, rate)
    assert source.get_center_freq(1) == 1e9


@pytest.mark.parametrize(
    "wrong",
    [
        {"model": "x999"},
        {"boards": "many"},
        {"serial": "../up"},
        {"model": "x410", "master_clock_rate": 1},
    ],
)
def test_a_wrong_argument_is_named(device, wrong):
    with pytest.raises(RuntimeError, match=list(wrong)[-1]):
        usrp(uhd.usrp_source, device(**wrong))


def test_a_late_start_still_gets_samples(device):
    graph, source, store = Graph(), usrp(uhd.usrp_source, device(), 2), blocks.vector_sink_c()
    graph.connect(source, store), graph.connect((source, 1), blocks.null_sink(8))
    rice.start_usrp(source, uhd.tune_request(1e9, 1e6), "internal")
    source.set_time_now(uhd.time_spec(source.get_time_now().get_real_secs() + 5))
    graph.start(), time.sleep(0.1)
    wait_until(store.data)
    graph.stop(), graph.wait()
