"""Searches for the two multipliers of hopping pilots, and prints the best beside their scores.

The ones in python/rice/model/pilots.py are part of the pilots' format, and must never change.
A score is the mean NMSE, in dB, of the linear estimate of a channel with no structure, over arrays,
lengths of a run of frames, and receivers that hear only every second or third frame.
"""

import numpy as np
from gnuradio import rice
from numpy.typing import NDArray

TURN, SNR = 1 << 16, 100.0
ARRAYS = (2, 2), (4, 2), (2, 4), (4, 4), (8, 2), (6, 6), (8, 4), (4, 8), (8, 8), (10, 10)
RUNS = 2, 3, 4, 6, 8, 12, 16, 24
STRIDES = {1: 6.0, 2: 1.0, 3: 0.5, 4: 0.5}  # And their weights.


def nmse_db(link: rice.Link, steps: NDArray, frames: NDArray) -> float:
    y, x = np.divmod(np.arange(link.tx_count), link.tx[0])
    ramps = np.exp(2j * np.pi * np.outer(steps[0] * x + steps[1] * y, frames) / TURN)
    pilots = np.kron(link.sy, link.sx)
    seen = (pilots @ pilots.conj().T) * (ramps @ ramps.conj().T)
    seen *= SNR * link.pilot_count / np.sum(abs(pilots) ** 2)
    return 10 * np.log10(np.mean(1 / (1 + np.linalg.eigvalsh(seen))))


def score(links: list[rice.Link], steps: NDArray) -> float:
    each = [
        np.mean([nmse_db(link, steps, stride * np.arange(run)) for link in links for run in RUNS])
        for stride in STRIDES
    ]
    return float(np.average(each, weights=list(STRIDES.values())))


def likeness(steps: NDArray) -> float:
    """A quick stand-in: how alike two elements stay over a run, summed over their distances."""
    dx, dy = (lag.ravel() for lag in np.mgrid[-9:10, 0:10])
    apart = (dx != 0) | (dy != 0)
    half_turns = np.pi * ((steps[0] * dx + steps[1] * dy)[apart] + 0.5) / TURN
    weights = np.exp(-(abs(dx) + dy)[apart] / 3)
    runs = np.array(RUNS)[:, None]
    return float(((np.sin(runs * half_turns) / np.sin(half_turns)) ** 2 / runs @ weights).sum())


def main() -> None:
    links = [rice.Link(size) for size in ARRAYS]
    tried = np.random.default_rng(0).integers(TURN // 2, size=(200_000, 2)) * 2 + 1
    shortlist = sorted(tried, key=likeness)[:150]
    for value, steps in sorted((score(links, steps), tuple(steps)) for steps in shortlist)[:5]:
        print(f"{steps[0]} {steps[1]}: {value:.2f} dB")


if __name__ == "__main__":
    main()
