"""The demo with several users: a base station and its mobiles in one flowgraph."""

import argparse
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from ..air.frame import frame_length
from ..air.modes import MODES
from ..blocks.as_sent import at_ports, over_noise
from ..blocks.base import Pmt
from ..blocks.messages import field, from_pdu
from ..blocks.stations import base_station
from ..blocks.testbed import LOOP_DELAY, PACKET_BYTES, Testbed, most_bytes, places
from ..model.link import Link
from ..study import codebooks, sum_rate
from . import options
from .output import progress_bar, table

ROUND_FRAMES = 40  # After so many, all users go to new places and the link starts afresh.
_RIVALS = {
    "true_channel": "perfect knowledge",
    "etype_two": "eType II, within as many bits",
    "type_one": "Type I, one layer",
    "one_at_a_time": "taking turns, with perfect knowledge",
}
_CODEBOOKS = "etype_two", "type_one"


class _Round:
    def __init__(
        self,
        link: Link,
        source: Any,
        args: argparse.Namespace,
        frames: int,
        rng: np.random.Generator,
    ) -> None:
        station = base_station(
            link,
            args.users,
            args.modulation,
            max_lead=LOOP_DELAY - 1,
            frames=frames,
            streams=args.streams,
            queue_bytes=1 << 30,
            samp_rate=args.samp_rate,
            codec=args.codec,
        )
        self._link, self._streams = link, station.sender.station.streams
        graph = Testbed(station, repeatable=True)
        self._beams, self._truths = graph.collect(station, "beam"), []
        self.measurements, self.sizes, offered, received = [], [], [], []
        air = {"snr_db": args.snr, "samp_rate": args.samp_rate, "speed": args.speed}
        for user, channel in enumerate(places(source, args.users, rng)):
            own = {"channel": channel, "seed": int(rng.integers(2**32))}
            emulator, listener, _ = graph.add_user(
                air | own, args.bytes, args.codec, **options.receiving(args)
            )
            self._truths.append(graph.collect(emulator, "truth"))
            self.measurements.append(graph.collect(listener, "measurement"))
            self.sizes.append(graph.collect(listener, "feedback"))
            received.append(graph.collect(listener, "data"))
            count = frames * most_bytes(station) // PACKET_BYTES + 1
            offered.append({rng.bytes(PACKET_BYTES) for _ in range(count)})
            for packet in sorted(offered[-1]):
                station.send(packet, user)
        with threadpool_limits(1):
            graph.run()
        self.sent = np.array([user.outbox.sent for user in station.sender.station.users])
        self.received = np.array([len(o & {*map(from_pdu, r)}) for o, r in zip(offered, received)])

    def rates(self, bits: int) -> tuple[NDArray, dict[str, sum_rate.Rival]]:
        """Each user's mean rate once feedback can have come, and the rivals' sums."""
        frames = [
            [over_noise(self._link, truth, beam) for truth in truths]
            for beam, *truths in zip(self._beams, *self._truths)
        ]
        ours = np.mean(
            [
                sum_rate.rates(channels, *at_ports(self._link, beam))
                for channels, beam in zip(frames[LOOP_DELAY:], self._beams[LOOP_DELAY:])
            ],
            0,
        )
        return ours, sum_rate.rivals(
            self._link, frames, LOOP_DELAY, LOOP_DELAY, bits, self._streams
        )


def summary(link: Link, source: Any, args: argparse.Namespace) -> dict[str, Any]:
    frames, rng = args.frames or 3 * ROUND_FRAMES, np.random.default_rng(args.seed)
    if frames <= LOOP_DELAY:
        raise ValueError(f"feedback takes {LOOP_DELAY} frames to act; raise --frames")
    counts = [len(part) for part in np.array_split(range(frames), max(frames // ROUND_FRAMES, 1))]
    sent, received, rates = np.zeros((3, args.users))
    rivals: list[dict[str, sum_rate.Rival]] = []
    heard: list[list[Pmt]] = [[] for _ in range(args.users)]
    largest = 0
    with progress_bar(frames, "frames") as bar:
        for count in counts:
            done = _Round(link, source, args, count, rng)
            ours, theirs = done.rates(8 * args.bytes)
            sent = sent + done.sent
            received = received + done.received
            rates = rates + ours / len(counts)
            rivals.append(theirs)
            largest = max([largest, *(len(from_pdu(p)) for packets in done.sizes for p in packets)])
            for all_heard, messages in zip(heard, done.measurements):
                all_heard += messages
            bar.update(count)
    if not largest:
        raise ValueError(f"no frame was found at {args.snr:g} dB; raise --snr to -5 or more")
    seconds = frames * frame_length(link) / args.samp_rate
    users = [
        {
            "user": user,
            "sinr_db": np.median([field(m, "sinr_db") for m in frames_heard] or np.nan),
            "modulation": _usual_modulation(frames_heard),
            "streams": np.mean([field(m, "streams") for m in frames_heard] or 0),
            "served_%": 100 * len(frames_heard) / frames,
            "rate": rates[user],
            "packets_sent": int(sent[user]),
            "packets_received": int(received[user]),
            "throughput_bps": 8 * PACKET_BYTES * received[user] / seconds,
        }
        for user, frames_heard in enumerate(heard)
    ]
    measured = sum(
        field(m, "streams") * np.log2(1 + 10 ** (field(m, "sinr_db") / 10))
        for each in heard
        for m in each
    )
    sums = {f"{name}_sum_rate": np.mean([r[name].sum_rate for r in rivals]) for name in _RIVALS}
    bits = {f"{name}_bits": np.mean([r[name].bits or 0 for r in rivals]) for name in _CODEBOOKS}
    return {
        "users": users,
        "sum_rate": rates.sum(),
        "measured_sum_rate": measured / (frames - LOOP_DELAY * len(counts)),
        **sums,
        "perfect_sum_rate": sums["true_channel_sum_rate"],  # Its earlier name.
        **bits,
        "etype_two_layers": max(r["etype_two"].layers or 1 for r in rivals),
        "standard_codebooks": codebooks.is_standard(link),
        "frames": frames,
        "rounds": len(counts),
        "frame_ms": 1e3 * seconds / frames,
        "snr_db": args.snr,
        "speed": args.speed,
        "feedback_bytes": largest,
    }


def _usual_modulation(measurements: list[Pmt]) -> str:
    modes = sorted((MODES[field(m, "mode")] for m in measurements), key=lambda mode: mode.bits)
    return (modes[len(modes) // 2] if modes else MODES[0]).modulation


def describe(report: dict[str, Any], has_plugins: bool = False) -> str:
    users = [
        {key: user[key] for key in user if key != "throughput_bps"}
        | {"Mbit/s": user["throughput_bps"] / 1e6}
        for user in report["users"]
    ]
    sums = {
        "your plug-ins, in the loop" if has_plugins else "gr-rice": report["sum_rate"],
        "as the mobiles measured it": report["measured_sum_rate"],
    }
    sums |= {text: report[f"{name}_sum_rate"] for name, text in _RIVALS.items()}
    rows = [
        {"sum rate": text, "bit/s/Hz": rate, "%": 100 * rate / report["true_channel_sum_rate"]}
        for text, rate in sums.items()
    ]
    return (
        "{frames} frames of {frame_ms:.2g} ms at {snr_db:g} dB per sample and {speed:g} m/s, with "
        "{feedback_bytes} bytes of feedback, the envelope included".format(**report)
        + f", in {report['rounds']} sets of places" * (report["rounds"] > 1)
        + f"\n\n{table(users)}\n\n{table(rows)}\n\n"
        + f"eType II used {report['etype_two_bits']:.0f} bits a report, "
        + f"and Type I {report['type_one_bits']:.0f}."
        + " The standard has neither for this link; both are adapted."
        * (not report["standard_codebooks"])
    )
