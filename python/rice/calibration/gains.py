"""The gain and phase of each port of both arrays, and the file that holds them."""

import datetime
import os
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model import checks, textfile
from ..model.link import MAX_AXIS, MAX_RX, Link

FILE_VERSION = 1
MAX_GAIN_DB = 40.0
# A relative change of frequency that turns a cable of 30 wavelengths by 1 degree.
FREQUENCY_TOLERANCE = 1e-4
_SIDES = ("tx", "rx")
_KEYS = [
    "frequency",
    "time",
    "tx",
    *(f"{s}_{k}" for s in _SIDES for k in ("ports", "gain_db", "phase_deg")),
]


def _now() -> str:
    return datetime.datetime.now(datetime.timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")


@dataclass(frozen=True, eq=False)
class Calibration:
    """What each radio channel does to its signal. A side that is None is left as it is.

    tx_gain, rx_gain:   complex gains, by radio channel.
    tx:                 the (Mx, My) of the array that `tx_gain` belongs to.
    tx_ports, rx_ports: the cabling at the time, as in `Link`.
    frequency:          the carrier in Hz, or 0 if unknown.
    """

    tx_gain: NDArray | None = None
    rx_gain: NDArray | None = None
    tx: tuple[int, int] | None = None
    tx_ports: tuple[int, ...] = ()
    rx_ports: tuple[int, ...] = ()
    frequency: float = 0.0
    time: str = field(default_factory=_now)

    def __post_init__(self) -> None:
        store = self.__dict__
        store["frequency"] = checks.number("frequency", self.frequency, 0, 1e13)
        try:
            datetime.datetime.fromisoformat(self.time.replace("Z", "+00:00"))
        except ValueError:
            raise ValueError(f"time must be like 2031-05-17T09:30:00Z, not {self.time!r}") from None
        for side, most in zip(_SIDES, (MAX_AXIS**2, MAX_RX)):
            if store[f"{side}_gain"] is not None:
                gain = store[f"{side}_gain"] = _gains(f"{side}_gain", store[f"{side}_gain"], most)
                ports = store[f"{side}_ports"] or range(len(gain))
                store[f"{side}_ports"] = checks.port_numbers(f"{side}_ports", ports, len(gain))
        if self.tx_gain is None and self.rx_gain is None:
            raise ValueError("a calibration needs the gains of the tx side, the rx side or both")
        if self.tx_gain is not None:
            store["tx"] = Link(checks.pair("tx", self.tx)).tx
            if np.prod(store["tx"]) != len(self.tx_gain):
                raise ValueError(f"tx is {self.tx}, but there are {len(self.tx_gain)} tx gains")

    def tx_correction(self, link: Link) -> NDArray:
        """What to multiply each transmit element's signal by. None exceeds 1, so none clips."""
        if self.tx_gain is None:
            return np.ones(link.tx_count, complex)
        if self.tx != link.tx:
            raise _misfit("a {}x{} transmit array".format(*self.tx or ()), link)
        if self.tx_ports != link.tx_ports:
            raise _misfit("another transmit port map", link)
        return abs(self.tx_gain).min() / self.tx_gain[list(link.tx_ports)]

    def rx_correction(self, link: Link) -> NDArray:
        """What to multiply each receive element's signal by."""
        if self.rx_gain is None:
            return np.ones(link.rx, complex)
        if len(self.rx_gain) != link.rx:
            raise _misfit(f"{len(self.rx_gain)} receive antennas", link)
        if self.rx_ports != link.rx_ports:
            raise _misfit("another receive port map", link)
        return 1 / self.rx_gain[list(link.rx_ports)]

    def fitted_to(self, link: Link) -> "Calibration":
        """Itself, once both its sides are seen to belong to this link's arrays."""
        self.tx_correction(link)
        self.rx_correction(link)
        return self

    def frequency_warning(self, frequency: float) -> str | None:
        """What to tell a user who applies this at `frequency`, if anything."""
        both_known = frequency and self.frequency
        if not both_known or abs(frequency / self.frequency - 1) <= FREQUENCY_TOLERANCE:
            return None
        return (
            f"the calibration was made at {self.frequency / 1e6:g} MHz but is used at "
            f"{frequency / 1e6:g} MHz; calibrate again at this frequency"
        )

    def save(self, path: textfile.FilePath, overwrite: bool = False) -> None:
        entries = {"frequency": repr(self.frequency), "time": self.time}
        if self.tx_gain is not None:
            entries["tx"] = "{}x{}".format(*self.tx or ())
        for side in _SIDES:
            if (gain := getattr(self, f"{side}_gain")) is not None:
                entries[f"{side}_ports"] = " ".join(map(str, getattr(self, f"{side}_ports")))
                entries[f"{side}_gain_db"] = " ".join(f"{g:.5f}" for g in 20 * np.log10(abs(gain)))
                entries[f"{side}_phase_deg"] = " ".join(f"{p:.4f}" for p in np.angle(gain, True))
        textfile.write(path, "calibration", FILE_VERSION, entries, overwrite)

    @classmethod
    def load(cls, path: textfile.FilePath, frequency: float = 0.0) -> "Calibration":
        """Read a calibration file, with a warning if it was made at another `frequency`."""
        entries = textfile.read(path, "calibration", FILE_VERSION, _KEYS)

        def numbers(key: str, kind: type = float) -> list:
            return textfile.numbers(key, entries.get(key, ""), kind)

        def gains(side: str) -> NDArray | None:
            decibels, degrees = numbers(f"{side}_gain_db"), numbers(f"{side}_phase_deg")
            if len(decibels) != len(degrees):
                raise ValueError(
                    f"{side}_gain_db and {side}_phase_deg need one value per port each"
                )
            with np.errstate(all="ignore"):
                gain = 10 ** (np.array(decibels) / 20) * np.exp(1j * np.radians(degrees))
            return gain if decibels else None

        try:
            if len(numbers("frequency")) != 1 or "time" not in entries:
                raise ValueError("it needs a time, and a frequency: one number in Hz, 0 if unknown")
            loaded = cls(
                gains("tx"),
                gains("rx"),
                tuple(numbers("tx", int)) or None,
                tuple(numbers("tx_ports", int)),
                tuple(numbers("rx_ports", int)),
                numbers("frequency")[0],
                entries["time"].upper(),
            )
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        if warning := loaded.frequency_warning(frequency):
            warnings.warn(f"{path}: {warning}", stacklevel=2)
        return loaded


def as_calibration(given: Any, frequency: float = 0.0) -> Calibration | None:
    """A calibration from itself or its file; None from None or an empty name."""
    if isinstance(given, str | os.PathLike):
        return Calibration.load(given, frequency) if given else None
    return None if given is None else checks.instance("calibration", given, Calibration)


def _gains(name: str, given: NDArray, most: int) -> NDArray:
    gain = checks.finite_array(name, given)
    if gain.ndim != 1 or not 0 < len(gain) <= most:
        raise ValueError(f"{name} must be a list of 1 to {most} gains, not of shape {gain.shape}")
    if abs(gain).min() <= abs(gain).max() * 10 ** (-MAX_GAIN_DB / 20):
        raise ValueError(
            f"{name} of port {abs(gain).argmin()} is over {MAX_GAIN_DB:g} dB below the strongest; "
            "repair that port"
        )
    gain.flags.writeable = False
    return gain


def _misfit(made_for: str, link: Link) -> ValueError:
    return ValueError(f"the calibration is for {made_for}, not for {link}; calibrate this array")
