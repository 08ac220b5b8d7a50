"""The cause that is named for paths that are not trusted."""

from collections import Counter

import pytest
import truth
from gnuradio import rice
from gnuradio.rice.emulation.room import FurnishedRoom
from gnuradio.rice.estimation.assessor import Assessor

BIG = rice.Link()


def doubts(rng, link, draw, snr_db=30, method="ml", paths=None, scenes=30):
    """What is said after five frames, for each of some scenes."""
    said = Counter()
    for _ in range(scenes):
        assessor, h = Assessor(rice.Estimator(link, method, paths)), draw()
        for _ in range(5):
            assessor(*truth.observe(rng, link, h, snr_db), 0)
        said[assessor.doubt] += 1
    return said


@pytest.mark.parametrize(("method", "paths"), [("rice", None), ("ricer", None), ("ml", 1)])
def test_a_perfect_array_is_not_blamed_for_a_coarse_method(method, paths, rng):
    said = doubts(rng, BIG, lambda: truth.channel(BIG, truth.scene(rng, 4)), 20, method, paths)
    assert said["method"] >= 5 and said["uncalibrated"] == 0


@pytest.mark.parametrize("link", [BIG, rice.Link((4, 4), 4), rice.Link((2, 1), 2)], ids=str)
def test_nor_for_a_room(link, rng):
    said = doubts(rng, link, lambda: FurnishedRoom(rice.Room(True), link, rng).channel())
    assert said["rich"] >= 12 and said["uncalibrated"] <= 1


@pytest.mark.parametrize("method", ["ricer", "ml"])
def test_random_port_phases_are_named(method, rng):
    def draw():
        return truth.uncalibrated(rng, truth.channel(BIG, truth.scene(rng, 2)))

    assert doubts(rng, BIG, draw, method=method)["uncalibrated"] >= 27


def test_a_weak_signal_is_named_and_a_good_one_raises_no_doubt(rng):
    def draw():
        return truth.channel(BIG, truth.separated(rng, 3))

    assert doubts(rng, BIG, draw, -5)["weak"] >= 27 and doubts(rng, BIG, draw)[""] == 30
