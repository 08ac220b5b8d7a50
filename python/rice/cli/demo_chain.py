"""The demo's flowgraph, and what its messages say once it has run."""

import argparse
import dataclasses
import math
import statistics
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from ..air.ofdm.judge import ECHO_SHARE
from ..blocks.base import Pmt
from ..blocks.messages import field, read_channel, read_paths
from ..blocks.pilot_source import pilot_source
from ..blocks.precoder import precoder
from ..blocks.qpsk import qpsk_meter
from ..blocks.testbed import LOOP_DELAY, Testbed
from ..estimation.estimate import decibels
from ..estimation.estimator import Estimator
from ..feedback.packet import SEQUENCES
from ..feedback.precoding import beams, gain_db, wide_beams
from ..model.band import nmse_up_to_timing
from ..model.link import Link
from ..model.paths import Paths
from ..model.table import heading, path_lines
from . import options


class Chain:
    """In the closed loop, feedback steers later frames. Otherwise each frame stands alone."""

    def __init__(self, link: Link, channel: Any, args: argparse.Namespace, closed: bool) -> None:
        self._link, self._args, self._frames = link, args, args.frames or 100
        source = (partial(precoder, max_lead=LOOP_DELAY - 1) if closed else pilot_source)(
            link, frames=self._frames
        )
        graph = Testbed(source, repeatable=True)
        settings = {key: getattr(args, key) for key in ("seed", "samp_rate", "speed", "hold")}
        settings |= {"channel": channel, "snr_db": args.snr}
        settings |= {"motion": args.motion} if closed else {"redraw": True}
        air, self._receiver, decoder = graph.add_user(
            settings, args.bytes, args.codec, **options.receiving(args)
        )
        self._truths, self._beams, self._measurements = graph.collect(air, "truth"), [], []
        self._estimates = graph.collect(self._receiver, "estimate")
        feedback = graph.collect(decoder, "feedback")
        if closed:
            graph.connect_antennas(air, meter := qpsk_meter(link))
            self._beams = graph.collect(source, "beam")
            self._measurements = graph.collect(meter, "measurement")
        with threadpool_limits(1):
            graph.run()
        if not feedback:
            raise ValueError(f"no frame was found at {args.snr:g} dB; raise --snr to -5 or more")
        # Each packet belongs to the next estimate with its sequence number.
        estimates = iter(self._estimates)
        self._pairs = [
            (next(e for e in estimates if field(e, "frame") % SEQUENCES == field(f, "sequence")), f)
            for f in feedback
        ]

    def _channel(self, message: Pmt) -> NDArray:
        return read_channel(self._link, self._truths[field(message, "frame")])

    def _rebuilt(self, message: Pmt) -> NDArray:
        return read_channel(self._link, message)

    def summary(self) -> dict[str, Any]:
        errors = [nmse_up_to_timing(self._rebuilt(e), self._channel(e)) for e in self._estimates]
        of_paths = [
            nmse_up_to_timing(self._link.channel(read_paths(self._link, e)), self._channel(e))
            for e in self._estimates
        ]
        fed_back = [nmse_up_to_timing(self._rebuilt(f), self._channel(e)) for e, f in self._pairs]
        summary = {
            "frames": len(self._estimates),
            "frames_sent": self._frames,
            "trusted": sum(field(e, "trusted") for e in self._estimates),
            "method": statistics.mode(field(e, "method") for e in self._estimates),
            "median_tracked_frames": np.median(
                [field(e, "tracked_frames", 1) for e in self._estimates]
            ),
            "backend": self._receiver.backend,
            "snr_db": self._args.snr,
            "snapshot_snr_db": np.median([field(e, "snr_db") for e in self._estimates]),
            "median_nmse_db": decibels(float(np.median(errors))),
            "mean_nmse_db": decibels(float(np.mean(errors))),
            "median_expected_nmse_db": np.median(
                [field(e, "expected_nmse_db") for e in self._estimates]
            ),
            "median_paths_nmse_db": decibels(float(np.median(of_paths))),
            "median_feedback_nmse_db": decibels(float(np.median(fed_back))),
            "feedback_bytes": max(field(f, "bytes") for _, f in self._pairs),
            "raw_bytes": 8 * math.prod(self._link.channel_shape),
            "beamforming_gain_db": self._gains(),
        }
        if self._measurements:
            steered = {field(b, "frame") for b in self._beams if field(b, "state") == "steered"}
            counted = [m for m in self._measurements if field(m, "frame") in steered]
            bits, wrong = (
                sum(field(m, key) for m in counted or self._measurements)
                for key in ("bits", "errors")
            )
            summary["median_evm_db"] = np.median([field(m, "evm_db") for m in self._measurements])
            summary["ber"] = wrong / bits
            summary["steered"] = len(steered)
        return summary

    def _gains(self) -> dict[str, float]:
        """Means over steered frames, in dB over one antenna with the same total power."""
        used = [
            (b, np.reshape(field(b, "weights"), (-1, self._link.tx_channels, 1)))
            for b in self._beams
            if field(b, "state") == "steered"
        ]
        used = used or [(e, beams(self._rebuilt(f), "eigen", 1)) for e, f in self._pairs]
        wide, gains = wide_beams(self._link, 1), []
        for message, weights in used:
            channel = self._channel(message)
            gains.append([gain_db(channel, w) for w in (beams(channel, "eigen", 1), weights, wide)])
        return dict(zip(("perfect", "feedback", "no_feedback"), np.mean(gains, 0)))

    def sample_frame(self) -> str:
        """The first frame; with hopping, the last of the first drop."""
        settled = min(self._args.hold if self._link.hopping else 1, len(self._pairs))
        (estimate, feedback), link = self._pairs[settled - 1], self._link
        truth = self._truths[field(estimate, "frame")]
        if field(truth, "gain", None) is None:
            title, true_paths = "true paths, as fitted to the noise-free channel", self._fit(truth)
        else:
            title, true_paths = "true paths", read_paths(link, truth)
        sections = {
            f"Frame {field(estimate, 'frame')}: {title}": true_paths[
                np.argsort(-true_paths.magnitude)
            ],
            "estimated, up to one common phase": read_paths(link, estimate),
            f"fed back in {field(feedback, 'bytes')} bytes": read_paths(link, feedback),
        }
        lines = []
        for title, paths in sections.items():
            more = f" (4 strongest of {len(paths)})" * (len(paths) > 4)
            table = [title + more, heading(link), *path_lines(link, paths[:4])]
            lines += table if len(paths) else [f"{title}: the matrix, with no paths"]
        return "\n".join(lines)

    def _fit(self, truth: Pmt) -> Paths:
        pilots = tuple(max(min(2 * size, 12), 4) for size in self._link.tx)
        rich = self._link
        if not rich.subcarriers:
            rich = dataclasses.replace(rich, pilots=(pilots[0], pilots[1]), repeats=1)
        return Estimator(rich, backend=self._receiver.backend)(
            rich.snapshots(self._channel(truth))
        ).paths

    def _frames_with_late_echoes(self) -> int:
        truths = [t for t in self._truths if field(t, "delay", None) is not None]
        late_shares = (
            np.average(paths.delay > self._link.prefix, weights=paths.magnitude**2)
            for paths in (read_paths(self._link, truth) for truth in truths)
            if len(paths)
        )
        return sum(share > ECHO_SHARE for share in late_shares)

    def describe(self) -> str:
        summary = self.summary()
        lines = [
            "frames            {frames} of {frames_sent} estimated, {trusted} with trusted paths "
            "(by {method}, {backend} back end)",
            "received SNR      {snr_db:g} dB per sample, {snapshot_snr_db:.1f} dB per snapshot",
            "channel NMSE      median {median_nmse_db:.1f} dB, mean {mean_nmse_db:.1f} dB; "
            "expected {median_expected_nmse_db:.1f}, "
            "of the paths alone {median_paths_nmse_db:.1f}",
            "feedback          {feedback_bytes} bytes in place of the matrix's {raw_bytes}; "
            "median NMSE {median_feedback_nmse_db:.1f} dB",
            "beamforming gain  {feedback:.2f} dB; {perfect:.2f} with perfect knowledge, "
            "{no_feedback:.2f} with no feedback",
        ]
        if summary["median_tracked_frames"] > 1:
            lines.insert(
                1, "tracking          a median of {median_tracked_frames:g} frames fitted together"
            )
        if "ber" in summary:
            lines.append(
                "QPSK              {steered} frames steered, median EVM {median_evm_db:.1f} dB, "
                "BER {ber:.1e}"
            )
        if late := self._frames_with_late_echoes():
            lines.append(
                f"late echoes       {late} frames have strong paths beyond the prefix, which can "
                "make the receiver warn; a longer --prefix holds them"
            )
        return "\n".join(lines).format(**summary, **summary["beamforming_gain_db"])
