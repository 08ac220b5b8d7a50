"""Tones and damage in OFDM frames that carry data, also when there is a radio to keep up with."""

import numpy as np
import pytest
import truth
import wide
from gnuradio import rice
from gnuradio.rice import native
from gnuradio.rice.air.ofdm import reader
from gnuradio.rice.air.sync import FrameSync
from gnuradio.rice.air.transmitter import Transmitter
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import db

LINK = rice.Link((2, 2), 2, hopping=True, subcarriers=120, fft_size=256, payload=12_000)
PATHS = rice.Paths([0.5, -1.5], [1, -2], [-0.7, 1.9], [1, 0.4j], [0, 5.3])


def heard(rng, frames=1):
    """The samples at 30 dB, and each frame's data."""
    transmitter, sent, data = Transmitter(LINK), [], []
    for number in range(frames):
        transmitter.begin(number)
        data.append(np.exp(0.5j * np.pi * rng.integers(4, size=LINK.payload)))
        transmitter.load(data[-1][:, None], np.ones((len(wide.offsets(LINK)), 4, 1)) / 2)
        sent.append(np.empty((transmitter.length, 4), "F"))
        transmitter.render(0, sent[-1])
    return wide.over_the_air(rng, LINK, PATHS, np.vstack(sent), 30, offset=0.001), data


def with_tone(rng, samples, level_db, frequency):
    turns = rng.random((2, 1)) + frequency * np.arange(samples.shape[1])
    size = np.sqrt(np.mean(abs(samples) ** 2)) * 10 ** (level_db / 20)
    return (samples + size * np.exp(2j * np.pi * turns)).astype("F")


def data_error_db(frame, data):
    """After the best gain for each antenna and subcarrier."""
    values, sent = frame.payload.reshape(2, -1, 120), data.reshape(-1, 120)
    gains = (values * sent.conj()).mean(1, keepdims=True)
    return db(np.mean(abs(values - gains * sent) ** 2) / np.mean(abs(gains) ** 2))


@pytest.mark.parametrize("backend", ["numpy", "auto"])
@settings(max_examples=12)
@given(st.floats(-30, 20), st.floats(-0.5, 0.5), st.integers(0, 999))
def test_a_tone_is_taken_out_up_to_the_end_of_a_long_payload(backend, level_db, frequency, seed):
    rng = np.random.default_rng(seed)
    samples, (data,) = heard(rng)
    (clean,), (frame,) = (
        FrameSync(LINK, keep_payload=True, backend=backend).push(rows)
        for rows in (samples, with_tone(rng, samples, level_db, frequency))
    )
    assert frame.flags == ()
    assert data_error_db(frame, data) < data_error_db(clean, data) + 3
    pilots = wide.channel(LINK, PATHS) @ wide.pilots(LINK, 0)
    errors = [db(wide.free_nmse(LINK, each.snapshots, pilots)) for each in (frame, clean)]
    assert errors[0] < errors[1] + 1


@pytest.fixture
def slow_readings(monkeypatch):
    """A list that grows with each frame that NumPy has to read. No time passes meanwhile."""
    if native.problem():
        pytest.skip("this machine has no kernels")
    made, real = [], reader.Demodulator
    monkeypatch.setattr(reader, "Demodulator", lambda *given: made.append(0) or real(*given))
    monkeypatch.setattr(reader.time, "monotonic", lambda: 0.0)
    return made


def test_beside_a_radio_a_tone_stays_in_the_kernels(rng, slow_readings):
    samples, data = heard(rng, 4)
    sync = FrameSync(LINK, keep_payload=True)
    sync.hurry()
    frames = sync.push(with_tone(rng, samples, 6, 0.11))
    assert sync.counts["tone"] == 4 and not slow_readings
    assert all(data_error_db(frame, sent) < -24 for frame, sent in zip(frames, data, strict=True))


@pytest.mark.parametrize("is_hurried, flags", [(False, [()] * 3), (True, [(), *[("burst",)] * 2])])
def test_beside_a_radio_bursts_are_left_out_only_as_time_allows(
    rng, slow_readings, is_hurried, flags
):
    samples, _ = heard(rng, 3)
    for start in 2900 + rice.frame_length(LINK) * np.arange(3):
        samples[:, start : start + 100] += 30 * truth.noise(rng, 100).astype("F")
    sync = FrameSync(LINK, keep_payload=True)
    if is_hurried:
        sync.hurry()
    assert [frame.flags for frame in sync.push(samples)] == flags
    assert sync.counts["burst"] == 3
