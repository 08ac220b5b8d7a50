"""The block that stands in for the radios and the air."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pmt
from numpy.typing import NDArray

from ..air import frame
from ..air.header import NUMBERS
from ..emulation.channels import Channels
from ..emulation.drops import Truth
from ..emulation.emulator import Emulator, opening, port_levels
from ..emulation.host import Host, Mark
from ..emulation.impairments import Impairments
from ..feedback.envelope import MAX_USERS
from ..model import checks
from ..model.link import Link
from ..model.table import path_columns
from .base import Block, Pmt, antennas, array_signature
from .messages import BARE_TAG, FRAME_TAG, symbol

_PIECE = 8192


class _Opening(NamedTuple):
    """The first samples of a frame, which wait until they show its level."""

    number: int | None
    position: int
    bare: bool
    samples: NDArray


class channel_emulator(Block):
    """Passes the transmit ports through a channel, and publishes each frame's on `truth`.

    The channel changes at each `rice_frame` tag; in a stream without tags, after each silence.

    channel:     a number of random paths, a `Paths`, a `Room` or a `FreeSpace`. Or drops, which are
                 used in turn: [..., Mr, Mx*My] matrices, a .npy, .npz or .mat file of them, or a
                 .npz ray list.
    snr_db:      the received SNR of each sample of the pilots; None for no noise.
    motion:      how far paths move per frame, in degrees. In a room, the mobile walks a tenth of a
                 wavelength for each degree.
    redraw:      draw new random paths, or a new room, for every frame.
    impairments: an `Impairments`.
    samp_rate:   for delays in rooms and ray lists, for `speed` and drift, and for
                 the `rx_time` tags of emulated overflows.
    variable:    the array in a file of matrices.
    speed:       of the mobile in a room or a ray list, in m/s.
    hold:        the frames for which each drop, or each redrawn channel, lasts. With 0 that is one,
                 but a mobile with a speed stays in its drop.
    frequency:   the carrier in Hz, for the `rx_freq` tags of emulated overflows and retunes.
    axes:        of the matrices, such as "rx,tx,drops", where their shape does not tell.
    vector, vector_out: one vector port for all transmit channels, and for all receive channels.
    user:        the number that `truth` carries, so that a dashboard can tell mobiles apart.
    tx_seed:     unless None, the transmit ports' errors follow from this in place of `seed`. Give
                 all the mobiles of one base station the same.
    """

    def __init__(
        self,
        link: Link,
        channel: Any = 4,
        snr_db: float | None = 20.0,
        motion: float = 0.0,
        redraw: bool = False,
        impairments: Impairments | None = None,
        vector: bool = True,
        seed: int = 0,
        samp_rate: float = 1e6,
        variable: str = "H",
        speed: float = 0.0,
        hold: int = 1,
        frequency: float = 1e9,
        axes: str = "",
        vector_out: bool = False,
        user: int = 0,
        tx_seed: int | None = None,
    ) -> None:
        self._user = checks.integer("user", user, 0, MAX_USERS - 1)
        outputs = array_signature(len(antennas(link)), vector_out)
        seed = checks.integer("seed", seed, 0, 2**63)
        impairments = checks.instance("impairments", impairments or Impairments(), Impairments)
        rng = np.random.default_rng([seed, 3])
        self._samp_rate, self._began = checks.number("samp_rate", samp_rate, 1), -1
        self._channels = Channels(
            link, channel, rng, motion, redraw, variable, speed, hold, axes, samp_rate
        )
        tx_seed = None if tx_seed is None else checks.integer("tx_seed", tx_seed, 0, 2**63)
        self._emulator = Emulator(link, snr_db, impairments, seed, self._samp_rate, tx_seed)
        self._first_piece = opening(link)
        self._host = Host(impairments, seed, checks.number("frequency", frequency, 1, 1e13))
        self._vector, self._tagged, self._silence = bool(vector), False, frame.TAIL
        self._outputs = len(outputs)
        self._ready: list[NDArray] = []
        self._opening: _Opening | None = None
        super().__init__(
            link, array_signature(link.tx_channels, vector), outputs, outputs=["truth"]
        )

    def set_snr_db(self, snr_db: float | None) -> None:
        with self.changing("the SNR"):
            self._emulator.set_snr(snr_db)

    def set_motion(self, motion: float) -> None:
        with self.changing("the motion"):
            self._channels.set_motion(motion)

    def set_speed(self, speed: float) -> None:
        with self.changing("the speed"):
            self._channels.set_speed(speed)

    def take_whole_frames(self) -> None:
        """That is quicker, and the rounding no longer depends on where the stream was cut."""
        self._first_piece = frame.frame_length(self.link)

    def needs_input(self) -> bool:
        return not self._ready

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        used = 0 if self._ready else min(len(inputs[0]), _PIECE)
        if used:
            self._pass(inputs[0][:used] if self._vector else np.array([p[:used] for p in inputs]).T)
        ready = np.concatenate(self._ready) if self._ready else np.empty((0, self.link.rx_channels))
        made = min(len(ready), len(outputs[0]))
        for port, samples in zip(outputs, [ready] if len(outputs) == 1 else ready.T):
            port[:made] = samples[:made].reshape(port[:made].shape)
        self._ready = [ready[made:]] if made < len(ready) else []
        return used, made

    def _pass(self, sent: NDArray) -> None:
        starts = self._frame_starts(sent)
        for start, end in itertools.pairwise(sorted({0, *starts, len(sent)})):
            piece, position = sent[start:end], self.nitems_read(0) + start
            if start in starts:
                bare = bool(self.get_tags_in_range(0, position, position + 1, BARE_TAG))
                self._opening = _Opening(starts[start], position, bare, piece[:0])
            if self._opening:
                piece = np.concatenate([self._opening.samples, piece])
                self._opening = self._opening._replace(samples=piece)
                if len(piece) < self._first_piece and not self._opening.bare:
                    continue
                self._begin(self._opening)
                self._opening = None
            received, marks = self._host(self._emulator(piece))
            for mark in marks:
                self._tag_as_usrp(mark)
            self._ready.append(received)

    def _frame_starts(self, sent: NDArray) -> dict[int, int | None]:
        """Where frames start among these samples, and their numbers if they are tagged."""
        first = self.nitems_read(0)
        tags = self.get_tags_in_window(0, 0, len(sent), FRAME_TAG)
        self._tagged |= bool(tags)
        if self._tagged:
            return {t.offset - first: pmt.to_long(t.value) for t in tags if pmt.is_integer(t.value)}
        sound = np.r_[-1 - self._silence, np.flatnonzero(sent.any(1))]
        self._silence = len(sent) - 1 - sound[-1]
        return dict.fromkeys(sound[1:][np.diff(sound) > frame.TAIL].tolist())

    def _begin(self, opened: _Opening) -> None:
        number, position, bare, samples = opened
        self._channels.wait(max(position - self._began, 0) / self._samp_rate * (self._began >= 0))
        self._began = position
        number = self.counts["frames"] % NUMBERS if number is None else number
        self.counts["frames"] += 1
        truth = self._emulator.begin(
            next(self._channels), port_levels(self.link, samples, bare), bare
        )
        self._host.begin(self.link)
        self._tag(0, FRAME_TAG, pmt.from_long(number))
        if self.has_subscribers("truth"):
            self.publish("truth", {"frame": number, "user": self._user, **self._told(truth)})

    def _told(self, truth: Truth) -> dict[str, Any]:
        link, emulator = self.link, self._emulator
        fields = {"channel": truth.matrix, "noise_var": float(emulator.noise_var)}
        fields |= {} if truth.paths is None else path_columns(link, truth.paths)
        fields |= {} if truth.position is None else {"position": truth.position}
        tx_gain = emulator.tx_gain[list(link.tx_ports)]
        return fields | ({"tx_gain": tx_gain} if (tx_gain != 1).any() else {})

    def _tag_as_usrp(self, mark: Mark) -> None:
        seconds, rest = divmod(mark.time, self._samp_rate)
        when = pmt.from_uint64(int(seconds)), pmt.from_double(rest / self._samp_rate)
        self._tag(mark.place, symbol("rx_time"), pmt.make_tuple(*when))
        self._tag(mark.place, symbol("rx_rate"), pmt.from_double(self._samp_rate))
        self._tag(mark.place, symbol("rx_freq"), pmt.from_double(mark.frequency))

    def _tag(self, at: int, key: Pmt, value: Pmt) -> None:
        offset = self.nitems_written(0) + sum(map(len, self._ready)) + at
        for port in range(self._outputs):
            self.gateway.add_item_tag(port, offset, key, value)
