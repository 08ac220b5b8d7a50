import json

import numpy as np
import pytest
import wide
from gnuradio import rice
from gnuradio.rice.emulation.drops import EXAMPLE_RAYS, load_drops
from scipy.io import loadmat
from truth import db

FLAGS = "--tx 3x2 --rx 2 --subcarriers 36 --polarisations 2x2 --hopping"
LINK = rice.Link((3, 2), 2, hopping=True, subcarriers=36, polarisations=(2, 2))
FAULTS = "--tx-error-db 2 --rx-error-db 2 --tx-late 1:0.3,4:2.6 --rx-late 1:1.4,2:130 --offset .004"


def succeed(command, *lines):
    for line in lines:
        status, output, errors = command(line)
        assert status == 0, errors
    return output


@pytest.mark.parametrize("source", ["--channels h.npy", "--room", f"--channels {EXAMPLE_RAYS}"])
def test_a_recording_gives_the_channel_that_it_was_emulated_with(command, rng, source):
    np.save("h.npy", h := wide.channel(LINK, wide.scene(rng, LINK, 3)))
    succeed(
        command,
        f"transmit t.sigmf-meta {FLAGS} --frames 1 --sounding-every 1",
        f"emulate t.sigmf-meta r.sigmf-meta {source} --snr 25",
        "estimate r.sigmf-meta -o e.npz",
        "estimate e.npz -o again.mat",
    )
    found, true = np.load("e.npz"), np.load("r.truth.npz")["channel"][0]
    assert found["snapshots"].shape == (1, 36, 4, 32) and found["gain"].shape[2:] == (2, 2)
    assert "h.npy" not in source or np.allclose(true, h)
    error = db(wide.free_nmse(LINK, found["channel"][0], true))
    assert error < min(-22, found["expected_nmse_db"][0] + 5) and found["measured_nmse_db"][0] < -20
    assert db(wide.free_nmse(LINK, loadmat("again.mat")["channel"][0], found["channel"][0])) < -30


def test_calibration_finds_and_undoes_each_ports_delay(command):
    succeed(
        command,
        f"transmit s.sigmf-meta {FLAGS} --sounding --frames 4",
        f"emulate s.sigmf-meta sr.sigmf-meta {FAULTS}",
        "calibrate sr.sigmf-meta -o cal.txt",
        f"transmit a.sigmf-meta {FLAGS} --calibration cal.txt --frames 1",
        f"emulate a.sigmf-meta ar.sigmf-meta {FAULTS} --paths 2",
        "estimate ar.sigmf-meta --calibration cal.txt -o e.npz",
    )
    calibration = rice.Calibration.load("cal.txt")
    assert np.allclose(calibration.rx_delay, [0, 1.4, 130, 0], atol=0.01)
    assert np.allclose(calibration.tx_delay[:5], [0, 0.3, 0, 0, 2.6], atol=0.01)
    assert (
        db(
            wide.free_nmse(
                LINK, np.load("e.npz")["channel"][0], np.load("ar.truth.npz")["channel"][0]
            )
        )
        < -28
    )


@pytest.mark.parametrize(
    "fault, said",
    [
        ("--tx-mirrored 3", "tx port 3 is mirrored"),
        ("--rx-mirrored 1 --offset .003", "rx port 1 is mirrored"),
        ("--tx-gain-db 2:-100", "tx port 2 is dead"),
        ("--tx-late 2-5:200", "later than the prefix"),
        ("--snr 0", "every port is sound"),
    ],
)
def test_a_wideband_check_names_the_port(command, fault, said):
    succeed(
        command,
        f"transmit s.sigmf-meta {FLAGS} --sounding --frames 4",
        f"emulate s.sigmf-meta r.sigmf-meta {fault}",
    )
    (line,) = command("calibrate r.sigmf-meta")[1].splitlines()[1:]
    assert said in line


def test_measured_wideband_channels_calibrate(rng):
    delay, gain = rng.uniform(0, 3, 12), np.exp(7j * rng.random(12))
    h = (
        np.ones((4, 1))
        * gain
        * np.exp(-2j * np.pi * np.outer(wide.offsets(LINK), delay) / 64)[:, None]
    )
    corrected = rice.Calibration.from_channels(LINK, h).correct(LINK, h)
    assert wide.free_nmse(LINK, corrected, np.ones(h.shape)) < 1e-8


def test_rays_get_their_delays_and_polarisations():
    rays, paths = (
        np.load(EXAMPLE_RAYS),
        load_drops(LINK, EXAMPLE_RAYS, samp_rate=5e6).build(3, 0).paths,
    )
    assert np.allclose(paths.delay[:9], 5e6 * rays["delay"][3, :9])
    assert np.allclose(paths.gain[:9], rays["gain"][3, :9])


def test_matrices_without_a_band_are_refused_and_other_orders_are_read(rng):
    h = wide.channel(LINK, wide.scene(rng, LINK, 2))
    assert np.allclose(
        load_drops(LINK, np.stack([0 * h, h], -1).transpose(1, 2, 0, 3)).build(1, 0).matrix, h
    )
    with pytest.raises(ValueError, match=r"\[drops, 36, 4, 12\]"):
        load_drops(LINK, h[:5])


def test_plan_demo_and_evaluate_follow(command):
    plan = json.loads(succeed(command, f"plan {FLAGS} --trials 2 --json --save link.txt"))
    assert (
        plan["choices"][0]["frame_samples"] == 41 * 84 + 36 and rice.Link.load("link.txt") == LINK
    )
    assert "tx 3x2, rx 2, pilots 4x4 hopping, 200 sub" in succeed(
        command, "plan --link link.txt --subcarriers 200 --trials 1 --paths 1"
    )
    demo = json.loads(succeed(command, f"demo {FLAGS} --closed-loop --frames 6 --json"))
    assert demo["frames"] == 6 and demo["median_nmse_db"] < -25 and demo["steered"] > 0
    report = json.loads(
        succeed(
            command, f"evaluate {EXAMPLE_RAYS} --tx 4x2 --subcarriers 12 --hopping --drops 2 --json"
        )
    )
    errors = {row["method"]: row["nmse_db"] for row in report["methods"]}
    assert errors["ml"] < errors["linear, over the band"] < errors["linear"]


def test_evaluate_has_the_linear_rival_on_a_wide_band_that_starts_early(command):
    link = rice.Link((4, 1), 1, hopping=True, subcarriers=600)
    early = link.paths([10, -40], [25, -5], [0, 0], [1, 0.5j], [-40.0, -31.5])
    np.save("early.npy", wide.channel(link, early))
    flags = "--tx 4 --rx 1 --subcarriers 600 --hopping --snr 10 --frames 0 --json"
    report = json.loads(succeed(command, f"evaluate early.npy {flags}"))
    errors = {row["method"]: row["nmse_db"] for row in report["methods"]}
    # Two echoes on 600 subcarriers leave 25 dB less noise than each subcarrier has alone.
    assert errors["linear, over the band"] < errors["linear"] - 17
