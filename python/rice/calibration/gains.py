"""The gain and phase of each port of both arrays, and what undoes them."""

import datetime
import os
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..air.lags import MAX_RX_DELAY, MAX_TX_DELAY
from ..model import checks, textfile
from ..model.link import MAX_PORTS, MAX_RX, Link
from ..model.ports import Correction
from . import blind, gains_file, responses
from .directions import MAX_COUPLED, fit_arrays
from .reference import references

MAX_COUPLING_CONDITION = 100.0
MAX_GAIN_DB = 40.0
# A relative change of frequency that turns a cable of 30 wavelengths by 1 degree.
FREQUENCY_TOLERANCE = 1e-4
_SIDES = ("tx", "rx")


def _now() -> str:
    return datetime.datetime.now(datetime.timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")


@dataclass(frozen=True, eq=False)
class Calibration:
    """What each radio channel does to its signal. A side that is None is left as it is.

    tx_gain, rx_gain:   complex gains, by radio channel.
    tx:                 the (Mx, My) of the array that `tx_gain` belongs to.
    tx_ports, rx_ports: the cabling at the time, as in `Link`.
    frequency:          the carrier in Hz, or 0 if unknown.
    tx_delay, rx_delay: how late each radio channel is, in samples.
    tx_coupling, rx_coupling: [elements, elements]; entry (i, j) is the share of what element j
                        would hear or send alone that shows at element i's port.
    tx_response, rx_response: [ports, n]: each radio channel's further gain at n evenly spaced
                        frequencies, from minus `response_edge` to plus, in cycles per sample.
    relative:           a phase ramp along the transmit array is not known. It shifts all departures
                        alike, and does no harm to beams. `anchored` fixes it.
    expected_nmse_db:   how wrong `tx_gain` is likely to be beside that, if that is known.
    """

    tx_gain: NDArray | None = None
    rx_gain: NDArray | None = None
    tx: tuple[int, int] | None = None
    tx_ports: tuple[int, ...] = ()
    rx_ports: tuple[int, ...] = ()
    frequency: float = 0.0
    time: str = field(default_factory=_now)
    tx_delay: NDArray | None = None
    rx_delay: NDArray | None = None
    tx_coupling: NDArray | None = None
    rx_coupling: NDArray | None = None
    tx_response: NDArray | None = None
    rx_response: NDArray | None = None
    response_edge: float = 0.0
    relative: bool = False
    expected_nmse_db: float | None = None

    def __post_init__(self) -> None:
        store = self.__dict__
        store["frequency"] = checks.number("frequency", self.frequency, 0, 1e13)
        try:
            datetime.datetime.fromisoformat(self.time.replace("Z", "+00:00"))
        except ValueError:
            raise ValueError(f"time must be like 2031-05-17T09:30:00Z, not {self.time!r}") from None
        for side, most in zip(_SIDES, (MAX_PORTS, 2 * MAX_RX)):
            if store[f"{side}_gain"] is not None:
                gain = store[f"{side}_gain"] = _gains(f"{side}_gain", store[f"{side}_gain"], most)
                ports = store[f"{side}_ports"] or range(len(gain))
                store[f"{side}_ports"] = checks.port_numbers(f"{side}_ports", ports, len(gain))
            for kind, check in (
                ("delay", _delays),
                ("coupling", _coupling),
                ("response", responses.checked),
            ):
                if (given := store[f"{side}_{kind}"]) is not None:
                    if store[f"{side}_gain"] is None:
                        raise ValueError(f"{side}_{kind} needs {side}_gain beside it")
                    store[f"{side}_{kind}"] = check(side, given, len(store[f"{side}_gain"]))
        least = 0 if self.tx_response is None and self.rx_response is None else 1e-4
        store["response_edge"] = checks.number("response_edge", self.response_edge, least, 0.5)
        store["relative"] = checks.flag("relative", self.relative)
        if self.expected_nmse_db is not None:
            store["expected_nmse_db"] = checks.number("expected_nmse_db", self.expected_nmse_db)
        if self.tx_gain is None and self.rx_gain is None:
            raise ValueError("a calibration needs the gains of the tx side, the rx side or both")
        if self.tx_gain is not None:
            store["tx"] = Link(checks.pair("tx", self.tx)).tx
            if len(self.tx_gain) / np.prod(store["tx"]) not in (1, 2):
                raise ValueError(f"tx is {self.tx}, but there are {len(self.tx_gain)} tx gains")

    @classmethod
    def from_channels(
        cls,
        link: Link,
        channels: ArrayLike,
        arrival: ArrayLike = 0.0,
        departure_x: ArrayLike = 0.0,
        departure_y: ArrayLike = 0.0,
        distance: ArrayLike = 0.0,
        frequency: float = 0.0,
        coupling: bool = False,
    ) -> "Calibration":
        """From [references, Mr, Mx*My] channels, each measured over one known path.

        Angles are in degrees and distances in metres, one for each channel or one for all. A
        distance of 0 is the far field; any other needs the `frequency`. Each channel may have a
        complex factor of its own. `coupling` also fits what the elements leak into each other.
        """
        known = references(link, arrival, departure_x, departure_y, distance, frequency)
        fields = fit_arrays(link, channels, known, coupling).fields
        return cls(**fields, frequency=frequency)

    @classmethod
    def without_reference(
        cls, link: Link, channels: ArrayLike, frequency: float = 0.0
    ) -> "Calibration":
        """Of the transmit array, from its whole channels at 1 to 64 unknown places, in multipath.

        It finds the gains, and with subcarriers the delays. The result is `relative`, and states
        its `expected_nmse_db`. The receive antennas may be any, and need no calibration.
        """
        found = blind.learn(link, blind.checked(link, channels))
        return cls(**found.fields(link), frequency=frequency)

    def anchored(
        self, link: Link, channel: ArrayLike, departure_x: float = 0.0, departure_y: float = 0.0
    ) -> "Calibration":
        """With absolute angles, from a channel whose strongest path leaves in this direction.

        That channel is measured without the calibration, and the angles are in degrees.
        """
        if self.tx_gain is None:
            raise ValueError(
                "only the transmit side has a ramp to fix, and this calibration has none"
            )
        known = link.paths(
            0, *(checks.number("an angle", a, -90, 90) for a in (departure_x, departure_y))
        )
        seen = self.correct(link, blind.checked(link, channel)[0])
        ramp = blind.ramp_towards(link, seen, np.ravel(known.omegas[1:]))
        return replace(self, tx_gain=self.tx_gain * ramp[np.argsort(link.tx_ports)], relative=False)

    def tx_correction(self, link: Link) -> NDArray:
        """What to multiply each transmit element's signal by. None exceeds 1, so none clips."""
        if self.tx_gain is None:
            return np.ones(link.tx_channels, complex)
        if self.tx != link.tx:
            raise _misfit("a {}x{} transmit array".format(*self.tx or ()), link)
        if len(self.tx_gain) != link.tx_channels:
            raise _misfit("another number of transmit polarisations", link)
        if self.tx_ports != link.tx_ports:
            raise _misfit("another transmit port map", link)
        return abs(self.tx_gain).min() / self.tx_gain[list(link.tx_ports)]

    def rx_correction(self, link: Link) -> NDArray:
        """What to multiply each receive element's signal by."""
        if self.rx_gain is None:
            return np.ones(link.rx_channels, complex)
        if len(self.rx_gain) != link.rx_channels:
            raise _misfit(f"{len(self.rx_gain)} receive antennas", link)
        if self.rx_ports != link.rx_ports:
            raise _misfit("another receive port map", link)
        return 1 / self.rx_gain[list(link.rx_ports)]

    def for_transmitter(self, link: Link) -> Correction:
        """All that undoes the transmit ports: gains, delays, responses and coupling."""
        coupling = None if self.tx_coupling is None else self.tx_coupling.T
        found = _correction(self.tx_correction(link), self.tx_delay, coupling, link.tx_ports)
        band = self._band(link, self.tx_response, link.tx_ports)
        return found._replace(band=None if band is None else band / abs(band).max())

    def for_receiver(self, link: Link) -> Correction:
        """The same for the receive ports."""
        found = _correction(
            self.rx_correction(link), self.rx_delay, self.rx_coupling, link.rx_ports
        )
        return found._replace(band=self._band(link, self.rx_response, link.rx_ports))

    def _band(self, link: Link, response: NDArray | None, ports: tuple[int, ...]) -> NDArray | None:
        if response is None or not link.subcarriers:
            return None
        return 1 / responses.on_subcarriers(link, response[list(ports)], self.response_edge)

    def correct(self, link: Link, channel: ArrayLike) -> NDArray:
        """[..., Mr, Mx*My] channels that were measured without it, as ideal arrays would see them.

        The result has one complex factor in common.
        """
        sent, heard = self.for_transmitter(link), self.for_receiver(link)
        matrices = checks.finite_array("channel", channel)
        if link.subcarriers:
            matrices = matrices * heard.advance(link)[..., None] * sent.advance(link)[:, None]
        return heard.after(sent.before(matrices))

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
        textfile.write(path, gains_file.to_text(vars(self)), overwrite)

    @classmethod
    def load(cls, path: textfile.FilePath, frequency: float = 0.0) -> "Calibration":
        """Read a calibration file, with a warning if it was made at another `frequency`."""
        entries = gains_file.entries_of(textfile.read(path, "calibration"), path)
        try:
            loaded = cls(**gains_file.to_fields(entries))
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


def _delays(side: str, given: ArrayLike, ports: int) -> NDArray:
    delay = checks.finite_array(f"{side}_delay", given, float)
    most = MAX_TX_DELAY if side == "tx" else MAX_RX_DELAY
    if delay.shape != (ports,) or np.ptp(delay) > most or abs(delay).max() > MAX_RX_DELAY:
        raise ValueError(
            f"{side}_delay needs {ports} values, within {most:g} samples of each other"
        )
    delay.flags.writeable = False
    return delay


def _coupling(side: str, given: ArrayLike, ports: int) -> NDArray:
    matrix = checks.finite_array(f"{side}_coupling", given)
    if matrix.size != ports**2 or ports > MAX_COUPLED:
        raise ValueError(
            f"{side}_coupling needs {ports}x{ports} values, for at most {MAX_COUPLED} elements"
        )
    matrix = matrix.reshape(ports, ports)
    if not np.linalg.cond(matrix) < MAX_COUPLING_CONDITION:
        raise ValueError(f"{side}_coupling is too strong to be undone; calibrate without it")
    matrix.flags.writeable = False
    return matrix


def _correction(
    factor: NDArray, delay: NDArray | None, coupling: NDArray | None, ports: tuple[int, ...]
) -> Correction:
    return Correction(
        factor,
        np.zeros(len(ports)) if delay is None else delay[list(ports)],
        None if coupling is None else np.linalg.inv(coupling),
    )


def _misfit(made_for: str, link: Link) -> ValueError:
    return ValueError(f"the calibration is for {made_for}, not for {link}; calibrate this array")
