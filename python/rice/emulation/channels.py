"""Where the emulator's channels come from: given paths, random paths or a file of matrices."""

import os
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..files.arrays import MAX_BYTES, read_array
from ..model import checks
from ..model.link import Link
from ..model.paths import Paths, wrap
from ..model.textfile import FilePath

MAX_RANDOM_PATHS = 1024
EXAMPLE_FILE = Path(__file__).with_name("munich.npz")


class Truth(NamedTuple):
    matrix: NDArray  # H, [Mr, Mx*My]
    paths: Paths | None  # None for a channel that came as a matrix.


def complex_noise(rng: np.random.Generator, shape: Any) -> NDArray:
    """Circular Gaussian, of variance 1."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def rician_gains(rng: np.random.Generator, count: int, factor: float = 10.0) -> NDArray:
    steady = np.sqrt(factor) * np.exp(2j * np.pi * rng.random(count))
    return (steady + complex_noise(rng, count)) / np.sqrt(factor + 1)


def random_paths(rng: np.random.Generator, count: int) -> Paths:
    """Departures uniform over the half sphere and arrivals within 60° of broadside.

    The phase steps are those of half-wavelength spacing.
    """
    azimuth, height = rng.uniform(-np.pi, np.pi, count), rng.random(count)
    departure = np.pi * np.sqrt(1 - height**2) * np.exp(1j * azimuth)
    arrival = np.pi * np.sin(rng.uniform(-np.pi / 3, np.pi / 3, count))
    return Paths(arrival, departure.real, departure.imag, rician_gains(rng, count))


def load_channels(link: Link, source: FilePath | NDArray) -> NDArray:
    """[drops, Mr, Mx*My] from an array, a .npy file or the `H` of a .npz file."""
    in_file = isinstance(source, str | os.PathLike)
    array = read_array(source, "H") if isinstance(source, str | os.PathLike) else np.asarray(source)
    where = str(source) if in_file else "the channel"
    shape = (link.rx, link.tx_count)
    if array.shape[-2:] != shape or array.ndim > 3 or array.size == 0:
        raise ValueError(
            f"{where} has shape {list(array.shape)}, but {link} needs [drops, {shape[0]}, "
            f"{shape[1]}]; change the link's tx and rx, or the channels"
        )
    if array.nbytes > MAX_BYTES:
        raise ValueError(f"{where} is over {MAX_BYTES} bytes; use fewer drops")
    return checks.finite_array(where, array).reshape(-1, *shape)


class Channels:
    """One channel per frame.

    source: a number of random paths; a `Paths`; or matrices, as `load_channels` takes them, which
            are used in turn.
    motion: how far paths move per frame, in degrees at broadside. Their gains then turn too.
    redraw: draw new random paths for every frame.
    """

    def __init__(
        self,
        link: Link,
        source: Any,
        rng: np.random.Generator,
        motion: float = 0,
        redraw: bool = False,
    ) -> None:
        self._link, self._rng, self._redraw = link, rng, False
        self._matrices: Iterator[NDArray] | None = None
        # From the phase steps of half-wavelength spacing to this link's.
        self._stretch = 2 * np.array([link.rx_spacing, *link.tx_spacing])[:, None]
        self.set_motion(motion)
        if np.isscalar(source) and not isinstance(source, str):
            source = self._draw(checks.integer("the paths", source, 1, MAX_RANDOM_PATHS))
            self._redraw = redraw
        if isinstance(source, Paths):
            self._paths, self._clock = source, 0.0
            self._pace = rng.uniform(0.5, 1, (4, len(source))) * rng.choice(
                [-1, 1], (4, len(source))
            )
        else:
            self._matrices = cycle(load_channels(link, source))

    def _draw(self, count: int) -> Paths:
        paths = random_paths(self._rng, count)
        arrival, x, y = self._stretch * paths.omegas
        return Paths(arrival, x, y, paths.gain)

    def set_motion(self, motion: float) -> None:
        self._motion = checks.number("motion, in degrees per frame,", motion, 0, 30)

    def __next__(self) -> Truth:
        if self._matrices:
            return Truth(next(self._matrices), None)
        if self._redraw:
            self._paths = self._draw(len(self._paths))
        paths = self._moved() if self._clock else self._paths
        self._clock += np.radians(self._motion)
        return Truth(self._link.channel(paths), paths)

    def _moved(self) -> Paths:
        """Each direction swings about where it began, and each gain has its own Doppler shift."""
        start = np.array(self._paths.omegas)
        # Swinging towards broadside keeps paths away from the horizon.
        reach = 0.25
        swing = self._stretch * (1 - np.cos(self._clock * self._pace[:3] / reach))
        arrival, x, y = wrap(start - np.where(start < 0, -1, 1) * np.pi * reach * swing)
        doppler = np.exp(4j * self._clock * self._pace[3])
        return Paths(arrival, x, y, self._paths.gain * doppler)
