"""Finds a preamble and reads it, knowing neither the channel nor the link.

Each symbol repeats the one before up to a sign, on every antenna and whatever the channel. So the
products of samples one symbol apart carry the sync word's sign changes, turned by the frequency
offset. Samples are [antennas, n], and all antennas share one timing and one offset.
"""

import numpy as np
from numpy.typing import NDArray

from .frame import BLOCK, PREAMBLE, SYMBOL, SYNC, SYNC_CHANGES, SYNC_SYMBOLS

# The share of a perfect match that makes a candidate. The header's checksum has the last word.
THRESHOLD = 0.65
SYNC_LENGTH = SYNC_SYMBOLS * SYMBOL
# A preamble starts this far before or after the candidate that `find_sync` gives.
EARLY, LATE = 16, 48

_BLOCKS = SYMBOL // BLOCK
_SYMBOL_INDEX = np.arange(PREAMBLE // SYMBOL)
# Row i weighs the symbol-long stretches of products for a start in stretch i.
_FOLD = np.array([np.r_[[0] * i, SYNC_CHANGES, [0] * (2 - i)] for i in range(3)])
_TRIED_TURNS = np.linspace(-0.15, 0.15, 31)
_TRIED_SQUARES = np.exp(-2j * np.outer(_TRIED_TURNS, _SYMBOL_INDEX))
_LEVER = _SYMBOL_INDEX - _SYMBOL_INDEX.mean()


def find_sync(samples: NDArray) -> int:
    """The first multiple of BLOCK at which a sync word seems to start, or -1.

    Each block loses its mean, which removes DC. Each product is cut to modulus 1, so that
    neither level nor bursts of interference matter.
    """
    count = samples.shape[1] // BLOCK
    blocks = samples[:, : count * BLOCK].reshape(len(samples), count, BLOCK)
    blocks = blocks - (blocks @ np.full(BLOCK, 1 / BLOCK, np.complex64))[..., None]
    products = np.einsum("abn,abn->b", blocks[:, _BLOCKS:], blocks[:, :-_BLOCKS].conj())
    products = np.convolve(products, np.ones(_BLOCKS), "valid")
    phasors = np.nan_to_num(products / abs(products), nan=0, posinf=0, neginf=0)
    starts = len(phasors) - _BLOCKS * (len(SYNC_CHANGES) - 1)
    match = sum(sign * phasors[_BLOCKS * i :][:starts] for i, sign in enumerate(SYNC_CHANGES))
    found = np.flatnonzero(abs(match) > THRESHOLD * len(SYNC_CHANGES))
    return int(found[0]) * BLOCK if len(found) else -1


def read_preamble(samples: NDArray) -> tuple[int, float, bytes]:
    """The start, offset and header of a preamble that starts in the first EARLY + LATE samples.

    The offset is in radians per sample, and only known up to a multiple of 2 pi / SYMBOL.
    """
    samples = np.where(np.isfinite(samples), samples, 0).astype(complex)
    samples -= samples.mean(1, keepdims=True)
    start, turn = _align(samples)
    symbols = samples[:, start : start + PREAMBLE].reshape(len(samples), -1, SYMBOL)
    # The sync word shows what a symbol looks like through this channel.
    weights = SYNC * np.exp(-1j * turn * _SYMBOL_INDEX[:SYNC_SYMBOLS])
    template = weights @ symbols[:, :SYNC_SYMBOLS]
    soft = (symbols @ template.conj()[..., None]).sum(0)[:, 0]
    soft *= np.exp(-1j * turn * _SYMBOL_INDEX)
    # Squaring removes the signs, so all symbols help to find what is left of the turn.
    rest = _TRIED_TURNS[abs(_TRIED_SQUARES @ soft**2).argmax()]
    soft *= np.exp(-1j * rest * _SYMBOL_INDEX)
    soft *= (SYNC @ soft[:SYNC_SYMBOLS]).conjugate()
    rest += _LEVER @ np.arctan2(soft.imag * np.sign(soft.real), abs(soft.real)) / (_LEVER @ _LEVER)
    return start, (turn + rest) / SYMBOL, np.packbits(soft.real[SYNC_SYMBOLS:] < 0).tobytes()


def _align(samples: NDArray) -> tuple[int, float]:
    """The start of the sync word, and the phase by which each symbol leads the one before."""
    span = _FOLD.shape[1] * SYMBOL
    products = samples[:, SYMBOL : SYMBOL + span] * samples[:, :span].conj()
    folded = (_FOLD @ products.reshape(len(samples), -1, SYMBOL)).reshape(len(samples), -1)
    running = folded.cumsum(1)
    match = running[:, SYMBOL:] - running[:, :-SYMBOL]
    best = abs(match).sum(0).argmax()
    # A mirrored antenna turns the other way, and must not outvote or cancel the rest.
    match = match[:, best]
    across = np.copysign(abs(match.imag).sum(), match.imag.sum())
    return int(best) + 1, float(np.arctan2(across, match.real.sum()))
