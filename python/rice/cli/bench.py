"""Time the estimators beside their rivals, and the blocks in a flowgraph."""

import argparse
import importlib.util
from pathlib import Path
from types import ModuleType

from ..files.tables import to_json
from ..study import city_speed, speed
from . import options
from .output import table

PARTS = ("estimators", "scaling", "tracker", "growth", "stream", "data", "memory")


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


def run(args: argparse.Namespace) -> None:
    from threadpoolctl import threadpool_limits

    if unknown := set(args.parts) - set(PARTS):
        raise ValueError(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    link, results = options.link_of(args), {}
    paths, frames = args.paths or min(4, link.max_paths), args.frames or (20 if args.quick else 0)
    yardstick = _import(args.yardstick) if args.yardstick else None
    with threadpool_limits(1):
        for part in args.parts or PARTS[:1]:
            if part == "estimators":
                rows = speed.side_by_side(link, paths, frames or 1000, args.seed, yardstick)
            elif part == "scaling":
                rows = speed.scaling(frames or 200, args.seed)
            elif part == "tracker":
                rows = city_speed.in_a_city(link, frames or 200, args.seed, yardstick)
            elif part == "growth":
                rows = city_speed.growth(link, frames or 300, args.seed)
            elif part == "data":
                from .bench_data import data_rates

                rows = data_rates(frames or 200, args.seed)
            else:
                from . import bench_stream

                measure = bench_stream.real_time if part == "stream" else bench_stream.memory
                rows = measure(link, paths, frames, args.seed)
            results[part] = rows
            if not args.json:
                print(table(rows), end="\n\n", flush=True)
    if args.json:
        print(to_json(results))
