"""Rounds paths to the fields of a packet, so that the rebuilt channel suffers least."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model import checks
from ..model.link import Link
from ..model.paths import Paths, paths_of, wrap
from . import packet
from .packet import FIELDS, LEVELS, MAX_WIDTH, Packet, Wire, overhead_bits

# Holds refitted gains near their first guess where paths nearly coincide.
_RIDGE = 0.03


class Feedback(NamedTuple):
    paths: Paths
    sequence: int
    trusted: bool


class FeedbackCodec:
    """Packs paths into at most `max_bytes`, and unpacks them.

    With `bits`, the widths of (arrival, departure x, departure y, magnitude, phase), every path is
    sent at those widths and `max_bytes` does not apply. Decoding needs neither argument: any codec
    for a link reads all its packets.
    """

    def __init__(self, link: Link, max_bytes: int = 24, bits: Sequence[int] | None = None) -> None:
        self.link, self._wire = checks.instance("link", link, Link), Wire(link)
        self.max_bytes = checks.integer("max_bytes", max_bytes, packet.MIN_BYTES, packet.MAX_BYTES)
        if bits is not None and np.shape(bits) != (FIELDS,):
            raise ValueError("bits must be five widths: arrival, x, y, magnitude and phase")
        self.bits = (
            None
            if bits is None
            else tuple(checks.integer("each of bits", b, 0, MAX_WIDTH) for b in bits)
        )
        self._sizes = np.array(link.elements, float)[:, None, None]
        # From a gain at the arrays' first elements to the gain at their centres.
        self._to_centre = 0.5j * (np.array(link.elements) - 1) * [1, -1, -1]
        # The channel error of each field at width 0, relative to the path's power.
        ranges = [(size**2 - 1) / 12 * math.tau**2 for size in link.elements]
        self._errors = [r / 12 for r in (*ranges, math.log(2) ** 2 / 4, math.tau**2)]

    def encode(self, paths: Paths, sequence: int = 0, trusted: bool = True) -> bytes:
        """One packet. Paths that are not worth their bits are left out. `sequence` wraps at 256."""
        checks.instance("paths", paths, Paths)
        checks.integer(f"with {self.link}, the number of paths", len(paths), 0, self.link.max_paths)
        sequence = checks.integer("sequence", sequence, 0, 2**64) % packet.SEQUENCES
        omegas = wrap(np.array(paths.omegas))
        strength = abs(paths.gain)
        if len(paths) and strength.max() >= 2.0**63:
            raise ValueError("gains must be below 2**63; scale the channel down")
        order = np.argsort(-strength, kind="stable")[: np.count_nonzero(strength >= 2.0**-64)]
        omegas = omegas[:, order]
        gain = paths.gain[order] * np.exp(self._to_centre @ omegas)
        chosen, guess, levels, widths = self._choose(omegas, gain)

        steps = 2.0 ** np.array(widths).reshape(-1, FIELDS).T[:3]
        cells = np.rint(omegas[:, chosen] * steps / math.tau)
        rounded = cells * math.tau / steps
        refitted = self._refit(rounded, guess, omegas, gain) * np.exp(-self._to_centre @ rounded)
        values: list[int] = []
        for k, angles in enumerate((cells % steps).astype(int).T.tolist()):
            values += angles + _round_gain(refitted[k], levels[k], *widths[FIELDS * k + 3 :][:2])
        return self._wire.write(Packet(sequence, bool(trusted), levels, self.bits, widths, values))

    def decode(self, data: bytes) -> Feedback:
        """Raises `PacketError`, which names the cause, unless `data` is a whole packet of this link."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise ValueError(f"a packet is bytes, not {type(data).__name__}")
        found = self._wire.read(bytes(data))
        steps = 2.0 ** np.array(found.widths).reshape(-1, FIELDS).T
        shares = np.array(found.values).reshape(-1, FIELDS).T / steps
        level = np.array(found.levels) - LEVELS // 2 + shares[3] + 0.5 / steps[3]
        gain = 2 ** (level / 2) * np.exp(1j * math.tau * shares[4])
        return Feedback(paths_of(wrap(math.tau * shares[:3]), gain), found.sequence, found.trusted)

    def _overlap(self, a: NDArray, b: NDArray) -> NDArray:
        """The inner products of two sets of unit paths. About the arrays' centres they are real."""
        half = (a[:, :, None] - b[:, None, :]) / 2 + 1e-9
        return (np.sin(self._sizes * half) / (self._sizes * np.sin(half))).prod(0)

    def _refit(self, kept: NDArray, guess: NDArray, omegas: NDArray, gain: NDArray) -> NDArray:
        """The gains at the phase steps `kept` that best rebuild the channel of all paths."""
        overlap = self._overlap(kept, np.hstack([kept, omegas]))
        missing = overlap @ np.concatenate([-guess, gain])
        own = overlap[:, : len(guess)] + _RIDGE * np.eye(len(guess))
        return guess + np.linalg.solve(own, missing)

    def _choose(
        self, omegas: NDArray, gain: NDArray
    ) -> tuple[NDArray, NDArray, tuple[int, ...], tuple[int, ...]]:
        """Which paths to send, their gains and levels, and the fields' widths.

        The weakest is dropped for as long as the bits it frees save more error than it leaves.
        """
        if self.bits:
            return np.arange(len(gain)), gain, _levels(gain), self.bits * len(gain)
        overlap = self._overlap(omegas, omegas)
        best, least = (np.arange(0), gain[:0], (), ()), math.inf
        # No path is worth sending in fewer than 6 bits.
        for count in range(min(len(gain), max((8 * self.max_bytes - 50) // 6, 1)), 0, -1):
            chosen, guess, lost = np.arange(count), gain, 0.0
            if count < len(gain):
                guess = self._refit(omegas[:, :count], gain[:count], omegas, gain)
                error = np.concatenate([gain[:count] - guess, gain[count:]])
                chosen, lost = (
                    np.argsort(-abs(guess), kind="stable"),
                    np.vdot(error, overlap @ error).real,
                )
                guess = guess[chosen]
            levels = _levels(guess)
            if overhead_bits(levels) > 8 * self.max_bytes:
                continue
            widths = self._wire.widths(levels, self.max_bytes)
            total = lost + self._rounding_error(guess, widths)
            if total < least:
                best, least = (chosen, guess, levels, widths), total
            # Dropping more only loses more.
            if lost > least or count == 1 or self._surely_kept(gain, overlap, count - 1, least):
                break
        return best

    @staticmethod
    def _surely_kept(gain: NDArray, overlap: NDArray, path: int, error: float) -> bool:
        """True when the others cannot stand in for enough of this path to make dropping it pay."""
        shared = overlap[path, :path]
        return bool(abs(gain[path]) ** 2 * (1 - 2 * shared @ shared) > error)

    def _rounding_error(self, gain: NDArray, widths: Sequence[int]) -> float:
        total = 0.0
        for k, magnitude in enumerate(abs(gain).tolist()):
            share = sum(e / 4**width for e, width in zip(self._errors, widths[FIELDS * k :]))
            total += magnitude**2 * min(share, 2)
        return total


def _level(gain: complex) -> float:
    return 2 * math.log2(abs(gain) + 1e-300) + LEVELS // 2


def _levels(gain: NDArray) -> tuple[int, ...]:
    levels = (min(max(math.floor(_level(g)), 0), LEVELS - 1) for g in gain.tolist())
    return tuple(sorted(levels, reverse=True))


def _round_gain(gain: complex, level: int, magnitude_bits: int, phase_bits: int) -> list[int]:
    magnitude = math.floor((_level(gain) - level) * 2**magnitude_bits)
    phase = round(cmath.phase(gain) / math.tau * 2**phase_bits)
    return [min(max(magnitude, 0), 2**magnitude_bits - 1), phase % 2**phase_bits]
