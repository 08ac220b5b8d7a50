"""What a frame met on its way, from the emulator's `truth` and the transmitter's `beam`."""

import numpy as np
from numpy.typing import NDArray

from ..air.modes import data_gain
from ..model.link import Link
from .base import Pmt
from .messages import field, read_channel


def port_factors(link: Link, truth: Pmt | None, beam: Pmt | None) -> NDArray:
    """[elements]: what is left of the transmit ports' errors after their correction, at rms 1."""
    factors = np.ones(link.tx_channels, complex)
    if truth and (errors := field(truth, "tx_gain", None)) is not None:
        factors *= np.asarray(errors) * (field(beam, "correction", 1) if beam else 1)
    return factors / np.sqrt(np.mean(abs(factors) ** 2))


def true_channel(link: Link, truth: Pmt, beam: Pmt | None) -> NDArray:
    """From the transmitter's pilots and weights to the mobile's antennas."""
    return read_channel(link, truth) * port_factors(link, truth, beam)


def over_noise(link: Link, truth: Pmt, beam: Pmt) -> NDArray:
    """The same as [subcarriers, antennas, elements], where a data subcarrier's noise is 1.

    It starts at the ports, each of which has the full scale 1, as `at_ports` does.
    """
    channel = true_channel(link, truth, beam).reshape(-1, *link.channel_shape[-2:])
    return channel / _levels(beam) * np.sqrt(data_gain(link) / field(truth, "noise_var"))


def at_ports(link: Link, beam: Pmt) -> tuple[NDArray, NDArray]:
    """`streams_of`, with the levels that a calibration gives the ports."""
    users, weights = streams_of(link, beam)
    return users, weights * _levels(beam)[:, None]


def _levels(beam: Pmt) -> NDArray:
    return np.maximum(np.abs(field(beam, "correction", [1.0])), 1e-6)


def streams_of(link: Link, beam: Pmt) -> tuple[NDArray, NDArray]:
    """The user of each stream, and the [subcarriers, elements, streams] weights."""
    weights, users = np.asarray(field(beam, "weights")), field(beam, "users", None)
    if users is None:  # A precoder's.
        weights = weights.reshape(link.subcarriers or 1, link.tx_channels, -1)
        return np.zeros(weights.shape[2], int), weights
    # A base station has weights for each subcarrier of its data, also on a narrowband link.
    shape = (-1, link.tx_channels, len(users)) if len(users) else (1, link.tx_channels, 0)
    return np.asarray(users, int), weights.reshape(shape)
