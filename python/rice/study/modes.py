"""How often a block is damaged at each mode's limit, and on either side of it."""

from functools import cache, partial

import numpy as np

from ..air.modes import MODES
from ..data.modem import Modem, Stream
from ..model.link import Link
from .runner import Case, Measures

LINK = Link((2, 1), 2, subcarriers=48, payload=3648)
MARGINS_DB = -1.0, -0.5, 0.0, 0.5, 5.0
_modem = cache(partial(Modem, LINK))


def _trial(mode: int, rng: np.random.Generator, index: int) -> Measures:
    """A flat channel and white noise. The modem finds the channel and the noise by itself."""
    modem, measures = _modem(), {}
    blocks = [*map(rng.bytes, modem.capacities(mode))]
    sent = modem.modulate([Stream(mode, blocks)]).ravel()
    clean = np.outer(np.exp(2j * np.pi * rng.random(2)), sent)
    for margin_db in MARGINS_DB:
        deviation = 10 ** (-(MODES[mode].least_sinr_db + margin_db) / 20)
        noise = rng.normal(0, deviation, (2, 2 * len(sent))).view(complex)
        found = [heard.block for heard in modem.demodulate(clean + noise).heard]
        measures[f"{margin_db:+g} dB", "damaged"] = found != blocks
    return measures


def limits(trials: int) -> list[Case]:
    return [
        Case({"mode": number, "limit_db": mode.least_sinr_db}, partial(_trial, number), trials)
        for number, mode in enumerate(MODES)
    ]
