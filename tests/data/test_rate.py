"""Link adaptation, against models of a link that are written here."""

from collections import deque

import numpy as np
import pytest
from gnuradio.rice.air.modes import FIXED_MODES, MODES
from gnuradio.rice.data.rate import RateControl
from gnuradio.rice.data.user import CAUTION_RESENT
from scipy.stats import norm

SIZES = [round(400 * mode.efficiency) for mode in MODES]
LIMITS_DB = np.array([mode.least_sinr_db for mode in MODES])


def delivered(rng, control, chances, sinr_db, frames):
    """The mean bytes a frame, with acknowledgements that take three frames."""
    under_way, total = deque(), 0
    for _ in range(frames):
        mode = control.choose(np.array([sinr_db]), SIZES, CAUTION_RESENT)
        under_way.append((mode, sinr_db, rng.random() < chances[mode]))
        total += SIZES[mode] * chances[mode]
        if len(under_way) > 3:
            control.learn(*under_way.popleft())
    return total / frames


@pytest.mark.parametrize("loss", [0, 0.3])
@pytest.mark.parametrize("spread_db", [0.5, 4])
@pytest.mark.parametrize("sinr_db, unseen_db", [(8, 0), (22, 0), (22, 4), (30, 14), (35, 30)])
def test_any_steady_fault_costs_little_beside_the_best_mode(
    rng, sinr_db, unseen_db, spread_db, loss
):
    chances = (1 - loss) * norm.cdf(sinr_db - unseen_db + 1.2, LIMITS_DB, spread_db)
    ours, each = delivered(rng, RateControl(), chances, sinr_db, 1500), chances * SIZES
    assert ours > 0.9 * each[[*FIXED_MODES.values()]].max() and ours > 0.8 * each.max()


@pytest.mark.parametrize(
    ("sinr_db", "by_rate"),
    [(32, {2 / 3: 0.97, 3 / 4: 0.6, 5 / 6: 0}), (16, {2 / 3: 0.5, 3 / 4: 0.1, 5 / 6: 0})],
)
def test_lost_symbols_call_for_a_stronger_code_and_not_for_a_slower_modulation(
    rng, sinr_db, by_rate
):
    survives = [by_rate.get(mode.rate[0] / mode.rate[1], 1) for mode in MODES]
    chances = survives * norm.cdf(sinr_db + 1.2, LIMITS_DB, 0.5)
    assert delivered(rng, RateControl(), chances, sinr_db, 600) > 0.9 * (chances * SIZES).max()


@pytest.mark.parametrize("frames", [1, 20])
def test_the_rate_comes_back_after_a_fault(rng, frames):
    control, sound = RateControl(), np.ones(len(MODES))
    delivered(rng, control, sound, 30, 50)
    for _ in range(frames):
        control.learn(control.choose(np.array([30]), SIZES, CAUTION_RESENT), 30, False)
    assert delivered(rng, control, sound, 30, 4 * frames) > 0.7 * max(SIZES)
