"""The flowgraph benchmarks: real-time factors, latency and memory."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
from gnuradio import blocks
from numpy.typing import NDArray

from ..air.frame import TAIL, frame_length
from ..air.transmitter import Transmitter
from ..blocks.base import WORK_DONE, Block, antennas
from ..blocks.feedback import feedback_quantizer
from ..blocks.flowgraph import Flowgraph
from ..blocks.pilot_source import pilot_source
from ..blocks.receiver import receiver
from ..emulation.channels import Channels, complex_noise
from ..emulation.drops import EXAMPLE_RAYS
from ..emulation.emulator import Emulator, port_levels
from ..emulation.impairments import Impairments
from ..model.link import Link
from ..study.city_speed import resident_mb
from ..study.runner import Row

SAMP_RATE = 10e6
SNR_DB, BAND_SNR_DB = 0, 10  # Per sample. The first is about 20 dB in the snapshots.
WALKING_SPEED = 1.4
# Subcarriers, frames per second, and the frames that are sent before their numbers start again.
TRACKED = (0, 200, 200), (48, 25, 25)
FRAME_RATES = {"ricer": 1000, "ml": 200}


def _recording(link: Link, paths: int, period: int, frames: int, seed: int) -> NDArray:
    """[Mr, frames * period] samples.

    Every frame has new paths, so no warm start helps; but a hopping link walks through a city.
    """
    rng, source = np.random.default_rng(seed), EXAMPLE_RAYS if link.hopping else paths
    speed, hold = (WALKING_SPEED, frames) if link.hopping else (0, 1)
    channels = Channels(link, source, rng, redraw=True, speed=speed, hold=hold, samp_rate=SAMP_RATE)
    snr_db = BAND_SNR_DB if link.subcarriers else SNR_DB
    emulator = Emulator(link, snr_db, Impairments(offset=0.004), seed)
    transmitter = Transmitter(link)
    gap, pieces = np.zeros((period - transmitter.length, link.tx_channels), np.complex64), []
    for number in range(frames):
        sent = transmitter.frame(number)
        emulator.begin(next(channels), port_levels(link, sent))
        pieces += [emulator(sent), emulator(gap)]
        channels.wait(period / SAMP_RATE)
    return np.concatenate(pieces).T


def _chain(link: Link, method: str) -> tuple[Flowgraph, Any, Any]:
    graph, listener, quantizer = Flowgraph(link), receiver(link, method), feedback_quantizer(link)
    graph.msg_connect(listener, "estimate", quantizer, "estimate")
    return graph, listener, quantizer


def _replay(graph: Flowgraph, samples: NDArray, count: int, sink: Any) -> None:
    for port, row in enumerate(samples):
        source = blocks.vector_source_c(row, True)
        source.set_min_output_buffer(0, 1 << 16)
        graph.connect(source, blocks.head(8, count), (sink, port))


class _Paced(Block):
    """Hands over one frame at a time, as a radio would, and notes when each was whole."""

    def __init__(self, link: Link, samples: NDArray, frames: int, interval: float) -> None:
        super().__init__(link, out_sig=antennas(link))
        self._frames, self._left = samples.reshape(link.rx_channels, -1, frame_length(link)), frames
        self._interval = interval
        self.whole_at: list[float] = []
        self.set_output_multiple(frame_length(link))

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        if len(self.whole_at) == self._left:
            return 0, WORK_DONE
        time.sleep(self._interval)
        frame = self._frames[:, len(self.whole_at) % self._frames.shape[1]]
        for port, row in zip(outputs, frame):
            port[: len(row)] = row
        self.whole_at.append(time.perf_counter())
        return 0, frame.shape[1]


def _latency(link: Link, paths: int, method: str, frames: int, seed: int) -> Row:
    samples = _recording(link, paths, frame_length(link), min(frames, 100), seed)
    graph, listener, quantizer = _chain(link, method)
    source, done_at = _Paced(link, samples, frames, 2 / FRAME_RATES[method]), []
    graph.connect_antennas(source, listener)
    graph.tap(quantizer, "packet", lambda _: done_at.append(time.perf_counter()))
    graph.run()
    delays = 1e3 * (np.array(done_at) - source.whole_at[: len(done_at)])
    return {"median_ms": np.median(delays), "p99_ms": np.percentile(delays, 99)}


def _tracking(
    link: Link, paths: int, subcarriers: int, rate: int, frames: int, seconds: float, seed: int
) -> Row:
    link = replace(link, hopping=True, subcarriers=subcarriers, fft_size=0, prefix=0)
    period, count = max(round(SAMP_RATE / rate), frame_length(link)), math.ceil(seconds * rate)
    graph, listener, quantizer = _chain(link, "ml")
    _replay(
        graph, _recording(link, paths, period, min(count, frames), seed), count * period, listener
    )
    factor = count * period / SAMP_RATE / graph.timed_run()
    name = (
        f"receiver, tracking{', wideband' * bool(subcarriers)}, {SAMP_RATE / period:.0f} frames/s"
    )
    return {"at 10 MS/s": name, "real_time_factor": factor, "packets": quantizer.counts["packets"]}


def real_time(link: Link, paths: int, frames: int, seed: int) -> list[Row]:
    """Seconds of signal per second of wall time; and from a frame's end to its packet."""
    rows = []
    for method, rate in FRAME_RATES.items():
        period = max(round(SAMP_RATE / rate), frame_length(link) + TAIL)
        count = frames * rate // 1000 + 1
        graph, listener, quantizer = _chain(link, method)
        _replay(
            graph, _recording(link, paths, period, min(count, 60), seed), count * period, listener
        )
        factor = count * period / SAMP_RATE / graph.timed_run()
        name = f"receiver, {method}, {SAMP_RATE / period:.0f} frames/s"
        rows.append(
            {"at 10 MS/s": name, "real_time_factor": factor, "packets": quantizer.counts["packets"]}
        )
        rows[-1] |= _latency(link, paths, method, min(frames, 500), seed)
    rows += [_tracking(link, paths, *case, frames / 1000, seed) for case in TRACKED]
    graph, listener, _ = _chain(link, "ml")
    noise = complex_noise(np.random.default_rng(seed), (link.rx_channels, 1 << 19))
    _replay(graph, noise, frames * 10_000, listener)
    rows.append(
        {"at 10 MS/s": "receiver, searching", "real_time_factor": frames / 1000 / graph.timed_run()}
    )
    for vector in True, False:
        graph, source = Flowgraph(link), pilot_source(Link((4, 4)), frames=frames, vector=vector)
        for port in range(1 if vector else 16):
            graph.connect((source, port), blocks.null_sink(8 * 16 if vector else 8))
        factor = frames * frame_length(Link((4, 4))) / SAMP_RATE / graph.timed_run()
        name = f"pilot source, {'a vector of 16' if vector else '16 ports'}, no gaps"
        rows.append({"at 10 MS/s": name, "real_time_factor": factor})
    return rows


def memory(link: Link, paths: int, frames: int, seed: int) -> list[Row]:
    """The resident memory of the receiver and the quantizer, at each tenth of a long run."""
    period, rows = frame_length(link), []
    graph, listener, quantizer = _chain(link, "ricer")
    _replay(graph, _recording(link, paths, period, 20, seed), frames * period, listener)
    packets = iter(range(1, frames + 1))

    def note(_: Any) -> None:
        if (count := next(packets)) % max(frames // 10, 1) == 0:
            rows.append({"frames": count, "resident_mb": resident_mb()})

    graph.tap(quantizer, "packet", note)
    graph.run()
    return rows
