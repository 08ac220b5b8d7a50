"""The estimator that users call: it checks its input once and hands it to a back end."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import native
from ..model import checks
from ..model.link import Link
from .estimate import COUNT, RESIDUAL, Completion, Estimate, Estimates, paths_in
from .plan import MAX_FOUND_PATHS, Plan
from .reference import Reference
from .verdict import one_path_disagrees, verdict

UNKNOWN = -1.0


class Estimator:
    """Finds the paths in Y = H S + N. One object may serve several threads.

    method:  "ml" (maximum likelihood), or the paper's "ricer" or "rice".
    paths:   how many to fit, up to `link.max_paths`, or None to find the count.
    backend: "native" (C++), "numpy", or "auto" for the first when it is built.
    """

    def __init__(
        self, link: Link, method: str = "ml", paths: int | None = None, backend: str = "auto"
    ) -> None:
        self._plan = plan = Plan(checks.instance("link", link, Link), method, paths)
        kernels = native.kernels(backend)
        if kernels is None and backend == "auto":
            warnings.warn(f"using the slower NumPy back end: {native.problem()}", stacklevel=2)
        self.link, self.method, self.paths = link, method, paths
        self.backend = "native" if kernels else "numpy"
        self._shape = (link.rx, link.pilot_count)
        self._engine = _engine(plan, self.backend)

    def __call__(
        self, y: ArrayLike, noise_var: float | None = None, previous: Estimate | None = None
    ) -> Estimate:
        """Estimate one frame, [Mr, Nx*Ny], whose column index is ny*Nx + nx.

        `noise_var` is the variance of one complex entry of N, if known. `previous` is this
        estimator's result for the frame before, which `ml` tries as a start.
        """
        y = np.asarray(y)
        if y.shape != self._shape or y.dtype.kind not in "cfiu":
            raise self._misfit("a frame", "[Mr, Nx*Ny] = [{}, {}]", y)
        if noise_var is None:
            noise_var = UNKNOWN
        elif not (isinstance(noise_var, float) and 0 <= noise_var < math.inf):
            noise_var = checks.number("noise_var", noise_var, 0)
        start = (
            None if previous is None else checks.instance("previous", previous, Estimate)._record
        )
        # A copy, since the caller may use its buffer again before the channel is asked for.
        y = y.astype(complex, order="C")
        return Estimate(self._engine.one(y, noise_var, start), y, noise_var, self._complete)

    def batch(
        self, frames: ArrayLike, noise_var: ArrayLike | None = None, threads: int = 1
    ) -> Estimates:
        """Estimate [n, Mr, Nx*Ny] frames, with one `noise_var` for all or one each."""
        frames = np.asarray(frames)
        if frames.shape[1:] != self._shape or frames.dtype.kind not in "cfiu":
            raise self._misfit("a batch", "[n, Mr, Nx*Ny] = [n, {}, {}]", frames)
        frames, variances = frames.astype(complex, order="C"), _variances(noise_var, len(frames))
        if checks.integer("threads", threads, 1, 256) == 1:
            records = self._engine.many(frames, variances)
        else:
            with ThreadPoolExecutor(threads) as pool:
                shares = np.array_split(frames, threads), np.array_split(variances, threads)
                records = np.concatenate(list(pool.map(self._engine.many, *shares)))
        return Estimates(records, frames, variances, self._complete)

    def _complete(self, frame: NDArray, noise_var: float, record: NDArray) -> Completion:
        """Only the strongest paths are weighed against a remainder; any others stand as found."""
        paths, plan, taken = paths_in(record), self._plan, None
        if not len(paths):
            # A small frame may not prove a path by itself, and still be best explained by one.
            paths = self._simplest(frame, noise_var).paths
        if len(paths) > MAX_FOUND_PATHS:
            paths, taken = paths[:MAX_FOUND_PATHS], self.link.channel(paths[MAX_FOUND_PATHS:])
            frame = frame - self.link.snapshots(taken)
        channel, *errors = self._engine.complete(frame, noise_var, paths.omegas, paths.gain)
        channel = channel if taken is None else channel + taken
        channel.flags.writeable = False
        expected_nmse, trusted = verdict(plan, record, *errors)
        if (
            trusted
            and plan.unseen
            and record[COUNT] > 1
            and (self.method, self.paths) == ("ml", None)
        ):
            simplest = self._simplest(frame, noise_var)
            more = simplest.residual - record[RESIDUAL]
            trusted = not one_path_disagrees(self.link, paths, simplest.paths, more)
        return Completion(channel, expected_nmse, trusted)

    def _simplest(self, frame: NDArray, noise_var: float) -> Estimate:
        record = self._one_path.one(frame, noise_var, None)
        return Estimate(record, frame, noise_var, self._complete)

    @cached_property
    def _one_path(self) -> Any:
        return _engine(Plan(self.link, "ml", 1), self.backend)

    def _misfit(self, what: str, shape: str, given: NDArray) -> ValueError:
        return ValueError(
            f"with {self.link}, {what} is numbers of shape {shape.format(*self._shape)}, "
            f"not {given.dtype} of shape {list(given.shape)}"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Estimator, (self.link, self.method, self.paths, self.backend)

    def __repr__(self) -> str:
        return f"Estimator({self.link}, {self.method}, paths={self.paths}, {self.backend})"


def _engine(plan: Plan, backend: str) -> Any:
    kernels = native.kernels(backend)
    return kernels.Estimator(plan) if kernels else Reference(plan)


def _variances(noise_var: ArrayLike | None, count: int) -> NDArray:
    if noise_var is None:
        return np.full(count, UNKNOWN)
    values = checks.finite_array("noise_var", noise_var, float)
    if values.shape not in ((), (count,)) or (values < 0).any():
        raise ValueError(f"noise_var must be one value, or {count} values, and none negative")
    return np.broadcast_to(values, count).copy()
