"""Channels and snapshots with a row for each pair of polarisations and each antenna.

A **layer** is one pair (receive polarisation, transmit polarisation). Each is a channel of its own
between the same arrays, so [..., Pr*Mr, Pt*n] becomes [..., layers*Mr, n]. On any receive array,
each antenna has layers of its own, and Mr is 1.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .link import Link
from .pilots import MIXERS


def to_layers(link: Link, matrix: NDArray) -> NDArray:
    (heard, sent), lead = link.gain_shape, matrix.shape[:-2]
    split = matrix.reshape(*lead, heard, link.rx_line, sent, -1)
    return split.swapaxes(-2, -3).reshape(*lead, link.layers * link.rx_line, -1)


def from_layers(link: Link, layers: NDArray) -> NDArray:
    (heard, sent), lead = link.gain_shape, layers.shape[:-2]
    split = layers.reshape(*lead, heard, sent, link.rx_line, -1)
    return split.swapaxes(-2, -3).reshape(*lead, link.rx_channels, -1)


def unmixed(link: Link, snapshots: NDArray, frame: int) -> NDArray:
    """Y by layer, and without the phases that hopping gives its columns.

    With two transmit polarisations, each value is the mean of two, and has half their noise.
    """
    sent = link.polarisations[0]
    rounds = snapshots.reshape(*snapshots.shape[:-1], sent, -1)
    apart = (MIXERS[sent] / sent @ rounds).reshape(snapshots.shape)
    return to_layers(link, apart) * link.hop(frame).columns.conj()[..., None, :]


def heard(link: Link, layers: NDArray, frame: int) -> NDArray:
    """What `unmixed` would give for a channel by layer."""
    return link.through_pilots(layers * link.hop(frame).elements[..., None, :])


@lru_cache(4)
def fixed_pilots(link: Link) -> NDArray:
    """kron(Sy, Sx), [Mx*My, Nx*Ny]: one layer's pilots before they hop."""
    return np.kron(link.sy, link.sx) * link.tx_present[:, None]


def unhopped(link: Link) -> NDArray:
    """S before it hops, which is the same on all subcarriers."""
    return np.kron(MIXERS[link.polarisations[0]], fixed_pilots(link))
