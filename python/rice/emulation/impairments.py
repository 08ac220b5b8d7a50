"""The faults that the emulator can give two radios."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..model import checks
from ..model.link import MAX_PORTS, Link

PerPort = Any  # {radio channel: value}

_LIMITS = {
    "offset": (-0.5, 0.5),
    "delay": (0, 4096),
    "clock_ppm": (-1000, 1000),
    "dc": (0, 1e4),
    "phase_noise": (0, 1),
    "fault_rate": (0, 1),
    "tone_frequency": (-0.5, 0.5),
    "burst_rate": (0, 1),
}
_LIMITS_UNLESS_NONE = {
    "tx_error_db": (0, 20),
    "rx_error_db": (0, 20),
    "clip": (1e-3, 1e3),
    "coupling_db": (-100, -6),
    "tone_db": (-100, 60),
    "burst_db": (-100, 60),
}
_WHOLE_LIMITS = {"delay_spread": (0, 64), "burst_length": (1, 10**6), "retune_every": (0, 2**31)}
_PORT_LIMITS = {"late": (0, 4096), "gain_db": (-300, 40), "drift": (-1e6, 1e6)}


@dataclass(frozen=True)
class Impairments:
    """What real radios add. Everything is off by default.

    offset:       carrier frequency offset, in cycles per sample.
    delay:        in samples, whole or not.
    delay_spread: whole samples between the first path and the last. With subcarriers, that takes
                  the place of the paths' own delays.
    clock_ppm:    how much faster the transmitter's sample clock runs.
    dc:           the receiver's DC offset, relative to the rms of the received pilots.
    phase_noise:  the rms step of the carrier's phase, in radians per sample.
    tx_error_db, rx_error_db: unless None, each port gets a random phase and a gain within ± this.
    clip:         unless None, I and Q are limited to this times the rms of the received pilots.
    fault_rate:   the share of frames hit by an overflow, a retune or NaN, in turn.
    coupling_db:  unless None, what an element of either array leaks into its nearest neighbour.
                  Further off, the leak falls and turns like a spherical wave.

    These take {radio channel: value}, such as {1: 8}:
    tx_late, rx_late:       samples, whole or not.
    tx_gain_db, rx_gain_db: -100 for a port that is unplugged.
    tx_drift, rx_drift:     degrees per second.
    And these a list of radio channels:
    tx_mirrored, rx_mirrored: their I and Q are swapped.

    tone_db:      unless None, a steady tone of this power against the received pilots, which is
                  `tone_frequency` cycles per sample from the carrier.
    burst_db:     unless None, noise of this power from one direction. It hits the pilots of the
                  share `burst_rate` of the frames, for `burst_length` samples.
    retune_every: the receiver is retuned after every so many frames, and its ports get new phases.
    """

    offset: float = 0.0
    delay: float = 0.0
    delay_spread: int = 0
    clock_ppm: float = 0.0
    dc: float = 0.0
    phase_noise: float = 0.0
    tx_error_db: float | None = None
    rx_error_db: float | None = None
    clip: float | None = None
    fault_rate: float = 0.0
    coupling_db: float | None = None
    tx_late: PerPort = ()
    rx_late: PerPort = ()
    tx_gain_db: PerPort = ()
    rx_gain_db: PerPort = ()
    tx_drift: PerPort = ()
    rx_drift: PerPort = ()
    tx_mirrored: Sequence[int] = ()
    rx_mirrored: Sequence[int] = ()
    tone_db: float | None = None
    tone_frequency: float = 0.3
    burst_db: float | None = None
    burst_rate: float = 1.0
    burst_length: int = 500
    retune_every: int = 0

    def __post_init__(self) -> None:
        store = self.__dict__
        for name, (low, high) in _WHOLE_LIMITS.items():
            checks.integer(name, store[name], low, high)
        for name, limits in (_LIMITS | _LIMITS_UNLESS_NONE).items():
            if name in _LIMITS or store[name] is not None:
                checks.number(name, store[name], *limits)
        # Kept as tuples, so that equal impairments compare and hash equal.
        for side in "tx", "rx":
            for kind, limits in _PORT_LIMITS.items():
                store[f"{side}_{kind}"] = _pairs(f"{side}_{kind}", store[f"{side}_{kind}"], *limits)
            name = f"{side}_mirrored"
            if not isinstance(store[name], tuple | list) or store[name]:
                store[name] = checks.port_numbers(name, store[name], MAX_PORTS)
            store[name] = tuple(store[name])

    def fitted_to(self, link: Link) -> "Impairments":
        """Itself, once the link is seen to have every port that it names."""
        for side, count in ("tx", link.tx_channels), ("rx", link.rx_channels):
            named = {f"{side}_{k}": dict(getattr(self, f"{side}_{k}")) for k in _PORT_LIMITS}
            for name, ports in (
                named | {f"{side}_mirrored": getattr(self, f"{side}_mirrored")}
            ).items():
                for port in ports:
                    checks.integer(f"with {link}, a port in {name}", port, 0, count - 1)
        return self


def _pairs(name: str, given: Any, low: float, high: float) -> tuple[tuple[int, float], ...]:
    try:
        values: Mapping = dict(given)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be like {{1: 8}}, a value by port, not {given!r}") from None
    return tuple(
        sorted(
            (
                checks.integer(f"a port in {name}", port, 0, MAX_PORTS),
                checks.number(name, v, low, high),
            )
            for port, v in values.items()
        )
    )


# What the demos' radios do.
USUAL_RADIOS = Impairments(offset=0.003, delay=2.4, clock_ppm=10, dc=0.2)
