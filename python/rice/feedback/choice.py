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
from .band.steps import LEAST_POWER, Encoded
from .beams import encoder as beam_encoder
from .beams import fields as beam_fields
from .precoding import beam_match, strongest_beams

# Trusted paths have a use of their own at the far end, so beams or the plain matrix take their
# place only if they save this share of the error, which is half a decibel.
KEEP_PATHS = 0.11
# The error that an encoder expects before rounding is seldom wrong by more than this factor.
PLAN_MARGIN = 1.5
# One mixture of the receive polarisations is sent alone if the whole channel would lose this much
# of the best beam, and the mixture loses at most this share of that.
NOTABLE_LOSS, MIXTURE_LOSS = 0.02, 0.9
# Version 2 is a hundred times quicker than the searches here, so a plain link takes them only where
# they are likely to pay. Its packet must add this share to the estimate's own error, or 0.5 dB.
NOTABLE_ERROR = 0.12
# Paths are refined if they leave less than the first share of the channel, and beams are tried if
# they leave more than the second.
SPARSE, NOT_WAVES = 0.1, 0.25
# Beams also need a mean magnitude of this share of the rms. Rayleigh's is 0.89.
EVEN = 0.92
# With fewer bits for each transmit port, beams lose to trusted paths that are sparse in that sense.
PORT_BITS = 8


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

    def nmse_of(self, sent: NDArray) -> float:
        """Against the channel, and at most 1."""
        power = energy(self.channel)
        return min(energy(sent - self.channel) / power, 1) if power else 1

    def to_beat(self, nmse: float) -> float:
        """The NMSE below which a packet without paths beats one with them and this NMSE."""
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
    return Chosen(4, found.bits, False, channel, given.nmse_of(channel))


def is_worth_refining(given: Given, left: float, nmse: float) -> bool:
    """Whether a packet of version 2 owes much of its `nmse` to what the paths have `left`."""
    if not energy(given.channel) > LEAST_POWER * given.channel.size:
        return False
    return max(2 * given.unknown, nmse / 4) < left < SPARSE


def is_sparse(link: Link, bits: int, given: Given) -> bool:
    """Whether a channel that comes without paths is mostly a few waves."""
    if not energy(given.channel) > LEAST_POWER * given.channel.size:
        return False
    waves = WaveEncoder(link, given.channel[None, None], bits, given.unknown, np.zeros((5, 0)))
    return waves.expected_nmse < NOT_WAVES


def refined(link: Link, bits: int, given: Given) -> Given:
    """With the waves that rebuild a plain link's channel best in place of its paths."""
    known = places_of(link, given.paths, given.doppler)
    paths, shifts = WaveEncoder(link, given.channel[None, None], bits, given.unknown, known).paths()
    return given._replace(paths=paths, doppler=shifts % 1 if shifts.any() else None)


def suits_beams(given: Given, left: float) -> bool:
    """Whether a plain link's channel looks like an uncalibrated array's."""
    if left < NOT_WAVES:
        return False
    sizes = abs(strongest_beams(given.channel))
    return sizes.sum() ** 2 > EVEN**2 * len(sizes)


def best_of_band(link: Link, bits: int, given: Given, with_beams: bool) -> Chosen:
    """Waves, beams, or waves for one mixture of the receive polarisations."""
    known = places_of(link, given.paths, given.doppler)
    by_layer = layers.to_layers(link, given.channel)
    by_layer = by_layer.reshape(-1, link.layers, link.rx_line, link.tx_count)
    waves = WaveEncoder(link, by_layer, bits, given.unknown, known)
    if with_beams and given.trusted and bits < PORT_BITS * link.tx_channels:
        with_beams = given.nmse_of(link.channel(given.paths)) > SPARSE
    # Beams have no Doppler shifts, so the channel's motion adds to their error.
    rival = given.to_beat(waves.expected_nmse) - waves.motion_nmse
    best = as_beams(link, bits, given, rival) if with_beams else None
    if not best or PLAN_MARGIN * best.nmse > rival:
        other = _as_waves(link, waves.best(), given)
        if not best or best.nmse >= given.to_beat(other.nmse) - waves.motion_nmse:
            best = other
    if not wave_fields.has_combiner(link) or not best.channel.any():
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
    return Chosen(3, found.bits, len(paths) > 0, channel, given.nmse_of(channel))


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
