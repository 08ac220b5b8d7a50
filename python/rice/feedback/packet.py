"""The feedback packet's versions: whole numbers in, bytes out. docs/packets.md specifies them."""

import binascii
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..model.link import Link
from . import bits
from .bits import PacketError, Reader
from .path_fields import (
    FIELDS,
    MAX_WIDTH,
    UNIT_LEVEL,
    PathFields,
    allocate,
    drop_bits,
    read_levels,
)
from .remainder import Remainder, RemainderCoder

MIN_BYTES, MAX_BYTES, MAX_BAND_BYTES = 8, 65000, 4096
SEQUENCES = 256
# The expected NMSEs that a packet can state, in dB. They are finest where steering is in doubt.
ERRORS_DB = (0, -0.5, -1.5, -3, -5, -7, -9, -12, -15, -18, -21, -24, -28, -32, -37, -43)
# Beside a remainder, each path takes a multiple of this many bits.
PRECISION_STEP, MAX_PRECISION = 4, FIELDS * MAX_WIDTH

# By version: the first four bits, which envelopes avoid, and the bits that state the length.
_MAGIC, _RESERVED_MAGIC = {1: 0xA, 2: 0xB, 3: 0xC, 4: 0xD}, 0xF
_OWN_MAGIC = 0x7  # Of version 5, which holds the bytes of a user's codec.
_LENGTH_BITS = {1: 5, 2: 2, 3: 2, 4: 2}
_CHECK_BITS = 16
_ESCAPE = 7  # As version 1's path count: a longer count follows.
# What comes next in version 2. Any extensions come first, so packets without them pay nothing.
_PATHS, _WITH_REMAINDER, _EXTENSION = range(3)
# The kinds of extension. 1 is kept for a user number, 2 for delays and 3 for polarisations.
_DOPPLER = 0
_EXTENSION_BITS = 4
_COUNT_BITS, _LEVEL_BITS, _PRECISION_BITS = 1, 3, 3


class Packet(NamedTuple):
    version: int
    sequence: int = 0
    trusted: bool = True
    paths: PathFields = PathFields()
    explicit: tuple[int, ...] | None = None  # Version 1: five widths that all paths use.
    error: int = 0  # From version 2 on: an index into ERRORS_DB.
    remainder: Remainder | None = None  # Version 2.
    doppler: str = ""  # Version 2: as `doppler.write` gives it.
    coded: str = ""  # Versions 3 and 4: the bits of all else.


class Wire:
    """Writes and reads the packets of one link."""

    def __init__(self, link: Link) -> None:
        self._link, self.remainders = link, RemainderCoder(link)
        identity = link.fingerprint.to_bytes(4, "big") + bytes([link.rx])
        identity += round(1000 * link.rx_spacing * (link.rx_line > 1)).to_bytes(2, "big")
        identity += bytes([link.polarisations[1]] * (link.polarisations[1] > 1))
        identity += b"".join(element.to_bytes(2, "big") for element in link.tx_missing)
        self._seed = binascii.crc_hqx(identity, 0xFFFF)

    def room_for_paths(self, version: int, size: int, levels: Sequence[int]) -> int:
        """The bits that a packet of `size` bits leaves to the fields of paths with these levels."""
        header = _header(Packet(version, paths=PathFields(tuple(levels))), False)
        return _room(version, size) - len(header) - drop_bits(levels)

    def room_for_remainder(self, size: int, paths: PathFields) -> int:
        used = len(_header(Packet(2, paths=paths), True)) + drop_bits(paths.levels)
        return _room(2, size) - used - sum(paths.widths)

    def room_for_coded(self, size: int) -> int:
        """The bits that a packet of version 3 or 4 and of `size` bytes leaves to waves or taps."""
        return _room(3, 8 * min(size, MAX_BAND_BYTES)) - 5

    def write(self, packet: Packet) -> bytes:
        version, remainder = packet.version, packet.remainder
        if version >= 3:
            body = bits.fixed(packet.trusted << 4 | packet.error, 5) + packet.coded.ljust(8, "0")
        else:
            body = _header(packet, remainder is not None) + packet.paths.write()
            body += self.remainders.write(remainder) if remainder else ""
        size, length_bits = (len(body) - _room(version, 0) + 7) // 8, _LENGTH_BITS[version]
        start = bytes([_MAGIC[version] << 4 | self._seed % 16, packet.sequence])
        data = start + bits.to_bytes(bits.fixed(size % 2**length_bits, length_bits) + body)
        return data + binascii.crc_hqx(data, self._seed).to_bytes(2, "big")

    def write_spent(self, spent: Any, sequence: int, trusted: bool, error: int) -> bytes:
        """The same for version 2, from what `Budget.by_kernels` gave."""
        return spent.packet(self._link.rx, self._seed, sequence, trusted, error)

    def disowned(self, data: bytes) -> bytes:
        """A packet of version 2 or later, changed to state no trust and an NMSE of 0 dB."""
        data = data[:2] + bytes([data[2] & 0b11000001]) + data[3:-2]
        return data + binascii.crc_hqx(data, self._seed).to_bytes(2, "big")

    def wrapped(self, own: bytes, sequence: int, error: int) -> bytes:
        """A packet of version 5."""
        data = bytes([_OWN_MAGIC << 4 | error, sequence]) + own
        # Zeros after a sound checksum would leave it sound, so this one is inverted.
        return data + (binascii.crc_hqx(data, self._seed) ^ 0xFFFF).to_bytes(2, "big")

    def unwrapped(self, data: bytes) -> tuple[bytes, int, int]:
        """The arguments that `wrapped` was given."""
        if len(data) < 4 or data != self.wrapped(*(found := (data[2:-2], data[1], data[0] % 16))):
            raise PacketError(
                "corrupted", "its checksum fails; it is damaged, cut or for another link"
            )
        return found

    def read(self, data: bytes) -> Packet:
        version, reader = self._check(data), Reader(bits.from_bytes(data[2:-2]))
        reader.fixed(_LENGTH_BITS[version])
        packet = Packet(version, data[1], bool(reader.fixed(1)))
        suits_link = version == 4 or (version < 3) == self._link.is_plain
        if not suits_link or version >= 3 and len(data) > MAX_BAND_BYTES:
            raise PacketError(
                "other_link", f"this end has {self._link}; use one link file for both"
            )
        if version >= 3:
            return packet._replace(error=reader.fixed(4), coded=reader.rest())
        return (self._read_first if version == 1 else self._read_second)(reader, packet)

    def _read_first(self, reader: Reader, packet: Packet) -> Packet:
        is_explicit, count = reader.fixed(1), reader.fixed(3)
        count = bits.within(reader.fixed(12) if count == _ESCAPE else count, self._link.max_paths)
        given = tuple(bits.within(reader.fixed(5), MAX_WIDTH) for _ in range(FIELDS * is_explicit))
        levels = read_levels(reader, reader.fixed(8), count) if count else ()
        widths = given * count or allocate(self._link.elements, levels, reader.left)
        return packet._replace(paths=_read_paths(reader, levels, widths), explicit=given or None)

    def _read_second(self, reader: Reader, packet: Packet) -> Packet:
        error, kind = reader.fixed(4), reader.unary(reader.left)
        if kind == _EXTENSION and reader.unary(reader.left) == _DOPPLER:
            length = reader.exp_golomb(_EXTENSION_BITS, reader.left)
            packet = packet._replace(doppler=bits.fixed(reader.fixed(length), length))
            kind = reader.unary(reader.left)
        if kind >= _EXTENSION:
            raise PacketError(
                "other_version", "it holds more than this gr-rice reads; upgrade here"
            )
        count, total = reader.exp_golomb(_COUNT_BITS, self._link.max_paths), 0
        levels: tuple[int, ...] = ()
        if count:
            first = UNIT_LEVEL + reader.signed(_LEVEL_BITS, UNIT_LEVEL)
            if kind == _WITH_REMAINDER:
                total = count * PRECISION_STEP * reader.exp_golomb(_PRECISION_BITS, MAX_PRECISION)
            levels = read_levels(reader, first, count)
        widths = allocate(self._link.elements, levels, reader.left if kind == _PATHS else total)
        paths = _read_paths(reader, levels, widths)
        remainder = self.remainders.read(reader) if kind == _WITH_REMAINDER else None
        return packet._replace(paths=paths, error=error, remainder=remainder)

    def _check(self, data: bytes) -> int:
        """The version of a packet that is whole and sound."""
        size, magic = len(data), data[0] >> 4 if data else _MAGIC[1]
        version = next((v for v in _MAGIC if _MAGIC[v] == magic), None)
        if magic == _OWN_MAGIC:
            raise PacketError(
                "foreign", "if it is from a codec of your own, give this end that too"
            )
        if magic == _RESERVED_MAGIC:
            raise PacketError("other_version", "if it is feedback at all, upgrade gr-rice here")
        if size > MAX_BYTES or not version:
            raise PacketError("foreign", "it is not gr-rice feedback; check who sends to this port")
        length_bits = _LENGTH_BITS[version]
        if size < 6 or data[2] >> 8 - length_bits != size % 2**length_bits:
            reason = f"its {size} bytes are not the length it states; check the MTU"
            raise PacketError("cut", reason)
        # Zeros after a sound packet leave its checksum sound, and so many leave its length too.
        if data.endswith(bytes(2**length_bits)):
            raise PacketError("cut", "zeros follow it; send each packet without padding")
        if data[0] % 16 != self._seed % 16:
            reason = f"this end has {self._link}; use one link file for both"
            raise PacketError("other_link", reason)
        if binascii.crc_hqx(data, self._seed):
            reason = "its checksum fails; it is damaged, cut or for another link"
            raise PacketError("corrupted", reason)
        return version


def is_of_own_codec(data: bytes) -> bool:
    return bool(data) and data[0] >> 4 == _OWN_MAGIC


def _room(version: int, size: int) -> int:
    """Of a packet's `size` bits, those between the length and the checksum."""
    return size - 16 - _LENGTH_BITS[version] - _CHECK_BITS


def doppler_extension(text: str) -> str:
    if not text:
        return ""
    return (
        bits.unary(_EXTENSION)
        + bits.unary(_DOPPLER)
        + bits.exp_golomb(len(text), _EXTENSION_BITS)
        + text
    )


def _header(packet: Packet, has_remainder: bool) -> str:
    """From after the length up to the levels of the weaker paths."""
    levels, count = packet.paths.levels, len(packet.paths.levels)
    fields = [bits.fixed(packet.trusted, 1)]
    if packet.version == 1:
        fields += [bits.fixed(bool(packet.explicit), 1), bits.fixed(min(count, _ESCAPE), 3)]
        fields += [bits.fixed(count, 12)] * (count >= _ESCAPE)
        fields += [bits.fixed(width, 5) for width in packet.explicit or ()]
        return "".join(fields + [bits.fixed(level, 8) for level in levels[:1]])
    kind = _WITH_REMAINDER if has_remainder else _PATHS
    fields += [bits.fixed(packet.error, 4), doppler_extension(packet.doppler)]
    fields += [bits.unary(kind), bits.exp_golomb(count, _COUNT_BITS)]
    fields += [bits.signed(level - UNIT_LEVEL, _LEVEL_BITS) for level in levels[:1]]
    if has_remainder and count:
        precision = sum(packet.paths.widths) // (count * PRECISION_STEP)
        fields.append(bits.exp_golomb(precision, _PRECISION_BITS))
    return "".join(fields)


def _read_paths(reader: Reader, levels: tuple[int, ...], widths: Sequence[int]) -> PathFields:
    return PathFields(levels, widths, [reader.fixed(width) for width in widths])
