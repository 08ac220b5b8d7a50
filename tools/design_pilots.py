"""Design the default pilot symbols: the tool that made python/rice/model/pilot_phases.txt.

    ./run python tools/design_pilots.py > pilot_phases.txt

Its last rows, which have "any" for the pilots, are kept in pilot_phases_long.txt.

The shipped table is part of the air format and never changes. Another machine's floating point
may lead this search to other, equally good symbols, which is why no host runs it at start-up.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

STEPS = 256
LARGEST_AXIS, LONGEST_LINE = 32, 64  # Between them, one design serves all counts of pilots.
# The default axis descends from a known minimum instead of searching. Those with a slightly lower
# cost have a worse bound, or more outliers under maximum likelihood.
KNOWN_MINIMA = {(10, 2): [160, 192, 6, 30, 227, 214, 112, 240, 136, 0]}


class Cost:
    """log mean(1/g) + 1/2 log mean(((1 - mu0) / (1 - mu))^2) over a grid of directions.

    g is the beam gain, mu the squared coherence of two directions through the pilots and mu0
    that of their steering vectors. The first term fills nulls, the second parts near-twins.
    """

    def __init__(self, size: int, pairs: int) -> None:
        points = max(64, 5 * size)
        self.steering = np.exp(2j * np.pi * np.outer(range(size), range(points)) / points)
        self.apart = 1 - abs(self.steering.conj().T @ self.steering / size) ** 2
        np.fill_diagonal(self.apart, 0)
        # S[m, n] = exp(j sign[m, n] phase[source[m, n]]), and zero where sign is.
        self.source = np.zeros((size, 2 * pairs), int)
        self.sign = np.zeros((size, 2 * pairs))
        for column, used in enumerate(range(size - pairs + 1, size + 1)):
            self.source[:used, column] = range(used)
            self.source[:used, pairs + column] = range(used)[::-1]
            self.sign[:used, column], self.sign[:used, pairs + column] = 1, -1

    def pilots(self, phases: NDArray) -> NDArray:
        return abs(self.sign) * np.exp(1j * self.sign * phases[self.source])

    def __call__(self, phases: NDArray) -> tuple[float, NDArray]:
        """The cost and its gradient."""
        pilots = self.pilots(phases)
        response = pilots.conj().T @ self.steering
        gain = (abs(response) ** 2).sum(0)
        inner = response.conj().T @ response
        gains = np.outer(gain, gain)
        coherence = (inner.real**2 + inner.imag**2) / gains
        np.fill_diagonal(coherence, 0)
        twins = (self.apart / (1 - coherence)) ** 2
        by_coherence = twins / (1 - coherence) / twins.sum()
        by_gain = -1 / gain**2 / (1 / gain).sum() - 2 * (by_coherence * coherence).sum(0) / gain
        by_response = response * by_gain + 2 * response @ (by_coherence * inner / gains)
        by_angle = 2 * (pilots.conj() * (self.steering @ by_response.conj().T)).imag
        gradient = np.bincount(self.source.ravel(), (self.sign * by_angle).ravel())
        return np.log(np.mean(1 / gain)) + np.log(twins.mean()) / 2, gradient


def steer_nulls(cost: Cost, steps: NDArray) -> NDArray:
    """Add the phase ramp that keeps every column's nulls furthest from round directions.

    A ramp only turns the pattern, so the cost stays. RICE divides by the columns' responses,
    and people put their first source at broadside or at 30 degrees.
    """
    size = len(steps)
    round_directions = np.exp(1j * np.pi * np.outer(range(size), [0, 0.5, -0.5, 1]))
    ramps = [(steps + slope * np.arange(1 - size, 1)) % STEPS for slope in range(1, STEPS, 2)]

    def weakest(ramp: NDArray) -> float:
        return abs(cost.pilots(2 * np.pi * ramp / STEPS).conj().T @ round_directions).min()

    return max(ramps, key=weakest)


def rank(cost: Cost, steps: NDArray) -> tuple[bool, float]:
    """Order local minima: full rank first, then by the cost with its gain term counted twice.

    Among minima of nearly equal cost, the one with the flatter beam has the lower bound.
    """
    phases = 2 * np.pi * steps / STEPS
    pilots = cost.pilots(phases)
    singular = np.linalg.svd(pilots, compute_uv=False)
    gain = (abs(pilots.conj().T @ cost.steering) ** 2).sum(0)
    return singular[-1] < 1e-3 * singular[0], cost(phases)[0] + np.log(np.mean(1 / gain))


def descend(cost: Cost, start: NDArray) -> NDArray:
    """The nearest local minimum, in 256ths of a turn with the last phase zero."""
    phases = minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxiter": 80}).x
    return np.round((phases - phases[-1]) * STEPS / (2 * np.pi)).astype(int) % STEPS


def design(size: int, pairs: int) -> NDArray:
    cost = Cost(size, pairs)
    if (size, pairs) in KNOWN_MINIMA:
        return descend(cost, 2 * np.pi * np.array(KNOWN_MINIMA[size, pairs]) / STEPS)
    rng = np.random.default_rng([size, pairs])
    # With few pilots the symbols matter most and the cost has the most local minima.
    starts = (300 if size <= 16 else 40) if pairs <= 3 else 12 if pairs <= 8 else 1
    starts = starts if size <= LARGEST_AXIS else 6
    minima = [descend(cost, rng.uniform(0, 2 * np.pi, size)) for _ in range(starts)]
    return steer_nulls(cost, min(minima, key=lambda steps: rank(cost, steps)))


if __name__ == "__main__":
    print("# Default pilot symbols, version 1, from tools/design_pilots.py. Never edit a row.")
    print("# elements pilots: the phase of each element's symbol in 256ths of a turn")
    for elements in range(2, LARGEST_AXIS + 1):
        for half in range(2, elements + 1):
            print(f"{elements} {2 * half}:", *design(elements, half), flush=True)
    for elements in range(LARGEST_AXIS + 1, LONGEST_LINE + 1):
        print(f"{elements} any:", *design(elements, 2), flush=True)
