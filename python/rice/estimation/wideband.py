"""Single frames of any link but the paper's plain one: a window of one frame."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..model.paths import NO_PATHS, energy, nmse_up_to_factor
from .ambiguity import UNAMBIGUOUS
from .estimate import Estimate, Observed, Result
from .fit import holes, starts
from .fit.paths import Fit, Start, channel_of
from .fit.search import Effort, search
from .fit.window import Window, is_in_range
from .narrowband import Narrowband
from .plan import Plan
from .posterior.crowding import one_look_margin
from .solution import Solution

STEPS, ROUNDS, LAST_STEPS = 6, 24, 24
# With missing elements: rounds of rivals, those tried in each, and the NMSE that makes one differ.
REFILLS, MOST_TRIED, SAME_FIT = 3, 3, 1e-3
# A fit may hold more paths than are reported, since even weak ones make the channel better.
SPARE_PATHS = 8
# Where directions look alike, more starts come from searches with so many times the noise added.
NOISY_STARTS, ADDED_NOISE = 3, 1.0
# A search meets few of the rival fits, so their costs count in units of so many nats, and so many
# more for each path. The truth lies about this many times as far off as they lie apart.
TEMPER, TEMPER_PER_PATH, RIVAL_MARGIN = 2.0, 2.0, 1.5
# Where the pilots do not see, the rivals may share next to nothing. The paths are left out there
# once the rivals' spread is this share of their power, and hardly touched well below that.
DISCORD, DISCORD_POWER = 0.65, 4


class Wideband:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.link = plan, plan.link
        link = plan.link
        most = max(plan.capacity + SPARE_PATHS * bool(link.subcarriers), 2 * plan.paths)
        self._effort = Effort(STEPS, ROUNDS, most)
        self._has_lookalikes = plan.unseen > 0 and link.subcarriers * link.hopping < UNAMBIGUOUS
        if not link.subcarriers:
            plain = replace(
                plan.whole.link, rx=link.rx_line, polarisations=(1, 1), tx_ports=(), rx_ports=()
            )
            self._one_layer = Narrowband(Plan(plain, "ml", None, plan.backend))
            self._all_layers = Narrowband(plan.whole)

    def __call__(self, observed: Observed, previous: Estimate | None = None) -> Result:
        if not is_in_range(observed):
            return self._nothing(observed)
        window, method = Window(self.plan, [observed]), self.plan.method
        if method == "ml":
            fits = self._fits(window, previous)
            solution = Solution(window, fits[0])
            return solution.result(method, *self._with_rivals(solution, fits))[0]
        solution = Solution(window, search(window, starts.algebraic(window), Effort(0)))
        # The paper's methods stop short of the best fit, whose error is all that a fit knows.
        best = Solution(window, search(window, solution.fit.start, Effort(STEPS)))
        channel, (ideal, error) = self._completed(solution)[0], self._completed(best)
        return solution.result(method, channel, error + nmse_up_to_factor(channel, ideal))[0]

    def _completed(self, solution: Solution) -> tuple[NDArray, float]:
        """The channel and its NMSE. One look is too little to learn a remainder's shape from."""
        if self.link.subcarriers:
            return solution.channel, solution.error
        window, fit = solution.window, solution.fit
        omegas = fit.start.omegas[:3] - np.r_[0, window.hops[0, 0]][:, None]
        frame = (holes.filled(window, fit) if self.link.tx_missing else window).frames[0]
        found = self._all_layers.around(frame, omegas, window.scale * fit.gain)
        return found.channel[None] * self.link.tx_present, found.error * one_look_margin(
            self.plan, omegas, fit.gain
        )

    def _with_rivals(self, best: Solution, fits: list[Fit]) -> tuple[NDArray, float]:
        """Fits that are nearly as likely are averaged. Their disagreement counts as error."""
        (channel, error), scale = self._completed(best), best.window.scale
        if not self._has_lookalikes:
            return channel, error
        temper = TEMPER + TEMPER_PER_PATH * best.fit.gain.shape[1]
        if best.window.stated_noise > 0:
            # What a fit leaves beyond the noise is more rays, and tells less than noise would.
            temper *= max(best.fit.start.noise_var / best.window.stated_noise, 1)
        weights = np.exp([(best.fit.cost - fit.cost) / temper for fit in fits])
        rivals = np.array([channel_of(self.link, fit.start.omegas, fit.gain) for fit in fits])
        mean = np.average(rivals, 0, weights)
        spread = RIVAL_MARGIN * np.average(energy(rivals - mean, (1, 2, 3)), 0, weights)
        kept = min(energy(channel / scale) / (energy(rivals[0]) + 1e-100), 1)
        channel = channel + bool(self.link.subcarriers) * kept * scale * (mean - rivals[0])
        total = error + spread / (energy(channel / scale) + spread + 1e-100)
        if self.link.subcarriers:
            discord = _discord(best.window, rivals) * min(2 * error, 1)
            channel = channel - min(discord, 1) * best.window.unseen_part(channel)
        return channel, total

    def _fits(self, window: Window, previous: Estimate | None) -> list[Fit]:
        """The likeliest first."""
        if window.link.tx_missing:
            return self._fits_around_holes(window, previous)
        fits = [search(window, start, self._effort) for start in self._starts(window, previous)]
        if self._has_lookalikes:
            noise_var = min(fit.start.noise_var for fit in fits)
            fits += [
                search(window, start, self._effort) for start in self._noisy(window, noise_var)
            ]
        if count := self.plan.paths:
            exactly = Effort(LAST_STEPS, count, count, exactly=count)
            fits = [search(window, fit.start, exactly) for fit in fits]
        return sorted(fits, key=lambda fit: fit.cost)

    def _fits_around_holes(self, window: Window, previous: Estimate | None) -> list[Fit]:
        """One search fills the holes, and its rivals are sought in the filled frame."""
        count = self.plan.paths
        effort = Effort(LAST_STEPS, count, count, exactly=count) if count else self._effort
        best = search(window, self._starts(window, previous)[0], effort)
        if self.link.subcarriers and not self._has_lookalikes:
            return [best]
        for _ in range(REFILLS):
            whole = holes.filled(window, best)
            fits = [holes.rescaled(fit, whole, window) for fit in self._fits(whole, None)]
            # A filling flatters its own paths, so a rival is judged with the holes its own way.
            ours = channel_of(self.link, best.start.omegas, best.gain)
            others = [
                fit
                for fit in fits
                if nmse_up_to_factor(channel_of(self.link, fit.start.omegas, fit.gain), ours)
                > SAME_FIT
            ]
            tried = [search(window, fit.start, effort) for fit in others[:MOST_TRIED]]
            last, best = best, min([best, *tried], key=lambda fit: fit.cost)
            if best.cost > last.cost - TEMPER:
                break
        return sorted([best, *tried, *others[MOST_TRIED:]], key=lambda fit: fit.cost)

    def _starts(self, window: Window, previous: Estimate | None) -> list[Start]:
        """Unless pilots hop across a band, directions look alike and mislead a greedy search."""
        link, found = self.link, [starts.from_nothing(window)]
        if previous is not None and previous.channel.shape == link.channel_shape:
            warm = starts.from_paths(window, previous.paths, previous.channel)
            if search(window, warm, Effort(0)).start.noise_var < (1 + previous.residual) / 2:
                found = [warm]
        if window.link.tx_missing:
            return found
        if not link.hopping if link.subcarriers else self.plan.algebraic_limit:
            found.append(starts.algebraic(window))
        if not link.subcarriers:
            frame, noise_var, time = window.frames[0]
            by_layer = frame.reshape(link.layers, -1)
            strongest = np.linalg.svd(by_layer, full_matrices=False)[0][:, 0].conj() @ by_layer
            paths = self._one_layer(
                Observed(strongest.reshape(link.rx_line, -1), noise_var, time)
            ).paths
            found.append(starts.from_paths(window, paths[: self.plan.capacity]))
        return found

    def _noisy(self, window: Window, noise_var: float) -> list[Start]:
        (frame, _, time), rng, found = window.frames[0], np.random.default_rng(0), []
        deviation = window.scale * math.sqrt(ADDED_NOISE * noise_var / 2)
        for count in range(NOISY_STARTS):
            noise: NDArray = rng.normal(0, deviation, (*frame.shape, 2))
            noisier = Window(
                window.plan, [Observed(frame + noise.view(complex)[..., 0], -1.0, time)]
            )
            tried = self._starts(noisier, None)
            found.append(search(noisier, tried[-1 - count % len(tried)], self._effort).start)
        return found

    def _nothing(self, observed: Observed) -> Result:
        channel, paths = np.broadcast_to(0j, self.link.channel_shape), NO_PATHS
        noise_var = max(observed.noise_var, 0.0) * self.link.polarisations[0]
        return Result(
            self.plan.method, channel, 1.0, False, paths, np.zeros((3, 0)), 1.0, 0.0, noise_var
        )


def _discord(window: Window, rivals: NDArray) -> float:
    mean = rivals.mean(0)
    spread = energy(rivals - mean) / len(rivals)
    share = spread / (spread + energy(window.unseen_part(mean)) + 1e-100)
    return (share / DISCORD) ** DISCORD_POWER
