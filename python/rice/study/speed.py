"""Times the estimators and their rivals side by side, in CPU time on one thread."""

import importlib.util
import time
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..emulation.channels import random_paths
from ..estimation.estimator import Estimator
from ..model.link import Link
from .baselines import Omp
from .runner import Row
from .scenes import observe

ROUNDS = 10
SNR_DB = 20
SCALING = [
    Link((4, 4)),
    Link(),
    Link(pilots=(6, 6)),
    Link((32, 32)),
    Link(rx=16),
    Link(pilots=(16, 16)),
    Link((32, 32), 16, (16, 16)),
]


class Contender(NamedTuple):
    name: str
    call: Callable[[NDArray], Any]
    batch: bool = False
    thinning: int = 1  # A slow one gets only every n-th frame.


def random_frames(link: Link, paths: int, count: int, seed: int) -> NDArray:
    rng = np.random.default_rng(seed)
    channels = (link.channel(random_paths(rng, paths)) for _ in range(count))
    return np.array([observe(rng, link, channel, SNR_DB)[0] for channel in channels])


def _channel(estimator: Estimator, frame: NDArray) -> NDArray:
    return estimator(frame).channel


def _ours(link: Link, paths: int, backend: str) -> list[Contender]:
    found = []
    for method in ("rice", "ricer", "ml")[0 if link.rx > 1 else 1 + (1 in link.tx) :]:
        estimator, name = Estimator(link, method, paths, backend), f"{method}, {backend}"
        thinning = 20 if (method, backend) == ("ml", "numpy") else 1
        found.append(Contender(name, estimator, False, thinning))
        found.append(
            Contender(
                f"{name}, channel",
                partial(_channel, estimator),
                False,
                20 if backend == "numpy" else 1,
            )
        )
        found.append(Contender(f"{name}, batch", estimator.batch, True, thinning))
    return found


def _rivals(link: Link, paths: int, yardstick: ModuleType | None) -> list[Contender]:
    found = [Contender("OMP", Omp(link, paths), thinning=20)]
    if importlib.util.find_spec("tensorly"):
        from tensorly.decomposition import parafac

        def cp_als(frame: NDArray) -> Any:
            return parafac(frame.reshape(link.rx, *link.pilots[::-1]), paths, random_state=0)

        found.append(Contender("TensorLy CP-ALS", cp_als, thinning=20))
    for name in ("rice", "ricer") if yardstick else ():
        call = partial(getattr(yardstick, name), sx=link.sx, sy=link.sy, k=paths)
        found.append(Contender(f"yardstick {name}", call))
    return found


def _race(contenders: list[Contender], frames: NDArray) -> list[Row]:
    """Contenders take turns, so that a change of machine load hits all alike."""
    times: dict[str, list[float]] = {contender.name: [] for contender in contenders}
    for share in np.array_split(frames, min(ROUNDS, len(frames))):
        for name, call, batch, thinning in contenders:
            mine = share[::thinning]
            call(mine[:1] if batch else mine[0])
            for given in [mine] if batch else mine:
                started = time.thread_time()
                call(given)
                times[name].append((time.thread_time() - started) / (len(mine) if batch else 1))
    return [
        {
            "call": name,
            "median_us": 1e6 * np.median(seconds),
            "p99_us": 1e6 * np.percentile(seconds, 99),
            "mean_us": 1e6 * np.mean(seconds),
            "frames_per_s": 1 / np.mean(seconds),
        }
        for name, seconds in times.items()
    ]


def side_by_side(
    link: Link, paths: int, frames: int, seed: int, yardstick: ModuleType | None
) -> list[Row]:
    """Each row also says how many times faster it is, in the mean, than OMP and the yardstick."""
    backends = ["numpy"] if native.problem() else ["native", "numpy"]
    ours = [contender for backend in backends for contender in _ours(link, paths, backend)]
    rows = _race(ours + _rivals(link, paths, yardstick), random_frames(link, paths, frames, seed))
    means = {row["call"]: row["mean_us"] for row in rows}
    for row in rows:
        row["x_omp"] = means["OMP"] / row["mean_us"]
        if yardstick:
            rival = "rice" if row["call"].split(",")[0].endswith("rice") else "ricer"
            row["x_yardstick"] = means[f"yardstick {rival}"] / row["mean_us"]
    return rows


def scaling(frames: int, seed: int) -> list[Row]:
    """The mean time of each method on four paths, as the arrays and the pilots grow."""
    rows, backend = [], "numpy" if native.problem() else "native"
    for link in SCALING:
        contenders = [
            contender for contender in _ours(link, 4, backend) if contender.name.endswith(backend)
        ]
        times = _race(contenders, random_frames(link, 4, frames, seed))
        means = {f"{row['call'].split(',')[0]}_us": row["mean_us"] for row in times}
        rows.append({"link": str(link), **means})
    return rows
