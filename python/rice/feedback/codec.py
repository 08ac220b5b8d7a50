"""Packs an estimate, or bare paths, into a few bytes, and unpacks them."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..model import checks
from ..model.link import Link
from ..model.paths import NO_PATHS, Paths, energy
from . import choice, doppler
from .band import fields as wave_fields
from .band.arithmetic import Reader
from .band.encoder import LOOP_FRAMES
from .beams import fields as beam_fields
from .budget import Budget
from .choice import KEEP_PATHS, Given
from .packet import ERRORS_DB, MAX_BYTES, MIN_BYTES, SEQUENCES, Packet, Wire, doppler_extension
from .path_fields import FIELDS, MAX_WIDTH
from .precoding import USEFUL_NMSE_DB
from .rounding import Rounder, check_paths, check_size

# Packets with and without Doppler shifts are both unpacked and compared, unless the motion is this
# many times larger or smaller than their error.
CLEAR_CASE = 10.0
_BETWEEN_ERRORS = [-(a + b) / 2 for a, b in pairwise(ERRORS_DB)]  # In dB below 0.


class Estimated(Protocol):
    """What is sent of an `Estimate`. Any object with these attributes will do.

    A tracker's also has `doppler`.
    """

    @property
    def paths(self) -> Paths: ...
    @property
    def channel(self) -> NDArray: ...
    @property
    def expected_nmse_db(self) -> float | None: ...
    @property
    def trusted(self) -> bool: ...


class _Written(NamedTuple):
    data: bytes
    nmse: float  # What the packet adds.
    left: float  # The NMSE that all the given paths leave, with their gains refitted.
    is_moving: bool  # Whether it has Doppler shifts.


class _Unpacked(NamedTuple):
    paths: Paths
    sequence: int
    trusted: bool


class Feedback(_Unpacked):
    """A decoded packet, which unpacks as (paths, sequence, trusted). `trusted` is about the paths.

    channel:          H: the paths, and whatever was sent beside them or instead.
    expected_nmse_db: how wrong that is likely to be, rounding included; None in version 1.
    doppler:          each path's, in cycles per frame; 0 where none was sent.
    """

    channel: NDArray
    expected_nmse_db: float | None
    doppler: NDArray
    _link: Link

    def predict(self, frame: int) -> NDArray:
        """H at the frame with this number, up to 127 from the one that it came from.

        That one's number must have been given to `encode` as the `sequence`.
        """
        ahead = checks.integer("frame", frame, 0, 2**63) - self.sequence
        return doppler.predicted(self._link, self.channel, self.paths, self.doppler, ahead)


def feedback_of(
    link: Link,
    paths: Paths,
    sequence: int,
    trusted: bool,
    channel: NDArray,
    error: int | None,
    shifts: NDArray,
) -> Feedback:
    """`error` is the index into ERRORS_DB, if the packet states one."""
    feedback = Feedback(paths, sequence, trusted)
    feedback.channel, feedback.doppler, feedback._link = channel, shifts, link
    feedback.expected_nmse_db = None if error is None else float(ERRORS_DB[error])
    return feedback


class FeedbackCodec:
    """Packs an estimate or paths into at most `max_bytes`, and unpacks them.

    With `bits`, the widths of (arrival, departure x, departure y, magnitude, phase), only paths are
    sent, all at those widths, and `max_bytes` does not apply. Decoding needs neither argument: any
    codec for a link reads all its packets. `backend` is as for `Estimator`. With `beams` False it
    never sends version 4, for a far end whose gr-rice reads only versions 1 to 3.
    """

    def __init__(
        self,
        link: Link,
        max_bytes: int = 24,
        bits: Sequence[int] | None = None,
        backend: str = "auto",
        beams: bool = True,
    ) -> None:
        self.link, self._wire = checks.instance("link", link, Link), Wire(link)
        self.max_bytes = checks.integer("max_bytes", max_bytes, MIN_BYTES, MAX_BYTES)
        self._backend = "native" if native.kernels(backend) else "numpy"
        self.beams, self.bits = checks.flag("beams", beams), None
        if bits is not None:
            if not link.is_plain:
                raise ValueError(f"bits do not suit {link}; leave them out, and set max_bytes")
            if np.shape(bits) != (FIELDS,):
                raise ValueError("bits must be five widths: arrival, x, y, magnitude and phase")
            self.bits = tuple(checks.integer("each of bits", b, 0, MAX_WIDTH) for b in bits)

    def encode(
        self, paths: Paths | Estimated | NDArray, sequence: int = 0, trusted: bool = True
    ) -> bytes:
        """One packet: of version 2 for an `Estimate` or a matrix H, and of version 1 for a `Paths`.

        With subcarriers or two polarisations both give version 3, of at most 4096 bytes. An
        estimate that is not plane waves may give version 4 on any link, with beams and no paths.
        What is not worth its bits is left out. `sequence` wraps at 256. With `trusted` False, the
        far end believes neither the paths nor the channel.
        """
        sequence = checks.integer("sequence", sequence, 0, 2**64) % SEQUENCES
        if isinstance(paths, Paths) and self.link.is_plain:
            return self._wire.write(self._of_paths(paths, sequence, bool(trusted)))
        with_beams = self.beams and not isinstance(paths, Paths)
        if isinstance(paths, Paths):
            paths = Given(paths, self.link.channel(paths))
        if isinstance(paths, np.ndarray):
            if self.bits:
                raise ValueError(
                    "bits are the widths of paths, and a matrix has none; leave them out"
                )
            paths = Given(NO_PATHS, paths, trusted=False)
        if not all(hasattr(paths, a) for a in ("paths", "channel", "expected_nmse_db", "trusted")):
            raise ValueError(
                f"encode takes a rice.Estimate, rice.Paths or array, not {type(paths).__name__}"
            )
        if self.bits:
            return self.encode(paths.paths, sequence, trusted and paths.trusted)
        write = self._of_plain if self.link.is_plain else self._of_band
        data = write(self._checked(paths), sequence, with_beams)
        return data if trusted else self._wire.disowned(data)

    def decode(self, data: bytes) -> Feedback:
        """Raises `PacketError`, naming the cause, unless `data` is a whole packet of this link."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise ValueError(f"a packet is bytes, not {type(data).__name__}")
        return self._unpack(self._wire.read(bytes(data)))

    def _unpack(self, packet: Packet) -> Feedback:
        if packet.version == 3:
            waves = wave_fields.code(Reader(packet.coded), self.link)
            paths, shifts = wave_fields.as_paths(self.link, waves)
        else:
            paths, shifts = packet.paths.paths(), doppler.read(packet.paths.levels, packet.doppler)
        channel = self.link.channel(paths)
        if packet.version == 4:
            taps = beam_fields.code(Reader(packet.coded), self.link)
            channel += beam_fields.as_channel(self.link, taps)
        if packet.remainder:
            channel += self._wire.remainders.matrix(packet.remainder)
        error = None if packet.version == 1 else packet.error
        trusted = packet.trusted and packet.version != 4
        return feedback_of(self.link, paths, packet.sequence, trusted, channel, error, shifts)

    def _of_paths(self, paths: Paths, sequence: int, trusted: bool) -> Packet:
        check_paths(self.link, paths)
        rounder = Rounder(self.link, paths)
        if self.bits:
            sent = rounder.round(rounder.select(rounder.count), self.bits * rounder.count)
        else:
            sent = rounder.fill(partial(self._wire.room_for_paths, 1, 8 * self.max_bytes))
        return Packet(1, sequence, trusted, sent, self.bits)

    def _checked(self, estimate: Estimated) -> Given:
        link, channel = self.link, checks.finite_array("channel", estimate.channel)
        paths = checks.instance("paths", estimate.paths, Paths)
        expected_db = checks.number("expected_nmse_db", estimate.expected_nmse_db)
        if channel.shape != link.channel_shape:
            raise ValueError(
                f"the channel has shape {list(channel.shape)}, but this codec has {link}; "
                "give the estimator and the codec one link"
            )
        check_size(channel)
        if link.is_plain:
            check_paths(link, paths)
        shifts = _shifts_of(estimate, paths)
        return Given(paths, channel, expected_db, bool(estimate.trusted), shifts)

    def _of_plain(self, given: Given, sequence: int, with_beams: bool) -> bytes:
        link, first = self.link, self._in_version_2(given, sequence)
        if first.nmse < choice.NOTABLE_ERROR * given.unknown:
            return first.data
        left, bits = first.left, self._wire.room_for_coded(self.max_bytes)
        if not len(given.paths) and choice.is_sparse(link, bits, given):
            given = choice.refined(link, bits, given)
            first = min(first, self._in_version_2(given, sequence), key=lambda made: made.nmse)
        elif choice.is_worth_refining(given, left, first.nmse):
            second = self._in_version_2(choice.refined(link, bits, given), sequence)
            if second.nmse < first.nmse and second.is_moving >= first.is_moving:
                return second.data
        elif with_beams and not first.is_moving and choice.suits_beams(given, left):
            rival = given.to_beat(first.nmse)
            if (beams := choice.as_beams(link, bits, given, rival)) and beams.nmse < rival:
                return self._written(beams, given, sequence)
        return first.data

    def _in_version_2(self, given: Given, sequence: int) -> _Written:
        if given.doppler is None and self._backend == "native":
            return self._by_kernels(given, sequence)
        packet = self._of_estimate(given, sequence)
        nmse = given.nmse_of(self._unpack(packet).channel)
        lost, power = Rounder(self.link, *given[:2]).lost, energy(given.channel)
        left = lost[-1] * given.channel.size / power if len(lost) and power else 1
        return _Written(self._wire.write(packet), nmse, left, bool(packet.doppler))

    def _by_kernels(self, given: Given, sequence: int) -> _Written:
        """What `_of_estimate` and the wire would make of paths that stand still."""
        paths, channel, expected_db, trusted, _ = given
        power = energy(channel) / channel.size
        budget = Budget(self.link, self._wire, 8 * self.max_bytes, self._backend)
        spent = budget.by_kernels(paths, channel, KEEP_PATHS * trusted, given.unknown * power)
        nmse, left = (min(spent.error / power, 1), spent.left / power) if power else (1, 1)
        data = self._wire.write_spent(spent, sequence, trusted, stated_error(expected_db, nmse))
        return _Written(data, nmse, left, False)

    def _of_estimate(self, given: Given, sequence: int) -> Packet:
        link, (paths, channel, expected_db, trusted, shifts) = self.link, given
        power = energy(channel) / channel.size

        def filled(keep: float, reserved: str = "") -> Packet:
            size = 8 * self.max_bytes - len(doppler_extension(reserved))
            budget = Budget(link, self._wire, size, self._backend)
            sent = budget.spend(paths, channel, keep, given.unknown * power)
            error = stated_error(expected_db, sent.error / power if power else 1)
            has_paths = bool(sent.paths.levels)
            return Packet(
                2, sequence, trusted and has_paths, sent.paths, None, error, sent.remainder
            )

        def error_of(packet: Packet) -> float:
            return 10 ** (ERRORS_DB[packet.error] / 10) * power

        still = filled(KEEP_PATHS * trusted)
        if shifts is None:
            return still
        # The error that the shifts would save, if the paths were far apart.
        motion = energy(paths.gain * (np.exp(1j * math.tau * LOOP_FRAMES * shifts) - 1))
        if motion < error_of(still) / CLEAR_CASE:
            return still
        # The shifts' room is taken from the paths that a packet without them would hold.
        guide = still.paths if still.paths.levels else filled(1).paths
        reserved = doppler.write(guide.levels, shifts[list(guide.sources)])
        moving = filled(1, reserved)
        if "1" not in reserved or not moving.paths.levels:
            return still
        text = doppler.write(moving.paths.levels, shifts[list(moving.paths.sources)], len(reserved))
        if motion > CLEAR_CASE * error_of(moving):
            return moving._replace(doppler=text)
        later = doppler.predicted(link, channel, paths, shifts, LOOP_FRAMES)
        return min(
            (still, moving._replace(doppler=text)),
            key=lambda packet: energy(self._unpack(packet).predict(sequence + LOOP_FRAMES) - later),
        )

    def _of_band(self, given: Given, sequence: int, with_beams: bool) -> bytes:
        bits = self._wire.room_for_coded(self.max_bytes)
        chosen = choice.best_of_band(self.link, bits, given, with_beams)
        return self._written(chosen, given, sequence)

    def _written(self, chosen: choice.Chosen, given: Given, sequence: int) -> bytes:
        error = stated_error(given.expected_nmse_db, chosen.nmse)
        packet = Packet(chosen.version, sequence, given.trusted and chosen.has_paths, error=error)
        return self._wire.write(packet._replace(coded=chosen.bits))


def _shifts_of(estimate: Estimated, paths: Paths) -> NDArray | None:
    if (given := getattr(estimate, "doppler", None)) is None:
        return None
    if (shifts := checks.finite_array("doppler", given, float)).shape != (len(paths),):
        raise ValueError(f"doppler needs one value for each of {len(paths)} paths")
    return shifts % 1 if (shifts % 1).any() else None


def stated_error(expected_db: float, rounding: float) -> int:
    """The index into ERRORS_DB, for an estimate's error and the NMSE that the packet adds."""
    unknown = 10 ** (min(expected_db, 0) / 10)
    stated_db = 10 * math.log10(unknown + (1 - unknown) * rounding + 1e-30)
    index = bisect_left(_BETWEEN_ERRORS, -stated_db)
    # Little is not nothing: the far end would not steer on the first of those.
    return max(index, int(expected_db < USEFUL_NMSE_DB and rounding < 0.99))
