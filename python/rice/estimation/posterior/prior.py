"""What is believed of a channel before its frame is seen: some paths, and a remainder.

The remainder is Gaussian, and lies around the paths in one of a few shapes. Penalties are in nats:
a hypothesis must explain the frame that much better to be as likely as one that is free.
The numbers were chosen on rooms, cities, CDL channels and port errors; docs/accuracy.md reports on
other drops of those.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.link import MAX_RX
from ...model.link_fields import MAX_AXIS

# A taper says how the remainder spreads in angle around the paths, along one axis: it multiplies
# the paths' own correlation between two elements, and is indexed by their distance.
Taper = tuple[float, ...]
_LAGS = np.arange(max(MAX_AXIS, MAX_RX))


def cluster(fading: float) -> Taper:
    """Scatterers near each path, and ever fewer further off."""
    return tuple((1 - fading) ** _LAGS)


def floor(share: float) -> Taper:
    """This share of each path's power is spread evenly over all angles, as port errors do."""
    return tuple(np.where(_LAGS, 1 - share, 1))


def smear(length: float) -> Taper:
    """A phase that bends smoothly over this many elements, with no far side lobes."""
    return tuple(np.exp(-((_LAGS / length) ** 2)))


SHARP, WIDE, EVERYWHERE = cluster(0.01), cluster(0.1), floor(1)


class Shape(NamedTuple):
    tapers: tuple[Taper, Taper, Taper]  # Of the arrival, and of the departure along x and y.
    penalty: float = 0.0
    # False for a disturbance of the snapshots that is no part of the channel.
    in_channel: bool = True
    largest_share: float = math.inf  # Of the frame's energy.

    @property
    def sharpness(self) -> float:
        """The share of the axes on which it takes its directions from the paths."""
        return sum(taper != EVERYWHERE for taper in self.tapers) / 3

    @property
    def neutral(self) -> bool:
        """Whether it favours no departure, and so can judge between two."""
        return self.tapers[1] == self.tapers[2] == EVERYWHERE


@dataclass(frozen=True)
class Prior:
    """The shapes and the numbers that both back ends read."""

    shapes: tuple[Shape, ...]  # The first needs no path: it is the plain linear estimate's.
    faults: tuple[Shape, ...]  # Those of them that imperfect radios give.
    probes: tuple[Shape, ...] = ()  # Those that are tried first, beginning with the first.

    # For having a remainder of any one shape and strength, rather than none.
    remainder_penalty: float = 3.0
    # For each path, beyond what the laws of probability charge for its direction and its gain.
    path_penalty: float = 2.0
    # For each path that a hypothesis leaves out while its shape still takes directions from it.
    borrowed_penalty: float = 3.0
    # The shapes weigh the paths by this power of their gains, so that weak ones are not forgotten.
    shape_power: float = 1.5
    # This share of a remainder is even in the polarisations, and the rest is as the paths' are.
    depolarised: float = 0.3
    # No path is expected to have more than this many times the power of the whole frame.
    largest_gain: float = 4.0
    # A stated noise variance is believed as if it were measured on this many values.
    noise_weight: float = 6.0

    # The strengths that are tried, as the remainder's received power over the noise's.
    weakest: float = 0.3
    strength_step: float = 5.0
    strongest_unknown: float = 1e5  # When the SNR is not known.

    # The hypotheses that are averaged: the likeliest few, down to this share of the first.
    most_hypotheses: int = 16
    most_without_noise: int = 32  # Then many strengths may be about as likely.
    least_weight: float = 0.05
    # A small frame may not show its own noise. The mean then leans to high SNRs, by this penalty on
    # the noise's share of the frame, while its expected error makes no such bet.
    unknown_noise_penalty: float = 50.0

    # Paths alone that lead all of the probes' hypotheses by `clear_lead` are taken as they are.
    # Noise gives a lead of about `usual_lead`. Each nat less adds `lead_margin` to the error's log.
    probed_strengths: int = 7  # The weakest so many. A stronger remainder shows in those too.
    clear_lead: float = 1.5
    usual_lead: float = 4.0
    lead_margin: float = 0.4

    # A rival direction or fit counts once its chance is above this.
    least_rival: float = 0.1
    # The search meets few of the rival fits, so their costs are taken as this much closer.
    search_temper: float = 1.5
    rival_cells: int = 12  # Directions tried for a lookalike, per element of an axis.

    # Ghosts are looked for once the weakest path is worth under `ghost_worth` of the frame, and
    # may be `ghost_share` of it together. Dropping them has a penalty, which rises with the share
    # that is left unexplained, because real echoes can look like faults too.
    ghost_worth: float = 0.02
    ghost_share: float = 0.15
    ghost_penalty: float = 7.0
    ghost_share_penalty: float = 80.0

    def strengths(self, snr: float | None) -> NDArray:
        """From below the noise up to the whole frame."""
        top = self.strongest_unknown if snr is None else snr
        count = max(math.ceil(math.log(top / self.weakest, self.strength_step)), 0) + 1
        return self.weakest * self.strength_step ** np.arange(count)


PROBED_FROM = 64  # Values. A smaller frame says too little for a short cut, and is quick anyway.


def prior_for(aperture: int, frame_size: int, thorough: bool) -> Prior:
    """For a link whose longest transmit axis has `aperture` elements.

    The algebraic methods are chosen for speed, and are too coarse to gain from the finer shapes.
    """
    diffuse = Shape((EVERYWHERE, EVERYWHERE, EVERYWHERE))
    clusters = Shape((WIDE, WIDE, WIDE)), Shape((SHARP, SHARP, SHARP))
    transmit_errors = Shape((SHARP, EVERYWHERE, EVERYWHERE))
    if not thorough:
        shapes = diffuse, *clusters, transmit_errors
        return Prior(shapes, (transmit_errors,), strength_step=8.0, most_hypotheses=3)
    # Street paths often differ along one transmit axis only, where few pilots must part them.
    lines = Shape((SHARP, EVERYWHERE, SHARP)), Shape((SHARP, SHARP, EVERYWHERE))
    # In a narrow street, many rays leave at one elevation.
    street = Shape((WIDE, WIDE, smear(4 * aperture)))
    receive_errors = Shape((EVERYWHERE, SHARP, SHARP))
    both_sides = Shape((floor(0.01), floor(0.1), floor(0.1)))
    coupling = Shape((floor(0.001), floor(0.01), floor(0.01)))
    near_source = Shape((smear(aperture),) * 3)
    phase_noise = transmit_errors._replace(penalty=5.0, in_channel=False, largest_share=0.03)
    faults = transmit_errors, receive_errors, both_sides, coupling, near_source, phase_noise
    probes = (diffuse, both_sides, street) * (frame_size >= PROBED_FROM)
    return Prior((diffuse, *clusters, *lines, street, *faults), faults, probes)
