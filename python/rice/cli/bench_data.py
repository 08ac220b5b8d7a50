"""The data rates that a base station and a mobile each sustain, with frames back to back."""

import numpy as np
from gnuradio import blocks

from ..air.frame import frame_length
from ..air.modes import FIXED_MODES
from ..blocks.base import Pmt
from ..blocks.flowgraph import Flowgraph
from ..blocks.messages import symbol
from ..blocks.stations import base_station, mobile
from ..blocks.testbed import Testbed
from ..data.modem import Modem
from ..model.link import Link
from ..study.runner import Row


def _carrier(tx: tuple[int, int]) -> Link:
    """One of 20 MHz, at 30.72 MS/s."""
    return Link(tx, 2, hopping=True, subcarriers=600, fft_size=1024, prefix=32, payload=60_000)


# Each with its number of users.
LINKS = (
    (Link((4, 4), 2, hopping=True, payload=30_400), 1),
    (Link((4, 4), 2, hopping=True, subcarriers=48, payload=19_200), 1),
    (_carrier((2, 2)), 1),
    (_carrier((4, 4)), 1),
    (_carrier((4, 4)), 4),
)
# Where each user's strongest path leaves the array, in degrees. Their beams are well apart.
DEPARTURES = (-20, -20), (20, 20), (-20, 20), (20, -20)
PACKET_BYTES, SNR_DB, MODULATION = 1400, 30, "64qam"
MOST_SAMPLES = 6_000_000  # They are all kept.


def _filled_station(link: Link, users: int, frames: int, seed: int, max_lead: int) -> base_station:
    size = frames * sum(Modem(link).capacities(FIXED_MODES[MODULATION]))
    # One packet of feedback serves for all frames, where the base station is timed alone.
    station = base_station(
        link,
        users,
        MODULATION,
        max_lead=max_lead,
        max_age=frames,
        queue_bytes=1 << 30,
        resend=False,
        frames=frames,
    )
    packet = np.random.default_rng(seed).bytes(PACKET_BYTES)
    for user in np.repeat(range(users), size // PACKET_BYTES + 1):
        station.send(packet, int(user))
    return station


def _rehearse(link: Link, users: int, frames: int, seed: int) -> tuple[list[Pmt], list[complex]]:
    """Runs the whole link. Gives each user's first feedback, and the samples that one heard."""
    graph, feedback = Testbed(_filled_station(link, users, frames, seed, 2)), []
    for user, (x, y) in enumerate(DEPARTURES[:users]):
        paths = link.paths([10, -40], [x, -y], [y, 0], [1, 0.1j])
        air, listener, _ = graph.add_user({"channel": paths, "snr_db": SNR_DB, "seed": seed + user})
        feedback.append(graph.collect(listener, "feedback"))
    graph.connect_antennas(air, joined := blocks.streams_to_vector(8, link.rx_channels))
    graph.connect(joined, heard := blocks.vector_sink_c(link.rx_channels))
    graph.run()
    return [packets[0] for packets in feedback], heard.data()


def _rates(link: Link, users: int, frames: int, seed: int) -> list[Row]:
    frames = max(min(frames, MOST_SAMPLES // frame_length(link)), 5)
    feedback, heard = _rehearse(link, users, frames, seed)

    graph, station = Flowgraph(link), _filled_station(link, users, frames, seed, 0)
    graph.connect(station, blocks.null_sink(8 * link.tx_channels))
    for packet in feedback:
        station.decoder.to_basic_block()._post(symbol("packet"), packet)
    ends = {"base station": (graph.timed_run(), station.counts["packets"])}

    graph, listener = Flowgraph(link), mobile(link, users - 1, vector=True, live=True)
    graph.connect(blocks.vector_source_c(heard, False, link.rx_channels), listener)
    answers = graph.collect(listener, "feedback")
    ends["mobile"] = graph.timed_run(), listener.counts["packets"]
    return [
        {
            "end": end,
            "link": str(link),
            "users": users,
            "MS/s": frames * frame_length(link) / seconds / 1e6,
            "Mbit/s": 8 * PACKET_BYTES * packets / seconds / 1e6,
        }
        | ({"feedback/s": len(answers) / seconds} if end == "mobile" else {})
        for end, (seconds, packets) in ends.items()
    ]


def data_rates(frames: int, seed: int) -> list[Row]:
    return [row for link, users in LINKS for row in _rates(link, users, frames, seed)]
