"""The block that stands in for the radios and the air on the way back."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..air.frame import frame_length
from ..air.ofdm.payload import BACK_OFF
from ..air.transmitter import AMPLITUDE
from ..emulation.channels import Channels
from ..emulation.impairments import Impairments
from ..emulation.way_back import USUAL_RATIO, WayBack
from ..model import checks
from ..uplink.plan import GUARD, Uplink
from .base import Block

_PIECE = 8192
_LEVEL = 0.01  # The noise's rms.


class uplink_emulator(Block):
    """Joins the outputs of the mobiles into the base station's uplink antennas.

    Each of `channel`, `snr_db`, `impairments`, `seed` and `speed` is one for all mobiles, or a list
    with one for each. Those of a mobile's `channel_emulator` give the same rays and the same
    oscillator, as they are at the uplink's carrier.

    snr_db:     of each sample of a burst, at the default amplitude.
    leakage_db: unless None, the base station's own transmitter adds noise of this power over the
                receiver's, while it sends.
    """

    def __init__(
        self,
        uplink: Uplink,
        channel: Any = 4,
        snr_db: Any = 20.0,
        impairments: Any = None,
        seed: Any = 0,
        samp_rate: float = 1e6,
        speed: Any = 0.0,
        leakage_db: float | None = None,
    ) -> None:
        self._uplink, users = checks.instance("uplink", uplink, Uplink), uplink.users
        self._rate = checks.number("samp_rate", samp_rate, 1)
        seeds = [checks.integer("seed", each, 0, 2**63) for each in _each("seed", seed, users)]
        faults = [
            checks.instance("impairments", each or Impairments(), Impairments)
            for each in _each("impairments", impairments, users)
        ]
        ratio = uplink.ratio if uplink.frequency else USUAL_RATIO
        self._ways = []
        for source, own, number, pace in zip(
            _each("channel", channel, users), faults, seeds, _each("speed", speed, users)
        ):
            rng = np.random.default_rng([number, 3])
            rays = Channels(
                uplink.link, source, rng, speed=pace, samp_rate=self._rate, carrier_ratio=ratio
            )
            self._ways.append(
                WayBack(uplink.link, uplink.burst, ratio, rays, own, number, self._rate)
            )
        self._moves = [bool(pace) for pace in _each("speed", speed, users)]
        self._gains = [
            _LEVEL * 10 ** (checks.number("snr_db", each, -100, 100) / 20) * BACK_OFF / AMPLITUDE
            for each in _each("snr_db", snr_db, users)
        ]
        leak = (
            0
            if leakage_db is None
            else 10 ** (checks.number("leakage_db", leakage_db, -100, 100) / 10)
        )
        self._leak, self._noise = math.sqrt(1 + leak), np.random.default_rng([*seeds, 8])
        self._heard = [np.zeros((0, uplink.antennas), np.complex64) for _ in range(users)]
        self._taken, self._sounded_at, self._changed_at = 0, [-GUARD] * users, [0] * users
        super().__init__(uplink.link, [np.complex64] * users, [np.complex64] * uplink.antennas)

    def needs_input(self) -> bool:
        return not min(map(len, self._heard))

    def _passed(self, user: int, sent: NDArray) -> Iterator[NDArray]:
        """A moving mobile's channel changes as each of its bursts begins."""
        sound = np.r_[self._sounded_at[user] - self._taken, np.flatnonzero(sent)]
        starts = sound[1:][np.diff(sound) > GUARD // 2] if self._moves[user] else sound[:0]
        self._sounded_at[user] = self._taken + int(sound[-1])
        for start, piece in zip([None, *starts.tolist()], np.split(sent, starts)):
            if start is not None:
                before, self._changed_at[user] = self._changed_at[user], self._taken + start
                self._ways[user].begin((self._changed_at[user] - before) / self._rate)
            if len(piece):
                yield self._gains[user] * self._ways[user](piece)

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        uplink, used = self._uplink, 0
        if self.needs_input():
            used = min(len(inputs[0]), _PIECE)
            for user, sent in enumerate(inputs):
                self._heard[user] = np.vstack([self._heard[user], *self._passed(user, sent[:used])])
            self._taken += used
        made = min(len(outputs[0]), *map(len, self._heard))
        noise = self._noise.standard_normal((made, 2 * len(outputs)), np.float32).view(np.complex64)
        is_sending = (self.nitems_written(0) + np.arange(made)) % uplink.period < frame_length(
            uplink.link
        )
        total = noise * (_LEVEL / math.sqrt(2) * np.where(is_sending, self._leak, 1))[:, None]
        total += sum(heard[:made] for heard in self._heard)
        self._heard = [heard[made:] for heard in self._heard]
        for port, samples in zip(outputs, total.T):
            port[:made] = samples
        return used, made


def _each(name: str, given: Any, users: int) -> Sequence:
    if not isinstance(given, list | tuple):
        return [given] * users
    if len(given) != users:
        raise ValueError(f"{name} needs one value, or one for each of {users} users")
    return given
