import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.calibration.learner import Learner, told
from graphs import Graph, bytes_of

LINK = rice.Link((4, 4), 2, hopping=True, payload=700)


def test_data_flows_while_the_ports_are_learnt(rng):
    link = rice.Link((6, 4), 2, hopping=True, payload=1000, tx_missing=(9,))
    radios = rice.Impairments(tx_error_db=2, rx_error_db=1, offset=0.002)
    station = rice.base_station(
        link, 2, "16qam", max_lead=1, frames=24, resend=False, self_calibrate=True
    )
    graph, stores, sent = Graph(), [], [[rng.bytes(100) for _ in range(18)] for _ in range(2)]
    for user, x in enumerate((-30, 25)):
        paths = link.paths([10, -40], [x, x + 25], [x / 2, 0], [1, 0.4])
        air, mobile = (
            rice.channel_emulator(link, paths, 30, impairments=radios),
            rice.mobile(link, user),
        )
        graph.connect(station, air)
        graph.bus(air, mobile, 2)
        graph.msg_connect(mobile, "feedback", station, "feedback")
        stores.append((graph.store(mobile, "data"), graph.store(mobile, "estimate")))
        for packet in sent[user]:
            station.send(packet, user)
    graph.run()
    assert [bytes_of(data) for data, _ in stores] == sent
    first, *_, last = stores[0][1].all()
    assert first["residual"] > 10 * last["residual"] or len(last["gain"]) < len(first["gain"])
    assert last["residual"] < 0.01 and station.counts["self_calibrated"]
    assert last["relative"] and not last["trusted"] and "uncalibrated" in last["flags"]


def follow(rng, channels, ports_at, frames):
    """The NMSE of the corrected ports against a plane wave, frame by frame."""
    learner, factor, errors = Learner(LINK, False), np.ones(16), []
    for frame in range(frames):
        if learner.has_changed(frame):
            factor = learner.calibration.tx_correction(LINK)
        ports = ports_at(frame) * factor
        for user, h in enumerate(channels):
            heard = h * ports + 0.003 * truth.noise(rng, h.shape)
            data = told(LINK, heard, -40) if learner.wants(user, frame) else None
            learner.hear(user, frame, -40, data, factor)
        peak = abs(np.fft.fft2(ports.reshape(4, 4), (256, 256))).max() ** 2
        errors.append(1 - peak / 16 / np.sum(abs(ports) ** 2))
    return truth.db(np.array(errors)), learner


def test_it_follows_drift_and_starts_over_after_a_retune(rng):
    channels = [truth.channel(LINK, truth.separated(rng, 2)) for _ in range(3)]
    before, after = (truth.port_errors(rng, 16) for _ in range(2))
    pace = np.radians(0.2) * rng.normal(size=16)

    def ports_at(frame):
        return (before if frame < 70 else after) * np.exp(1j * pace * frame)

    errors_db = follow(rng, channels, ports_at, 125)[0]
    assert errors_db[15:70].max() < -22 and errors_db[70] > -6 and errors_db[-1] < -22


@pytest.mark.parametrize("rays", [2, 60])
def test_sound_ports_are_left_alone(rng, rays):
    channels = [truth.channel(LINK, truth.scene(rng, rays)) for _ in range(3)]
    assert follow(rng, channels, lambda frame: 1, 25)[1].calibration is None


def test_what_cannot_calibrate_itself_is_refused():
    with pytest.raises(ValueError, match="set hopping"):
        rice.base_station(rice.Link((6, 6), payload=700), self_calibrate=True)
    with pytest.raises(ValueError, match="one host"):
        rice.base_station(LINK, self_calibrate=True, ports=(0, 1))
