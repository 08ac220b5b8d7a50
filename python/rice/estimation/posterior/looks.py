"""The channel of a window of looks, as paths plus a remainder, and how wrong that may be.

The remainder stays the same from frame to frame. It has a part at certain delays (`profile`) and a
floor at all of them (`levels`). Many looks show both, so they are learnt, in rounds. Each round
also weighs the paths again: one that the remainder explains as well loses its gain.

Fixed pilots, and those of a narrowband window, measure the same modes on every subcarrier, and the
`Smoother` is then exact. Where they hop across the band it preconditions conjugate gradients, and
the variances are those of a system with as many measurements at random (state evolution).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.paths import energy, hermitian, khatri_rao
from ..fit.paths import Fit, channel_of, turns_of, vectors
from ..fit.window import Window
from ..plan import TINY
from .crowding import crowding
from .levels import Levels
from .profile import DelayProfile
from .smoother import Smoother
from .view import SUSPECT_NOISE, View
import os
class P: pass
for k,v in dict(rounds=24,cg=4,stop=0.03,seed=3,sf=0.2,kappa=1,lost=1.0,any=0.25,margin=1.2,mov=1.5,verbose=0,cr=0,un=0.3,c0=3,c1=18,ex=0.5,lean=0.5,rival=2.5).items(): setattr(P,k,float(os.environ.get(k,v)))

MOST_ROUNDS, GRADIENT_STEPS = int(P.rounds), int(P.cg)
SETTLED = P.stop  # Rounds end once one changes the expected error by less than this share.
# The first profile has this many times the power of the floor that the paths leave, since they have
# taken part of it, and the floor keeps this share.
SEED_POWER, SEED_FLOOR = P.seed, P.sf
LEAST_PRIOR = 0.03  # Of a gain's variance under the noise. From there, a path can come back.
# Paths come at all strengths. For each that is found within this factor of the least worth, about
# so many times that worth is lost in others. A little is lost even where none is faint.
FAINT, LOST_PER_FAINT, LOST_ANYWAY = 4.0, P.lost, P.any
# Where the pilots never see some of the array, the error is this many dB larger than the fit knows:
# for each path in line, and when nearly all is unseen. Chosen on streets, cities, rooms and CDL.
CROWDING_MARGIN, UNSEEN_MARGIN = P.cr, P.un


class Posterior(NamedTuple):
    """In the units of `Window.data`, at the time and the phase of the newest frame."""

    channel: NDArray  # [subcarriers, layers * Mr, Mx*My]
    variance: float  # The expected energy of its error.
    lost: float  # The part of that which lies in paths too weak to be found.
    changing: float  # And that which is due to changes from frame to frame.
    gain: NDArray  # [layers, K]
    worth: NDArray  # [K]: the nats by which each path stands out of the noise and the remainder.
    clutter: NDArray  # [K]: the variance of the two together, as each path sees it.
    noise_var: float
    has_remainder: bool


def posterior(window: Window, fit: Fit) -> Posterior:
    is_wide = window.link.subcarriers > 0
    ours = (_around if is_wide or not _leaves_only_noise(window, fit) else _paths_alone)(window, fit)
    margin = 1.0
    if window.plan.unseen and fit.gain.size and not (window.link.hopping and window.looks > 1):
        unexplained = max(1 - fit.variance / ours.variance, 0)
        in_line = crowding(window.plan, fit.start.omegas, fit.gain)
        margin += P.un * window.plan.unseen + in_line * (P.c0 + P.c1 * unexplained)
    likely, ours = ours.variance * margin**P.ex, ours._replace(variance=margin * ours.variance)
    if not (is_wide and fit.gain.size) or _least_without_paths(window, fit, ours) > P.rival * likely:
        return ours
    # Where paths are no clear gain, lean on the linear estimate, which assumes none.
    start = fit.start._replace(omegas=fit.start.omegas[:, :0], moving=False)
    data = window.data / turns_of(window, start.phases)
    linear = _around(window, fit._replace(start=start, gain=fit.gain[:, :0], residual=data, worth=fit.worth[:0]))
    share = min(max(0.5 + P.lean * math.log2(likely / linear.variance), 0), 1)
    return ours._replace(
        channel=ours.channel + share * (linear.channel - ours.channel),
        variance=ours.variance + share * (linear.variance - ours.variance),
        changing=ours.changing + share * (linear.changing - ours.changing),
    )


def _least_without_paths(window: Window, fit: Fit, found: Posterior) -> float:
    """A linear estimate has the noise of every element, at each delay and arrival that paths have."""
    band, arrivals, _ = vectors(window.link, fit.start.omegas)
    noise = window.link.tx_count * found.noise_var / (len(window.frames) * window.plan.mean_gain) * window.link.rx
    power = np.sqrt(energy(fit.gain, 0))
    sides = khatri_rao(found.gain / np.maximum(power, TINY), arrivals)
    values = np.linalg.eigvalsh((hermitian(band) @ band) * (hermitian(sides) @ sides) * np.outer(power, power))
    unseen = window.plan.unseen * (not window.link.hopping) * energy(found.channel)
    return window.link.tx_count * (values * noise / (values + noise)).sum() + unseen


def _leaves_only_noise(window: Window, fit: Fit) -> bool:
    """A narrowband search has looked for a floor itself. Few elements may hide changes in it."""
    if window.stated_noise < 0:
        return not fit.start.strength and window.plan.unseen > 0.5
    return not fit.start.strength and fit.start.noise_var < SUSPECT_NOISE * window.stated_noise


def _paths_alone(window: Window, fit: Fit) -> Posterior:
    """What the rounds would give where there is no remainder."""
    noise_var, channel = fit.start.noise_var, channel_of(window.link, fit.start.omegas, fit.gain)
    lost, clutter = _lost(window, fit.worth, noise_var), np.full(len(fit.worth), noise_var)
    return Posterior(channel, fit.variance + lost + TINY, lost, 0.0, fit.gain, fit.worth, clutter, noise_var, False)


def _lost(window: Window, worth: NDArray, noise_var: float) -> float:
    least = window.plan.weak_path_cost
    nats = least * LOST_PER_FAINT * np.count_nonzero(worth < FAINT * least)
    return nats * noise_var * math.prod(window.link.elements) / (len(window.frames) * window.plan.mean_gain)


def _around(window: Window, fit: Fit) -> Posterior:
    rounds = _Rounds(View(window, fit))
    last = math.inf
    for count in range(MOST_ROUNDS):
        grew = rounds.step(count)
        if not grew and (not rounds.has_remainder or abs(last / rounds.variance - 1) < SETTLED):
            break
        last = rounds.variance
    return rounds.outcome()


class _Rounds:
    """The estimate is held as its difference from the fitted paths, in the `View`'s coordinates."""

    def __init__(self, view: View) -> None:
        self._view, window, fit = view, view.window, view.fit
        self._layers, self._size = fit.gain.shape
        self._profile = DelayProfile(window.offsets, view.measured.shape[1])
        self._fitted = fit.gain.ravel()
        self._change, self._determined = 0 * self._fitted, np.full(self._size, float(self._layers))
        # The complex values that a path takes from the looks, for each of its gains.
        self._values = window.plan.parameters / 2 / self._layers
        self._miss, self.variance = view.measured, math.inf
        self._leverage: NDArray | float = self._values * len(self._fitted) / window.data.size

    @property
    def has_remainder(self) -> bool:
        return bool(self._levels.floor.any() or self._profile.powers.any())

    def step(self, count: int) -> bool:
        """True if the remainder has spread to new delays."""
        view, is_wide = self._view, len(self._miss) > 1
        noise_var, floor = view.levels(self._miss, self._leverage)
        if not count and floor.any() and is_wide:
            self._profile.seed(view.matched_data(), (SEED_POWER if self._size else 1) * floor)
            floor = SEED_FLOOR * floor
        self._levels = Levels(noise_var, floor)
        self._level = level = noise_var + floor[:, None] * view.gains
        before = self._smoother.noise if count else None
        basis, values = self._profile.subspace(1e-3 * (level / view.gains).min())
        noise, unknown = view.direct_noise(level, values[:, None, None] * self._profile.shares[:, None])
        self._smoother = smoother = Smoother(view.atoms, basis, values, self._profile.shares, noise)
        if not view.scrambles:
            direct = view.measured / view.roots
        elif before is None:
            direct = view.back(view.measured / (level + unknown * view.gains)) * (noise + unknown)
        else:
            direct = self._estimate + np.minimum(noise, before) * self._whitened
        self._whitened = smoother.whiten(direct)
        self._weigh_paths(count)
        if self._change.any():
            self._whitened = smoother.whiten(direct - view.atoms.times(self._change))
        self._estimate = direct - noise * self._whitened
        self._miss = view.measured - view.forward(self._estimate)
        if view.scrambles and self.has_remainder:
            self._descend()
        taken = unknown * view.gains / (level + unknown * view.gains)
        of_paths = self._values * self._determined.sum()
        self._leverage = taken + (1 - taken) * of_paths / max((1 - taken).sum() * len(direct) + view.outside_values, of_paths + 1)
        self.variance = self._variance()
        if P.verbose: print(count,'noise %.1f floor %.1f var %.1f'%tuple(10*np.log10(np.array([noise_var/view.window.stated_noise,floor.mean(),self.variance])+1e-30)),len(values),self._determined.sum().round(1),self._size,len(view.window.frames))
        return is_wide and self._profile.learn(smoother, self._whitened)

    def _weigh_paths(self, count: int) -> None:
        """Each gain's prior variance is learnt too, which takes about a path's values off its worth."""
        smoother, layers = self._smoother, self._layers
        if not self._size:
            self._information = self._covariance = np.zeros((0, 0))
            return
        self._information = information = smoother.gram(1 / smoother.noise, smoother.precision)
        own = information.diagonal().real + TINY
        is_free = self.has_remainder and not self._view.fit.start.moving
        pull = self._view.atoms.matched(self._whitened) if is_free else 0
        if not is_free:
            self._change = 0 * self._fitted
        for _ in range(2 if is_free else 1):
            power = energy((self._fitted + self._change).reshape(layers, -1), 0)
            prior = np.tile(power / (self._determined * P.kappa * self._values), layers)
            prior = np.maximum(prior, LEAST_PRIOR / own)
            self._covariance = np.linalg.inv(information + np.diag(1 / prior + 1e-13 * own))
            if is_free:
                self._change = self._covariance @ (pull - self._fitted / prior)
                kept = np.maximum(1 - self._covariance.diagonal().real / prior, 1e-9)
                self._determined = kept.reshape(layers, -1).sum(0)

    def _descend(self) -> None:
        """Conjugate gradients on the exact posterior. `whitened` is the prior's pull on the estimate."""
        view, smoother, noise = self._view, self._smoother, self._smoother.noise
        slope = view.back(self._miss / self._level) - self._whitened
        is_free = not view.fit.start.moving
        directions, before = (0, 0, 0), math.inf
        for _ in range(GRADIENT_STEPS):
            whitened, gain = smoother.whiten(noise * slope), 0 * self._change
            if is_free:
                gain = self._covariance @ view.atoms.matched(whitened)
                whitened = smoother.whiten(noise * slope - view.atoms.times(gain))
            smoothed = noise * (slope - whitened)
            if (promise := np.vdot(slope, smoothed).real) < 1:
                return
            steps = zip((smoothed, whitened, gain), directions)
            directions, before = tuple(new + promise / before * old for new, old in steps), promise
            heard = view.forward(directions[0])
            bent = directions[1] + view.back(heard / self._level)
            size = promise / np.vdot(directions[0], bent).real
            self._estimate, self._whitened, self._change = (
                now + size * step
                for now, step in zip((self._estimate, self._whitened, self._change), directions)
            )
            self._miss, slope = self._miss - size * heard, slope - size * bent

    def _variance(self) -> float:
        view, smoother, (noise_var, floor) = self._view, self._smoother, self._levels
        # The share of an error that is left on each mode once the floor has made up for it.
        kept = noise_var / self._level
        left = (kept**2).mean(1, keepdims=True) if view.scrambles else kept**2
        if view.scrambles:
            left = 1 - (1 - left) * len(view.gains) / view.window.link.tx_count
        shrunk = smoother.noise * smoother.precision
        of_remainder = (smoother.prior * shrunk * left).sum() * smoother.repeats
        of_remainder += view.unseen * smoother.prior.sum()
        of_floor = len(self._miss) * floor @ (view.window.link.tx_count - len(view.gains) + kept.sum(1))
        metric = smoother.gram(left, left * shrunk**2) + view.unseen_gram if self._size else self._covariance
        # The phase steps add as much to the gains' error as they do in the fit.
        values = view.fit.variance / (view.fit.of_gains + TINY)
        return of_remainder + of_floor + values * np.vdot(self._covariance, metric).real + TINY

    def outcome(self) -> Posterior:
        view, window, (noise_var, floor) = self._view, self._view.window, self._levels
        gain = (self._fitted + self._change).reshape(self._layers, self._size)
        own = self._information.diagonal().real.reshape(gain.shape).mean(0) + TINY
        share = self._determined / self._layers
        worth = energy(gain, 0) * own / np.maximum(share, 0.5) ** 2
        channel = channel_of(window.link, view.fit.start.omegas, gain)
        if self.has_remainder:
            smooth = self._estimate - view.atoms.times(self._change)
            channel += view.to_antennas(smooth, self._miss * (1 - noise_var / self._level))
        # Noise beyond what is stated may be a channel that changes from frame to frame.
        changed, changing, noise_var = view.changes(self._miss * noise_var / self._level, noise_var)
        spread = self._covariance.diagonal().real.reshape(gain.shape).mean(0) + TINY
        lost = _lost(window, (energy(gain, 0) / spread)[share > 0.5], noise_var)
        variance = self.variance + lost + changing
        clutter = window.looks * window.plan.mean_gain / own if self.has_remainder else np.full(len(own), noise_var)
        return Posterior(channel + changed, variance, lost, changing, gain, worth, clutter, noise_var, self.has_remainder)
