"""How far the reported angles, delays and gains lie from the true ones."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..emulation.channels import random_paths_for
from ..emulation.drops import Drops
from ..estimation.estimate import Estimate
from ..estimation.tracker import Tracker
from ..model.link import Link
from ..model.paths import Paths, energy, hermitian, wrap
from .runner import Case, Measures, estimator
from .scenes import observe

# Each link, and the frames that it gets.
LINKS = {
    "one frame": (Link(), 1),
    "16 frames": (Link(hopping=True), 16),
    "48 subcarriers": (Link(hopping=True, subcarriers=48), 1),
}
SNRS_DB = 20, 40
ALIKE = 0.7  # The rays whose array responses correlate this well with a path's are its cluster.
# A path is inflated if it is within 10 dB of the strongest, and 3 dB above both its cluster's
# strongest ray and their sum. Rays under a hundredth of the strongest are not counted as near.
NOTABLE, INFLATED, FAINT = 0.1, 2.0, 0.01


def _responses(link: Link, paths: Paths) -> NDArray:
    """[Mr*Mx*My, K], each of unit energy."""
    units = [Paths(*paths[k].omegas, 1) for k in range(len(paths))]
    plain = Link(link.tx, link.rx)
    return np.array([plain.channel(unit).ravel() for unit in units]).T / np.sqrt(
        link.rx * link.tx_count
    )


def against_rays(link: Link, found: Estimate, rays: Paths) -> dict[str, float]:
    """The strongest path beside the ray that is most like it, and whether any path is inflated."""
    paths, ours, theirs = found.paths, _responses(link, found.paths), _responses(link, rays)
    likeness, power = abs(hermitian(ours) @ theirs), paths.magnitude**2
    clusters = (likeness > ALIKE) * rays.gain
    most = np.maximum(energy(theirs @ clusters.T, 0), abs(clusters).max(1) ** 2)
    counted = rays.magnitude**2 > FAINT * rays.magnitude.max() ** 2
    apart = abs(wrap(np.array(rays.omegas) - np.array(paths.omegas)[:, :1]))
    ray = rays[int((likeness[0] * counted).argmax())]
    (angles,), (true,) = link.angles(paths[0]), link.angles(ray)
    errors = {
        f"{name}_deg": abs(getattr(angles, name) - getattr(true, name))
        for name in ("arrival", "departure_x", "departure_y")
    }
    if link.subcarriers:
        errors["delay_samples"] = abs(paths.delay[0] - ray.delay[0])
    # Beside a cluster, the gain that matters is that of its sum.
    of_cluster = energy(theirs @ clusters[0]) or ray.magnitude[0] ** 2
    return errors | {
        "gain_error": abs(10 * np.log10(power[0] / of_cluster)),
        "within_3_errors": (apart < 3 * found.std_error[:, :1]).all(0)[counted].any(),
        "inflated": ((power > NOTABLE * power[0]) & (power > INFLATED * most)).any(),
    }


def _trial(
    link: Link,
    frames: int,
    snr_db: float,
    drops: Drops | None,
    rng: np.random.Generator,
    index: int,
) -> Measures:
    """Errors are those of trusted estimates. `inflated` is a share of all."""
    if drops is None:
        channel = link.channel(rays := random_paths_for(link, rng, 4))
    else:
        channel, rays, _ = drops.build(index % len(drops), 0.0)  # type: ignore[assignment]
    tracker = Tracker(link) if frames > 1 else None
    for number in range(frames):
        y, noise_var = observe(rng, link, channel, snr_db, frame=number)
        found = tracker(y, number, noise_var) if tracker else estimator(link)(y, noise_var)
    errors = against_rays(link, found, rays) if found.trusted else {"inflated": False}
    measures = errors | {"trusted": found.trusted}
    return {("paths", name): value for name, value in measures.items()}


def parameters(trials: int, given: Callable[[Link], Mapping[str, Drops]]) -> list[Case]:
    """`given(link)` are the user's ray lists."""
    return [
        Case(
            {"link": name, "channels": channels, "snr_db": snr_db},
            partial(_trial, link, frames, snr_db, drops),
            trials,
        )
        for name, (link, frames) in LINKS.items()
        for channels, drops in {"4 random paths": None, **given(link)}.items()
        for snr_db in SNRS_DB
    ]
