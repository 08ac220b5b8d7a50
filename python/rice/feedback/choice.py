"""Picks the kind of packet that serves a channel best, where waves or beams could carry it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model import layers
from ..model.link import Link
from ..model.paths import Paths, energy, hermitian
from .band import fields as wave_fields
from .band.encoder import WaveEncoder, places_of
from .band.fields import COMBINERS
from .band.steps import Encoded
from .beams import encoder as beam_encoder
from .beams import fields as beam_fields
from .precoding import beam_match

# Trusted paths have a use of their own at the far end, so beams or the plain matrix take their place
# only if they save this share of the error, which is half a decibel.
KEEP_PATHS = 0.11
# The error that an encoder expects before rounding is seldom wrong by more than this factor.
PLAN_MARGIN = 1.5
# One mixture of the receive polarisations is sent alone if the whole channel would lose this much
# of the best beam, and the mixture loses at most this share of that.
NOTABLE_LOSS, MIXTURE_LOSS = 0.02, 0.9


class Given(NamedTuple):
    """An estimate that has been checked; or exact paths."""

    paths: Paths
    channel: NDArray
    expected_nmse_db: float = -100.0
    trusted: bool = True
    doppler: NDArray | None = None  # From 0 to 1, and None if all are 0.

    @property
    def unknown(self) -> float:
        """The expected NMSE."""
        return 10 ** (min(self.expected_nmse_db, 0) / 10)

    def to_beat(self, nmse: float) -> float:
        """The NMSE below which a packet without paths is better than one with them and this NMSE."""
        return nmse - KEEP_PATHS * self.trusted * (nmse + self.unknown)


class Chosen(NamedTuple):
    version: int
    bits: str
    has_paths: bool
    channel: NDArray  # As the far end will have it.
    nmse: float  # Of that, against the given channel.


def as_beams(link: Link, bits: int, given: Given, rival: float) -> Chosen | None:
    """Version 4, unless it cannot expect an NMSE near or below `rival`."""
    found = beam_encoder.encode(link, bits, given.channel, given.unknown, PLAN_MARGIN * rival)
    if not found:
        return None
    channel = beam_fields.as_channel(link, found.fields)
    return Chosen(4, found.bits, False, channel, _nmse(channel, given))


def best_of_band(link: Link, bits: int, given: Given, with_beams: bool) -> Chosen:
    """Waves, beams, or waves for one mixture of the receive polarisations."""
    known = places_of(link, given.paths, given.doppler)
    by_layer = layers.to_layers(link, given.channel)
    by_layer = by_layer.reshape(-1, link.layers, link.rx, link.tx_count)
    waves = WaveEncoder(link, by_layer, bits, given.unknown, known)
    # Beams have no Doppler shifts, so the channel's motion adds to their error.
    rival = given.to_beat(waves.expected_nmse) - waves.motion_nmse
    best = as_beams(link, bits, given, rival) if with_beams else None
    if not best or PLAN_MARGIN * best.nmse > rival:
        other = _as_waves(link, waves.best(), given)
        if not best or best.nmse >= given.to_beat(other.nmse) - waves.motion_nmse:
            best = other
    if link.polarisations[1] == 1 or not best.channel.any():
        return best
    if (lost := 1 - beam_match(best.channel, given.channel)) < NOTABLE_LOSS:
        return best
    combiner, mixed = _strongest_mixture(by_layer)
    waves = WaveEncoder(link, mixed, bits, given.unknown, known, combiner)
    mixture = _as_waves(link, waves.best(), given)
    return mixture if 1 - beam_match(mixture.channel, given.channel) < MIXTURE_LOSS * lost else best


def _as_waves(link: Link, found: Encoded, given: Given) -> Chosen:
    paths = wave_fields.as_paths(link, found.fields)[0]
    channel = link.channel(paths)
    return Chosen(3, found.bits, len(paths) > 0, channel, _nmse(channel, given))


def _nmse(sent: NDArray, given: Given) -> float:
    return min(energy(sent - given.channel) / energy(given.channel), 1) if sent.any() else 1


def _strongest_mixture(by_layer: NDArray) -> tuple[int, NDArray]:
    """What the best mixture of the receive polarisations hears on each subcarrier.

    It is sent as if it were the one of COMBINERS that is best over the band.
    """
    halves = by_layer.reshape(len(by_layer), 2, -1)
    covariances = halves @ hermitian(halves)
    combiner = int((COMBINERS.conj() @ covariances.sum(0) * COMBINERS).real.sum(1).argmax())
    own = np.linalg.eigh(covariances)[1][..., -1].copy()
    own = own * np.exp(-1j * np.angle(own @ COMBINERS[combiner].conj()))[:, None]
    return combiner, (own.conj()[:, None] @ halves).reshape(len(halves), -1, *by_layer.shape[2:])
