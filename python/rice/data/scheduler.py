"""Which users a frame serves, and with how many streams each (their rank)."""

import numpy as np
from numpy.typing import NDArray

from ..air.modes import MODES, SLOWEST
from ..model.paths import hermitian
from .zero_forcing import Rows, expected_sinr, total_power, weights_for

LEAST_SINR = 10 ** (MODES[SLOWEST].least_sinr_db / 10)
# Beams give a little less than they promise, so modes count from so far above their limits.
SPARE_DB = 2.0
HEADROOM_WORTH = (
    0.1  # In bits for each 3 dB. An SINR that no mode needs still allows for surprises.
)
MOST_KEPT = 4  # Groups whose beams are kept, to serve again while the channels stay.
_TRIED_SUBCARRIERS = 6
_LADDER = np.transpose(sorted((m.least_sinr_db + SPARE_DB, m.efficiency) for m in MODES))


def rate_at(sinr: NDArray) -> NDArray:
    """About the bits that a value carries."""
    return np.interp(10 * np.log10(sinr + 1e-30), *_LADDER) + HEADROOM_WORTH * np.log2(1 + sinr)


def best_streams(rows: Rows, worths: NDArray) -> NDArray:
    """The rows whose rates, times their `worths`, add up to most when they are served together.

    It adds one stream after another, each time the user's next that helps most. A stream that
    would stay below LEAST_SINR is served only alone.
    """
    if len(rows.users) == 1:
        return np.zeros(1, int)
    values = rows.values[:: -(-len(rows.values) // _TRIED_SUBCARRIERS)]
    gram, users = values @ hermitian(values), rows.users.tolist()
    chosen, best = np.zeros(0, int), -1.0
    open_rows = [row for row, user in enumerate(users) if user not in users[:row]]
    while open_rows and len(chosen) < values.shape[2]:
        groups = np.array([[*chosen, row] for row in open_rows])
        sinr = _sinrs(gram, groups, rows.errors, total_power(rows))
        sums = (rate_at(sinr) * worths[groups]).sum(1)
        sums = np.where((sinr >= LEAST_SINR).all(1) | (not len(chosen)), sums, -1)
        if not sums.max() > best:
            break
        chosen, best = groups[sums.argmax()], sums.max()
        row = open_rows.pop(int(sums.argmax()))
        open_rows += [row + 1] * (users[row + 1 : row + 2] == [users[row]])
    return np.sort(chosen)


def _sinrs(gram: NDArray, groups: NDArray, errors: NDArray, power: float) -> NDArray:
    """[groups, streams]: what regularised zero forcing gives, from the rows' Gram matrices."""
    size, errors = groups.shape[1], errors[groups]
    gram = gram[:, groups[:, :, None], groups[:, None]]  # [subcarriers, groups, streams, streams]
    inverse = np.linalg.inv(gram + (size / power + errors.sum(1))[:, None, None] * np.eye(size))
    heard = gram @ inverse
    sent = (inverse.conj() * heard).real.sum(2).mean(0) + 1e-300
    powers = abs(heard) ** 2 * (power / size / sent)[:, None]
    own, leaks = powers.diagonal(0, 2, 3), power * (1 - 1 / size) * errors
    return np.expm1(np.log1p(own / (1 + powers.sum(3) - own + leaks)).mean(0))


class Turns:
    """Proportional fairness: a user's worth is one over the rate that it has had of late."""

    MEMORY = 10  # Frames.

    def __init__(self, users: int) -> None:
        self._rates = np.ones(users)
        # The weights and the SINRs of the groups that have been served from the last rows.
        self._rows: Rows | None = None
        self._beams: dict[bytes, tuple[NDArray, NDArray]] = {}

    def serve(self, rows: Rows) -> tuple[NDArray, NDArray, NDArray]:
        """The user of each stream that is sent, the weights, and the SINRs to expect."""
        streams = best_streams(rows, 1 / self._rates[rows.users])
        if rows is not self._rows or len(self._beams) > MOST_KEPT:
            self._rows, self._beams = rows, {}
        if streams.tobytes() not in self._beams:
            weights = weights_for(served := rows.of(streams))
            self._beams[streams.tobytes()] = weights, expected_sinr(served, weights)
        users, (weights, sinr) = rows.users[streams], self._beams[streams.tobytes()]
        self._rates[rows.users] = np.maximum(self._rates[rows.users] * (1 - 1 / self.MEMORY), 1e-3)
        # A user who is out of reach has the slowest mode's rate, and so gets no more turns for it.
        np.add.at(self._rates, users, rate_at(sinr) / self.MEMORY)
        return users, weights, sinr
