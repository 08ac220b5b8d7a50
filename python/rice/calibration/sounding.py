"""Measures both arrays from sounding frames, and names the ports that are faulty."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..air.faults import FAULTS
from ..air.frame import TONE
from ..air.lags import MAX_RX_DELAY, MAX_TX_DELAY
from ..air.sync import Frame
from ..model import checks
from ..model.link import Link
from ..model.paths import energy
from ..model.ports import by_radio_channel, missing_ports
from . import changes
from .directions import FittedPorts, fit_arrays
from .gains import Calibration
from .measure import measure
from .reference import Curvature, distance_text, far_field, flatten, references
from .responses import response_fields
from .tally import Tally, split

SIDES = ("both", "tx", "rx")
# The share of the energy that may lie outside the one path of the reference.
ECHO_SHARE = 0.05
# In samples, beyond the noise: a delay that is kept in the calibration, and one that is named.
KEPT_DELAY, NAMED_DELAY = 0.05, 0.4
ROUGH_DELAY = 2.5  # Ports that are too late to correct blur the delays of all by up to this.
# The far field leaves an NMSE of -21 dB at its edge, and -35 dB at this many times that distance.
FLAT_FROM = 5
_MOST_DELAY = {"rx": MAX_RX_DELAY - 1, "tx": MAX_TX_DELAY}
_CABLES = (
    "each receive port hears a transmit port of its own, as through straight cables, which are no "
    "reference; join all transmit ports in a combiner, then an attenuator, then a splitter"
)
_SWAPPED = (
    "every port is mirrored, so I and Q are swapped at the transmitter or at the receiver; swap "
    "them back, or conjugate the samples, at one end"
)


class Sounding:
    """Averages the sounding frames that came over one known path.

    The path arrives and departs at the given angles in degrees, as `Angles` defines them. A
    splitter is the same as broadside: all zero. Then the measured channel, less that path, is the
    outer product of the receive and the transmit ports' gains.

    distance:  between the middles of the arrays, in metres; 0 for the far field, or for cables.
    frequency: the carrier in Hz, which a distance needs.
    """

    def __init__(
        self,
        link: Link,
        arrival: float = 0,
        departure_x: float = 0,
        departure_y: float = 0,
        distance: float = 0,
        frequency: float = 0,
    ) -> None:
        self.link, self._frequency = link, frequency
        given = (checks.number("an angle", a) for a in (arrival, departure_x, departure_y))
        metres = checks.number("distance, in metres,", distance, 0)
        (self.reference,) = references(link, *given, metres, frequency)  # type: ignore[call-arg]
        self._ideal = np.outer(*self.reference.responses(link))
        self._all, self._steady = (
            Tally(link, self._ideal[by_radio_channel(link)]) for _ in range(2)
        )
        self._clipped, self._stray_lag = False, 0

    @property
    def frames(self) -> int:
        return self._all.frames

    def add(self, frame: Frame) -> None:
        measured = measure(frame, self.link)
        self._clipped |= "clipped" in frame.flags
        self._stray_lag = measured.stray_lag or self._stray_lag
        self._all.add(measured)
        if "unsteady" not in frame.flags and not frame.reading.verdict.absent:
            self._steady.add(measured)

    @property
    def _tally(self) -> Tally:
        """A few unsteady frames are left out. Many of them are evidence."""
        if not self.frames:
            raise ValueError("no sounding frame came; set the transmitter's framing to sounding")
        return self._steady if 2 * self._steady.frames >= self.frames else self._all

    def _curvature(self) -> Curvature:
        by_element = self._tally.channel[np.ix_(self.link.rx_ports, self.link.tx_ports)]
        return flatten(self.link, by_element, self._tally.noise_var)

    def channel(self) -> NDArray:
        """The mean of the frames, by element, and free of the ports' delays."""
        return self._curvature().flattened * self._ideal

    def gains(self) -> tuple[NDArray, NDArray]:
        """Of the receive and the transmit ports, with mean power 1 and port 0 at phase 0."""
        return split(self._curvature().flattened[by_radio_channel(self.link)])

    @property
    def shapes(self) -> dict[str, NDArray]:
        """By side, the [F, ports] frequency responses of a wideband link."""
        return self._tally.shapes

    @property
    def snr_db(self) -> float:
        """Of each transmit port's measured gain."""
        return float(-10 * np.log10(self._tally.blur("tx") + 1e-30))

    def delays(self, side: str) -> NDArray:
        """How late each radio channel of "rx" or "tx" is, in samples; 0 where noise hides that."""
        tally = self._tally
        level = tally.history[side].level
        # A transmit port that is far out of step seems weak, but its delay is known all the same.
        live = ~changes.dead(level) | (side == "tx")
        live[missing_ports(self.link) * (side == "tx")] = False
        delay = tally.delays(side, live & ~tally.mirrored()["rx"] if side == "rx" else live)
        link = self.link
        # How far from the carrier the pilots lie, in cycles per sample.
        lever = np.std(link.subcarrier_offsets) / link.fft_size if link.subcarriers else TONE
        blur = np.sqrt(tally.blur(side) * (1 / (level**2 + 1e-9) + 1) / 2) / (math.tau * lever)
        margin = np.minimum(1.25 * changes.SIGMAS * blur, 12)  # A median is noisier than a mean.
        return np.where(abs(delay) > KEPT_DELAY * TONE / lever + margin, delay, 0.0)

    def late_ports(self, sides: str = "both", earlier: Calibration | None = None) -> list[str]:
        """Those that are out of step, by more than an `earlier` calibration makes up for."""
        found = []
        for side in _each(sides):
            delay = self.delays(side)
            if (stored := getattr(earlier, f"{side}_delay", None)) is not None:
                delay = delay - stored
                delay -= np.sort(delay)[(len(delay) - 1) // 2]
            remedy, blur = "a calibration from these frames corrects that", NAMED_DELAY
            if np.ptp(self.delays(side)) > _MOST_DELAY[side]:
                remedy = "that is too much to correct, so start all boards at one shared time"
                blur = ROUGH_DELAY
            late = np.flatnonzero(abs(delay) > blur)
            late = late[np.argsort(delay[late])]
            for group in np.split(late, 1 + np.flatnonzero(np.diff(delay[late]) > blur)):
                if len(group):
                    amount = float(np.median(delay[group]))
                    text = (
                        f"{abs(amount):.{blur < 1:d}f} samples {'late' if amount > 0 else 'early'}"
                    )
                    found.append(f"{_named(side, sorted(group))} {text}; {remedy}")
        return found

    def faults(
        self, earlier: Calibration | None = None, sides: str = "both", correcting: bool = False
    ) -> list[str]:
        """What is wrong, port by port. With an `earlier` calibration, also what has moved since.

        When `correcting`, the delays that a calibration can undo are no fault.
        """
        earlier = earlier and earlier.fitted_to(self.link)
        found = [FAULTS["clipped"]] if self._clipped else []
        # Each of these would otherwise be blamed on many ports that are sound.
        if whole := self._faults_of_the_whole(earlier):
            return found + whole
        for side in _each(sides):
            found += self._faults_of_ports(side, earlier)
        found = found or self._faults_of_the_path()
        return found if correcting else found + self.late_ports(sides, earlier)

    def _faults_of_the_whole(self, earlier: Calibration | None) -> list[str]:
        tally = self._tally
        if 2 * tally.swapped_frames > tally.frames:
            return [_SWAPPED]
        if self._stray_lag and self.link.subcarriers:
            return [
                "some tx ports, or echoes, are later than the prefix; start all boards at one "
                "shared time"
            ]
        if self._stray_lag:
            return [
                f"some tx ports are about {self._stray_lag} samples later than the others; start "
                "all boards at one shared time"
            ]
        if any(np.ptp(self.delays(side)) > most for side, most in _MOST_DELAY.items()):
            return self.late_ports("both", earlier)
        power = abs(tally.channel) ** 2
        single = power.max(1) > np.maximum(0.9 * power.sum(1), power.max() / 100)
        return [_CABLES] if len(set(power[single].argmax(1))) > max(single.sum() / 2, 1) else []

    def _faults_of_ports(self, side: str, earlier: Calibration | None) -> list[str]:
        tally = self._tally
        moved = tally.history[side].changes()
        texts = {port: f"{how}; {_remedy(how)}" for port, how in moved.items()}
        if (stored := getattr(earlier, f"{side}_gain", None)) is not None:
            now = self.gains()[side == "tx"] / self._coupled(side, earlier)
            since = changes.since(now, stored, tally.blur(side))
            texts = {port: f"{how}; recalibrate" for port, how in since.items()} | texts
        for port in np.flatnonzero(changes.dead(tally.history[side].level)).tolist():
            texts[port] = "is dead; check its cable and its gain"
            if side == "tx":
                element = self.link.tx_ports.index(port) % self.link.tx_count
                texts[port] += f", or go on without it: --tx-missing {element}, or tx_missing"
        for port in np.flatnonzero(tally.mirrored()[side]).tolist():
            texts[port] = "is mirrored, as when its I and Q are swapped; restart its radio"
        ports = sorted(texts.keys() - {*missing_ports(self.link) * (side == "tx")})
        return [f"{side} port {port} {texts[port]}" for port in ports]

    def _coupled(self, side: str, earlier: Calibration | None) -> NDArray | float:
        """What the coupling in a calibration adds to each port's gain, towards the reference."""
        if (coupling := getattr(earlier, f"{side}_coupling")) is None:
            return 1.0
        wave = self.reference.responses(self.link)[side == "tx"]
        return (coupling @ wave / wave)[np.argsort(getattr(self.link, f"{side}_ports"))]

    def _faults_of_the_path(self) -> list[str]:
        tally, curvature = self._tally, self._curvature()
        if tally is not self._steady:
            return [FAULTS["unsteady"]]
        if self._unstated_curvature() > 1:
            return [self._curved_text()]
        singular = np.linalg.svd(curvature.flattened, compute_uv=False)
        echoes = energy(singular[1:]) - 2 * tally.noise_var * tally.channel.size
        if echoes > ECHO_SHARE * energy(singular):
            return ["the reference came over several paths; move it away from reflectors"]
        return []

    def _unstated_curvature(self) -> float:
        """Of the wavefront, beyond that of the stated distance. It is 1 at the far field's edge."""
        if max(self.link.elements) < 3:
            return 0.0  # Both of two elements are equally far from the middle.
        stated = self.reference.distance or math.inf
        return far_field(self.link) * (1 / self._curvature().distance - 1 / stated)

    def _curved_text(self) -> str:
        seen, far = (
            distance_text(d, self._frequency)
            for d in (self._curvature().distance, far_field(self.link))
        )
        remedy = "measure the distance again" if self.reference.distance else "give its distance"
        return (
            f"the wavefront is curved, as from a reference within {seen}, and the far field begins "
            f"at {far}; {remedy} (--distance, or distance), or move it further off"
        )

    def notes(self, sides: str = "both", correcting: bool = True) -> list[str]:
        """What a user should know beside the faults."""
        found = self.late_ports(sides) if correcting else []
        if 1 / FLAT_FROM < self._unstated_curvature() <= 1:
            found.append(self._curved_text())
        elif (
            correcting
            and self.link.rx == 1
            and max(self.link.tx) > 2
            and not self.reference.distance
        ):
            flat = distance_text(FLAT_FROM * far_field(self.link), self._frequency)
            found.append(
                f"one antenna cannot see a curved wavefront; if the reference was in the air and "
                f"within {flat}, give its distance (--distance, or distance)"
            )
        return found

    def calibration(self, sides: str = "both", frequency: float = 0.0) -> Calibration:
        """The calibration of "tx", "rx" or "both" arrays; refused while a port is faulty."""
        return Calibration(**fit_soundings([self], sides).fields, frequency=frequency)


def fit_soundings(soundings: Sequence[Sounding], sides: str, coupling: bool = False) -> FittedPorts:
    """The fields of the calibration that suits all these references."""
    checks.choice("sides", sides, SIDES)
    for sounding in soundings:
        if faults := sounding.faults(None, sides, correcting=True):
            raise ValueError("cannot calibrate: " + ". ".join(faults))
    channels, known = [s.channel() for s in soundings], [s.reference for s in soundings]
    at_carrier = dataclasses.replace(soundings[0].link, subcarriers=0, fft_size=0, prefix=0)
    fit = fit_arrays(at_carrier, channels, known, coupling, sides)
    for side in _each(sides):
        if (delay := np.median([s.delays(side) for s in soundings], 0)).any():
            fit.fields[f"{side}_delay"] = delay
    if (link := soundings[0].link).subcarriers:
        shapes = {side: np.mean([s.shapes[side] for s in soundings], 0) for side in _each(sides)}
        fit.fields.update(response_fields(link, shapes))
    return fit


def _each(sides: str) -> list[str]:
    return ["rx", "tx"] if sides == "both" else [sides]


def _remedy(change: str) -> str:
    if change.startswith(("drifts", "wanders")):
        return "let the radios warm up, and give them one reference clock"
    return "recalibrate"


def _named(side: str, ports: list[int]) -> str:
    """Such as "tx ports 2 and 4 to 7 are"."""
    runs = ([p for _, p in run] for _, run in itertools.groupby(enumerate(ports), _gap))
    words = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return (
        f"{side} port {words[0]} is" if len(ports) == 1 else f"{side} ports {', '.join(words)} are"
    )


def _gap(pair: tuple[int, int]) -> int:
    return pair[1] - pair[0]
