"""The `gr-rice` command. Each subcommand is a module with `configure(parser)` and `run(args)`."""

import argparse
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .. import __version__
from . import (
    air,
    bench,
    calibrate,
    demo,
    doctor,
    emulate,
    estimate,
    evaluate,
    plan,
    reproduce,
    transmit,
)

COMMANDS = (
    demo,
    plan,
    transmit,
    emulate,
    air,
    estimate,
    calibrate,
    evaluate,
    reproduce,
    bench,
    doctor,
)


def _parser() -> argparse.ArgumentParser:
    description = "FDD massive-MIMO channel estimation and feedback for GNU Radio."
    parser = argparse.ArgumentParser("gr-rice", description=description)
    parser.add_argument("--version", action="version", version=f"gr-rice {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for module in COMMANDS:
        name, about = module.__name__.rpartition(".")[2], module.__doc__ or ""
        command = commands.add_parser(name, help=about.splitlines()[0], description=about)
        module.configure(command)
        command.set_defaults(run=module.run)
    return parser


def _warn(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"gr-rice: warning: {message}", file=sys.stderr)


def _keep_stdout_for_python() -> None:
    """GNU Radio logs to standard output, where only JSON may be. Send that to standard error."""
    if sys.stdout is sys.__stdout__:
        sys.stdout = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)


class _Terminated(KeyboardInterrupt):
    pass


@contextmanager
def _ending_in_order() -> Iterator[None]:
    """SIGTERM and a closed terminal unwind like Ctrl-C, so that nothing is left behind."""

    def terminate(number: int, _: Any) -> None:
        raise _Terminated(number)

    in_main = threading.current_thread() is threading.main_thread()
    # One that is ignored, as under nohup, stays so.
    endings = [n for n in signal.Signals if n.name in ("SIGTERM", "SIGHUP")]
    numbers = [n for n in endings if signal.getsignal(n) == signal.SIG_DFL]
    for number in numbers * in_main:
        signal.signal(number, terminate)
    try:
        yield
    finally:
        for number in numbers * in_main:
            signal.signal(number, signal.SIG_DFL)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    if args.json:
        _keep_stdout_for_python()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings(), _ending_in_order():
        warnings.showwarning = _warn
        try:
            status = args.run(args) or 0
            sys.stdout.flush()
            return status
        except BrokenPipeError:
            # The reader has gone, as `head` does. Keep Python from flushing to it again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except _Terminated as ending:
            return 128 + ending.args[0]
        except KeyboardInterrupt:
            return 130
        except ModuleNotFoundError as error:
            print(f"gr-rice: {error}; `gr-rice doctor` says what to install", file=sys.stderr)
        except (ValueError, OSError, ImportError) as error:
            print(f"gr-rice: {error}", file=sys.stderr)
    return 1
