"""The block that estimates from bare snapshots, as in the paper."""

import itertools
from typing import Any

import numpy as np
import pmt
from numpy.typing import NDArray

from ..air.waveforms import bare_length
from ..model import checks
from ..model.link import Link
from ..model.pilots import FRAME_NUMBERS
from .base import TURN, antennas
from .estimating import Estimating
from .messages import FRAME_TAG, estimate_fields


class channel_estimator(Estimating):
    """Gathers Nx*Ny aligned snapshots from Mr streams, and publishes their paths on `estimate`.

    A frame starts at each `rice_frame` tag. Until one is seen, frames are taken to be back to back,
    and numbered from 0.
    With subcarriers, each snapshot is a value for each of them in turn.
    For samples from a radio, use `receiver`.

    paths:      how many to fit; None or 0 to find the count.
    noise_var:  the variance of a sample's noise; None or 0 if unknown.
    warm_start: let "ml" also try the paths of the frame before.
    track:      on a hopping link, fit the recent frames together, as `Tracker` does. `method` then
                serves the first frame, and `paths` is the most to fit.
    estimator:  a function of your own in place of `method`, or its "FILE.py:NAME".
    """

    def __init__(
        self,
        link: Link,
        method: str = "ml",
        paths: int | None = None,
        noise_var: float | None = None,
        backend: str = "auto",
        warm_start: bool = True,
        track: bool = True,
        estimator: Any = None,
    ) -> None:
        self.estimate_by(link, method, paths, backend, warm_start, track, estimator)
        self._noise_var = checks.number("noise_var", noise_var or 0, 0) or None
        self._snapshots = np.zeros((link.rx_channels, bare_length(link)), np.complex64)
        self._held, self._number, self._tagged, self._gathering = 0, 0, False, True
        super().__init__(link, antennas(link), outputs=["estimate"])

    def start(self) -> bool:
        self._held, self._gathering = 0, not self._tagged
        return super().start()

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        # A bounded bite keeps the block quick to stop.
        first, count = self.nitems_read(0), min(len(inputs[0]), 32 * self.link.frame_shape[-1])
        samples = np.array([inputs[port][:count] for port in self.link.rx_ports])
        tags = {
            tag.offset - first: tag.value for tag in self.get_tags_in_window(0, 0, count, FRAME_TAG)
        }
        for start, end in itertools.pairwise(sorted({0, *tags, count})):
            if start in tags:
                if self._held:
                    self.complain("cut", "a frame's tag came before the last frame was whole")
                self._number = (
                    pmt.to_long(tags[start]) if pmt.is_integer(tags[start]) else self._number
                )
                self._held, self._tagged, self._gathering = 0, True, True
            with TURN:
                self._gather(samples[:, start:end], first + start)
        return count, 0

    def _gather(self, samples: NDArray, position: int) -> None:
        size = self._snapshots.shape[1]
        while self._gathering and samples.size:
            count = min(samples.shape[1], size - self._held)
            self._snapshots[:, self._held : self._held + count] = samples[:, :count]
            self._held, samples, position = self._held + count, samples[:, count:], position + count
            if self._held == size:
                self._finish(position - size)
                self._held, self._number, self._gathering = 0, self._number + 1, not self._tagged

    def _finish(self, sample: int) -> None:
        if self.link.hopping and not (self._tagged or self.counts["untagged"]):
            self.complain(
                "untagged", "no frame has a tag, so the angles hold only if the first was frame 0"
            )
        try:
            number = self._number % FRAME_NUMBERS
            by_column = self._snapshots.reshape(*self.link.frame_shape[-2:], -1)
            snapshots = np.moveaxis(by_column, -1, 0).reshape(self.link.frame_shape)
            estimate, method = self._assessor(snapshots, self._noise_var, number)
        except ValueError as error:
            self.complain("non_finite", str(error))
        else:
            self.counts["frames"] += 1
            fields = estimate_fields(self.link, estimate, self._number, sample)
            self.publish("estimate", {**fields, "method": method})
