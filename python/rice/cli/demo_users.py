"""The demo with several users: a base station and its mobiles in one flowgraph."""

import argparse
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from ..air.frame import frame_length
from ..air.modes import MODES, data_gain
from ..blocks.base import Pmt
from ..blocks.channel_emulator import channel_emulator
from ..blocks.messages import field, from_pdu, read_channel
from ..blocks.stations import base_station, mobile
from ..data.modem import Modem
from ..emulation.drops import Drops
from ..emulation.impairments import USUAL_RADIOS
from ..model.link import Link
from ..study import sum_rate
from .flowgraphs import Flowgraph
from .output import progress_bar, table

ROUND_FRAMES = 40  # After so many, all users go to new places and the link starts afresh.
PACKET_BYTES = 200
LOOP_DELAY = 2  # Frames from the pilots to the beams that they steer.
_RIVALS = {
    "perfect": "perfect knowledge",
    "etype_two": "eType II, as many bits",
    "type_one": "Type I",
    "one_at_a_time": "one user at a time",
}


class _Round:
    def __init__(
        self,
        link: Link,
        source: Any,
        args: argparse.Namespace,
        frames: int,
        rng: np.random.Generator,
    ) -> None:
        self._link, graph = link, Flowgraph(link)
        station = base_station(
            link, args.users, args.modulation, max_lead=LOOP_DELAY - 1, frames=frames
        )
        settings = {key: getattr(args, key) for key in ("method", "paths", "backend", "track")}
        self._beams, self._truths = graph.collect(station.sender, "beam"), []
        self.measurements, self.sizes, offered, received = [], [], [], []
        order = rng.permutation(len(source) if isinstance(source, Drops) else args.users)
        for user in range(args.users):
            place, seed = int(order[user % len(order)]), int(rng.integers(2**32))
            channel = source.only(place) if isinstance(source, Drops) else source
            air = channel_emulator(
                link,
                channel,
                args.snr,
                impairments=USUAL_RADIOS,
                seed=seed,
                samp_rate=args.samp_rate,
                speed=args.speed,
            )
            listener = mobile(link, user, args.bytes, **settings)
            graph.connect(station, air)
            graph.connect_antennas(air, listener)
            graph.msg_connect(listener, "feedback", station, "feedback")
            self._truths.append(graph.collect(air, "truth"))
            self.measurements.append(graph.collect(listener, "measurement"))
            self.sizes.append(graph.collect(listener, "feedback"))
            received.append(graph.collect(listener, "data"))
            count = frames * Modem(link).capacity(len(MODES) - 1) // PACKET_BYTES + 1
            offered.append({rng.bytes(PACKET_BYTES) for _ in range(count)})
            for packet in sorted(offered[-1]):
                station.sender.station.user(user).queue.add(packet)
        with threadpool_limits(1):
            graph.run()
        self.sent = np.array([user.queue.sent for user in station.sender.station.users])
        self.received = np.array([len(o & {*map(from_pdu, r)}) for o, r in zip(offered, received)])

    def _scaled(self, truth: Pmt) -> NDArray:
        channel = read_channel(self._link, truth).reshape(-1, *self._link.channel_shape[-2:])
        return channel * np.sqrt(data_gain(self._link) / field(truth, "noise_var"))

    def rates(self, bits: int) -> tuple[NDArray, dict[str, float]]:
        """Each user's mean rate once feedback can have come, and the rivals' sums."""
        frames = [[*map(self._scaled, truths)] for truths in zip(*self._truths)]
        ours = np.zeros(len(self._truths))
        for channels, beam in zip(frames[LOOP_DELAY:], self._beams[LOOP_DELAY:]):
            if len(served := np.array(field(beam, "users"))):
                weights = np.reshape(
                    field(beam, "weights"), (-1, self._link.tx_channels, len(served))
                )
                ours += sum_rate.rates(channels, served, weights) / (len(frames) - LOOP_DELAY)
        return ours, sum_rate.rivals(self._link, frames, LOOP_DELAY, LOOP_DELAY, bits)


def summary(link: Link, source: Any, args: argparse.Namespace) -> dict[str, Any]:
    frames, rng = args.frames or 3 * ROUND_FRAMES, np.random.default_rng(args.seed)
    if frames <= LOOP_DELAY:
        raise ValueError(f"feedback takes {LOOP_DELAY} frames to act; raise --frames")
    counts = [len(part) for part in np.array_split(range(frames), max(frames // ROUND_FRAMES, 1))]
    sent, received, rates = np.zeros((3, args.users))
    rivals: Counter[str] = Counter()
    heard: list[list[tuple[float, int]]] = [[] for _ in range(args.users)]
    largest = 0
    with progress_bar(frames, "frames") as bar:
        for count in counts:
            done = _Round(link, source, args, count, rng)
            ours, theirs = done.rates(8 * args.bytes)
            sent, received, rates = (
                sent + done.sent,
                received + done.received,
                rates + ours / len(counts),
            )
            rivals.update({name: rate / len(counts) for name, rate in theirs.items()})
            largest = max([largest, *(len(from_pdu(p)) for packets in done.sizes for p in packets)])
            for all_heard, messages in zip(heard, done.measurements):
                all_heard += [(field(m, "sinr_db"), field(m, "mode")) for m in messages]
            bar.update(count)
    if not largest:
        raise ValueError(f"no frame was found at {args.snr:g} dB; raise --snr to -5 or more")
    seconds = frames * frame_length(link) / args.samp_rate
    users = [
        {
            "user": user,
            "sinr_db": np.median([sinr_db for sinr_db, _ in frames_heard] or np.nan),
            "modulation": MODES[int(np.median([mode for _, mode in frames_heard] or 0))].modulation,
            "served_%": 100 * len(frames_heard) / frames,
            "rate": rates[user],
            "packets_sent": int(sent[user]),
            "packets_received": int(received[user]),
            "throughput_bps": 8 * PACKET_BYTES * received[user] / seconds,
        }
        for user, frames_heard in enumerate(heard)
    ]
    measured = sum(np.log2(1 + 10 ** (sinr_db / 10)) for each in heard for sinr_db, _ in each)
    return {
        "users": users,
        "sum_rate": rates.sum(),
        "measured_sum_rate": measured / (frames - LOOP_DELAY * len(counts)),
        **{f"{name}_sum_rate": rate for name, rate in rivals.items()},
        "frames": frames,
        "rounds": len(counts),
        "frame_ms": 1e3 * seconds / frames,
        "snr_db": args.snr,
        "speed": args.speed,
        "feedback_bytes": largest,
    }


def describe(report: dict[str, Any]) -> str:
    users = [
        {key: user[key] for key in user if key != "throughput_bps"}
        | {"Mbit/s": user["throughput_bps"] / 1e6}
        for user in report["users"]
    ]
    sums = {
        "gr-rice": report["sum_rate"],
        "as the mobiles measured it": report["measured_sum_rate"],
    }
    sums |= {text: report[f"{name}_sum_rate"] for name, text in _RIVALS.items()}
    rows = [
        {"sum rate": text, "bit/s/Hz": rate, "%": 100 * rate / report["perfect_sum_rate"]}
        for text, rate in sums.items()
    ]
    return (
        "{frames} frames of {frame_ms:.2g} ms in {rounds} rounds, at {snr_db:g} dB per sample and "
        "{speed:g} m/s, with {feedback_bytes} bytes of feedback".format(**report)
        + f"\n\n{table(users)}\n\n{table(rows)}"
    )
