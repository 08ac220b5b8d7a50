"""Whether an OFDM frame can be believed. Each test allows for noise, by several deviations."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.band import best_turn
from ...model.paths import energy, inner
from ..judge import UNSTEADY_SHARE
from .demodulate import Heard, compared_samples
from .layout import PREAMBLE_SYMBOLS, SYNC, Layout

# Shares of the signal's power beyond which a frame is flagged.
ECHO_SHARE, BURST_SHARE, MIRROR_SHARE = 0.03, 0.1, 0.4
HIT_SHARE = 0.02  # And beyond which a symbol is left out.
NEGLIGIBLE_SHARE = 0.01  # A sound radio's own distortion reaches about this.
# An echo that is late by half a symbol more than the prefix loses this share of its power.
ECHO_LOSS = 0.25
MOST_JUMP = 0.6  # In radians, beyond the noise.
# Two antennas are out of step if they are far more alike this many beats of the band apart.
LEAST_SKEW, SKEW_GAIN = 0.4, 1.5
# A power that is measured on n values counts as noise up to 1 + sigmas / sqrt(n) times the noise:
# on the subcarriers, on a prefix, and on the bins beside the band. The last two are compared with
# a noise that is itself measured on few values.
BAND_SIGMAS, PREFIX_SIGMAS, EMPTY_SIGMAS = 5, 7, 8
# The usual symbol has so many times the power of the lower quartile, beside the band; and an
# anchor so many times a header's misfit.
QUARTILE_MARGIN, ANCHOR_MARGIN = 1.3, 1.5
DRIFT_SIGMAS = 16  # Of the preamble's phase error, which is carried on to the last anchor.


class Judged(NamedTuple):
    noise_var: NDArray  # Of a snapshot, per antenna.
    mirrored: NDArray  # Per antenna.
    flags: tuple[str, ...]
    absent: bool  # The anchors are not there.
    distortion: float  # The NMSE to expect because of late echoes, and of a jump in phase.
    hit: NDArray  # The places of the symbols that a burst has hit.
    jammed: bool = False


class OfdmReading(NamedTuple):
    heard: Heard
    verdict: Judged


def judge(frame: Layout, heard: Heard, samples: NDArray) -> Judged:
    symbols, antennas = frame.symbols, len(heard.noise)
    unit, values = symbols.width / frame.width, frame.width * antennas
    chance = BAND_SIGMAS / math.sqrt(values)
    # On a subcarrier of the known symbols.
    signal = float(np.maximum(heard.signal * unit - heard.noise, 0).mean()) + 1e-300
    headers = heard.misfit[:, len(SYNC) : PREAMBLE_SYMBOLS].mean(1)
    anchors, usual = heard.misfit[:, PREAMBLE_SYMBOLS:].mean(0), float(headers.mean())
    # A mirrored antenna hears the band, but no header in it.
    floor = heard.floor * (1 + chance * math.sqrt(antennas))
    in_band = np.maximum(heard.signal * unit - floor, NEGLIGIBLE_SHARE * signal)
    mirrored = headers > floor + MIRROR_SHARE * in_band
    echoes = _late_power(frame, heard, chance) / (signal / unit)
    bursts = _power_beside_band(frame, heard) - NEGLIGIBLE_SHARE * signal
    burst = max(bursts[frame.pilots].max(), 0)
    jump = max(heard.jump - DRIFT_SIGMAS * math.sqrt(usual / (signal * values)), 0)
    # The first of these that holds would also raise those after it.
    causes = {
        "clipped": _clips(heard, samples),
        "mirrored": mirrored.any() and not mirrored.all(),
        "burst": burst > BURST_SHARE * signal + usual,
        "unsteady": anchors.max() > usual * (ANCHOR_MARGIN + chance) + UNSTEADY_SHARE * signal
        or jump > MOST_JUMP,
        "echo": echoes > ECHO_SHARE,
        "misaligned": skews(heard.snapshots, symbols.offsets).any(),
    }
    flags = tuple(flag for flag, raised in causes.items() if raised)[:1]
    pilot_power = energy(heard.snapshots) / heard.snapshots.size
    return Judged(
        noise_var=(heard.misfit.mean(1) + burst) / frame.repeats,
        mirrored=mirrored & causes["mirrored"],
        flags=flags,
        absent=bool(pilot_power < NEGLIGIBLE_SHARE * (usual / frame.repeats + signal / unit)),
        distortion=ECHO_LOSS * min(echoes, 1) + min(jump, 1) ** 2 / 24,
        hit=np.flatnonzero(bursts > usual + HIT_SHARE * signal),
    )


def _late_power(frame: Layout, heard: Heard, chance: float) -> float:
    """That of the echoes beyond the prefix, as far as it stands out of the noise."""
    symbols, compared = frame.symbols, len(heard.noise) * compared_samples(frame.symbols)
    # Each of these is more than a sample's noise. Late echoes raise only the first, and one end.
    by_symbols = float(heard.noise.mean()) * (1 + chance) * symbols.size / symbols.width
    by_samples = heard.unrepeated * (1 + PREFIX_SIGMAS / math.sqrt(compared))
    return max(heard.uncovered - min(by_symbols, by_samples) * (1 + 2 / math.sqrt(frame.count)), 0)


def _power_beside_band(frame: Layout, heard: Heard) -> NDArray:
    """[symbols]: by how much each exceeds what the quiet ones explain."""
    bins = len(heard.noise) * (frame.symbols.size - frame.width - 1)
    quartile = sorted(heard.beside.tolist())[frame.count // 4]
    return heard.beside - quartile * (QUARTILE_MARGIN + EMPTY_SIGMAS / math.sqrt(bins))


def _clips(heard: Heard, samples: NDArray) -> bool:
    """Then many parts share the largest size, which noise would otherwise forbid."""
    if heard.ties >= 3 and 0.99 <= heard.peak <= 1.0001:
        return True
    if heard.ties <= max(samples.size / 100, 32):
        return False
    # A faint signal has few sizes too, but then the largest is rarer than the next.
    parts = abs(samples.view(np.float32))
    below = parts[parts < heard.peak]
    return bool(heard.ties > np.count_nonzero(below == below.max(initial=0)))


def skews(snapshots: NDArray, offsets: NDArray) -> NDArray:
    """[antennas]: the slope by which each is later than the strongest, where that is sure."""
    powers = energy(snapshots, (0, 2))
    products = np.einsum("fac,fc->af", snapshots, snapshots[:, powers.argmax()].conj())
    slopes, perfect = np.zeros(len(powers)), np.sqrt(powers * powers.max())
    # Paths that differ in delay and arrival make antennas unlike too, but at no delay very alike.
    for antenna in np.flatnonzero(abs(products.sum(1)) < abs(products).sum(1) / SKEW_GAIN):
        slope = best_turn(products[antenna], offsets)[1]
        alike = abs(inner(np.exp(1j * slope * offsets), products[antenna]))
        is_far = abs(slope) * len(offsets) > math.tau * LEAST_SKEW
        is_sure = alike > max(0.9 * abs(products[antenna]).sum(), 0.7 * perfect[antenna])
        slopes[antenna] = -slope * (is_far and is_sure)
    return slopes
