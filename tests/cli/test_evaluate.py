import json
from pathlib import Path

import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.study import plane_waves
from gnuradio.rice.study.figures import PathHistory
from matplotlib.colors import to_rgb

LINK = rice.Link((6, 4), 3)


def drops(rng, link, count, paths=2):
    return np.array([truth.channel(link, truth.separated(rng, paths)) for _ in range(count)])


def test_the_table_agrees_with_what_is_worked_out_here(command, rng):
    np.save("h.npy", channels := 1e-6 * drops(rng, LINK, 8))
    status, out, err = command(
        "evaluate h.npy --tx 6x4 --rx 3 --snr 25 --frames 4 --json --plot p.png"
    )
    report = json.loads(out)
    rows = {row["method"]: row for row in report["methods"]}
    assert (status, err, report["axis_hint"]) == (0, "", None)
    assert list(rows) == ["ml", "ricer", "rice", "tracker", "linear", "least squares"]
    linear = [
        truth.nmse(truth.linear(LINK, *truth.observe(rng, LINK, h, 25), h), h) for h in channels
    ]
    assert rows["linear"]["nmse_db"] == pytest.approx(truth.db(np.median(linear)), abs=0.3)
    assert rows["least squares"]["nmse_db"] == pytest.approx(-25, abs=0.7)
    assert rows["tracker"]["nmse_db"] < rows["ml"]["nmse_db"] - 2 < -30
    assert rows["ml"]["trusted_%"] == 100 and rows["linear"]["trusted_%"] is None
    assert rows["ml"]["beam_loss_db"] < 0.02 < rows["linear"]["beam_loss_db"]
    assert all(12 <= rows[name]["feedback_bytes"] <= 24 for name in ("ml", "least squares"))
    explained = [row["explained_%"] for row in report["plane_waves"]]
    assert 50 < explained[0] < 75 and min(explained[1:]) > 99.99
    assert Path("p.png").read_bytes()[:4] == b"\x89PNG"


def test_the_smallest_arrays_and_empty_drops(command, rng):
    np.save("h.npy", np.r_[truth.noise(rng, (3, 2)), np.zeros((1, 2))])
    status, out, err = command("evaluate h.npy --tx 2 --rx 1")
    assert status == 0 and "left out 1 drops" in err and "tracker" in out and "ricer" not in out


def test_plane_waves_leave_just_the_weaker_paths(rng):
    link, steps = rice.Link((8, 8), 8), np.pi / 4 * np.arange(-3, 3) + 0.1
    gains = 0.5 ** np.arange(6)
    h = truth.channel(link, rice.Paths(steps, steps[::-1], np.roll(steps, 2), gains))
    wanted = [np.sum(gains[count:] ** 2) / np.sum(gains**2) for count in (1, 2, 4, 8)]
    assert np.allclose(plane_waves.unexplained(h.reshape(8, 8, 8))[0], wanted, 1e-3, 1e-9)


def test_swapped_axes_are_pointed_out(rng):
    def y_fastest(link, channels):
        return channels.reshape(-1, link.rx, *link.tx[::-1]).swapaxes(2, 3).reshape(channels.shape)

    assert "--tx 4x6" in plane_waves.axis_hint(LINK, y_fastest(LINK, drops(rng, LINK, 8)))
    assert "--tx 8x3" in plane_waves.axis_hint(LINK, drops(rng, rice.Link((8, 3), 3), 8))
    square = rice.Link((2, 2), 4)
    assert "drops,tx,rx" in plane_waves.axis_hint(square, drops(rng, square, 8, 1).swapaxes(1, 2))
    square = rice.Link((4, 4), 2)
    level = (square.paths(0, x, rng.normal(0, 4)) for x in rng.uniform(-60, 60, 12))
    street = np.array([truth.channel(square, paths) for paths in level])
    assert "x and y may be swapped" in plane_waves.axis_hint(square, y_fastest(square, street))
    for link, channels in (square, street), (LINK, truth.noise(rng, (8, 3, 24))):
        assert plane_waves.axis_hint(link, channels) is None


def test_no_path_is_drawn_in_the_grey_of_distrust():
    history, steps = PathHistory(rice.Link((16, 16), 16)), np.linspace(-2.5, 2.5, 12)
    for time, trusted in enumerate([True, False]):
        history.add(time, rice.Paths(steps, steps, steps, np.ones(12)), trusted)
    doubted, sure = history.figure("frame").axes[0].collections
    assert np.ptp(sure.get_facecolors()[:, :3], axis=1).min() > 0.1
    assert len(doubted.get_offsets()) == 12 and np.ptp(to_rgb(doubted.get_facecolors()[0][:3])) == 0
