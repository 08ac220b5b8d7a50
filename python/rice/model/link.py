"""The one description of both ends, from which every size is derived."""

import math
import numbers
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import band, checks, link_fields, link_file, textfile
from .angles import Angles, from_cosines, phase_per_cosine
from .limits import Smoothing, best_smoothing
from .link_fields import MAX_ELEMENTS, RX_ARRAYS
from .paths import Paths, hermitian, khatri_rao, steering
from .pilots import FRAME_NUMBERS, MIXERS, Hop, conjugate_flipped, default_symbols, hop, hops

MAX_RX = 64
MAX_PORTS = 2 * MAX_ELEMENTS
MAX_FRAME_VALUES = 1 << 16
MAX_PILOT_REPEATS = 4096
MAX_PAYLOAD = 1 << 16
MAX_WIDE_VALUES = 1 << 21  # In a channel, and in a frame, over all subcarriers.


@dataclass(frozen=True)
class Link:
    """A rectangular transmit array, a receive array and the pilots between them.

    tx:         (Mx, My), elements along x and y, each 1 to 64, and up to 1024 in all.
    rx:         Mr, receive antennas, 1 to 64.
    pilots:     (Nx, Ny), each even, from 4 to twice its axis. An axis of one element takes 1.
    tx_spacing: element spacing along x and y in wavelengths; one number serves both.
    rx_spacing: the same for the receive array.
    symbols:    (x symbols, y symbols) of modulus 1, in place of the designed ones.
    repeats:    how often the air frame repeats its pilots; each doubling gains 3 dB.
    payload:    data samples after the pilots of each air frame; with subcarriers, data symbols.
    tx_ports:   the radio channel cabled to each transmit element `iy*Mx + ix`.
    rx_ports:   the radio channel cabled to each receive element.
    hopping:    give each frame other pilots, by its number, so that a few frames see all the array.
                With subcarriers, each of those gets other pilots too.
    subcarriers: F, 4 to 2048, for a wideband link with an OFDM frame; 0 for a narrowband one.
    fft_size:   subcarriers lie `samp_rate / fft_size` apart. By default a power of two, from 64 on.
    prefix:     the samples by which echoes may be late. By default a quarter of `fft_size`.
    polarisations: (Pt, Pr), 1 or 2 at each transmit and each receive element.
    rx_array:   "linear", evenly spaced and calibrated; or "any", which gives each path a gain of
                its own on every antenna, and no arrival.
    tx_missing: the elements that are dead or absent, up to half. Their ports are silent, and their
                columns of H are 0.

    A channel H is [Pr*Mr, Pt*Mx*My], with the second polarisation's ports after all of the first's.
    Its snapshots Y are [Pr*Mr, Pt*Nx*Ny]. With subcarriers, both have a leading axis of F.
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
    subcarriers: int = 0
    fft_size: int = 0
    prefix: int = 0
    polarisations: tuple[int, int] = (1, 1)
    rx_array: str = "linear"
    tx_missing: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        # Every field is stored in one plain form, so that equal links compare and hash equal.
        store = self.__dict__.update
        store(tx=link_fields.array(self.tx))
        store(tx_missing=link_fields.missing(self.tx_missing, self.tx_count))
        checks.choice("rx_array", self.rx_array, RX_ARRAYS)
        store(band.sizes(self.subcarriers, self.fft_size, self.prefix))
        store(polarisations=link_fields.polarisations(self.polarisations))
        spacing: Any = self.tx_spacing
        spacing = (spacing, spacing) if isinstance(spacing, numbers.Real) else spacing
        store(
            rx=checks.integer("rx", self.rx, 1, MAX_RX),
            pilots=tuple(map(link_fields.pilot_count, checks.pair("pilots", self.pilots), self.tx)),
            tx_spacing=tuple(
                link_fields.spacing("tx_spacing", d) for d in checks.pair("tx_spacing", spacing)
            ),
            rx_spacing=link_fields.spacing("rx_spacing", self.rx_spacing),
            payload=checks.integer("payload", self.payload, 0, MAX_PAYLOAD),
            tx_ports=link_fields.port_map("tx_ports", self.tx_ports, self.tx_channels),
            hopping=checks.flag("hopping", self.hopping),
        )
        if self.rx * self.pilot_count > MAX_FRAME_VALUES:
            raise ValueError(f"rx * Nx * Ny must be at most {MAX_FRAME_VALUES}; use fewer pilots")
        if max(map(math.prod, (self.channel_shape, self.frame_shape))) > MAX_WIDE_VALUES:
            raise ValueError(
                f"a channel and a frame hold at most {MAX_WIDE_VALUES} values each; use fewer "
                "subcarriers, antennas or pilots"
            )
        most = MAX_PILOT_REPEATS // self.pilot_count
        store(
            repeats=checks.integer(
                f"with {self.pilot_count} pilots, repeats", self.repeats, 1, most
            ),
            rx_ports=link_fields.port_map("rx_ports", self.rx_ports, self.rx_channels),
        )
        if self.symbols is not None:
            store(
                symbols=tuple(
                    map(link_fields.symbols, checks.pair("symbols", self.symbols), self.tx)
                )
            )

    def __str__(self) -> str:
        sizes = "tx {}x{}, rx {}, pilots {}x{}".format(*self.tx, self.rx, *self.pilots)
        sizes += " hopping" * self.hopping
        sizes += f", {self.subcarriers} subcarriers" * bool(self.subcarriers)
        sizes += ", polarisations {}x{}".format(*self.polarisations) * (2 in self.polarisations)
        sizes += ", any rx array" * (self.rx_array == "any")
        return sizes + f", {len(self.tx_missing)} missing" * bool(self.tx_missing)

    @property
    def tx_count(self) -> int:
        """Mx * My."""
        return self.tx[0] * self.tx[1]

    @property
    def pilot_count(self) -> int:
        """Nx * Ny, the snapshots in a frame."""
        return self.pilots[0] * self.pilots[1]

    @property
    def rx_line(self) -> int:
        """The antennas that an arrival ties together: Mr, or 1 for any receive array."""
        return self.rx if self.rx_array == "linear" else 1

    @property
    def elements(self) -> tuple[int, int, int]:
        """(`rx_line`, Mx, My), in the order of a path's three phase steps."""
        return self.rx_line, *self.tx

    @cached_property
    def tx_present(self) -> NDArray:
        """[Mx*My]: False for the elements that are missing."""
        present = ~np.isin(np.arange(self.tx_count), self.tx_missing)
        present.flags.writeable = False
        return present

    @property
    def tx_channels(self) -> int:
        """Pt * Mx * My, the radio channels that send."""
        return self.polarisations[0] * self.tx_count

    @property
    def rx_channels(self) -> int:
        """Pr * Mr, the radio channels that receive."""
        return self.polarisations[1] * self.rx

    @property
    def gain_shape(self) -> tuple[int, int]:
        """That of a path's gains: (Pr, Pt), or (Pr*Mr, Pt) for any receive array."""
        return self.rx_channels // self.rx_line, self.polarisations[0]

    @cached_property
    def layers(self) -> int:
        """How many gains each path has."""
        return math.prod(self.gain_shape)

    @property
    def is_plain(self) -> bool:
        """Whether it is the paper's: narrowband, with whole arrays and one gain for each path."""
        return not self.subcarriers and self.layers == 1 and not self.tx_missing

    @cached_property
    def channel_shape(self) -> tuple[int, ...]:
        """That of H."""
        return (self.subcarriers,) * bool(self.subcarriers) + (self.rx_channels, self.tx_channels)

    @cached_property
    def frame_shape(self) -> tuple[int, ...]:
        """That of Y."""
        return *self.channel_shape[:-1], self.polarisations[0] * self.pilot_count

    @cached_property
    def subcarrier_offsets(self) -> NDArray:
        """[F] integers: each subcarrier's distance from the carrier; [0] on a narrowband link."""
        offsets = band.offsets_of(self.subcarriers) if self.subcarriers else np.zeros(1, int)
        offsets.flags.writeable = False
        return offsets

    @cached_property
    def band_span(self) -> int:
        """The bins from the lowest subcarrier to the highest, with any that are empty."""
        return int(np.ptp(self.subcarrier_offsets)) + 1

    @property
    def delay_window(self) -> tuple[float, float]:
        """The delays that are searched, in samples. Any other is the same as one of these."""
        return -self.fft_size / 8, 7 * self.fft_size / 8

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
        if self.tx_missing:
            return int(np.linalg.matrix_rank(np.kron(self.sy, self.sx)[self.tx_present]))
        return self._ranks[0] * self._ranks[1]

    @cached_property
    def _smoothing(self) -> Smoothing:
        return best_smoothing(
            self.rx_line, self._ranks, 1 in self.tx, self.layers, self.subcarriers
        )

    @property
    def smoothing(self) -> int:
        """P_r of Theorem 2: the length of the receive subarrays that resolves most paths."""
        return self._smoothing.antennas

    @property
    def band_smoothing(self) -> int:
        """The length of the runs of subcarriers that resolves most paths."""
        return self._smoothing.subcarriers

    @property
    def max_paths(self) -> int:
        """The most paths that can be identified: Theorem 2, on the ranks of `sx` and `sy`."""
        return self._smoothing.paths

    @cached_property
    def fingerprint(self) -> int:
        """32 bits over all that the transmitter and a receiver must agree on."""
        return link_fields.fingerprint(self)

    def channel(self, paths: Paths) -> NDArray:
        """H = A_r diag(gain) (A_y ⊙ A_x)^H, for each pair of polarisations.

        On the subcarrier at offset n, each gain is turned by exp(-j 2 pi n delay / fft_size).
        """
        checks.instance("paths", paths, Paths)
        if self.is_plain and paths.gain.ndim == 1:
            receive, transmit = self._responses(paths)
            return (receive * paths.gain) @ transmit
        turns = np.outer(self.subcarrier_offsets, paths.delay / (self.fft_size or 1))
        return self.superposed(paths, np.exp(-2j * np.pi * turns)).reshape(self.channel_shape)

    def superposed(self, paths: Paths, weights: NDArray) -> NDArray:
        """[n, Pr*Mr, Pt*Mx*My]: the sums of the paths with these [n, K] weights."""
        receive, transmit = self._responses(paths)
        # [n, Pr, Mr, Pt, K]
        heard = (
            weights[:, None, None, None]
            * self.gains(paths).transpose(1, 2, 0)[:, None]
            * receive[:, None]
        )
        flat = heard.reshape(math.prod(heard.shape[:-1]), len(paths)) @ transmit
        return flat.reshape(len(weights), self.rx_channels, self.tx_channels)

    def _responses(self, paths: Paths) -> tuple[NDArray, NDArray]:
        receive, along_x, along_y = map(steering, paths.omegas, self.elements)
        transmit = hermitian(khatri_rao(along_y, along_x))
        return receive, transmit * self.tx_present if self.tx_missing else transmit

    def gains(self, paths: Paths) -> NDArray:
        """[K, *gain_shape]. A path with one gain keeps its polarisation.

        On any receive array, a path without gains by antenna is heard as a linear one hears it.
        """
        gain, shape, pairs = paths.gain, self.gain_shape, self.polarisations[::-1]
        gain = gain[:, None, None] * np.eye(*pairs) if gain.ndim == 1 else gain
        if gain.shape[1:] == pairs != shape:
            by_antenna = gain[:, :, None] * steering(paths.omega_r, self.rx).T[:, None, :, None]
            return by_antenna.reshape(len(gain), *shape)
        if gain.shape[1:] != shape:
            raise ValueError(f"{self} needs gains of shape [K, {shape[0]}, {shape[1]}], or [K]")
        return gain

    def hop(self, frame: int) -> Hop:
        """How the pilots of this frame number differ from `sx` and `sy`, on each subcarrier."""
        number = checks.integer("frame", frame, 0, 2**63) % FRAME_NUMBERS * self.hopping
        if not self.subcarriers:
            return hop(self.tx, self.pilots, number)
        start = hop(self.tx, self.pilots, number * self.hops_per_frame % FRAME_NUMBERS)
        steps, elements, columns = self._band_hop
        return Hop(steps + start.steps, elements * start.elements, columns * start.columns)

    @property
    def hops_per_frame(self) -> int:
        """Each frame goes on hopping where the last one's band ended."""
        return self.subcarriers + 1

    @cached_property
    def _band_hop(self) -> Hop:
        return hops(self.tx, self.pilots, self.subcarrier_offsets * self.hopping)

    def pilot_matrix(self, frame: int = 0) -> NDArray:
        """S, so that Y = H @ S: [Pt*Mx*My, Pt*Nx*Ny], with any subcarriers first."""
        count, (_, elements, columns) = self.polarisations[0], self.hop(frame)
        fixed = np.kron(MIXERS[count], np.kron(self.sy, self.sx) * self.tx_present[:, None])
        return fixed * np.tile(elements, count)[..., None] * np.tile(columns, count)[..., None, :]

    def snapshots(self, channel: NDArray, frame: int = 0) -> NDArray:
        """Y = H S without noise, for channels that may have more leading axes.

        With hopping, S are the pilots of the frame with this number. Two transmit polarisations
        send them twice: first alike, and then with opposite signs.
        """
        _, elements, columns = self.hop(frame)
        shape, sent = np.shape(channel), self.polarisations[0]
        if (
            shape[-1:] != (self.tx_channels,)
            or self.subcarriers
            and shape[-3:-2] != elements.shape[:1]
        ):
            raise ValueError(
                f"{self} has channels of shape {list(self.channel_shape)}, not {shape}"
            )
        rows = np.reshape(channel, (*shape[:-1], sent, -1)) * elements[..., None, None, :]
        heard = self.through_pilots(rows) * columns[..., None, None, :]
        return (MIXERS[sent] @ heard if sent > 1 else heard).reshape(*shape[:-1], -1)

    def through_pilots(self, rows: NDArray) -> NDArray:
        """[..., Mx*My] times kron(sy, sx)."""
        rows = rows * self.tx_present if self.tx_missing else rows
        along_x = rows.reshape(-1, self.tx[0]) @ self.sx
        both = self.sy.T @ along_x.reshape(-1, self.tx[1], self.pilots[0])
        return both.reshape(*rows.shape[:-1], self.pilot_count)

    def angles(self, paths: Paths) -> list[Angles]:
        """The physical directions of each path."""
        checks.instance("paths", paths, Paths)
        scales = phase_per_cosine(self.rx_spacing, self.tx_spacing)
        cosines = [
            [
                math.remainder(w, math.tau) / scale + 0.0 if size > 1 else None
                for w in omega.tolist()
            ]
            for omega, scale, size in zip(paths.omegas, scales, self.elements)
        ]
        return list(map(from_cosines, *cosines))

    def paths(
        self, arrival: Any, departure_x: Any, departure_y: Any, gain: Any = None, delay: Any = None
    ) -> Paths:
        """Paths from physical angles in degrees, as `Angles` defines them. Gains default to 1."""
        scales = phase_per_cosine(self.rx_spacing, self.tx_spacing)
        omega_r, omega_x, omega_y = (
            scale * np.sin(np.radians(checks.finite_array("angles", degrees, float)))
            for scale, degrees in zip(scales, (arrival, departure_x, departure_y))
        )
        gain = np.ones_like(omega_r) if gain is None else gain
        return Paths(omega_r, omega_x, omega_y, gain, delay)

    def save(self, path: textfile.FilePath, overwrite: bool = False) -> None:
        """Write the link file that `Link.load`, GRC and every command read."""
        textfile.write(path, self.to_text(), overwrite)

    def to_text(self) -> str:
        """What the link file holds."""
        return link_file.to_text({field.name: getattr(self, field.name) for field in fields(self)})

    @classmethod
    def load(cls, path: textfile.FilePath) -> "Link":
        """Read a link file. Keys that it leaves out take their defaults."""
        return cls.from_text(textfile.read(path, "link"), path)

    @classmethod
    def from_text(cls, text: str, path: textfile.FilePath = "the link") -> "Link":
        """Read a link file's text. Errors call it `path`."""
        entries = link_file.entries_of(text, path)
        try:
            return cls(**link_file.to_fields(entries))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
