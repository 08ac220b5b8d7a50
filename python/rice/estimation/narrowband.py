"""Single frames of the paper's link, whose channel is worked out only when it is asked for."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.paths import Paths, paths_of, wrap
from .estimate import Estimate, Estimates, Observed
from .plan import MAX_FOUND_PATHS, Plan
from .posterior import trust
from .posterior.crowding import one_look_margin
from .posterior.merge import Merged, may_merge, merged
from .start import record as fields
from .start.record import path_fields, paths_in
from .start.reference import Reference


class Completion(NamedTuple):
    channel: NDArray
    error: float  # Its NMSE, as the posterior expects it.
    paths_error: float  # That of the fitted paths alone.


class Narrowband:
    """Hopping pilots see a path as the fixed ones see it in a direction further back. The back
    ends know only the fixed ones, and this class turns their paths and channels.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, self.link = plan, plan.link
        self.engine = _engine(plan)

    def __call__(self, observed: Observed, previous: Estimate | None = None) -> "LazyResult":
        steps = self.link.hop(observed.time).steps if self.link.hopping else None
        start = None if previous is None else self._record_of(previous.paths)
        if steps is not None and start is not None:
            start = _turned(start, -steps)
        return LazyResult(self, observed, self.engine.one(observed[0], observed[1], start))

    def _record_of(self, paths: Paths) -> NDArray:
        record = np.zeros(fields.FIELDS + fields.PATH_FIELDS * self.plan.capacity)
        record[fields.COUNT] = count = min(len(paths), self.plan.capacity)
        path_fields(record)[0][:, :count] = np.array(paths.omegas)[:, :count]
        return record

    def batch(self, frames: NDArray, noise_var: NDArray, times: NDArray, threads: int) -> Estimates:
        if threads == 1:
            records = self.engine.many(frames, noise_var)
        else:
            with ThreadPoolExecutor(threads) as pool:
                shares = np.array_split(frames, threads), np.array_split(noise_var, threads)
                records = np.concatenate(list(pool.map(self.engine.many, *shares)))
        result_at = partial(_result_at, self, frames, noise_var, times, records)
        return Estimates(result_at, np.arange(len(records)))

    def with_channels(self, frames: Sequence[Observed]) -> list["LazyResult"]:
        """For fixed pilots and the kernels: several frames and their channels in one call."""
        snapshots, variances, _ = zip(*frames)
        records, channels, errors = self.engine.whole(snapshots, variances, MAX_FOUND_PATHS)
        channels.flags.writeable = False
        return [
            LazyResult(self, frame, record, error and Completion(channel, *error))
            for frame, record, channel, error in zip(frames, records, channels, errors)
        ]

    def complete(self, observed: Observed, record: NDArray) -> Completion:
        """Only the strongest paths are weighed against a remainder; any others stand as found."""
        (frame, noise_var, time), paths = observed, paths_in(record)
        taken = None
        if not len(paths):
            # A small frame may not prove a path by itself, and still be best explained by one.
            paths = paths_in(self.one_path.one(frame, noise_var, None))
        if len(paths) > MAX_FOUND_PATHS:
            paths, taken = paths[:MAX_FOUND_PATHS], self.link.channel(paths[MAX_FOUND_PATHS:])
            frame = frame - self.link.snapshots(taken)
        return self.around(Observed(frame, noise_var, time), paths.omegas, paths.gain, taken)

    def around(
        self, observed: Observed, omegas: Any, gain: NDArray, taken: NDArray | None = None
    ) -> Completion:
        """The posterior by layer, for paths as fixed pilots see them, beside a channel `taken`."""
        channel, *errors = self.engine.complete(*observed[:2], omegas, gain)
        channel = channel if taken is None else channel + taken
        if self.link.hopping:
            channel *= self.link.hop(observed.time).elements.conj()
        channel.flags.writeable = False
        return Completion(channel, *errors)

    @cached_property
    def one_path(self) -> Any:
        return _engine(Plan(self.link, "ml", 1, self.plan.backend))

    def __reduce__(self) -> tuple[Any, ...]:
        return Narrowband, (self.plan,)


class LazyResult:
    """The fields of a `Result`, for a record whose departures are those that fixed pilots see."""

    __slots__ = ("_completion", "_merged", "_observed", "_owner", "_record", "_verdict")

    def __init__(
        self,
        owner: Narrowband,
        observed: Observed,
        record: NDArray,
        completion: Completion | None = None,
    ) -> None:
        self._owner, self._observed, self._record = owner, observed, record
        self._completion = completion
        self._merged: tuple[Paths, float] | None = None
        self._verdict: tuple[float, bool] | None = None

    def _completed(self) -> Completion:
        if self._completion is None:
            self._completion = self._owner.complete(self._observed, self._record)
        return self._completion

    def _merge(self) -> Merged:
        plan, count = self._owner.plan, int(self._record[fields.COUNT])
        omegas, errors, gain = (field[..., :count] for field in path_fields(self._as_sent()))
        return merged(plan, omegas, gain[None], errors)

    def _as_sent(self) -> NDArray:
        link, record = self._owner.link, self._record
        return _turned(record, link.hop(self._observed.time).steps) if link.hopping else record

    def _reported(self) -> tuple[Paths, float]:
        """The paths, and the NMSE that merging has cost them."""
        if self._merged is None:
            self._merged = (paths := paths_in(self._as_sent())), 0.0
            if may_merge(self._owner.link, paths):
                found = self._merge()
                self._merged = paths_of(found.omegas, found.gain[0]), found.gap
        return self._merged

    method = property(lambda self: self._owner.plan.method)
    channel = property(lambda self: self._completed().channel)
    expected_nmse = property(lambda self: self._judged()[0])
    trusted = property(lambda self: self._judged()[1])
    paths = property(lambda self: self._reported()[0])
    residual = property(lambda self: self._record.item(fields.RESIDUAL))
    snr = property(lambda self: self._record.item(fields.SNR))
    noise_var = property(lambda self: self._record.item(fields.NOISE_VAR))

    @property
    def std_error(self) -> NDArray:
        found, (_, error, paths_error) = self._merge(), self._completed()
        return found.covering(self._owner.link, found.gap + max(paths_error - error, 0))

    def _judged(self) -> tuple[float, bool]:
        """The expected NMSE, and whether the paths are trusted."""
        if self._verdict is None:
            self._verdict = self._judge(self._owner.plan, self._record)
        return self._verdict

    def _judge(self, plan: Plan, record: NDArray) -> tuple[float, bool]:
        (_, error, paths_error), (paths, merging) = self._completed(), self._reported()
        rival_error, margin = record.item(fields.RIVAL_ERROR), 1.0
        if plan.method == "ml" and plan.unseen:
            fitted = paths_in(record)
            margin = one_look_margin(plan, np.array(fitted.omegas), fitted.gain[None])
        # Where the pilots see the whole array, the remainder makes up for a wrong fit.
        expected = margin * error + plan.unseen * rival_error / 2
        most = trust.WORST_WITH_SIGNAL if self.snr > 1 else max(error, trust.WORST_WITH_SIGNAL)
        gap = paths_error - error + rival_error + merging
        is_sound = len(paths) > 0 and not record.item(fields.TWINNED)
        trusted = is_sound and trust.is_trusted(margin * error, gap, merging)
        return min(expected, most), trusted and not self._may_be_one()

    def _may_be_one(self) -> bool:
        plan = self._owner.plan
        if not plan.unseen or plan.method != "ml" or plan.paths:
            return False
        if len(paths := paths_in(self._record)) < 2:
            return False
        one = self._owner.one_path.one(*self._observed[:2], None)
        more = one[fields.RESIDUAL] - self.residual
        return trust.one_path_disagrees(plan.link, paths, paths_in(one), more)


def _result_at(
    owner: Narrowband, frames: NDArray, noise_var: NDArray, times: NDArray, records: NDArray, i: int
) -> LazyResult:
    return LazyResult(owner, Observed(frames[i], noise_var[i], times[i]), records[i])


def _engine(plan: Plan) -> Any:
    return plan.kernels.Estimator(plan) if plan.kernels else Reference(plan)


def _turned(record: NDArray, steps: NDArray) -> NDArray:
    """A record with these two steps added to its departures."""
    record = record.copy()
    departures = path_fields(record)[0][1:]
    departures[:] = wrap(departures + steps[:, None])
    return record
