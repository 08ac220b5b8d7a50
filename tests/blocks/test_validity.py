"""When a calibration stops holding, and when it holds again."""

import logging

import numpy as np
import pmt
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.air.transmitter import Transmitter
from gnuradio.rice.air.validity import Validity
from graphs import Graph, tag, usrp_time, wait_until

LINK = rice.Link((3, 2), 2, hopping=True)
LENGTH = rice.frame_length(LINK)
PATH = LINK.paths(20, -25, 10)
CALIBRATION = rice.Calibration(rx_gain=np.ones(2), frequency=2.4e9)


def run(block, rng, tags):
    sent = np.vstack([Transmitter(LINK).frame(number) for number in range(6)])
    graph = Graph()
    graph.feed(0.1 * truth.over_the_air(rng, truth.channel(LINK, PATH), sent, 20), block, tags)
    stores = graph.store(block, "estimate"), graph.store(block, "status")
    graph.run()
    return graph, *stores


def carrier(at, hz):
    return tag(at, "rx_freq", pmt.from_double(hz))


def clock(at, seconds):
    return tag(at, "rx_time", usrp_time(seconds))


@pytest.mark.parametrize(
    ("tags", "good"),
    [
        ([carrier(0, 2.4e9), carrier(3 * LENGTH - 8, 2.4e9)], 6),
        ([carrier(0, 2.4e9), carrier(3 * LENGTH - 8, 2.4e9 + 1)], 3),
        ([carrier(0, 2.5e9)], 0),
        ([clock(0, 50), clock(3 * LENGTH - 8, 60)], 6),
        ([clock(0, 50), clock(3 * LENGTH - 8, 1)], 3),
    ],
    ids=["same carrier", "retune", "other carrier", "overflow", "restart"],
)
def test_angles_are_void_after_new_phases_and_the_channel_is_kept(tags, good, rng):
    block = rice.receiver(LINK, calibration=CALIBRATION, settle=0)
    estimates = run(block, rng, tags)[1].all()
    assert [m["trusted"] for m in estimates] == [True] * good + [False] * (6 - good)
    assert [m["flags"] for m in estimates] == [""] * good + ["uncalibrated"] * (6 - good)
    assert block.state == ("locked" if good == 6 else "uncalibrated")
    assert estimates[-1]["expected_nmse_db"] < -30
    block.set_calibration(rice.Calibration(rx_gain=np.ones(2)))
    assert block.state == "locked"


def test_without_a_calibration_nothing_is_void(rng):
    tags = [carrier(0, 1e9), carrier(3 * LENGTH - 8, 2e9)]
    assert all(m["trusted"] for m in run(rice.receiver(LINK, settle=0), rng, tags)[1].all())


def test_a_stored_calibration_on_a_radio_is_warned_of_and_states_are_logged(rng, caplog):
    caplog.set_level(logging.INFO, "gnuradio.rice")
    status = run(rice.receiver(LINK, calibration=CALIBRATION), rng, [carrier(0, 2.4e9)])[2].all()
    assert "from before this start" in caplog.text and "locked" in caplog.text
    power = 0.07**2 * np.mean(abs(truth.snapshots(LINK, truth.channel(LINK, PATH))) ** 2)
    assert np.allclose(status[0]["level_db"], truth.db(power), atol=4)


@pytest.mark.parametrize("first", ["retune", "calibration"])
@pytest.mark.parametrize(("made_at", "holds"), [(900, False), (1100, True)])
def test_it_goes_by_the_stream_whichever_block_is_ahead(first, made_at, holds):
    validity = Validity()
    steps = [
        lambda: validity.changed("retuned", 1000),
        lambda: validity.calibrated(CALIBRATION, made_at),
    ]
    for step in steps[:: 1 if first == "retune" else -1]:
        step()
    assert bool(validity.void) != holds


def test_a_restarted_flowgraph_sounds_and_calibrates_again():
    faults = rice.Impairments(
        0.002, 3.3, tx_error_db=3, rx_error_db=3, rx_late={1: 8}, tx_late={2: 5}
    )
    graph, source = Graph(), rice.pilot_source(LINK, framing="sounding")
    emulator = rice.channel_emulator(LINK, PATH, 30, impairments=faults)
    calibrator, receiver = rice.calibrator(LINK, "", "both", 3, 20, -25, 10), rice.receiver(LINK)
    graph.connect(source, emulator)
    for listener, user in (receiver, source), (calibrator, receiver):
        graph.bus(emulator, listener, 2)
        graph.msg_connect(calibrator, "calibration", user, "calibration")
    store = graph.store(receiver, "estimate")
    for starts in 1, 2:
        graph.start()
        wait_until(lambda starts=starts: calibrator.counts["calibrated"] == starts)
        seen = len(store)
        wait_until(lambda seen=seen: len(store) > seen + 3 and store.all()[-1]["trusted"])
        graph.stop(), graph.wait()
        last = store.all()[-1]
        assert calibrator.counts["calibrated"] == starts
        assert np.allclose([last["arrival"][0], last["departure_x"][0]], [20, -25], atol=0.3)
