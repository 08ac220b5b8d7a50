"""How much of a channel a few plane waves could explain, were all of it known."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link
from ..model.link_fields import MAX_AXIS
from ..model.paths import energy

COUNTS = (1, 2, 4, 8)
_OVERSAMPLING, _STEPS = 4, 12
# Another reading of the axes is pointed out if it leaves this much less unexplained.
BETTER_DB = 2.0


def unexplained(grid: NDArray, counts: Sequence[int] = COUNTS) -> tuple[list[float], NDArray]:
    """The share of a [Mr, My, Mx] channel that so many waves leave, and the waves' phase steps.

    Each wave starts at the peak of what the others leave, and then all are refined together. That
    may miss the very best fit, so the shares are upper bounds.
    """
    data, places = grid.ravel() / (abs(grid).max() + 1e-300), np.indices(grid.shape).reshape(3, -1)
    sizes = [n * _OVERSAMPLING if n > 1 else 1 for n in grid.shape]
    omegas, rest, shares = np.zeros((0, 3)), data, []
    for count in range(1, max(counts) + 1):
        if energy(rest) > 1e-10 * energy(data):
            spectrum = abs(np.fft.fftn(rest.reshape(grid.shape), sizes, (0, 1, 2)))
            peak = math.tau * np.array(np.unravel_index(spectrum.argmax(), sizes)) / sizes
            omegas, rest = _refined(data, places, np.vstack([omegas, peak]))
        if count in counts:
            shares.append(max(energy(rest) / (energy(data) + 1e-300), 1e-10))
    return shares, omegas


def _refined(data: NDArray, places: NDArray, omegas: NDArray) -> tuple[NDArray, NDArray]:
    """Levenberg-Marquardt on the phase steps, with the gains solved for at each."""

    def fit(steps: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        waves = np.exp(1j * steps @ places).T
        inverse = np.linalg.pinv(waves, 1e-6)
        return waves, inverse, data - waves @ (inverse @ data)

    (waves, inverse, rest), damping = fit(omegas), 1e-3
    for _ in range(_STEPS):
        jacobian = (1j * (waves * (inverse @ data))[..., None] * places.T[:, None]).reshape(
            len(data), -1
        )
        jacobian -= waves @ (inverse @ jacobian)
        normal = (jacobian.conj().T @ jacobian).real
        normal += (damping * normal.diagonal().mean() + 1e-30) * np.eye(len(normal))
        tried = omegas + np.linalg.solve(normal, (jacobian.conj().T @ rest).real).reshape(-1, 3)
        before, after = energy(rest), energy((new := fit(tried))[2])
        if after < before:
            omegas, (waves, inverse, rest) = tried, new
        if abs(after - before) < 1e-3 * before:
            break
        damping *= 0.1 if after < before else 10
    return omegas, rest


class _Reading(NamedTuple):
    grids: NDArray  # [drops, Mr, My, Mx]
    advice: str


def _other_readings(link: Link, channels: NDArray) -> Iterator[_Reading]:
    count, (mx, my) = link.tx_count, link.tx
    for x in range(1, MAX_AXIS + 1):
        # A line is the same along either axis.
        if (
            count % x == 0
            and x > 1
            and count // x <= MAX_AXIS
            and x != (count if 1 in link.tx else mx)
        ):
            advice = f"the array may be {x}x{count // x}, not {mx}x{my}; try --tx {x}x{count // x}"
            if x == my:
                advice = (
                    f"x and y may be swapped, so that y runs fastest in the file; try --tx "
                    f"{x}x{mx}, or save it with x fastest"
                )
            yield _Reading(channels.reshape(-1, link.rx, count // x, x), advice)
    if link.rx == count:
        advice = "the receive and the transmit axis may be swapped; try --axes drops,tx,rx"
        yield _Reading(channels.swapaxes(1, 2).reshape(-1, link.rx, my, mx), advice)


def axis_hint(link: Link, channels: NDArray) -> str | None:
    """What to tell a user whose [drops, Mr, Mx*My] channels seem to be in another order."""
    # Many waves explain a small array in any order.
    waves = 1 if link.tx_count <= 8 else 2

    def left_db(grids: NDArray) -> float:
        return float(np.median([10 * np.log10(unexplained(g, [waves])[0][0]) for g in grids]))

    own = channels.reshape(-1, link.rx, *link.tx[::-1])
    rivals = [(left_db(grids), advice) for grids, advice in _other_readings(link, channels)]
    if rivals and (gain := left_db(own) - min(rivals)[0]) > BETTER_DB:
        return f"{min(rivals)[1]}. Plane waves then fit {gain:.0f} dB better"
    if link.tx[0] == link.tx[1] and len(own) >= 8:
        # No fit can tell a square array's axes apart, but paths mostly lie near the horizon.
        _, along_y, along_x = abs(
            np.exp(1j * np.array([unexplained(g, [1])[1][0] for g in own])).mean(0)
        )
        if along_x > 0.75 and 1 - along_y > 3 * (1 - along_x) + 0.1:
            return (
                "x and y may be swapped: the strongest paths vary far more along y, which points "
                "up, than along x. The errors are the same either way, but not the angles"
            )
    return None
