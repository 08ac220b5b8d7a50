"""The estimator that users call: it checks its input once and hands it to a back end."""

import math
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import native
from ..model import checks, layers
from ..model.link import Link
from ..model.pilots import FRAME_NUMBERS
from .estimate import Estimate, Observed
from .narrowband import Narrowband
from .plan import Plan
from .wideband import Wideband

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
        self.backend = plan.backend
        self._shape, self._is_plain = link.frame_shape, link.is_plain
        self._engine = Narrowband(plan) if link.is_plain else Wideband(plan)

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
        if previous is not None:
            checks.instance("previous", previous, Estimate)
        return Estimate(self._engine(self._observe(y, noise_var, frame), previous))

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
        threads = checks.integer("threads", threads, 1, 256)
        if not isinstance(self._engine, Narrowband):
            stated = [None if variance < 0 else variance for variance in variances]
            with ThreadPoolExecutor(threads) as pool:
                return list(pool.map(self, frames, stated, [None] * len(frames), numbers))
        with np.errstate(invalid="ignore"):
            for y, number in zip(frames, numbers if self.link.hopping else ()):
                y *= self.link.hop(number).columns.conj()
        return self._engine.batch(frames, variances, numbers, threads)

    def _misfit(self, what: str, lead: str, given: NDArray) -> ValueError:
        names = "Mr, Nx*Ny" if 2 not in self.link.polarisations else "Pr*Mr, Pt*Nx*Ny"
        names, sizes = "F, " * bool(self.link.subcarriers) + names, str(self._shape)[1:-1]
        return ValueError(
            f"with {self.link}, {what} is numbers of shape [{lead}{names}] = [{lead}{sizes}], "
            f"not {given.dtype} of shape {list(given.shape)}"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Estimator, (self.link, self.method, self.paths, self.backend)

    def __repr__(self) -> str:
        return f"Estimator({self.link}, {self.method}, paths={self.paths}, {self.backend})"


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
