"""Turns the pilot cells of a frame into snapshots, and judges whether they can be believed."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.paths import energy
from .frame import CELL, SLOT, SLOT_TIME, TONE, WINDOW

# Orthogonal frequencies within a slot's window. For each of a cell's slots: its tone, three empty
# bins on that side of the carrier, the tone's mirror image, and three empty bins on the other side.
_BINS = np.outer([1, -1], [1.5, 0.5, 2.5, 3.5, -1.5, -0.5, -2.5, -3.5]) / WINDOW
_OWN, _IMAGE = 0, 4
# The noise on the tone's side, the noise on the other side, and all that is on the other side.
_BIN_GROUPS = np.array([[0, 1, 1, 1, 0, 0, 0, 0], [0, 0, 0, 0, 0, 1, 1, 1], [0] * 4 + [3] * 4]) / 3
_MEAN = (abs(SLOT_TIME) < WINDOW / 2) / WINDOW
_BASIS = _MEAN[:, None] * np.exp(-2j * np.pi * SLOT_TIME[:, None] * _BINS[:, None, :])

PREAMBLE_ERROR = 2e-4  # Radians per sample: ten standard errors, with one antenna at 0 dB.
# Shares of the pilots' power beyond which a frame is flagged.
MIRROR_SHARE = 0.03
UNSTEADY_SHARE = 0.02
# A path off the mean delay turns the two tones apart, by an angle whose cosine scales its gain. The
# NMSE of that is about this times the square of the share of the power that the tones' mean loses.
DISTORTION = 0.7


class Pilots(NamedTuple):
    """What the pilot cells of one frame measure, by radio channel."""

    snapshots: NDArray  # [antennas, columns]
    images: NDArray  # The same from the mirrored tones, which sound ports leave empty.
    power: NDArray  # [antennas, bins], the mean over all slots.
    offset: float  # In radians per sample.
    delay: float  # In samples, after the start that was assumed.
    signal: float  # The mean power of the half sum of twin slots,
    mismatch: float  # and of their half difference.
    strongest: float  # The amplitude of the strongest tone.
    peak: float  # The largest I or Q,
    ties: int  # and how many reach it.


def _spectra(samples: NDArray, offset: float) -> NDArray:
    """[antennas, 2 slots, cells, bins], free of DC and of the frequency offset."""
    slots = samples.reshape(len(samples), -1, 2, SLOT).swapaxes(1, 2)
    basis = np.empty((2, SLOT, _BINS.shape[1] + 1), np.complex64)
    basis[..., :-1], basis[..., -1] = _BASIS * np.exp(-1j * offset * SLOT_TIME)[:, None], _MEAN
    both = (slots @ basis).astype(complex)
    # The receiver's DC is fitted together with the tones, which are not orthogonal to it.
    leak, totals = basis[..., :-1].sum(1), both.mean(2)
    outside = totals[..., -1] - totals[..., _OWN] * leak[:, _OWN].conj()
    dc = outside.sum(1) / (2 - energy(leak[:, _OWN]))
    spectra = both[..., :-1] - (dc[:, None, None] * leak)[:, :, None]
    cells = slots.shape[2]
    time = (np.arange(cells) - (cells - 1) / 2) * CELL + np.array([[-SLOT / 2], [SLOT / 2]])
    return spectra * np.exp(-1j * offset * time)[..., None]


def _remaining_offset(products: NDArray, lags: NDArray) -> float:
    """The offset that turns each pair of twin cells by its lag, the longest lag first."""
    # In a long frame the preamble's error can wrap the far pairs, so search before fitting.
    reach = int(PREAMBLE_ERROR * lags[0])
    tried = np.arange(-reach, reach + 1) / lags[0]
    unturned = products * np.exp(-1j * np.outer(tried, lags))
    best, lever = unturned.real.sum(1).argmax(), abs(products) * lags
    return tried[best] + lever @ np.angle(unturned[best]) / (lever @ lags + 1e-300)


def read_pilots(samples: NDArray, offset: float, repeats: int) -> Pilots:
    """Demodulate [antennas, n] samples that hold both passes of the pilots.

    The second pass mirrors the first in time. Averaging twin cells therefore refers every
    snapshot to the same instant, and cancels any offset, clock error or Doppler to first order.
    """
    spectra = _spectra(samples, offset)
    antennas, _, cells, _ = spectra.shape
    tones = np.moveaxis(spectra[..., ::_IMAGE], -1, 0)
    first, second = tones[..., : cells // 2], -tones[..., : cells // 2 - 1 : -1]
    lags = np.arange(cells - 1, 0, -2) * CELL
    # A clock error moves the two tones opposite ways, so each gets an offset of its own.
    rest = [_remaining_offset(products, lags) for products in (second[0] * first[0].conj()).sum(0)]
    turn = np.exp(0.5j * np.outer(rest, lags))
    first, second = first * turn, second * turn.conj()
    twins = (first + second) / 2

    # A delay turns the upper and the lower tone opposite ways. Their mean is then the channel at
    # the carrier, even when paths differ in delay.
    angle = np.angle(np.vdot(twins[0, :, 0], twins[0, :, 1])) / 2
    undo = np.exp(1j * angle * np.array([[1, -1], [-1, 1]])) / (2 * repeats)
    snapshots, images = np.einsum("kasrc,ks->kac", twins.reshape(2, antennas, 2, repeats, -1), undo)

    parts = abs(samples.view(np.float32))
    return Pilots(
        snapshots=snapshots,
        images=images,
        # What is common to all cells is the transmitter's carrier leak, which twins cancel.
        power=spectra.var(2, ddof=1).mean(1),
        offset=offset + sum(rest) / 2,
        delay=angle / (2 * np.pi * TONE),
        signal=energy(twins[0]) / (antennas * cells),
        mismatch=energy(first[0] - second[0]) / (4 * antennas * cells),
        strongest=abs(tones[0]).max(),
        peak=float(parts.max()),
        ties=int(np.count_nonzero(parts == parts.max())),
    )


class Verdict(NamedTuple):
    noise_var: NDArray  # Of a snapshot, per antenna.
    mirrored: NDArray  # Per antenna.
    flags: tuple[str, ...]
    absent: bool  # The tones are not where they should be.
    distortion: float  # The NMSE to expect because the paths differ in delay.


def judge(pilots: Pilots, repeats: int) -> Verdict:
    """Each test allows for noise, by several of its standard deviations."""
    antennas, cells = len(pilots.power), 2 * repeats * pilots.snapshots.shape[1]
    near, far, stray = _BIN_GROUPS @ pilots.power.T
    slot_noise = (near + far) / 2
    twin_noise = sum(slot_noise.tolist()) / (2 * antennas)
    tone_power = pilots.signal + pilots.mismatch
    mirrored = stray > 4 * (1 + 5 / math.sqrt(cells)) * near + MIRROR_SHARE * tone_power
    by_chance = twin_noise * (1 + 6 / math.sqrt(antennas * cells))
    at_full_scale = 0.99 <= pilots.peak <= 1.0001 and pilots.ties >= 3
    tests = {
        # At any other level, clipping leaves a tone larger than every sample of it.
        "clipped": at_full_scale or pilots.strongest > 1.06 * pilots.peak,
        "mirrored": any(mirrored.tolist()),
        "unsteady": pilots.mismatch > by_chance + UNSTEADY_SHARE * pilots.signal,
    }
    lost = pilots.signal - energy(pilots.snapshots) / pilots.snapshots.size
    lost = max(lost - twin_noise * (1 - 1 / (2 * repeats)), 0) / (pilots.signal + 1e-300)
    return Verdict(
        noise_var=slot_noise / (4 * repeats),
        mirrored=mirrored,
        flags=tuple(flag for flag, raised in tests.items() if raised),
        absent=pilots.signal <= 2 * twin_noise and not tests["mirrored"],
        distortion=DISTORTION * float(lost) ** 2,
    )
