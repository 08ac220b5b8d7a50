"""Shares a packet's bytes between paths and a remainder, in the way that leaves least error."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..model.link import Link
from ..model.paths import Paths, energy
from .packet import MAX_PRECISION, PRECISION_STEP, Wire
from .path_fields import FIELDS, PathFields, allocate
from .remainder import Arrival, Remainder
from .rounding import Rounder

# Roughly what a path costs beside a remainder, and each number that the remainder sends.
PATH_BITS, NUMBER_BITS = 25, 4


class Contents(NamedTuple):
    error: float  # Mean square per element.
    paths: PathFields
    remainder: Remainder | None = None


class Budget:
    """For one packet of `size` bits."""

    def __init__(self, link: Link, wire: Wire, size: int, backend: str) -> None:
        self._link, self._wire, self._size, self._backend = link, wire, size, backend
        self._numbers = min(2 * link.rx * link.tx_count, size // NUMBER_BITS)

    def spend(self, paths: Paths, channel: NDArray, keep: float, known_error: float) -> Contents:
        """The plain matrix takes the place of paths only if it saves `keep` of the whole error.

        `known_error` is the mean square by which `channel` itself is expected to be wrong.
        """
        if self._backend == "native":
            spent = self.by_kernels(paths, channel, keep, known_error)
            return _contents_of(spent.error, *spent.fields())
        best = self._with_paths(paths, channel)
        to_beat = best.error - keep * (best.error + known_error)
        return self._with_remainder(PathFields(), channel, to_beat) or best

    def by_kernels(self, paths: Paths, channel: NDArray, keep: float, known_error: float) -> Any:
        """The same, left in the kernels' own object. Its `error` is that of `Contents`."""
        kernels: Any = native.kernels("native")
        given = paths.omegas, paths.gain, channel, keep, known_error
        return kernels.spend(self._link.elements, self._size, *given)

    def _with_paths(self, paths: Paths, channel: NDArray) -> Contents:
        """Paths alone, or some paths and a remainder."""
        rounder = Rounder(self._link, paths, channel)
        fields = rounder.fill(partial(self._wire.room_for_paths, 2, self._size))
        left = channel - self._link.channel(fields.paths())
        alone = Contents(energy(left) / left.size, fields)
        # Where most of the error comes from rounding the paths, they have no bits to spare.
        if not fields.levels or rounder.lost[len(fields.levels) - 1] < alone.error / 2:
            return alone
        if fewer := self._worth_sending(rounder, len(fields.levels)):
            left = channel - self._link.channel(fewer.paths())
            return self._with_remainder(fewer, left, alone.error) or alone
        return alone

    def _with_remainder(self, paths: PathFields, left: NDArray, rival: float) -> Contents | None:
        room = self._wire.room_for_remainder(self._size, paths)
        remainder, error = self._wire.remainders.fit(left, room, rival)
        return Contents(error, paths, remainder) if remainder else None

    def _worth_sending(self, rounder: Rounder, most: int) -> PathFields | None:
        """The paths that save the remainder most bits, each field as fine as one of its numbers."""
        costs = self._numbers / 2 * np.log2(rounder.lost[:most] + 1e-300) + PATH_BITS * np.arange(
            most
        )
        count = int(costs.argmin()) + 1
        selection = rounder.select(count)
        allowed = selection.lost * FIELDS * count / self._numbers
        for precision in range(PRECISION_STEP, MAX_PRECISION, PRECISION_STEP):
            widths = allocate(self._link.elements, selection.levels, count * precision)
            if not sum(widths) == count * precision < self._size:
                break
            if rounder.rounding_error(selection, widths) < allowed:
                return rounder.round(selection, widths)
        return None


def _contents_of(error: float, fields: tuple, found: tuple | None) -> Contents:
    """From the kernel's plain tuples."""
    if found is None:
        return Contents(error, PathFields(*fields))
    arrival, exponent, values = found
    remainder = Remainder(Arrival(*arrival) if arrival else None, exponent, values)
    return Contents(error, PathFields(*fields), remainder)
