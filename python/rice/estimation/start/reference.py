"""The NumPy back end: takes frames through the steps of a method, as the kernels do."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...model import checks
from ...model.paths import energy, wrap
from ..algebraic.factorise import (
    Spectrum,
    analyse,
    count_paths,
    factorise,
    starting_count,
    tail_variance,
)
from ..algebraic.rice import rice_angles, rice_gains
from ..algebraic.ricer import sharpen, single_antenna_angles
from ..plan import METHODS, TINY, Plan
from ..posterior.one_look import posterior
from ..posterior.trust import twinned
from . import record
from .atoms import Atoms, std_errors
from .peaks import Grid
from .restarts import Restarts

CHUNK_VALUES = 1 << 17  # Bounds the memory of a batch.


class Reference:
    def __init__(self, plan: Plan) -> None:
        checks.choice("method", plan.method, METHODS)
        self._plan, self._ridge = plan, 1e-14 * plan.mean_gain
        self._width = record.FIELDS + record.PATH_FIELDS * plan.capacity

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self._plan)

    def one(self, frame: NDArray, noise_var: float, previous: NDArray | None) -> NDArray:
        return self._estimate(frame[None], np.array([noise_var]), previous)[0]

    def many(self, frames: NDArray, noise_var: NDArray) -> NDArray:
        records = np.empty((len(frames), self._width))
        size = max(CHUNK_VALUES // (self._plan.frame_size * self._plan.capacity), 1)
        for start in range(0, len(frames), size):
            chunk = slice(start, start + size)
            records[chunk] = self._estimate(frames[chunk], noise_var[chunk], None)
        return records

    @np.errstate(all="ignore")
    def complete(
        self, frame: NDArray, noise_var: float, omegas: tuple[NDArray, ...], gain: NDArray
    ) -> tuple[NDArray, float, float]:
        """The channel around these paths, and the expected NMSE of it and of the paths alone."""
        plan = self._plan
        (frame,), (scale,), (noise_var,) = _normalise(frame[None], np.array([noise_var]))
        if scale == 0:
            return np.zeros((len(frame), len(plan.pilots[1]) * len(plan.pilots[2])), complex), 1, 1
        channel, variance, gap = posterior(
            plan, frame, noise_var, np.array(omegas), gain.reshape(plan.layers, -1) / scale
        )
        # Where no channel is found at all, the NMSE must come out as 1.
        variance += TINY
        power = energy(channel) + variance
        return scale * channel.reshape(len(frame), -1), variance / power, (variance + gap) / power

    @np.errstate(all="ignore")
    def _estimate(self, frames: NDArray, noise_var: NDArray, previous: NDArray | None) -> NDArray:
        plan = self._plan
        frames, scale, noise_var = _normalise(frames, noise_var)
        spectrum = analyse(plan, frames)
        counter = starting_count if plan.method == "ml" else count_paths
        counts = np.where(scale > 0, plan.paths or counter(plan, spectrum, noise_var), -1)
        records = np.zeros((len(frames), self._width))
        records[:, record.RESIDUAL] = 1
        # Frames with the same count share their shapes, so they go through each step together.
        for count in set(map(int, counts)) - {-1}:
            chosen = np.flatnonzero(counts == count)
            for group in chosen[:, None] if plan.method == "ml" else [chosen]:
                inputs = frames[group], spectrum.select(group), noise_var[group]
                omegas, gain, rival_error = self._paths(*inputs, count, previous)
                records[group] = self._describe(*inputs, omegas, gain)
                records[group, record.RIVAL_ERROR] = rival_error
        record.path_fields(records)[2][:] *= scale[:, None]
        records[:, record.NOISE_VAR] *= scale**2
        return records

    def _paths(
        self,
        frames: NDArray,
        spectrum: Spectrum,
        noise_var: NDArray,
        count: int,
        previous: NDArray | None,
    ) -> tuple[NDArray, NDArray, float]:
        """Phase steps, gains, and the NMSE to expect from rival fits, which only `ml` meets."""
        plan, factors = self._plan, None
        if count == 0 or plan.algebraic_limit == 0:
            omegas: NDArray = np.zeros((len(frames), 3, 0))
        elif plan.elements[0] == 1:
            omegas = single_antenna_angles(plan, frames, spectrum.left[..., :count])
        else:
            factors = factorise(plan, frames, spectrum, count)
            omegas = rice_angles(factors)
        if plan.method == "ml":
            search = Restarts(plan, self._grid, frames[0], noise_var[0], spectrum.select(0))
            starts = [omegas[0], *self._other_starts(omegas[0], factors, previous)]
            fit, rival_error = search.run(starts, count)
            return wrap(fit.omegas[None]), fit.gain[None], rival_error
        if factors and plan.method == "rice":
            return omegas, rice_gains(plan, factors, omegas), 0
        if factors:
            for axis in 1, 2:
                omegas[:, axis] = sharpen(plan.pilots[axis], factors[axis], omegas[:, axis])
        return omegas, Atoms(plan, omegas, self._ridge).gains(frames), 0

    def _other_starts(
        self, omegas: NDArray, factors: list[NDArray] | None, previous: NDArray | None
    ) -> list[NDArray]:
        """Each factor matched against all directions, and the paths of the frame before."""
        starts = []
        if factors:
            matched = (self._grid.match(axis, factors[axis][0].conj())[0] for axis in (1, 2))
            starts.append(np.array([omegas[0], *matched]))
        if previous is not None and previous[record.COUNT] >= max(self._plan.paths, 1):
            starts.append(record.path_fields(previous)[0][:, : int(previous[record.COUNT])])
        return starts

    def _describe(
        self,
        frames: NDArray,
        spectrum: Spectrum,
        noise_var: NDArray,
        omegas: NDArray,
        gain: NDArray,
    ) -> NDArray:
        """The records of frames of unit energy, strongest path first."""
        plan, count = self._plan, gain.shape[-1]
        order = np.argsort(-abs(gain), -1, kind="stable")
        omegas = np.take_along_axis(omegas, order[:, None], -1)
        gain = np.take_along_axis(gain, order, -1)
        atoms = Atoms(plan, omegas, self._ridge)
        misfit = energy(atoms.residual(frames, gain), (-2, -1))
        # A fit that broke down numerically has no paths.
        sound = misfit < 1e12
        misfit = np.where(sound, misfit, 1)
        found = misfit / plan.spare_values(count)
        # Only `ml` fits well enough for its residual to be the noise.
        from_tail = plan.method != "ml" and plan.tail_size(count)
        seen = tail_variance(plan, spectrum, count) if from_tail else found
        noise = np.maximum(np.where(noise_var < 0, seen, noise_var), 1e-30)
        errors = std_errors(plan, atoms, gain, np.maximum(noise, found))

        records = np.zeros((len(frames), self._width))
        records[:, record.COUNT] = count * sound
        grams = atoms.receive_gram, atoms.transmit_gram
        records[:, record.TWINNED] = twinned(plan.suspect_twins, *grams, gain) & sound
        records[:, record.RESIDUAL] = misfit
        records[:, record.SNR] = np.maximum(1 / (plan.frame_size * noise) - 1, 0)
        records[:, record.NOISE_VAR] = noise
        for field, values in zip(record.path_fields(records), (omegas, errors, gain)):
            field[sound, ..., :count] = values[sound]
        return records


def _normalise(frames: NDArray, noise_var: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Frames of unit energy, their scales and noise. Two steps, so that no square overflows."""
    if not np.isfinite(frames).all():
        raise ValueError("a frame holds NaN or infinity; drop it")
    frames = frames.astype(complex)
    peak = np.maximum(abs(frames.real), abs(frames.imag)).max((1, 2), keepdims=True)
    frames = frames * np.where(peak > 1e-300, 1 / peak, 0)
    size = np.sqrt(energy(frames, (1, 2)))[:, None, None]
    scale = (peak * size).ravel()
    noise_var = np.where(noise_var < 0, -1, np.fmin(noise_var / scale / scale, 1e30))
    return frames / np.maximum(size, 0.5), scale, noise_var
