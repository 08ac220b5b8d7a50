"""The one description of both ends, from which every size is derived."""

import math
import numbers
import zlib
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import checks, textfile
from .angles import Angles, from_cosines, phase_per_cosine
from .paths import Paths, hermitian, khatri_rao, steering
from .pilots import FRAME_NUMBERS, Hop, conjugate_flipped, default_symbols, hop

MAX_AXIS = 32
MAX_RX = 64
MAX_FRAME_VALUES = 1 << 16
MAX_PILOT_REPEATS = 4096
MAX_PAYLOAD = 1 << 16
FILE_VERSION = 2  # Adds `hopping`. A link without it is saved as version 1.


@dataclass(frozen=True)
class Link:
    """A rectangular transmit array, a linear receive array and the pilots between them.

    tx:         (Mx, My), elements along x and y, each 1 to 32.
    rx:         Mr, receive antennas, 1 to 64.
    pilots:     (Nx, Ny), each even, from 4 to twice its axis. An axis of one element takes 1.
    tx_spacing: element spacing along x and y in wavelengths; one number serves both.
    rx_spacing: the same for the receive array.
    symbols:    (x symbols, y symbols) of modulus 1, in place of the designed ones.
    repeats:    how often the air frame repeats its pilots; each doubling gains 3 dB.
    payload:    data samples after the pilots of each air frame.
    tx_ports:   the radio channel cabled to each transmit element `iy*Mx + ix`.
    rx_ports:   the radio channel cabled to each receive element.
    hopping:    give each frame other pilots, by its number, so that a few frames see all the array.
    """

    tx: tuple[int, int] = (10, 10)
    rx: int = 4
    pilots: tuple[int, int] = (4, 4)
    tx_spacing: tuple[float, float] = (0.5, 0.5)
    rx_spacing: float = 0.5
    symbols: Any = None
    repeats: int = 1
    payload: int = 0
    tx_ports: tuple[int, ...] = ()
    rx_ports: tuple[int, ...] = ()
    hopping: bool = False

    def __post_init__(self) -> None:
        # Every field is stored in one plain form, so that equal links compare and hash equal.
        store = self.__dict__.update
        sizes = checks.pair("tx", self.tx)
        store(tx=tuple(checks.integer("each axis of tx", size, 1, MAX_AXIS) for size in sizes))
        if self.tx == (1, 1):
            raise ValueError("tx needs at least 2 elements, for example (2, 1)")
        spacing: Any = self.tx_spacing
        spacing = (spacing, spacing) if isinstance(spacing, numbers.Real) else spacing
        store(
            rx=checks.integer("rx", self.rx, 1, MAX_RX),
            pilots=tuple(map(_pilot_count, checks.pair("pilots", self.pilots), self.tx)),
            tx_spacing=tuple(_spacing("tx_spacing", d) for d in checks.pair("tx_spacing", spacing)),
            rx_spacing=_spacing("rx_spacing", self.rx_spacing),
            payload=checks.integer("payload", self.payload, 0, MAX_PAYLOAD),
            tx_ports=_port_map("tx_ports", self.tx_ports, self.tx_count),
            hopping=checks.flag("hopping", self.hopping),
        )
        if self.rx * self.pilot_count > MAX_FRAME_VALUES:
            raise ValueError(f"rx * Nx * Ny must be at most {MAX_FRAME_VALUES}; use fewer pilots")
        most = MAX_PILOT_REPEATS // self.pilot_count
        store(
            repeats=checks.integer(
                f"with {self.pilot_count} pilots, repeats", self.repeats, 1, most
            ),
            rx_ports=_port_map("rx_ports", self.rx_ports, self.rx),
        )
        if self.symbols is not None:
            store(symbols=tuple(map(_symbols, checks.pair("symbols", self.symbols), self.tx)))

    def __str__(self) -> str:
        sizes = "tx {}x{}, rx {}, pilots {}x{}".format(*self.tx, self.rx, *self.pilots)
        return sizes + " hopping" * self.hopping

    @property
    def tx_count(self) -> int:
        """Mx * My."""
        return self.tx[0] * self.tx[1]

    @property
    def pilot_count(self) -> int:
        """Nx * Ny, the snapshots in a frame."""
        return self.pilots[0] * self.pilots[1]

    @property
    def elements(self) -> tuple[int, int, int]:
        """(Mr, Mx, My), in the order of a path's three phase steps."""
        return self.rx, *self.tx

    @cached_property
    def sx(self) -> NDArray:
        """The pilots along x, [Mx, Nx]; with hopping, those of frame 0."""
        return self._axis_pilots(0)

    @cached_property
    def sy(self) -> NDArray:
        """The pilots along y, [My, Ny]; with hopping, those of frame 0."""
        return self._axis_pilots(1)

    def _axis_pilots(self, axis: int) -> NDArray:
        count = self.pilots[axis]
        symbols = self.symbols[axis] if self.symbols else default_symbols(self.tx[axis], count)
        matrix = conjugate_flipped(np.array(symbols), count)
        matrix.flags.writeable = False
        return matrix

    @cached_property
    def _ranks(self) -> tuple[int, int]:
        return int(np.linalg.matrix_rank(self.sx)), int(np.linalg.matrix_rank(self.sy))

    @property
    def pilot_rank(self) -> int:
        """How many of the array's Mx*My dimensions the pilots see. A rich channel needs all."""
        return self._ranks[0] * self._ranks[1]

    def _resolvable(self, smoothing: int) -> int:
        return min((smoothing - 1) * self._ranks[0], (self.rx + 1 - smoothing) * self._ranks[1])

    @cached_property
    def smoothing(self) -> int:
        """P_r of Theorem 2: the length of the receive subarrays that resolves most paths."""
        return max(range(2, self.rx + 1), key=self._resolvable, default=1)

    @cached_property
    def max_paths(self) -> int:
        """The most paths that can be identified: Theorem 2, on the ranks of `sx` and `sy`."""
        if self.rx > 1:
            return self._resolvable(self.smoothing)
        if 1 in self.tx:
            # No theorem covers this; from half the rank on, wrong paths fit as well as the true.
            return max((max(self._ranks) - 1) // 2, 1)
        return min(self._ranks) - 1

    @cached_property
    def fingerprint(self) -> int:
        """32 bits over all that the transmitter and a receiver must agree on."""
        spacing = [round(1000 * d) * (size > 1) for d, size in zip(self.tx_spacing, self.tx)]
        symbols = np.concatenate(
            [self.sx[:, self.pilots[0] // 2 - 1], self.sy[:, self.pilots[1] // 2 - 1]]
        )
        phases = np.round(np.angle(symbols) * 1024 / math.tau) % 1024
        values = [*self.tx, *self.pilots, self.repeats, self.payload, *spacing, *phases]
        values += [1] * self.hopping
        return zlib.crc32(np.array(values, "<u4").tobytes())

    def channel(self, paths: Paths) -> NDArray:
        """H = A_r diag(gain) (A_y ⊙ A_x)^H, [Mr, Mx*My]."""
        checks.instance("paths", paths, Paths)
        receive, along_x, along_y = map(steering, paths.omegas, self.elements)
        return (receive * paths.gain) @ hermitian(khatri_rao(along_y, along_x))

    def hop(self, frame: int) -> Hop:
        """How the pilots of this frame number differ from `sx` and `sy`."""
        number = checks.integer("frame", frame, 0, 2**63) % FRAME_NUMBERS
        return hop(self.tx, self.pilots, number * self.hopping)

    def snapshots(self, channel: NDArray, frame: int = 0) -> NDArray:
        """Y = H S without noise: [..., Mr, Mx*My] gives [..., Mr, Nx*Ny].

        With hopping, S are the pilots of the frame with this number.
        """
        _, elements, columns = self.hop(frame)
        grid = np.reshape(channel, (*np.shape(channel)[:-1], self.tx[1], self.tx[0]))
        grid = grid * elements.reshape(grid.shape[-2:])
        return (self.sy.T @ grid @ self.sx).reshape(*grid.shape[:-2], self.pilot_count) * columns

    def angles(self, paths: Paths) -> list[Angles]:
        """The physical directions of each path."""
        checks.instance("paths", paths, Paths)
        scales = phase_per_cosine(self.rx_spacing, self.tx_spacing)
        cosines = [
            [
                math.remainder(w, math.tau) / scale + 0.0 if size > 1 else None
                for w in map(float, omega)
            ]
            for omega, scale, size in zip(paths.omegas, scales, self.elements)
        ]
        return list(map(from_cosines, *cosines))

    def paths(self, arrival: Any, departure_x: Any, departure_y: Any, gain: Any = None) -> Paths:
        """Paths from physical angles in degrees, as `Angles` defines them. Gains default to 1."""
        scales = phase_per_cosine(self.rx_spacing, self.tx_spacing)
        omega_r, omega_x, omega_y = (
            scale * np.sin(np.radians(checks.finite_array("angles", degrees, float)))
            for scale, degrees in zip(scales, (arrival, departure_x, departure_y))
        )
        return Paths(omega_r, omega_x, omega_y, np.ones_like(omega_r) if gain is None else gain)

    def save(self, path: textfile.FilePath, overwrite: bool = False) -> None:
        """Write the link file that `Link.load`, GRC and every command read."""
        textfile.write(path, self.to_text(), overwrite)

    def to_text(self) -> str:
        """What the link file holds."""
        entries = {"tx": "{}x{}".format(*self.tx), "pilots": "{}x{}".format(*self.pilots)}
        for field in fields(self):
            value = getattr(self, field.name)
            in_order = field.name.endswith("_ports") and list(value) == sorted(value)
            if field.name not in ("tx", "pilots", "symbols", "hopping") and not in_order:
                entries[field.name] = " ".join(map(str, np.atleast_1d(value)))
        for key, symbols in zip(("symbols_x", "symbols_y"), self.symbols or ()):
            entries[key] = " ".join(repr(symbol).strip("()") for symbol in symbols)
        entries |= {"hopping": "yes"} if self.hopping else {}
        return textfile.compose("link", FILE_VERSION if self.hopping else 1, entries)

    @classmethod
    def load(cls, path: textfile.FilePath) -> "Link":
        """Read a link file. Keys that it leaves out take their defaults."""
        return cls.from_text(textfile.read(path, "link"), path)

    @classmethod
    def from_text(cls, text: str, path: textfile.FilePath = "the link") -> "Link":
        """The same from a link file's text. Errors call it `path`."""
        kinds: dict[str, type] = {
            field.name: int for field in fields(cls) if field.name != "symbols"
        }
        kinds.update(tx_spacing=float, rx_spacing=float, symbols_x=complex, symbols_y=complex)
        entries = textfile.parse(text, path, "link", FILE_VERSION, kinds)
        try:
            hopping = textfile.yes_or_no("hopping", entries.pop("hopping", "no"))
            lists = {key: textfile.numbers(key, said, kinds[key]) for key, said in entries.items()}
            symbols = lists.pop("symbols_x", []), lists.pop("symbols_y", [])
            values: dict[str, Any] = {
                key: value[0] if len(value) == 1 and not key.endswith("_ports") else value
                for key, value in lists.items()
            }
            return cls(**values, symbols=symbols if any(symbols) else None, hopping=hopping)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None


def _spacing(name: str, value: Any) -> float:
    return checks.number(f"{name}, in wavelengths,", value, 0.05, 10)


def _pilot_count(count: Any, elements: int) -> int:
    if elements == 1:
        checks.integer("pilots along an axis of one element", count, 1, 2 * MAX_AXIS)
        return 1
    count = checks.integer(f"pilots along an axis of {elements} elements", count, 4, 2 * elements)
    if count % 2:
        raise ValueError(f"pilots must be even, not {count}: they come in conjugate-flipped pairs")
    return count


def _symbols(given: Any, elements: int) -> tuple[complex, ...]:
    symbols = checks.finite_array("symbols", given)
    if symbols.shape != (elements,):
        raise ValueError(
            f"an axis of {elements} elements needs {elements} symbols, not {symbols.shape}"
        )
    if abs(abs(symbols) - 1).max() > 1e-6:
        raise ValueError("symbols must have modulus 1; divide each by its magnitude")
    return tuple(map(complex, symbols))


def _port_map(name: str, given: Any, count: int) -> tuple[int, ...]:
    if given is None or (isinstance(given, tuple | list) and not given):
        return tuple(range(count))
    ports = checks.port_numbers(name, given, count)
    if len(ports) < count:
        raise ValueError(f"{name} must list each of the channels 0 to {count - 1} once")
    return ports
