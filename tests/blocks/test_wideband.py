import numpy as np
import pmt
import pytest
import wide
from gnuradio import blocks, rice
from graphs import Graph, post, samples_of
from truth import db

LINKS = [
    rice.Link((4, 2), 2, hopping=True, subcarriers=24),
    rice.Link((3, 3), 2, polarisations=(2, 2), tx_ports=range(17, -1, -1), rx_ports=(3, 0, 1, 2)),
    rice.Link((3, 2), 1, hopping=True, subcarriers=60, polarisations=(2, 2)),
]


@pytest.mark.parametrize("framing", ["air", "snapshots"])
@pytest.mark.parametrize("link", LINKS, ids=str)
def test_the_chain_feeds_back_the_channel(rng, link, framing, tmp_path):
    graph, paths = Graph(), wide.scene(rng, link, 2)
    source = rice.pilot_source(link, frames=3, framing=framing)
    source.set_max_noutput_items(61)
    faults = rice.Impairments(offset=0.004, delay=3.3, dc=0.5) if framing == "air" else None
    air = rice.channel_emulator(link, paths, 30, impairments=faults)
    listener = (rice.receiver if framing == "air" else rice.channel_estimator)(link)
    quantizer, decoder = rice.feedback_quantizer(link, 60), rice.feedback_decoder(link)
    graph.connect(source, air)
    graph.bus(air, listener, link.rx_channels)
    graph.msg_connect(listener, "estimate", quantizer, "estimate")
    graph.msg_connect(listener, "estimate", rice.logger(link, tmp_path / "log.csv"), "estimate")
    graph.msg_connect(quantizer, "packet", decoder, "packet")
    stores = (
        graph.store(air, "truth"),
        graph.store(listener, "estimate"),
        graph.store(decoder, "feedback"),
    )
    graph.run()
    h = wide.channel(link, paths)
    for store, floor in zip(stores, (-100, -35, -30)):
        assert len(store) == 3 and db(wide.free_nmse(link, store.all()[-1]["channel"], h)) < floor
        assert ("delay" in store.all()[-1]) == bool(link.subcarriers)
    assert stores[1].all()[-1]["snr_db"] > 29
    assert ("gain_11_re" in (tmp_path / "log.csv").read_text()) == (link.layers > 1)


def test_the_precoder_steers_each_subcarrier_within_full_scale(rng):
    link = rice.Link((4, 2), 1, subcarriers=24, payload=24 * 6)
    h, data = wide.channel(link, wide.scene(rng, link, 3)), np.exp(7j * rng.random((6, 24)))
    data[5] = 4  # As peaky as a symbol can be.
    graph, precoder = Graph(), rice.precoder(link, frames=1, amplitude=1)
    post(precoder, "feedback", pmt.to_pmt({"channel": h.ravel(), "expected_nmse_db": -30.0}))
    graph.connect(blocks.vector_source_c(data.ravel(), True), precoder)
    sink = graph.record(precoder, 8)
    graph.run()
    sent = samples_of(sink, 8)
    values = np.fft.fft(sent[24 * 84 :][: 6 * 84].reshape(6, 84, 8)[:, 20:], axis=1)[
        :, wide.offsets(link)
    ]
    weights = values / data[..., None]
    assert abs(sent).max() <= 1 and np.allclose(weights, weights[0], atol=1e-4)
    assert wide.sgcs(weights[0, :, None].conj(), h) > 1 - 1e-6


def test_two_streams_of_qpsk_cross_a_wideband_link(rng):
    link = rice.Link((4, 2), 2, subcarriers=36, payload=36 * 20)
    graph, paths, precoder = (
        Graph(),
        wide.scene(rng, link, 3),
        rice.precoder(link, streams=2, frames=3),
    )
    post(precoder, "feedback", pmt.to_pmt({"channel": wide.channel(link, paths).ravel()}))
    air = rice.channel_emulator(
        link, paths, 35, impairments=rice.Impairments(0.01, 2.5, clock_ppm=40)
    )
    meter = rice.qpsk_meter(link, 2)
    graph.bus(rice.qpsk_source(link, 2), precoder, 2)
    graph.connect(precoder, air)
    graph.bus(air, meter, 2)
    store = graph.store(meter, "measurement")
    graph.run()
    assert [m["errors"] for m in store.all()] == [0] * 3 and store.all()[-1]["evm_db"] < -12
