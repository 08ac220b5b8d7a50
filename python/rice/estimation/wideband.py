"""Single frames of a link with subcarriers or two polarisations: a window of one frame."""

import math
from dataclasses import replace

import numpy as np

from ..model.paths import Paths, nmse_up_to_factor
from .estimate import Estimate, Observed, Result
from .fit import starts
from .fit.paths import Fit, Start
from .fit.search import Effort, search
from .fit.window import Window, is_in_range
from .narrowband import Narrowband
from .plan import Plan
from .solution import Solution

STEPS, ROUNDS, LAST_STEPS = 6, 24, 24
# A fit may hold more paths than are reported, since even weak ones make the channel better.
SPARE_PATHS = 8


class Wideband:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.link = plan, plan.link
        self._one_layer = None
        if not self.link.subcarriers:
            plain = replace(self.link, polarisations=(1, 1), tx_ports=(), rx_ports=())
            self._one_layer = Narrowband(Plan(plain, "ml", None, plan.backend))

    def __call__(self, observed: Observed, previous: Estimate | None = None) -> Result:
        plan = self.plan
        if not is_in_range(observed):
            return self._nothing(observed)
        window = Window(plan, [observed])
        if plan.method == "ml":
            solution = Solution(window, self._likeliest(window, previous))
            return solution.result("ml", solution.channel, solution.error)[0]
        fit = search(window, starts.algebraic(window), Effort(0))
        solution = Solution(window, fit)
        # The paper's methods stop short of the best fit, whose error is all that a fit knows.
        best = Solution(window, search(window, fit.start, Effort(STEPS)))
        error = best.error + nmse_up_to_factor(solution.channel, best.channel)
        return solution.result(plan.method, solution.channel, error)[0]

    def _likeliest(self, window: Window, previous: Estimate | None) -> Fit:
        plan = self.plan
        most = max(plan.capacity + SPARE_PATHS * bool(self.link.subcarriers), 2 * plan.paths)
        fits = [
            search(window, start, Effort(STEPS, ROUNDS, most))
            for start in self._starts(window, previous)
        ]
        if plan.paths:
            effort = Effort(LAST_STEPS, plan.paths, plan.paths, exactly=plan.paths)
            fits = [search(window, fit.start, effort) for fit in fits]
        return min(fits, key=lambda fit: fit.cost)

    def _starts(self, window: Window, previous: Estimate | None) -> list[Start]:
        """Unless the pilots hop across a band, directions look alike and mislead a greedy search."""
        link, found = self.link, [starts.from_nothing(window)]
        if previous is not None and previous.channel.shape == link.channel_shape:
            warm = starts.from_paths(window, previous.paths, previous.channel)
            fit = search(window, warm, Effort(0))
            if fit.start.noise_var < (1 + previous.residual) / 2:
                found = [warm]
        if not (link.subcarriers and link.hopping) and (link.subcarriers or self.plan.algebraic_limit):
            found.append(starts.algebraic(window))
        if self._one_layer:
            frame, noise_var, time = window.frames[0]
            by_layer = frame.reshape(link.layers, -1)
            strongest = np.linalg.svd(by_layer, full_matrices=False)[0][:, 0].conj() @ by_layer
            paths = self._one_layer(Observed(strongest.reshape(link.rx, -1), noise_var, time)).paths
            found.append(starts.from_paths(window, paths[: self.plan.capacity]))
        return found

    def _nothing(self, observed: Observed) -> Result:
        channel, paths = np.broadcast_to(0j, self.link.channel_shape), Paths([], [], [], [])
        noise_var = max(observed.noise_var, 0.0) * self.link.polarisations[0]
        return Result(self.plan.method, channel, 1.0, False, paths, np.zeros((3, 0)), 1.0, 0.0, noise_var)
