"""Reads the paths and impulse responses that Sionna, QuaDRiGa and DeepMIMO save."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..model import checks
from ..model.link import Link

Reader = Callable[[str], NDArray]
LONGEST_DELAY = 1e-3  # In seconds.
# DeepMIMO's names of the zenith and azimuth of departure and of arrival, and of the delay.
_DEEPMIMO = (
    ("aod_el", "aod_az", "aoa_el", "aoa_az", "delay"),
    ("DoD_theta", "DoD_phi", "DoA_theta", "DoA_phi", "ToA"),
)


def impulse_responses(
    link: Link, names: set[str], read: Reader, where: str
) -> tuple[NDArray, NDArray] | None:
    """Gains and delays in seconds, both [drops, rx, tx, paths], if the file has such."""
    if {"a", "tau"} <= names:
        gain, delay = _of_sionna(read("a"), read("tau"), where)
    elif {"coeff", "delay"} <= names:
        gain, delay = _of_quadriga(read("coeff"), read("delay"), where)
    else:
        return None
    if gain.shape[1:3] != link.channel_shape[-2:]:
        raise ValueError(
            f"{where} has {gain.shape[1]} rx and {gain.shape[2]} tx ports, unlike {link}; "
            "set --rx and --tx"
        )
    gain = checks.finite_array(f"the gains in {where}", gain)
    delay = checks.finite_array(f"the delays in {where}", delay, float)
    # A path that is not there has no gain, and in Sionna a delay of -1.
    first = np.where(gain != 0, delay, np.inf).min((1, 2, 3), keepdims=True)
    delay = np.where(gain != 0, delay - np.nan_to_num(first, posinf=0), 0)
    if delay.max() > LONGEST_DELAY:
        raise ValueError(f"{where} has delays of over a millisecond; they must be in seconds")
    return gain, delay


def _of_sionna(gain: NDArray, delay: NDArray, where: str) -> tuple[NDArray, NDArray]:
    """[batch, receivers, antennas, transmitters, elements, paths, time], or without the batch."""
    gain, delay = (gain[None], delay[None]) if gain.ndim == 6 else (gain, delay)
    delay = delay[:, :, None, :, None] if delay.ndim == 4 else delay
    if (
        gain.ndim != 7
        or delay.ndim != 6
        or any(n not in (1, m) for n, m in zip(delay.shape, gain.shape))
    ):
        raise ValueError(
            f"{where}: `a` and `tau` lack the shapes that Sionna gives; save them as they are"
        )
    if gain.shape[6] > 1:
        warnings.warn(
            f"{where}: only the first of {gain.shape[6]} time steps is used", stacklevel=2
        )
    both = gain[..., 0], np.broadcast_to(delay, gain.shape[:6])
    by_drop = [array.swapaxes(2, 3).reshape(-1, gain.shape[2], *gain.shape[4:6]) for array in both]
    return by_drop[0], by_drop[1]


def _of_quadriga(gain: NDArray, delay: NDArray, where: str) -> tuple[NDArray, NDArray]:
    """[rx, tx, paths, snapshots], of which MATLAB leaves out the last if they are of length 1."""
    gain = gain.reshape(*gain.shape, *[1] * (4 - gain.ndim))
    if gain.ndim != 4 or delay.size not in (gain.size, gain[0, 0].size):
        raise ValueError(
            f"{where}: `coeff` and `delay` lack QuaDRiGa's shapes; save them as they are"
        )
    if gain.shape[3] > 1:
        warnings.warn(
            f"{where}: each of its {gain.shape[3]} snapshots in time is a drop", stacklevel=2
        )
    delay = np.broadcast_to(
        delay.reshape(gain.shape[0 if delay.size == gain.size else 2 :]), gain.shape
    )
    return np.moveaxis(gain, 3, 0), np.moveaxis(delay, 3, 0)


def deepmimo_rays(names: set[str], read: Reader) -> dict[str, NDArray] | None:
    """As a ray list has them. Both arrays lie along DeepMIMO's y axis, and our y is its z."""
    if not (keys := next((k for k in _DEEPMIMO if {*k, "power", "phase"} <= names), None)):
        return None
    *degrees, delay, power, phase = (
        np.atleast_2d(read(key)).astype(float) for key in (*keys, "power", "phase")
    )
    zenith, azimuth, arrival_zenith, arrival = np.radians(np.nan_to_num(degrees))
    linear = 10 ** (power / 10) if (power < 0).any() else power
    gain = np.nan_to_num(np.sqrt(linear) * np.exp(1j * np.radians(phase)))
    first = np.where(gain != 0, delay, np.inf).min(1, keepdims=True)
    return {
        "omega_r": np.pi * np.sin(arrival_zenith) * np.sin(arrival),
        "omega_x": -np.pi * np.sin(zenith) * np.sin(azimuth),
        "omega_y": -np.pi * np.cos(zenith),
        "gain": gain,
        "delay": np.where(gain != 0, delay - np.nan_to_num(first, posinf=0), 0),
    }
