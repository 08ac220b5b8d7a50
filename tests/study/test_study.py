import csv

import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.study import baselines, bound

LINK = rice.Link()


@pytest.mark.parametrize("link", [LINK, rice.Link((8, 1), 3), rice.Link((4, 6), 1)], ids=str)
def test_the_bound_matches_numerical_derivatives(link, rng):
    paths = truth.separated(rng, 2)
    assert bound.nmse_bound(link, paths, 0.3) == pytest.approx(truth.bound(link, paths, 0.3), 1e-4)


def test_omp_finds_a_path_on_its_grid():
    paths = rice.Paths(*(2 * np.pi * np.array([[5], [100], [77]]) / 128), 2j)
    found = baselines.Omp(LINK, 1)(truth.snapshots(LINK, truth.channel(LINK, paths)))
    assert np.allclose(found.omegas, paths.omegas) and np.allclose(found.gain, 2j)


def test_least_squares_and_rounding_have_their_textbook_errors(rng):
    h = truth.noise(rng, (40, 100))
    assert truth.db(truth.nmse(baselines.least_squares(rng, h, 13), h)) == pytest.approx(
        -13, abs=0.2
    )
    rounded, bits = baselines.elementwise(h, 1)
    assert truth.nmse(rounded, h) == pytest.approx(1 - 2 / np.pi, 0.05) and bits == 8008


def test_the_linear_estimate_finds_the_power_that_its_rival_is_told(rng):
    link, errors = rice.Link((4, 4), 4), []
    for h in truth.noise(rng, (50, 4, 16)):
        y, variance = truth.observe(rng, link, h, 12)
        both = baselines.linear(link, y, variance), truth.linear(link, y, variance, h)
        errors.append([truth.nmse(estimate, h) for estimate in both])
    assert np.divide(*np.mean(errors, 0)) == pytest.approx(1, abs=0.03)


@pytest.mark.long
def test_reproduce_writes_every_table_and_plot_and_is_seeded(command, tmp_path):
    assert command("reproduce --quick --jobs 2")[0] == 0
    results = tmp_path / "results"
    assert len(list(results.glob("*.csv"))) == 15
    assert [p.read_bytes()[:4] for p in results.glob("*.png")] == [b"\x89PNG"] * 9
    with open(results / "snr.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["quantity"] == "nmse_db"]
    assert {row["series"] for row in rows} == {
        "ml",
        "ricer",
        "rice",
        "omp",
        "least squares",
        "bound",
    }
    for row in rows:
        if row["series"] == "least squares":
            assert abs(float(row["mean"]) + float(row["snr_db"])) < 0.7
    assert "exists" in command("reproduce radio --quick")[2]
    command("reproduce radio --quick --jobs 1 -o again")
    assert (tmp_path / "again/radio.csv").read_text() == (results / "radio.csv").read_text()
