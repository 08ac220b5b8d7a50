"""The estimator that users call: it checks its input once and hands it to a back end."""

import math
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import native
from ..model import checks, layers
from ..model.link import Link
from ..model.paths import wrap
from ..model.pilots import FRAME_NUMBERS
from .estimate import RESIDUAL, Completion, Estimate, Estimates, Observed, path_fields, paths_in
from .joint import Joint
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
        self._plan = plan = Plan(checks.instance("link", link, Link), method, paths, backend)
        if plan.kernels is None and backend == "auto":
            warnings.warn(f"using the slower NumPy back end: {native.problem()}", stacklevel=2)
        self.link, self.method, self.paths = link, method, paths
        self.backend = "native" if plan.kernels else "numpy"
        self._shape, self._is_plain = link.frame_shape, link.is_plain
        algebraic = method != "ml" and link.is_plain and not link.hopping
        self._batches_channels = algebraic and self.backend == "native"
        self._engine: Any = _engine(plan) if link.is_plain else self._joint()

    def _joint(self) -> Joint:
        link = self.link
        if link.subcarriers:
            return Joint(link, self._plan, None)
        plain = replace(link, polarisations=(1, 1), tx_ports=(), rx_ports=())
        inner = Estimator(plain, "ml", None, self.backend)
        return Joint(link, self._plan, lambda observed: inner._estimate(observed, None).paths)

    def __call__(
        self,
        y: ArrayLike,
        noise_var: float | None = None,
        previous: Estimate | None = None,
        frame: int = 0,
    ) -> Estimate:
        """Estimate one frame of `link.frame_shape`, whose column index is ny*Nx + nx.

        `noise_var` is the variance of one complex entry of N, if known. `previous` is this
        estimator's result for the frame before, which `ml` tries as a start. On a hopping link,
        `frame` must be the frame's number, since that picks its pilots.
        """
        return self._estimate(self._observe(y, noise_var, frame), previous)

    def _observe(self, y: ArrayLike, noise_var: float | None, frame: int) -> Observed:
        y = np.asarray(y)
        if y.shape != self._shape or y.dtype.kind not in "cfiu":
            raise self._misfit("a frame", "", y)
        if noise_var is None:
            noise_var = UNKNOWN
        elif not (isinstance(noise_var, float) and 0 <= noise_var < math.inf):
            noise_var = checks.number("noise_var", noise_var, 0)
        if not self._is_plain:
            with np.errstate(all="ignore"):
                by_layer = layers.unmixed(self.link, y.astype(complex), frame)
            sent = self.link.polarisations[0] if noise_var >= 0 else 1
            return Observed(by_layer, noise_var / sent, frame)
        # A copy, since the caller may use its buffer again before the channel is asked for.
        y = y.astype(complex, order="C")
        if self.link.hopping:
            with np.errstate(invalid="ignore"):
                y *= self.link.hop(frame).columns.conj()
        return Observed(y, noise_var, frame)

    def _estimate(self, observed: Observed, previous: Estimate | None) -> Estimate:
        y, noise_var, number = observed
        start = (
            None if previous is None else checks.instance("previous", previous, Estimate)._record
        )
        if not self._is_plain:
            return self._engine(observed, previous)
        if not self.link.hopping:
            return Estimate(self._engine.one(y, noise_var, start), observed, self._complete)
        # Hopping pilots see a path as the fixed ones see it in a direction further back.
        steps = self.link.hop(number).steps
        record = self._engine.one(y, noise_var, None if start is None else _turned(start, -steps))
        return Estimate(_turned(record, steps), observed, self._complete)

    def batch(
        self,
        frames: ArrayLike,
        noise_var: ArrayLike | None = None,
        threads: int = 1,
        frame: ArrayLike = 0,
    ) -> Sequence[Estimate]:
        """Estimate n frames, each alone, with one `noise_var` for all or one each.

        `frame` is the number of each, or that of the first if the others follow it.
        """
        frames = np.asarray(frames)
        if frames.shape[1:] != self._shape or frames.dtype.kind not in "cfiu":
            raise self._misfit("a batch", "n, ", frames)
        frames, variances = frames.astype(complex, order="C"), _variances(noise_var, len(frames))
        numbers = _numbers(frame, len(frames))
        if not self._is_plain:
            stated = [None if variance < 0 else variance for variance in variances]
            with ThreadPoolExecutor(checks.integer("threads", threads, 1, 256)) as pool:
                return list(pool.map(self, frames, stated, [None] * len(frames), numbers))
        hops = [self.link.hop(number) for number in numbers] if self.link.hopping else []
        with np.errstate(invalid="ignore"):
            for y, hop in zip(frames, hops):
                y *= hop.columns.conj()
        if checks.integer("threads", threads, 1, 256) == 1:
            records = self._engine.many(frames, variances)
        else:
            with ThreadPoolExecutor(threads) as pool:
                shares = np.array_split(frames, threads), np.array_split(variances, threads)
                records = np.concatenate(list(pool.map(self._engine.many, *shares)))
        records = _turned(records, np.array([hop.steps for hop in hops])) if hops else records
        return Estimates(records, Observed(frames, variances, numbers), self._complete)

    def _with_channels(self, frames: Sequence[tuple[NDArray, float, int]]) -> list[Estimate]:
        """Where `_batches_channels`: snapshots, noise variances and numbers in one kernel call."""
        snapshots, variances, _ = zip(*frames)
        records, channels, errors = self._engine.whole(snapshots, variances, MAX_FOUND_PATHS)
        channels.flags.writeable = False
        estimates = []
        for frame, record, channel, error in zip(frames, records, channels, errors):
            estimates.append(found := Estimate(record, Observed(*frame), self._complete))
            if error:
                found._completion = Completion(channel, *verdict(self._plan, record, *error))
        return estimates

    def _complete(self, observed: Observed, record: NDArray) -> Completion:
        frame, noise_var, number = observed
        if not self.link.hopping:
            completion = self._complete_fixed(frame, noise_var, record)
        else:
            hop = self.link.hop(number)
            completion = self._complete_fixed(frame, noise_var, _turned(record, -hop.steps))
            completion = completion._replace(channel=completion.channel * hop.elements.conj())
        completion.channel.flags.writeable = False
        return completion

    def _complete_fixed(self, frame: NDArray, noise_var: float, record: NDArray) -> Completion:
        """Only the strongest paths are weighed against a remainder; any others stand as found."""
        paths, plan, taken = paths_in(record), self._plan, None
        if not len(paths):
            # A small frame may not prove a path by itself, and still be best explained by one.
            paths = paths_in(self._one_path.one(frame, noise_var, None))
        if len(paths) > MAX_FOUND_PATHS:
            paths, taken = paths[:MAX_FOUND_PATHS], self.link.channel(paths[MAX_FOUND_PATHS:])
            frame = frame - self.link.snapshots(taken)
        channel, *errors = self._engine.complete(frame, noise_var, paths.omegas, paths.gain)
        expected_nmse, trusted = verdict(plan, record, *errors)
        may_hold_ghosts = plan.unseen and len(paths) > 1 and self.method == "ml" and not self.paths
        if trusted and may_hold_ghosts:
            one = self._one_path.one(frame, noise_var, None)
            more = one[RESIDUAL] - record[RESIDUAL]
            trusted = not one_path_disagrees(self.link, paths, paths_in(one), more)
        return Completion(channel if taken is None else channel + taken, expected_nmse, trusted)

    @cached_property
    def _one_path(self) -> Any:
        return _engine(Plan(self.link, "ml", 1, self.backend))

    def _misfit(self, what: str, lead: str, given: NDArray) -> ValueError:
        names = "Mr, Nx*Ny" if self.link.layers == 1 else "Pr*Mr, Pt*Nx*Ny"
        names, sizes = "F, " * bool(self.link.subcarriers) + names, str(self._shape)[1:-1]
        return ValueError(
            f"with {self.link}, {what} is numbers of shape [{lead}{names}] = [{lead}{sizes}], "
            f"not {given.dtype} of shape {list(given.shape)}"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Estimator, (self.link, self.method, self.paths, self.backend)

    def __repr__(self) -> str:
        return f"Estimator({self.link}, {self.method}, paths={self.paths}, {self.backend})"


def _engine(plan: Plan) -> Any:
    return plan.kernels.Estimator(plan) if plan.kernels else Reference(plan)


def _turned(records: NDArray, steps: NDArray) -> NDArray:
    """Records with [..., 2] steps added to their departures."""
    records = records.copy()
    departures = path_fields(records)[0][..., 1:, :]
    departures[:] = wrap(departures + steps[..., None])
    return records


def _numbers(frame: ArrayLike, count: int) -> NDArray:
    numbers = np.asarray(frame)
    if numbers.dtype.kind not in "iu" or numbers.shape not in ((), (count,)) or (numbers < 0).any():
        raise ValueError(f"frame must be one whole number, or {count} of them, and none negative")
    return numbers.copy() if numbers.ndim else numbers % FRAME_NUMBERS + np.arange(count)


def _variances(noise_var: ArrayLike | None, count: int) -> NDArray:
    if noise_var is None:
        return np.full(count, UNKNOWN)
    values = checks.finite_array("noise_var", noise_var, float)
    if values.shape not in ((), (count,)) or (values < 0).any():
        raise ValueError(f"noise_var must be one value, or {count} values, and none negative")
    return np.broadcast_to(values, count).copy()
