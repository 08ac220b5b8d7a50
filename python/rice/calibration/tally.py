"""The mean of many sounding frames."""

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.paths import energy
from ..model.ports import present_channels
from .changes import MAX_HISTORY, History
from .measure import Measurement


class Tally:
    """Everything is by radio channel. `channel` is the sum over frames, less the reference."""

    def __init__(self, link: Link, reference: NDArray) -> None:
        self.frames, self._reference, self._tx = 0, reference, np.argsort(link.tx_ports)
        self.channel = np.zeros((link.rx_channels, link.tx_channels), complex)
        self.noise_var = 0.0  # Of each value of `channel`.
        self.history = {"rx": History(), "tx": History()}
        self._power, self._image_power = np.zeros((2, link.tx_channels))
        self._mirrored_rx, self.swapped_frames = np.zeros(link.rx_channels), 0
        self._delays: dict[str, list[NDArray]] = {"rx": [], "tx": []}
        self._present = present_channels(link)
        self.shapes: dict[str, NDArray] = {}  # The mean [F, ports] frequency responses.

    def add(self, measured: Measurement) -> None:
        gains = measured.channel[:, self._tx] / self._reference
        for side, ports in zip(("rx", "tx"), split(gains)):
            # The noise of one port's gain, once the other array's ports are combined.
            blur = measured.noise_var * len(ports) / (energy(gains) + 1e-300)
            self.history[side].add(ports, blur)
        for side, delay in ("rx", measured.rx_delay), ("tx", measured.tx_delay[self._tx]):
            self._delays[side] = [*self._delays[side][1 - MAX_HISTORY :], delay]
        # The carrier's phase is new in every frame.
        self.channel += gains * np.exp(-1j * np.angle(np.vdot(self.channel, gains)))
        self._power += energy(gains, 0)
        self._image_power += energy(measured.images[:, self._tx], 0)
        self._mirrored_rx += measured.mirrored_rx
        self.noise_var += measured.noise_var
        self.swapped_frames += measured.swapped
        self.frames += 1
        for side, shape in zip(("rx", "tx"), measured.shapes):
            if side == "tx":
                shape = np.where(self._present, shape, 1)[:, self._tx]
            mean = self.shapes.get(side, shape)
            self.shapes[side] = mean + (shape - mean) / self.frames

    def blur(self, side: str) -> float:
        """The noise variance of each port's gain, if their mean power is 1."""
        return self.noise_var * self.channel.shape[side == "tx"] / (energy(self.channel) + 1e-300)

    def mirrored(self) -> dict[str, NDArray]:
        rx = self._mirrored_rx > self.frames / 2
        tx = self._image_power > self._power + 20 * len(rx) * self.noise_var
        # A mirrored transmit port shows on every antenna, so one alone is the receiver's.
        if rx.all() and tx.any() and not tx.all():
            return {"rx": ~rx, "tx": tx}
        return {"rx": rx, "tx": tx & ~rx.any()}

    def delays(self, side: str, live: NDArray) -> NDArray:
        """In samples, after the middle one of the `live` ports; 0 for the others."""
        known = np.ma.masked_invalid(self._delays[side])
        known[:, ~live] = np.ma.masked
        if not known.count():
            return np.zeros(len(live))
        # Each frame has a timing of its own, so take it from the port that is most often heard.
        delay = np.ma.median(known - known[:, [known.count(0).argmax()]], 0)
        return (delay - np.sort(delay.compressed())[(delay.count() - 1) // 2]).filled(0.0)


def split(matrix: NDArray) -> tuple[NDArray, NDArray]:
    """The two vectors whose outer product is nearest to the matrix, up to a factor.

    Each has a mean power of 1, and starts at phase 0.
    """
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    rx, tx = (v * np.sqrt(len(v)) * np.exp(-1j * np.angle(v[0])) for v in (left[:, 0], right[0]))
    return rx, tx
