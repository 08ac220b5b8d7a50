"""Whole numbers as strings of "0" and "1", which are quick to join, cut and search."""

CAUSES = ("cut", "corrupted", "foreign", "other_version", "other_link", "unauthentic", "replayed")


class PacketError(ValueError):
    """A packet was rejected. `cause` is one of CAUSES."""

    def __init__(self, cause: str, reason: str) -> None:
        super().__init__(f"{cause.replace('_', ' ')} packet: {reason}")
        self.cause = cause


def fixed(value: int, width: int) -> str:
    return bin(value | 1 << width)[3:]


def unary(value: int) -> str:
    return "0" * value + "1"


def golomb(value: int, low_bits: int) -> str:
    """Golomb's code: the high part in unary, then the low bits. It suits values near 2^low_bits."""
    return unary(value >> low_bits) + fixed(value % (1 << low_bits), low_bits)


def exp_golomb(value: int, low_bits: int) -> str:
    """The exponential Golomb code, whose length grows with the logarithm of the value."""
    digits = bin(value + (1 << low_bits))[2:]
    return "0" * (len(digits) - 1 - low_bits) + digits


def signed(value: int, low_bits: int) -> str:
    """0, -1, 1, -2 and so on, as 0, 1, 2, 3 in the exp-Golomb code."""
    return exp_golomb(2 * value if value >= 0 else -2 * value - 1, low_bits)


def to_bytes(bits: str) -> bytes:
    """With zeros up to a whole byte."""
    return (int(bits, 2) << -len(bits) % 8).to_bytes((len(bits) + 7) // 8, "big")


def from_bytes(data: bytes) -> str:
    return fixed(int.from_bytes(data, "big"), 8 * len(data))


class Reader:
    """Reads those codes back. Each takes the largest value that a sound packet can hold there."""

    def __init__(self, bits: str) -> None:
        self._bits, self._at = bits, 0

    @property
    def left(self) -> int:
        return len(self._bits) - self._at

    def fixed(self, width: int) -> int:
        start, self._at = self._at, self._at + width
        if self._at > len(self._bits):
            raise PacketError("cut", "it ends inside a field")
        return int(self._bits[start : self._at] or "0", 2)

    def rest(self) -> str:
        return self._bits[self._at :]

    def unary(self, most: int) -> int:
        end = self._bits.find("1", self._at)
        zeros = self.left if end < 0 else end - self._at
        self.fixed(within(zeros, most) + 1)
        return zeros

    def golomb(self, low_bits: int, most: int) -> int:
        return within(self.unary(most) << low_bits | self.fixed(low_bits), most)

    def exp_golomb(self, low_bits: int, most: int) -> int:
        width = self.unary(most.bit_length()) + low_bits
        return within((1 << width) + self.fixed(width) - (1 << low_bits), most)

    def signed(self, low_bits: int, most: int) -> int:
        half, negative = divmod(self.exp_golomb(low_bits, 2 * most), 2)
        return -half - 1 if negative else half


def within(value: int, most: int) -> int:
    if not 0 <= value <= most:
        raise PacketError("corrupted", "a field is out of range")
    return value
