"""Every method and its rivals, on one of a user's channels."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..estimation.plan import METHODS
from ..estimation.tracker import MAX_PILOTS, Tracker
from ..feedback.codec import FeedbackCodec
from ..feedback.packet import MAX_BAND_BYTES, MAX_BYTES, MIN_BYTES
from ..model.link import Link
from ..model.paths import NO_PATHS, Paths, energy, nmse_up_to_factor
from ..plugins.estimator import OwnEstimator
from ..plugins.guard import PluginError
from . import baselines, plane_waves
from .band_lmmse import linear_over_band
from .runner import Measures, estimator
from .scenes import beam_loss_db, nmse, observe

# The feedback size is that of the smallest packet that adds no more than this to the error.
FEEDBACK_LOSS = 10 ** (1 / 10)


class Settings(NamedTuple):
    snr_db: float
    frames: int  # That the tracker gets.
    paths: int | None
    backend: str
    estimators: tuple = ()  # The user's own.


class _Matrix(NamedTuple):
    """A channel with no paths, as the codec takes it."""

    channel: NDArray
    expected_nmse_db: float
    paths: Paths = NO_PATHS
    trusted: bool = False


def usable_methods(link: Link, settings: Settings) -> list[str]:
    """`ml` must serve; the others are left out where the arrays are too small for them."""
    for given in settings.estimators:
        OwnEstimator(link, given)
    estimator(link, METHODS[0], settings.paths, settings.backend)
    found = []
    for method in METHODS:
        try:
            estimator(link, method, settings.paths, settings.backend)
            found.append(method)
        except ValueError:
            pass
    return found


def first_layer(link: Link, channels: NDArray) -> NDArray:
    """[..., Mr, Mx*My]: on the middle subcarrier, and between the first polarisations."""
    middle = channels[..., link.subcarriers // 2, :, :] if link.subcarriers else channels
    return middle[..., : link.rx, : link.tx_count]


def trial(
    link: Link, settings: Settings, channel: NDArray, rng: np.random.Generator, index: int
) -> Measures:
    channel = channel / math.sqrt(energy(channel) / channel.size)
    snapshots, noise_var = observe(rng, link, channel, settings.snr_db)
    found: dict[str, Any] = {
        method: estimator(link, method, settings.paths, settings.backend)(snapshots, noise_var)
        for method in usable_methods(link, settings)
    }
    if settings.frames and link.pilot_count <= MAX_PILOTS:
        found["tracker"] = _tracked(link, settings, channel, rng)
    rivals = {
        "linear": baselines.linear(link, snapshots, noise_var),
        "least squares": baselines.least_squares(rng, channel, settings.snr_db),
    }
    if link.subcarriers:
        rivals["linear, over the band"] = linear_over_band(link, snapshots, noise_var)
    measures: dict[tuple[str, str], float] = {}
    for own in (OwnEstimator(link, given) for given in settings.estimators):
        name = f"your {own.name}" if own.name in found else own.name
        try:
            rivals[name] = own(snapshots, noise_var, 0).channel
        except PluginError as error:
            rivals[name], measures[str(error), "fault"] = 0 * channel, 1
    found |= {
        name: _Matrix(h, 10 * math.log10(nmse(h, channel) + 1e-9)) for name, h in rivals.items()
    }
    for name, estimate in found.items():
        measures[name, "nmse_db"] = nmse(estimate.channel, channel)
        measures[name, "beam_loss"] = beam_loss_db(estimate.channel, channel)
        if link.is_plain or name not in rivals:
            measures[name, "bytes"] = _feedback_bytes(link, estimate, channel, settings.backend)
        if name not in rivals:
            measures[name, "trusted"] = estimate.trusted
            measures[name, "expected_db"] = 10 ** (estimate.expected_nmse_db / 10)
    shares = plane_waves.unexplained(first_layer(link, channel).reshape(link.rx, *link.tx[::-1]))[0]
    return measures | {(str(k), "left_db"): share for k, share in zip(plane_waves.COUNTS, shares)}


def _tracked(link: Link, settings: Settings, channel: NDArray, rng: np.random.Generator) -> Any:
    link = dataclasses.replace(link, hopping=True)
    tracker = Tracker(link, "ml", settings.paths, settings.backend)
    for number in range(settings.frames):
        # Each frame has a phase of its own, as over the air. The last has the channel's.
        turned = channel * np.exp(2j * np.pi * rng.random() * (settings.frames - 1 - number))
        snapshots, noise_var = observe(rng, link, turned, settings.snr_db, frame=number)
        estimate = tracker(snapshots, number, noise_var)
    return estimate


def _feedback_bytes(link: Link, estimate: Any, channel: NDArray, backend: str) -> int:
    """By doubling, and then halving the gap to within an eighth."""
    allowed = FEEDBACK_LOSS * nmse_up_to_factor(estimate.channel, channel)
    # The codec spends little below the error that it expects, so let it expect a small one.
    known = _Matrix(
        estimate.channel, 10 * math.log10(allowed + 1e-12) - 10, estimate.paths, estimate.trusted
    )

    def size(budget: int) -> int | None:
        codec = FeedbackCodec(link, budget, backend=backend)
        packet = codec.encode(known)
        return (
            len(packet)
            if nmse_up_to_factor(codec.decode(packet).channel, channel) <= allowed
            else None
        )

    low, high = MIN_BYTES - 1, MIN_BYTES
    most = min(MAX_BYTES if link.is_plain else MAX_BAND_BYTES, 16 * channel.size + MIN_BYTES)
    while (best := size(high)) is None:
        if high == most:
            return most
        low, high = high, min(2 * high, most)
    while high - low > max(high // 8, 1):
        middle = (low + high) // 2
        if (smaller := size(middle)) is None:
            low = middle
        else:
            high, best = middle, smaller
    return best
