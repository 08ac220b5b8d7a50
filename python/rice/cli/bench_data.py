"""The data rates that a base station and a mobile each sustain, with frames back to back."""

import numpy as np
from gnuradio import blocks

from ..air.frame import frame_length
from ..air.modes import FIXED_MODES
from ..blocks.channel_emulator import channel_emulator
from ..blocks.messages import symbol
from ..blocks.stations import base_station, mobile
from ..data.modem import Modem
from ..emulation.impairments import USUAL_RADIOS
from ..model.link import Link
from ..study.runner import Row
from .flowgraphs import Flowgraph

LINKS = (
    Link((4, 4), 2, hopping=True, payload=30_400),
    Link((4, 4), 2, hopping=True, subcarriers=48, payload=19_200),
)
PACKET_BYTES, SNR_DB, MODULATION = 1400, 30, "64qam"
MOST_FRAMES = 100  # All their samples are kept.


def _filled_station(link: Link, frames: int, seed: int, max_lead: int) -> base_station:
    size = frames * sum(Modem(link).capacities(FIXED_MODES[MODULATION]))
    # One packet of feedback serves for all frames, where the base station is timed alone.
    station = base_station(
        link,
        1,
        MODULATION,
        max_lead=max_lead,
        max_age=frames,
        queue_bytes=1 << 30,
        resend=False,
        frames=frames,
    )
    packet = np.random.default_rng(seed).bytes(PACKET_BYTES)
    for _ in range(size // PACKET_BYTES + 1):
        station.send(packet)
    return station


def _rates(link: Link, frames: int, seed: int) -> list[Row]:
    # The whole link runs once, so that each end can then be given what the other sent.
    graph, station, listener = Flowgraph(link), _filled_station(link, frames, seed, 2), mobile(link)
    air = channel_emulator(link, 3, SNR_DB, impairments=USUAL_RADIOS, seed=seed)
    graph.connect(station, air)
    graph.connect_antennas(air, listener)
    graph.msg_connect(listener, "feedback", station, "feedback")
    feedback, sinks = graph.collect(listener, "feedback"), []
    for port in range(link.rx_channels):
        sinks.append(blocks.vector_sink_c())
        graph.connect((air, port), sinks[-1])
    graph.run()

    graph, station = Flowgraph(link), _filled_station(link, frames, seed, 0)
    graph.connect(station, blocks.null_sink(8 * link.tx_channels))
    station.decoder.to_basic_block()._post(symbol("packet"), feedback[0])
    ends = {"base station": (graph.timed_run(), station.counts["packets"])}
    graph, listener = Flowgraph(link), mobile(link)
    for port, sink in enumerate(sinks):
        graph.connect(blocks.vector_source_c(sink.data()), (listener, port))
    ends["mobile"] = graph.timed_run(), listener.counts["packets"]
    return [
        {
            "end": end,
            "link": str(link),
            "MS/s": frames * frame_length(link) / seconds / 1e6,
            "Mbit/s": 8 * PACKET_BYTES * packets / seconds / 1e6,
        }
        for end, (seconds, packets) in ends.items()
    ]


def data_rates(frames: int, seed: int) -> list[Row]:
    return [row for link in LINKS for row in _rates(link, max(min(frames, MOST_FRAMES), 5), seed)]
