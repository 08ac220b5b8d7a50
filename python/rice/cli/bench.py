"""Time the estimators beside their rivals, and the blocks in a flowgraph."""

import argparse
import importlib.util
from pathlib import Path
from types import ModuleType

from ..files.tables import to_json
from ..model.link import Link
from ..study import city_speed, speed
from ..study.runner import Row
from . import options
from .output import table

# And the frames that each takes.
PARTS = {
    "estimators": 1000,
    "scaling": 200,
    "tracker": 64,
    "growth": 300,
    "stream": 3000,
    "data": 100,
    "memory": 10**6,
}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (estimators)")
    add("--frames", type=options.whole(1, 10**7), metavar="N", help="(as suits each part)")
    add("--quick", action="store_true", help="20 frames")
    text = "a Python module to run and time: rice(y, sx, sy, k) and ricer(y, sx, sy, k)"
    add("--yardstick", type=Path, metavar="FILE.py", help=text)
    options.add_seed(parser)
    options.add_json(parser)
    options.add_link(parser)


def _import(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location("yardstick", path)
    if not (path.is_file() and spec and spec.loader):
        raise ValueError(f"{path} is not a Python file; name the yardstick's .py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if not (hasattr(module, "rice") and hasattr(module, "ricer")):
        raise ValueError(f"{path} must define the functions rice and ricer")
    return module


def _measure(
    part: str, link: Link, paths: int, frames: int, seed: int, yardstick: ModuleType | None
) -> list[Row]:
    if part == "estimators":
        return speed.side_by_side(link, paths, frames, seed, yardstick)
    if part == "scaling":
        return speed.scaling(frames, seed)
    if part == "tracker":
        return city_speed.in_a_city(link, frames, seed, yardstick)
    if part == "growth":
        return city_speed.growth(link, frames, seed)
    if part == "memory" and link.hopping:
        return city_speed.tracker_memory(link, frames, seed)
    # Only these need GNU Radio.
    from . import bench_data, bench_stream

    if part == "data":
        return bench_data.data_rates(frames, seed)
    measure = bench_stream.real_time if part == "stream" else bench_stream.memory
    return measure(link, paths, frames, seed)


def run(args: argparse.Namespace) -> None:
    from threadpoolctl import threadpool_limits

    if unknown := set(args.parts) - set(PARTS):
        raise ValueError(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    link, results = options.link_of(args), {}
    paths, frames = args.paths or min(4, link.max_paths), args.frames or (20 if args.quick else 0)
    yardstick = _import(args.yardstick) if args.yardstick else None
    with threadpool_limits(1):
        for part in args.parts or ["estimators"]:
            rows = _measure(part, link, paths, frames or PARTS[part], args.seed, yardstick)
            results[part] = rows
            if not args.json:
                print(table(rows), end="\n\n", flush=True)
    if args.json:
        print(to_json(results))
