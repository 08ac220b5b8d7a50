"""Turns the pilot cells of a frame into snapshots, and measures what may have spoiled them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.paths import energy
from .frame import CELL, SLOT, SLOT_TIME, TONE, WINDOW

# Orthogonal frequencies within a slot's window. For each of a cell's slots: its tone, three empty
# bins on that side of the carrier, the tone's mirror image, and three empty bins on the other side.
_BINS = np.outer([1, -1], [1.5, 0.5, 2.5, 3.5, -1.5, -0.5, -2.5, -3.5]) / WINDOW
BINS, OWN, IMAGE, EMPTY = 8, 0, 4, [1, 2, 3, 5, 6, 7]
IN_WINDOW = abs(SLOT_TIME) < WINDOW / 2
BASIS = (IN_WINDOW / WINDOW)[:, None] * np.exp(-2j * np.pi * SLOT_TIME[:, None] * _BINS[:, None, :])

# Early in a slot, in its middle and late: over 12 samples the two tones are just orthogonal. The
# slots before and after have the other tone, so that shows here when a signal is out of step.
STRETCH = 12
_STRETCHES = (abs(SLOT_TIME[:, None] - [-15, 0, 15]) < STRETCH / 2) / STRETCH
_STRETCH_BASIS = _STRETCHES * np.exp(-2j * np.pi * np.outer(_BINS[:, IMAGE], SLOT_TIME))[..., None]
_BOTH_BASES = np.concatenate([BASIS, _STRETCH_BASIS], 2)

PREAMBLE_ERROR = 2e-4  # Radians per sample: ten standard errors, with one antenna at 0 dB.


class Pilots(NamedTuple):
    """What the pilot cells of one frame measure, by radio channel."""

    snapshots: NDArray  # [antennas, columns]: the half sum of the upper and the lower tone,
    slopes: NDArray  # and their half difference, which a delay makes.
    images: NDArray  # The half sum of the mirrored tones, which sound ports leave empty.
    power: NDArray  # [antennas, 8 bins and 3 stretches], the mean over all slots.
    apart: NDArray  # [antennas]: the mean product of the lower tone and the upper's conjugate.
    cell_noise: NDArray  # [cells]: the mean power of the empty bins,
    hum: float  # the part of it that goes on from each cell to the next,
    shared: float  # and the part that each antenna has in common with the next.
    offset: float  # In radians per sample.
    delay: float  # In samples, after the start that was assumed. `apart` is without it.
    signal: float  # The mean power of the half sum of twin slots,
    mismatch: float  # and of their half difference.
    strongest: float  # The amplitude of the strongest tone.
    peak: float  # The largest I or Q,
    ties: int  # and how many reach it.

    @property
    def tone_power(self) -> float:
        """Of the pilots, whether their ports are mirrored or not."""
        return self.signal + sum(self.power[:, IMAGE].tolist()) / len(self.power)

    def advanced(self, delays: NDArray) -> NDArray:
        """The snapshots, had each antenna been sooner by its delay in samples."""
        angles = 2 * np.pi * TONE * delays[:, None]
        return self.snapshots * np.cos(angles) + 1j * self.slopes * np.sin(angles)


def _spectra(samples: NDArray, offset: float) -> NDArray:
    """[antennas, 2 slots, cells, bins and stretches], free of DC and of the frequency offset."""
    slots = samples.reshape(len(samples), -1, 2, SLOT).swapaxes(1, 2)
    basis = np.empty((2, SLOT, _BOTH_BASES.shape[2] + 1), np.complex64)
    basis[..., :-1] = _BOTH_BASES * np.exp(-1j * offset * SLOT_TIME)[:, None]
    basis[..., -1] = IN_WINDOW / WINDOW
    both = (slots @ basis).astype(complex)
    # The receiver's DC is fitted together with the tones, which are not orthogonal to it.
    leak, totals = basis[..., :-1].sum(1), both.mean(2)
    outside = totals[..., -1] - totals[..., OWN] * leak[:, OWN].conj()
    dc = outside.sum(1) / (2 - energy(leak[:, OWN]))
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
    tones = np.moveaxis(spectra[..., [OWN, IMAGE]], -1, 0)
    first, second = tones[..., : cells // 2], -tones[..., : cells // 2 - 1 : -1]
    lags = np.arange(cells - 1, 0, -2) * CELL
    # A clock error moves the two tones opposite ways, so each gets an offset of its own.
    rest = [_remaining_offset(products, lags) for products in (second[0] * first[0].conj()).sum(0)]
    turn = np.exp(0.5j * np.outer(rest, lags))
    first, second = first * turn, second * turn.conj()
    twins = (first + second) / 2

    # A delay turns the upper and the lower tone opposite ways. Their mean is then the channel at
    # the carrier, even when paths differ in delay.
    apart = (twins[0, :, 0].conj() * twins[0, :, 1]).mean(1)
    angle = np.angle(apart.sum()) / 2
    undo = np.exp(1j * angle * np.array([[1, -1], [-1, 1]]))[:, None, :, None]
    own, image = twins.reshape(2, antennas, 2, repeats, -1).mean(3) * undo / 2

    # What is common to all cells is the transmitter's carrier leak, which twins cancel.
    varying = spectra - spectra.mean(2, keepdims=True)
    empty, parts = varying[..., EMPTY], abs(samples.view(np.float32))
    return Pilots(
        snapshots=own.sum(1),
        slopes=own[:, 0] - own[:, 1],
        images=image.sum(1),
        power=(abs(varying) ** 2).sum((1, 2)) / (2 * (cells - 1)),
        apart=apart * np.exp(-2j * angle),
        cell_noise=(abs(empty) ** 2).mean((0, 1, 3)),
        hum=abs(np.vdot(empty[:, :, :-1], empty[:, :, 1:])) / empty[:, :, 1:].size,
        shared=abs((empty[1:] * empty[:-1].conj()).mean((1, 2, 3))).sum() / max(antennas - 1, 1),
        offset=offset + sum(rest) / 2,
        delay=angle / (2 * np.pi * TONE),
        signal=energy(twins[0]) / (antennas * cells),
        mismatch=energy(first[0] - second[0]) / (4 * antennas * cells),
        strongest=abs(tones[0]).max(),
        peak=float(parts.max()),
        ties=int(np.count_nonzero(parts == parts.max())),
    )
