"""What docs/dashboard.md tells users to try shows what it claims. This needs no screen."""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pmt
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.blocks.base import Block
from gnuradio.rice.emulation.drops import EXAMPLE_RAYS, load_drops
from gnuradio.rice.gui.inbox import PORTS, Inbox
from gnuradio.rice.gui.scores import Scores
from gnuradio.rice.gui.stage import Settings, Setup, Stage

LINK = rice.Link(hopping=True, payload=3648)
SCENES = {"Munich": load_drops(LINK, EXAMPLE_RAYS), "Blocked room": rice.Room(True)}
AT_THE_START = Settings("Munich", True, 3, "ml", True, 15, 48, motion=0, speed=1.4, seed=1)


class Shown(NamedTuple):
    rates: dict
    sizes: dict
    found_db: float
    fed_back_db: float
    modes: list
    measured_rate: float


@cache
def shown(frames=20, **changes):
    inbox, settings = Inbox(), replace(AT_THE_START, **changes)
    scores, beams = Scores(LINK, inbox), []
    handlers = {port: partial(inbox.add, port) for port in PORTS} | {"beam": beams.append}
    setup = Setup(LINK, SCENES, 1e7, "auto", None, "auto", frames)
    stage = Stage(setup, settings, Block(LINK, handlers=handlers))
    # No thread's timing may decide how old the feedback is, or which frames are scored.
    stage.transmitter.sender.make_repeatable()
    stage.run()
    for number, beam in enumerate(beams):
        inbox.add("beam", beam)
        if number >= frames - 8:
            scores.update()

    def error_db(port, key, user):
        said = pmt.to_python(inbox.all(port, user)[-3])
        true = pmt.to_python(inbox.of_frame("truth", user, said[key]))
        return truth.db(truth.aligned_nmse(said["channel"], true["channel"]))

    users = range(settings.users)
    measured = [pmt.to_python(inbox.latest("measurement", user)) for user in users]
    return Shown(
        {name: score.sum_rate for name, score in scores.latest.items()},
        {name: score.feedback_bytes for name, score in scores.latest.items()},
        np.mean([error_db("estimate", "frame", user) for user in users]),
        np.mean([error_db("feedback", "sequence", user) for user in users]),
        [last["mode"] for last in measured],
        sum(np.log2(1 + 10 ** (last["sinr_db"] / 10)) for last in measured),
    )


def test_the_headline_sets_a_few_bytes_beside_the_whole_matrix():
    rates, sizes, *_ = shown()
    assert rates["type_one"] < 0.95 * rates["true_channel"] < rates["ours"]
    assert sizes["type_one"] < sizes["etype_two"] < sizes["ours"] <= 48
    assert sizes["true_channel"] == 4 * 100 * 8


def test_the_headline_agrees_with_the_sinr_that_the_mobiles_measure():
    assert shown().rates["ours"] == pytest.approx(shown().measured_rate, rel=0.08)


def test_the_codebooks_fall_behind_as_the_snr_rises():
    rates = shown(snr_db=30).rates
    assert max(rates["etype_two"], rates["type_one"]) + 1 < rates["ours"]
    assert rates["ours"] > 0.97 * rates["true_channel"]


def test_eight_bytes_spoil_the_feedback_and_not_the_estimate():
    few, usual = shown(max_bytes=8), shown()
    assert few.fed_back_db > -12 > -28 > usual.fed_back_db and few.found_db < -35
    assert few.rates["ours"] < min(few.rates["etype_two"], usual.rates["ours"] - 1)


def test_a_low_snr_thins_out_the_constellations():
    qpsk, dense = {0, 4, 5}, {7, 8, 9}
    assert {*shown(snr_db=-8).modes} <= qpsk and {*shown().modes} <= dense


def test_streams_double_the_rate_of_one_user():
    one, more = (shown(users=1, snr_db=25, **more).rates["ours"] for more in ({}, {"streams": 4}))
    assert more > 1.8 * one


def test_fixed_pilots_cannot_see_a_room():
    room = partial(shown, scene="Blocked room", users=1)
    assert room().found_db < -15 and room(hopping=False).found_db > -6


@pytest.mark.long
def test_self_calibration_wins_back_what_uncalibrated_ports_lose():
    without, mended = (
        shown(40, uncalibrated=True),
        shown(70, uncalibrated=True, self_calibrate=True),
    )
    assert without.rates["etype_two"] < without.rates["ours"] < 0.93 * without.rates["true_channel"]
    assert mended.rates["ours"] > 0.95 * mended.rates["true_channel"]
