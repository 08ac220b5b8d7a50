"""Measures both arrays from sounding frames, and names the ports that are faulty."""

import numpy as np
from numpy.typing import NDArray

from ..air.demodulate import judge
from ..air.frame import sounding_matrix
from ..air.sync import FAULTS, Frame
from ..model import checks
from ..model.link import Link
from ..model.paths import energy
from ..model.ports import by_radio_channel
from .gains import Calibration

SIDES = ("both", "tx", "rx")
DEAD_DB = 15.0  # Below the upper quartile of the ports, or 5 dB more below the strongest.
JUMP_DEGREES, DRIFT_DB = 30.0, 3.0
# The share of the energy that may lie outside the one path of the reference.
ECHO_SHARE = 0.05


class Sounding:
    """Averages the sounding frames that came over one known path.

    The path arrives and departs at the given angles in degrees, as `Angles` defines them. A
    splitter is the same as broadside: all zero. Then the measured channel, less that path, is the
    outer product of the receive and the transmit ports' gains.
    """

    def __init__(
        self, link: Link, arrival: float = 0, departure_x: float = 0, departure_y: float = 0
    ) -> None:
        self.link, self.frames = link, 0
        angles = (
            checks.number("an angle", a, -90, 90) for a in (arrival, departure_x, departure_y)
        )
        by_port = by_radio_channel(link)
        self._reference = link.channel(link.paths(*angles))[by_port]
        self._unmix = sounding_matrix(link.tx_count).conj().T[:, by_port[1][0]] / link.tx_count
        self._sum = np.zeros((link.rx, link.tx_count), complex)
        self._image_power = np.zeros((link.rx, link.tx_count))
        self._mirrored_rx = np.zeros(link.rx)
        self._noise = 0.0
        self._jumps: dict[str, dict[int, str]] = {"tx": {}, "rx": {}}
        self._clipped = False

    def add(self, frame: Frame) -> None:
        pilots, verdict = frame.pilots, judge(frame.pilots, 1)
        self._clipped |= "clipped" in frame.flags
        if "unsteady" in frame.flags and "mirrored" not in frame.flags:
            return
        gains = pilots.snapshots @ self._unmix / self._reference
        noise = verdict.noise_var.mean() / self.link.tx_count
        if self.frames:
            for side, now, before in zip(("rx", "tx"), _split(gains), _split(self._sum)):
                # The noise of one port's gain, once the other array's ports are combined.
                blur = noise / (energy(gains) + 1e-300) * len(now)
                self._jumps[side].update(_jumped(now, before, blur))
            # The carrier's phase is new in every frame.
            gains = gains * np.exp(-1j * np.angle(np.vdot(self._sum, gains)))
        self._sum += gains
        self._image_power += abs(pilots.images @ self._unmix.conj()) ** 2
        self._mirrored_rx += verdict.mirrored
        self._noise += noise
        self.frames += 1

    def gains(self) -> tuple[NDArray, NDArray]:
        """Of the receive and the transmit ports, with mean power 1 and port 0 at phase 0."""
        if not self.frames:
            raise ValueError(
                "no usable sounding frame came; set the transmitter's framing to sounding"
            )
        return _split(self._sum)

    @property
    def snr_db(self) -> float:
        """Of each transmit port's measured gain."""
        return float(10 * np.log10(energy(self._sum) / self.link.tx_count / (self._noise + 1e-300)))

    def faults(self, earlier: Calibration | None = None, sides: str = "both") -> list[str]:
        """What is wrong, port by port. With an `earlier` calibration, also what has moved since."""
        gains = dict(zip(("rx", "tx"), self.gains()))
        # A mirrored transmit port shows on every antenna, so one alone is the receiver's.
        image = self._image_power.sum(0) / self.frames
        level = (
            energy(self._sum, 0) / self.frames**2 + 20 * self.link.rx * self._noise / self.frames
        )
        mirrored = {"rx": self._mirrored_rx > self.frames / 2, "tx": image > level}
        if mirrored["rx"].all() and mirrored["tx"].any() and not mirrored["tx"].all():
            mirrored["rx"][:] = False
        else:
            mirrored["tx"] &= not mirrored["rx"].any()
        found = [FAULTS["clipped"]] if self._clipped else []
        for side in gains if sides == "both" else [sides]:
            gain = gains[side]
            jumps = dict(self._jumps[side])
            if (
                earlier
                and (stored := getattr(earlier.fitted_to(self.link), f"{side}_gain")) is not None
            ):
                jumps.update(_jumped(gain, stored, 0))
            dead = _dead(gain)
            for port in range(len(gain)):
                if mirrored[side][port]:
                    found.append(f"{side} port {port} is mirrored; restart its radio")
                elif dead[port]:
                    found.append(f"{side} port {port} is dead; check its cable and its gain")
                elif port in jumps:
                    found.append(f"{side} port {port} {jumps[port]}; recalibrate")
        singular = np.linalg.svd(self._sum, compute_uv=False)
        echoes = energy(singular[1:]) - 2 * self._noise * self._sum.size
        if not found and echoes > ECHO_SHARE * energy(singular):
            found.append("the reference came over several paths; move it away from reflectors")
        return found

    def calibration(self, sides: str = "both", frequency: float = 0.0) -> Calibration:
        """The calibration of "tx", "rx" or "both" arrays; refused while a port is faulty."""
        checks.choice("sides", sides, SIDES)
        if faults := self.faults(sides=sides):
            raise ValueError("cannot calibrate: " + ". ".join(faults))
        link, (rx_gain, tx_gain) = self.link, self.gains()
        return Calibration(
            tx_gain=None if sides == "rx" else tx_gain,
            rx_gain=None if sides == "tx" else rx_gain,
            tx=link.tx,
            tx_ports=link.tx_ports,
            rx_ports=link.rx_ports,
            frequency=frequency,
        )


def _split(matrix: NDArray) -> tuple[NDArray, NDArray]:
    """The two vectors whose outer product is nearest to the matrix, up to a factor."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    rx, tx = (v * np.sqrt(len(v)) * np.exp(-1j * np.angle(v[0])) for v in (left[:, 0], right[0]))
    return rx, tx


def _dead(gain: NDArray) -> NDArray:
    usual = max(np.quantile(abs(gain), 0.75), abs(gain).max() * 10 ** (-5 / 20))
    return abs(gain) <= usual * 10 ** (-DEAD_DB / 20)


def _jumped(now: NDArray, before: NDArray, blur: float) -> dict[int, str]:
    """The live ports that changed against the majority, and how.

    `blur` is the noise variance of the gains, whose mean power is 1.
    """
    live = np.flatnonzero(~(_dead(now) | _dead(before)))
    change = now[live] / before[live]
    against = np.log(change[:, None] / change)
    moved = against[:, abs(against).sum(0).round(6).argmin()] if len(live) else change
    found = {}
    for port, step, doubt in zip(live, moved, 5 * np.sqrt(blur) / abs(before[live])):
        if abs(step.imag) > np.radians(JUMP_DEGREES) + doubt:
            found[int(port)] = f"jumped in phase by {np.degrees(step.imag):+.0f}°"
        elif abs(step.real) > DRIFT_DB * np.log(10) / 20 + doubt:
            found[int(port)] = f"changed in gain by {20 * step.real / np.log(10):+.0f} dB"
    return found
