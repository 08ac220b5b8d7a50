"""Estimates one frame of a link with subcarriers or two polarisations, by the fit over looks."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..model import layers
from ..model.band import best_turn
from ..model.link import Link
from ..model.paths import Paths, energy, nmse_up_to_factor
from . import estimate as record
from .estimate import Completion, Estimate, Observed
from .looks import band_search
from .looks.descent import descend
from .looks.drift import Course
from .looks.fit import Fit
from .looks.guess import Guess, no_paths, omegas_of
from .looks.outcome import Outcome
from .looks.search import Search
from .looks.window import Look, Window
from .plan import Plan
from .report import FittedEstimate, Report
from .shifts import algebraic_omegas

# So many subcarriers with pilots of their own leave no two directions that look alike.
UNAMBIGUOUS = 8
# Where some do, the frame is fitted again with a little more noise: this share of what the paths
# leave, or if that is less, of the frame. Fits that then disagree were not to be believed.
REFITS, ADDED_NOISE, LEAST_ADDED = 3, 0.5, 1e-6
# Paths of the frame before are a start if they explain this share of what they did then.
STILL_EXPLAINED = 0.5

# The paths that the paper's estimators find in one layer: from its frame, noise and number.
OneLayer = Callable[[Observed], Paths]


class Joint:
    def __init__(self, link: Link, plan: Plan, one_layer: OneLayer | None) -> None:
        self._link, self._plan, self._one_layer = link, plan, one_layer
        self._is_ambiguous = plan.unseen > 0 and link.subcarriers * link.hopping < UNAMBIGUOUS

    def __call__(self, observed: Observed, previous: Estimate | None) -> FittedEstimate:
        found, peak = FittedEstimate.__new__(FittedEstimate), abs(observed.snapshots).max()
        if not math.isfinite(peak):
            raise ValueError("a frame holds NaN or infinity; drop it")
        if not 1e-100 < peak < 1e100:
            return self._nothing(found, observed)
        window = Window(self._plan, [Look(observed.number, *observed[:2])])
        course = Course(Outcome(self._fit(window, getattr(previous, "_course", None))))
        report = Report(course, observed)
        if self._is_ambiguous and course.fit.size:
            report.expected += self._disagreement(course)
        if self._plan.method != "ml" and course.fit.size:
            # The paper's methods stop short of the best fit, whose error is all that a fit knows.
            best = Outcome(descend(course.fit, band_search.LAST_STEPS)[0].settled())
            report.expected += nmse_up_to_factor(course.channel, best.channel)
        report.fill(found)
        return found

    def _nothing(self, found: FittedEstimate, observed: Observed) -> FittedEstimate:
        found._record = np.zeros(record.FIELDS + record.PATH_FIELDS)
        found._record[record.NOISE_VAR] = max(observed.noise_var, 0)
        found._observed, found._paths, found._course = observed, None, None
        found._completion = Completion(np.broadcast_to(0j, self._link.channel_shape), 1.0, False)
        return found

    def _fit(self, window: Window, before: Course | None = None) -> Fit:
        plan, nothing = self._plan, no_paths(window)
        if plan.method != "ml":
            return self._algebraic(window)
        if not self._link.subcarriers:
            return self._of_layers(window)
        start = Fit(window, nothing).settled()
        if before and before.fit.window.link == self._link and before.fit.size:
            start = self._warm_start(window, before) or start
        starts, most = [start], max(plan.capacity, 2 * plan.paths)
        if not self._link.hopping:
            # Fixed pilots leave directions that look alike, which mislead a greedy search.
            starts.append(band_search.finished(self._algebraic(window), most))
        fits = [band_search.finished(band_search.gathered(fit, most), most) for fit in starts]
        if plan.paths:
            fits = [band_search.exactly(fit, plan.paths) for fit in fits]
        return min(fits, key=lambda fit: fit.judgement.cost)

    def _algebraic(self, window: Window) -> Fit:
        frame = window.looks[0].snapshots / window.scale
        omegas = algebraic_omegas(self._link, self._plan, frame, window.stated_noise)
        if not self._link.subcarriers:
            # Hopping pilots see a path as the fixed ones see it in a direction further back.
            omegas[1:3] += self._link.hop(window.looks[0].time).steps[:, None]
        start = Guess(omegas, np.zeros(omegas.shape[1], bool), no_paths(window).phases, 0.0, 1e-10)
        return Fit(window, start).settled()

    def _warm_start(self, window: Window, before: Course) -> Fit | None:
        look, old = window.looks[0], before.fit
        products = layers.heard(self._link, before.channel, look.time).conj() * look.snapshots
        guess = old.guess.moved(np.zeros(old.size, bool)).keeping(slice(self._plan.capacity))
        guess = guess.followed(best_turn(products.sum((1, 2)), window.offsets), 1)
        fit = Fit(window, guess)
        now, then = (1 - energy(f.residual) / f.residual.size for f in (fit, old))
        return descend(fit, 2)[0].settled() if now > STILL_EXPLAINED * then else None

    def _of_layers(self, window: Window) -> Fit:
        """One narrowband frame leaves many fits that are nearly as good, so try several starts."""
        link, plan, (number, frame, noise_var) = self._link, self._plan, window.looks[0]
        search, nothing = Search(window, plan.capacity), no_paths(window)
        by_layer = frame.reshape(link.layers, -1)
        strongest = np.linalg.svd(by_layer, full_matrices=False)[0][:, 0].conj() @ by_layer
        assert self._one_layer
        paths = self._one_layer(Observed(strongest.reshape(link.rx, -1), noise_var, number))
        starts = [nothing.adding(omegas_of(link, paths[: plan.capacity]))]
        starts += [self._algebraic(window).guess] * bool(plan.algebraic_limit)
        fits = [search.from_nothing(plan.capacity)]
        fits += [search.improve(start, plan.capacity) for start in starts]
        if plan.paths:
            fits = [search.exactly(fit, plan.paths) for fit in fits]
        return min(fits, key=lambda fit: fit.judgement.cost)

    def _disagreement(self, course: Course) -> float:
        """The NMSE between the channel and its refits, beyond what the added noise explains."""
        window, rng = course.fit.window, np.random.default_rng(0)
        look, apart = window.looks[0], []
        added = max(ADDED_NOISE * energy(course.fit.residual) / window.data.size, LEAST_ADDED)
        added *= window.scale**2
        for _ in range(REFITS):
            noise: NDArray = rng.normal(0, math.sqrt(added / 2), (*look.snapshots.shape, 2))
            stated = look.noise_var + added * (look.noise_var >= 0)
            noisier = Look(look.time, look.snapshots + noise.view(complex)[..., 0], stated)
            refit = Outcome(self._fit(Window(self._plan, [noisier])))
            apart.append(nmse_up_to_factor(refit.channel, course.channel))
        return max(float(np.mean(apart)) - ADDED_NOISE * course.error - LEAST_ADDED, 0.0)
