"""Rounds paths to the fields of a packet, so that the rebuilt channel suffers least.

This works on plain floats: for a handful of paths, NumPy's calls would cost more than the sums.
"""

import cmath
import itertools
import math
from collections.abc import Sequence
from operator import mul
from typing import NamedTuple

import numpy as np

from ..model import checks
from ..model.link import Link
from ..model.paths import Paths, paths_of, wrap
from . import packet
from .packet import FIELDS, LEVELS, MAX_WIDTH, Packet, Wire, overhead_bits

_REFIT_SWEEPS = 2


class Feedback(NamedTuple):
    paths: Paths
    sequence: int
    trusted: bool


class _Path(NamedTuple):
    omegas: Sequence[float]
    gain: complex  # At the centres of both arrays, where a small change of angle leaves it alone.


class FeedbackCodec:
    """Packs paths into at most `max_bytes`, and unpacks them.

    With `bits`, the widths of (arrival, departure x, departure y, magnitude, phase), every path is
    sent at those widths and `max_bytes` does not apply. Decoding needs neither argument: any codec
    for a link reads all its packets.
    """

    def __init__(self, link: Link, max_bytes: int = 24, bits: Sequence[int] | None = None) -> None:
        self.link, self._wire = checks.instance("link", link, Link), Wire(link)
        self.max_bytes = checks.integer("max_bytes", max_bytes, packet.MIN_BYTES, packet.MAX_BYTES)
        self.bits = None
        if bits is not None:
            if np.shape(bits) != (FIELDS,):
                raise ValueError("bits must be five widths: arrival, x, y, magnitude and phase")
            self.bits = tuple(checks.integer("each of bits", b, 0, MAX_WIDTH) for b in bits)
        self._sizes = link.elements
        self._centres = [sign * (size - 1) / 2 for sign, size in zip((1, -1, -1), link.elements)]
        # The channel error of each field at width 0, relative to the path's power.
        ranges = [(size**2 - 1) / 12 * math.tau**2 for size in link.elements]
        self._errors = [r / 12 for r in (*ranges, math.log(2) ** 2 / 4, math.tau**2)]

    def encode(self, paths: Paths, sequence: int = 0, trusted: bool = True) -> bytes:
        """One packet. Paths that are not worth their bits are left out. `sequence` wraps at 256."""
        sequence = checks.integer("sequence", sequence, 0, 2**64) % packet.SEQUENCES
        whole = self._strongest_first(checks.instance("paths", paths, Paths))
        kept, levels, widths = self._choose(whole)
        cells = [
            [
                round(omega * 2**width / math.tau)
                for omega, width in zip(path.omegas, widths[FIELDS * k :])
            ]
            for k, path in enumerate(kept)
        ]
        rounded = [
            _Path(
                [cell * math.tau / 2**width for cell, width in zip(cells[k], widths[FIELDS * k :])],
                path.gain,
            )
            for k, path in enumerate(kept)
        ]
        values: list[int] = []
        for k, (omegas, gain) in enumerate(self._refit(rounded, whole)[0]):
            *angle_bits, magnitude_bits, phase_bits = widths[FIELDS * k : FIELDS * (k + 1)]
            magnitude = math.floor((_level(gain) - levels[k]) * 2**magnitude_bits)
            turns = (cmath.phase(gain) - sum(map(mul, self._centres, omegas))) / math.tau
            values += [cell % 2**width for cell, width in zip(cells[k], angle_bits)]
            values.append(min(max(magnitude, 0), 2**magnitude_bits - 1))
            values.append(round(turns * 2**phase_bits) % 2**phase_bits)
        return self._wire.write(Packet(sequence, bool(trusted), levels, self.bits, widths, values))

    def decode(self, data: bytes) -> Feedback:
        """Raises `PacketError`, naming the cause, unless `data` is a whole packet of this link."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise ValueError(f"a packet is bytes, not {type(data).__name__}")
        found = self._wire.read(bytes(data))
        steps = 2.0 ** np.array(found.widths).reshape(-1, FIELDS).T
        shares = np.array(found.values).reshape(-1, FIELDS).T / steps
        level = np.array(found.levels) - LEVELS // 2 + shares[3] + 0.5 / steps[3]
        gain = 2 ** (level / 2) * np.exp(1j * math.tau * shares[4])
        return Feedback(paths_of(wrap(math.tau * shares[:3]), gain), found.sequence, found.trusted)

    def _strongest_first(self, paths: Paths) -> list[_Path]:
        if len(paths) > self.link.max_paths:
            raise ValueError(
                f"{self.link} has at most {self.link.max_paths} paths, not {len(paths)}"
            )
        found = []
        for *steps, gain in zip(*(omega.tolist() for omega in paths.omegas), paths.gain.tolist()):
            if max(abs(gain.real), abs(gain.imag)) >= 2.0**63:
                raise ValueError("gains must be below 2**63; scale the channel down")
            if abs(gain) >= 2.0**-64:
                omegas = [math.remainder(step, math.tau) for step in steps]
                found.append(
                    _Path(omegas, gain * cmath.rect(1, sum(map(mul, self._centres, omegas))))
                )
        return sorted(found, key=lambda path: -abs(path.gain))

    def _overlap(self, a: _Path, b: _Path) -> float:
        """The inner product of two paths at unit gain. About the arrays' centres it is real."""
        product = 1.0
        for size, first, second in zip(self._sizes, a.omegas, b.omegas):
            half = (first - second) / 2
            sine = size * math.sin(half)
            product *= (
                math.sin(size * half) / sine if abs(sine) > 1e-6 else math.cos((size - 1) * half)
            )
        return product

    def _refit(self, kept: list[_Path], whole: list[_Path]) -> tuple[list[_Path], float]:
        """`kept` with gains that rebuild the `whole` channel better, and the power they explain.

        Gauss-Seidel never does worse than the gains it starts from, even where paths coincide.
        """
        gains = [path.gain for path in kept]
        own = [[1.0] * len(kept) for _ in kept]
        for i, j in itertools.combinations(range(len(kept)), 2):
            own[i][j] = own[j][i] = self._overlap(kept[i], kept[j])
        wanted = [sum(self._overlap(a, b) * b.gain for b in whole) for a in kept]
        for _ in range(_REFIT_SWEEPS):
            for k, row in enumerate(own):
                gains[k] += wanted[k] - sum(map(mul, row, gains))
        parts = (
            g.conjugate() * (2 * w - sum(map(mul, row, gains)))
            for g, w, row in zip(gains, wanted, own)
        )
        return [_Path(path.omegas, gain) for path, gain in zip(kept, gains)], sum(parts, 0j).real

    def _choose(self, whole: list[_Path]) -> tuple[list[_Path], tuple[int, ...], tuple[int, ...]]:
        """The paths to send, their levels and their fields' widths.

        The weakest is dropped for as long as the bits it frees save more error than it leaves.
        """
        if self.bits:
            return whole, _levels(whole), self.bits * len(whole)
        best: tuple = [], (), ()
        least, power = math.inf, None
        # No path is worth sending in fewer than 6 bits.
        for count in range(min(len(whole), max((8 * self.max_bytes - 50) // 6, 1)), 0, -1):
            kept, lost = whole, 0.0
            if count < len(whole):
                power = power or self._refit(whole, whole)[1]
                kept, explained = self._refit(whole[:count], whole)
                kept, lost = sorted(kept, key=lambda path: -abs(path.gain)), power - explained
            levels = _levels(kept)
            if overhead_bits(levels) > 8 * self.max_bytes:
                continue
            widths = self._wire.widths(levels, self.max_bytes)
            error = lost + self._rounding_error(kept, widths)
            if error < least:
                best, least = (kept, levels, widths), error
            if lost + self._own_power(whole[:count]) > least:
                break
        return best

    def _own_power(self, paths: list[_Path]) -> float:
        """About the least of the last path's power that the others could not stand in for."""
        shared = sum(self._overlap(paths[-1], other) ** 2 for other in paths[:-1])
        return abs(paths[-1].gain) ** 2 * max(1 - 2 * shared, 0)

    def _rounding_error(self, paths: list[_Path], widths: Sequence[int]) -> float:
        total = 0.0
        for k, path in enumerate(paths):
            share = sum(e / 4**width for e, width in zip(self._errors, widths[FIELDS * k :]))
            total += abs(path.gain) ** 2 * min(share, 2)
        return total


def _level(gain: complex) -> float:
    return 2 * math.log2(abs(gain) + 1e-300) + LEVELS // 2


def _levels(paths: list[_Path]) -> tuple[int, ...]:
    return tuple(min(max(math.floor(_level(path.gain)), 0), LEVELS - 1) for path in paths)
