"""Times the tracker and the wideband estimator in a city, and how their work grows."""

import mmap
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ..data.station import Service, Station
from ..emulation.drops import EXAMPLE_RAYS, Drops, load_drops
from ..estimation.estimator import Estimator
from ..estimation.tracker import Tracker
from ..feedback.envelope import Envelope
from ..model.band import nmse_up_to_timing
from ..model.link import Link
from .runner import Row
from .scenes import observe
from .speed import SNR_DB, random_frames

METRES_PER_FRAME = 1.4 * 0.002  # At walking speed, with a frame every 2 ms.
BAND_SNR_DB, SUBCARRIERS, RUNS = 10, 48, 10
CARRIER_SUBCARRIERS = 600
STAY_FRAMES = 5000

Heard = tuple[Any, int, float, Any]  # A frame, its number, its noise variance and its channel.


def _walk(
    link: Link, drops: Drops, drop: int, frames: int, seed: int, snr_db: float
) -> Iterator[Heard]:
    rng = np.random.default_rng([seed, drop])
    for number in range(frames):
        channel = drops.build(drop % len(drops), METRES_PER_FRAME * number).matrix
        turned = channel * np.exp(2j * np.pi * rng.random())
        frame, noise_var = observe(rng, link, turned, snr_db, frame=number)
        yield frame, number, noise_var, channel


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    started = time.thread_time()
    result = call()
    return time.thread_time() - started, result


def _channel_of(link: Link, tracked: bool) -> Callable[..., Any]:
    if tracked:
        tracker = Tracker(link)
        return lambda frame, number, noise_var: tracker(frame, number, noise_var).channel
    estimator = Estimator(link)
    return lambda frame, number, noise_var: estimator(frame, noise_var, frame=number).channel


def in_a_city(link: Link, frames: int, seed: int, yardstick: ModuleType | None) -> list[Row]:
    """Means with `.channel`, from each run's first frame on. The yardstick runs between runs."""
    narrow = replace(link, hopping=True, subcarriers=0, fft_size=0, prefix=0)
    wide = replace(link, hopping=True, subcarriers=link.subcarriers or SUBCARRIERS)
    carrier = Link((4, 4), 2, hopping=True, subcarriers=CARRIER_SUBCARRIERS)
    cases = {
        "tracker": (narrow, True, frames, SNR_DB),
        "one wideband frame": (wide, False, frames // 50 + 1, BAND_SNR_DB),
        "wideband tracker": (wide, True, frames // 10 + 1, BAND_SNR_DB),
        f"{CARRIER_SUBCARRIERS} subcarriers, 4x4": (carrier, False, frames // 50 + 1, SNR_DB),
    }
    plain, rows = Link(), []
    for name, (each, tracked, count, snr_db) in cases.items():
        drops, seconds, errors, rival = load_drops(each, EXAMPLE_RAYS), [], [], []
        for run in range(RUNS):
            call = _channel_of(each, tracked)
            for *heard, channel in _walk(each, drops, run, count, seed, snr_db):
                took, found = _timed(partial(call, *heard))
                seconds.append(took)
                errors.append(nmse_up_to_timing(found, channel))
            for frame in random_frames(plain, 4, 20, seed + run) if yardstick else ():
                rival.append(_timed(partial(yardstick.ricer, frame, plain.sx, plain.sy, 4))[0])  # type: ignore[union-attr]
        row = {"call": name, "mean_ms": 1e3 * np.mean(seconds), "most_ms": 1e3 * max(seconds)}
        row["nmse_db"] = 10 * np.log10(np.median(errors))
        if rival:
            row["x_yardstick"] = np.mean(rival) * max(each.subcarriers, 1) / np.mean(seconds)
        rows.append(row)
    return rows


def resident_mb() -> float:
    if not (sizes := Path("/proc/self/statm")).exists():
        raise ValueError("only Linux tells the resident memory; `bench growth` works everywhere")
    return int(sizes.read_text().split()[1]) * mmap.PAGESIZE / 1e6


def tracker_memory(link: Link, frames: int, seed: int) -> list[Row]:
    """At each tenth of a long run, in which a mobile stands in one street after another."""
    tracker = Tracker(link)
    drops = load_drops(link, EXAMPLE_RAYS)
    rng = np.random.default_rng(seed)
    rows = []
    for number in range(frames):
        if number % STAY_FRAMES == 0:
            channel = drops.build(number // STAY_FRAMES % len(drops), 0).matrix
        frame, noise_var = observe(rng, link, channel, SNR_DB, frame=number)
        tracker(frame, number, noise_var)
        if (number + 1) % max(frames // 10, 1) == 0:
            rows.append({"frames": number + 1, "resident_mb": resident_mb()})
    return rows


def _cost(work: Callable[[], Iterator[Callable[[], Any]]]) -> Row:
    """Of the calls that `work` gives. The memory is what Python and NumPy hold at the most."""
    seconds = [_timed(call)[0] for call in work()]
    tracemalloc.start()
    for call in work():
        call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"ms_per_frame": 1e3 * np.mean(seconds), "peak_mb": peak / 1e6}


def growth(link: Link, frames: int, seed: int) -> list[Row]:
    """With ten times the subcarriers and the frames, and with as many users as there can be."""
    link = replace(link, hopping=True, subcarriers=0, fft_size=0, prefix=0, payload=3648)

    def estimates(each: Link, tracked: bool, count: int) -> Iterator[Callable[[], Any]]:
        drops = load_drops(each, EXAMPLE_RAYS)
        for run in range(1 if tracked else count):
            call = _channel_of(each, tracked)
            for *heard, _ in _walk(
                each,
                drops,
                run,
                count if tracked else 1,
                seed,
                BAND_SNR_DB if each.subcarriers else SNR_DB,
            ):
                yield partial(call, *heard)

    def served(users: int) -> Iterator[Callable[[], Any]]:
        station, drops = Station(link, Service(users, "16qam")), load_drops(link, EXAMPLE_RAYS)
        channels = [drops.build(user, 0).matrix for user in range(users)]
        for number in range(frames // 10 + 1):
            for user, channel in enumerate(channels):
                station.user(user).backlog.add(bytes(1000))
                station.update(Envelope(user, 15, None), number, lambda _, h=channel: h, -25)  # type: ignore[misc]
            yield partial(station.next_frame, number, 1e-3)

    works: dict[str, Any] = {}
    for count in SUBCARRIERS, 10 * SUBCARRIERS:
        wide = replace(link, subcarriers=count)
        works[f"one frame, {count} subcarriers"] = partial(estimates, wide, False, frames // 30 + 1)
    works |= {f"base station, {n} user{'s' * (n > 1)}": partial(served, n) for n in (1, 8)}
    works |= {
        f"tracker, {n} frames": partial(estimates, link, True, n) for n in (frames, 10 * frames)
    }
    return [{"work": name, **_cost(work)} for name, work in works.items()]
