import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.data.scheduler import Turns
from gnuradio.rice.data.station import Service, Station
from gnuradio.rice.data.zero_forcing import Rows, rows_of, strongest_rows, weights_for
from gnuradio.rice.feedback.envelope import Envelope

LINK = rice.Link((8, 1), 1, payload=2000)


def row(degrees, gain=30):
    return gain * truth.channel(LINK, LINK.paths(0, degrees, 0))[0]


def rows(*degrees):
    return Rows(
        np.array([[row(d) for d in degrees]]), np.zeros(len(degrees)), np.arange(len(degrees))
    )


def sum_rate(channel, weights):
    heard = abs(channel @ weights) ** 2
    return np.log2(heard.sum(1) + 1).sum() - np.log2(heard.sum(1) - heard.diagonal() + 1).sum()


def test_beams_null_the_others_within_the_busiest_ports_power():
    known = rows(-30, 0, 20)
    weights = weights_for(known)[0]
    heard = abs(known.values[0] @ weights) ** 2
    assert (heard - np.diag(heard.diagonal())).max() < 1e-3 * heard.diagonal().min()
    assert (abs(weights) ** 2).sum(1).max() == pytest.approx(1 / 3.2**2)


def test_allowing_for_the_errors_raises_the_rate(rng):
    gains = []
    for _ in range(60):
        known = 30 * truth.noise(rng, (1, 7, 8))
        true = known[0] + 12 * truth.noise(rng, (7, 8))
        gains.append(
            [
                sum_rate(true, weights_for(Rows(known, np.full(7, e), np.arange(7)))[0])
                for e in (0, 144)
            ]
        )
    blind, aware = np.mean(gains, 0)
    assert aware > 1.15 * blind


def test_two_in_one_direction_take_turns_and_a_third_is_served_beside_them():
    turns, known = Turns(3), rows(20, 20.05, -30)
    served = np.array([np.isin(range(3), turns.serve(known)[0]) for _ in range(40)])
    assert (
        (served[:, 0] != served[:, 1]).all() and served[:, 2].all() and 17 < served[:, 0].sum() < 23
    )


def test_users_join_follow_their_sinr_and_leave():
    station, number = Station(LINK, Service(2, max_age=3)), 0
    for user in station.users:
        user.backlog.add(bytes(60000))

    def frame(sinrs_db):
        nonlocal number
        served = station.next_frame(number, 1e-3)
        for user, sinr_db in sinrs_db.items():
            h = row(40 * user - 20, 1)[None]
            station.update(Envelope(user, 50.0, sinr_db), number, lambda _, h=h: h, -30)
        number += 1
        return served and {n: [*station.users[n].modes, -1][0] for n in served.users.tolist()}

    assert [frame({0: 30.0}) for _ in range(3)] == [None, {0: -1}, {0: 3}]
    assert [frame({0: 13.0, 1: 18.0}) for _ in range(8)][-1] == {0: 1, 1: 2}
    assert [frame({1: -2.0}) for _ in range(5)][-1] == {1: -1}
    station.set_modulation("64qam")
    assert frame({}) == {1: 3}
    with pytest.raises(ValueError, match="with 2 users"):
        frame({2: 9.0})


def test_polarisations_that_are_alike_give_one_mixture_across_the_band(rng):
    channel = np.array([[[1, 0, 0], [0, 1, 0]]] * 30) + 0.01 * truth.noise(rng, (30, 2, 3))
    heard = strongest_rows(channel, 1)
    assert abs(heard - heard.mean(0)).max() < 0.3


@pytest.mark.parametrize(
    "gains, rank",
    [([90, 80, 70, 60], 4), ([90, 70, 0.5, 0], 2), ([90, 0.3, 0, 0], 1), ([0.5, 0.45, 0, 0], 1)],
)
def test_a_user_gets_as_many_streams_as_pay(gains, rank):
    channel = np.array([row(degrees, gain) for degrees, gain in zip((-30, 0, 30, 90), gains)])
    users, weights, sinr = Turns(1).serve(rows_of(0, channel, 4))
    assert users.tolist() == [0] * rank
    assert np.allclose(sinr, np.linalg.svd(channel @ weights[0])[1] ** 2)


def test_one_bad_frame_does_not_stall_the_next():
    station, modes = Station(LINK, Service()), []
    for number in range(14):
        station.next_frame(number, 1e-3)
        modes += station.users[0].modes
        sinr_db = -10.0 if number == 9 else 30.0
        station.update(Envelope(0, 50.0, sinr_db), number, lambda _: row(0, 1)[None], -30)
    assert modes == [3] * 12


def test_noise_in_every_other_frame_gets_the_mode_that_survives_it():
    station, modes = Station(LINK, Service()), []
    for number in range(40):
        station.next_frame(number, 1e-3)
        modes += station.users[0].modes
        sinr_db = (17.0, 32.0)[number % 2]
        told = Envelope(0, sinr_db + 10, sinr_db)
        station.update(told, number, lambda _: row(0, 1)[None], -30)
    assert modes[-20:] == [2] * 20


def test_one_stream_drives_every_port_nearly_as_hard_as_the_best_beam_can(rng):
    channel = 30 * truth.noise(rng, (1, 1, 64))
    weights = weights_for(Rows(channel, np.zeros(1), np.zeros(1)))
    best = abs(channel).sum() / 3.2
    assert abs(channel @ weights).item() > 0.85 * best and abs(weights).max() < 1.001 / 3.2
