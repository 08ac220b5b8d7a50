import numpy as np
import pytest
import truth
import wide
from gnuradio import rice
from gnuradio.rice.air.sync import FrameSync
from gnuradio.rice.air.transmitter import Transmitter
from gnuradio.rice.estimation.assessor import Assessor
from gnuradio.rice.estimation.timing import as_received
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import db

LINK = rice.Link((4, 3), 2, hopping=True, subcarriers=48)
PATHS = rice.Paths([0.5, -1.5], [1, -2], [-0.7, 1.9], [1, 0.6j], [0, 7.3])


def receive(rng, snr_db=20, link=LINK, paths=PATHS, number=7, spoil=None, **faults):
    samples = wide.over_the_air(rng, link, paths, Transmitter(link).frame(number), snr_db, **faults)
    sync = FrameSync(link, max_offset=max(abs(faults.get("offset", 0)), 0.015))
    return sync.push(samples if spoil is None else spoil(samples)), sync


def error_db(frame, link=LINK, paths=PATHS):
    return db(
        wide.free_nmse(
            link, frame.snapshots, wide.channel(link, paths) @ wide.pilots(link, frame.number)
        )
    )


def test_the_golden_frame_is_sent_and_read(golden):
    link = rice.Link.load(golden / "link_v3.txt")
    assert link.to_text() == (golden / "link_v3.txt").read_text()
    stored = np.load(golden / "frame_v2.npy")
    assert np.allclose(Transmitter(link).frame(513), stored, atol=1e-6)
    (frame,) = FrameSync(link).push(np.pad(stored[:, :2].T, ((0, 0), (0, 200))))
    h = np.broadcast_to(np.eye(2, 4), link.channel_shape)
    assert (
        frame.number == 513
        and wide.free_nmse(link, frame.snapshots, h @ wide.pilots(link, 513)) < 1e-9
    )


def test_a_pilot_symbol_is_what_the_manual_says():
    symbol = Transmitter(LINK).frame(9)[(7 + 3) * 84 :][:84]
    offsets = wide.offsets(LINK)
    bins = np.fft.fft(symbol[20:], axis=0)
    wanted = (
        wide.pilots(LINK, 9)[..., 3] * np.exp(1j * np.pi * (abs(offsets) - 0.5) ** 2 / 48)[:, None]
    )
    assert (
        np.allclose(symbol[:20], symbol[-20:]) and truth.aligned_nmse(bins[offsets], wanted) < 1e-10
    )
    assert abs(np.delete(bins, offsets, 0)).max() < 1e-5


@pytest.mark.parametrize("subcarriers", [4, 13, 48, 200, 1024])
def test_frames_stay_within_full_scale_with_a_low_peak_and_a_short_preamble(subcarriers):
    link = rice.Link((3, 2), 1, hopping=True, subcarriers=subcarriers, polarisations=(2, 1))
    late = rice.Calibration(
        np.exp(np.arange(12) * (0.02 + 1j)), tx=(3, 2), tx_delay=np.arange(12) * 0.7
    )
    assert abs(Transmitter(link, amplitude=1, calibration=late).frame(77)).max() <= 1
    sent = Transmitter(link, amplitude=1).frame(77)
    assert abs(sent).max() <= 1 and db(np.mean(abs(sent[:, 0]) ** 2)) > -4.2
    assert 32 * (link.fft_size + link.prefix) > 0.7 * len(sent)


@pytest.mark.parametrize("snr_db", [0, 25])
def test_frames_are_found_through_all_faults_and_lose_nothing(rng, snr_db):
    link, errors = rice.Link((4, 2), 1, hopping=True, subcarriers=48), []
    for number in rng.integers(65536, size=25).tolist():
        paths = wide.scene(rng, link, 3)
        faults = {
            "offset": rng.uniform(-0.015, 0.015),
            "delay": rng.uniform(0, 90),
            "ppm": 20,
            "dc": 1,
        }
        (frame,), _ = receive(rng, snr_db, link, paths, number, **faults)
        assert frame.number == number and abs(frame.offset - faults["offset"]) < 1e-4
        y = wide.observe(rng, link, wide.channel(link, paths), snr_db + db(64 / 48), number)[0]
        errors.append(
            error_db(frame, link, paths) - error_db(frame._replace(snapshots=y), link, paths)
        )
    assert np.mean(errors) < 0.7


@pytest.mark.parametrize(
    "link, offset",
    [
        (LINK, -0.23),
        (rice.Link((2, 1), 1, subcarriers=5, repeats=6), 0.01),
        (rice.Link((2, 2), 2, subcarriers=1024, hopping=True), 0.012),
        (rice.Link((2, 2), 1, subcarriers=100, fft_size=120, prefix=9, polarisations=(2, 2)), 0.1),
    ],
    ids=str,
)
def test_other_sizes_and_large_offsets(rng, link, offset):
    paths = wide.scene(rng, link, 2)
    (frame,), _ = receive(rng, 20, link, paths, offset=offset, ppm=-8, dc=3, delay=4.4)
    assert not frame.flags and error_db(frame, link, paths) < -19.5


@settings(max_examples=8)
@given(st.integers(1, 3000))
def test_the_pieces_do_not_matter(piece):
    transmitter = Transmitter(LINK)
    sent = np.vstack([transmitter.frame(number) for number in (65535, 0, 1)])
    again = np.empty_like(sent[: transmitter.length])
    for start in range(0, len(again), piece):
        transmitter.render(start, again[start : start + piece])
    assert np.allclose(again, sent[-len(again) :], atol=1e-6)
    samples, sync = (
        wide.over_the_air(np.random.default_rng(1), LINK, PATHS, sent, 15),
        FrameSync(LINK),
    )
    found = [
        f
        for at in range(0, samples.shape[1], piece)
        for f in sync.push(samples[:, at : at + piece])
    ]
    assert [frame.number for frame in found] == [65535, 0, 1]


def _add(samples, where, values):
    samples[where] += np.asarray(values, np.complex64)
    return samples


_TIME = np.arange(9999)
SPOILERS = {
    "burst": lambda s: _add(s, np.s_[:, 500:1900], 9 * np.exp(1j * _TIME[:1400] ** 2.0)),
    "unsteady": lambda s: s * np.where(_TIME[: s.shape[1]] > 1200, 1j, 1).astype("c8"),
    "clipped": lambda s: s.view("f4").clip(-1, 1).view("c8"),
    "mirrored": lambda s: np.array([s[0], s[1].conj()]),
    "misaligned": lambda s: np.array([s[0], np.roll(s[1], 150)]),
    "silent": lambda s: s * np.array([[1], [1e-3]], "f4"),
}


@pytest.mark.parametrize("fault", SPOILERS)
def test_a_spoiled_frame_is_named(rng, fault):
    frames, _ = receive(rng, 25, spoil=SPOILERS[fault], offset=0.002)
    assert [frame.flags for frame in frames] == [(fault,)]


@pytest.mark.parametrize("length", [20, 80, 200])
@pytest.mark.parametrize("snr_db", [10, 30])
@pytest.mark.parametrize("link", [LINK, rice.Link((4, 4), 4, subcarriers=48)])
def test_pilots_survive_a_burst_and_say_what_it_cost(rng, link, snr_db, length):
    def spoil(samples):
        first = rng.integers(900, 1200)
        return _add(samples, np.s_[:, first : first + length], 30 * truth.noise(rng, length))

    (frame,), sync = receive(rng, snr_db, link, spoil=spoil, offset=0.002)
    assert frame.flags == () and sync.counts["burst"] == 1
    heard = frame.snapshots, frame.noise_var, frame.number, frame.flags, frame.distortion
    found, _ = Assessor(rice.Estimator(link))(*heard, missing=frame.missing)
    error = db(wide.free_nmse(link, found.channel, wide.channel(link, PATHS)))
    assert error < (-15 if link.hopping else -5) and error < found.expected_nmse_db + 6
    assert found.trusted == (not frame.missing)


def test_frames_that_cannot_be_used_are_counted(rng):
    sent = Transmitter(rice.Link((4, 3), 2, subcarriers=48)).frame(1)
    sync = FrameSync(LINK)
    assert (
        not sync.push(wide.over_the_air(rng, LINK, PATHS, sent, 20))
        and sync.counts["other_link"] == 1
    )
    for cause, spoil in (
        ("mirrored", np.conj),
        ("non_finite", lambda s: _add(s, np.s_[0, 900], np.nan)),
    ):
        frames, sync = receive(rng, spoil=spoil)
        assert not frames and sync.counts[cause] == 1
    sync = FrameSync(LINK)
    assert not sync.push(truth.noise(rng, (2, 300_000)).astype("c8")) and not any(
        sync.counts.values()
    )


def test_a_strong_tone_is_taken_out(rng):
    (frame,), sync = receive(
        rng, spoil=lambda s: _add(s, ..., 10 * np.exp(1.9j * _TIME[: s.shape[1]]))
    )
    assert sync.counts["tone"] == 1 and error_db(frame) < -20


@pytest.mark.parametrize("spacings", [0.02, -0.07, 0.2, -0.6])
@pytest.mark.parametrize("link", [LINK, rice.Link((2, 2), 2, subcarriers=300, fft_size=512)])
def test_a_tone_near_the_carrier_hides_no_frame_and_is_no_echo(rng, link, spacings):
    def spoil(samples):
        turns = rng.random((2, 1)) + spacings / link.fft_size * np.arange(samples.shape[1])
        return _add(samples, ..., 4 * np.exp(2j * np.pi * turns))

    (frame,), _ = receive(rng, 25, link, spoil=spoil, offset=0.13 / link.fft_size)
    assert frame.flags == () and error_db(frame, link) < -22


@pytest.mark.parametrize("snr_db, delay", [(25, 45), (5, 32)])
def test_echoes_beyond_the_prefix_raise_the_expected_error(rng, snr_db, delay):
    paths = rice.Paths(*PATHS.omegas, PATHS.gain, [0, delay])
    (frame,), _ = receive(rng, snr_db, paths=paths)
    found = rice.Estimator(LINK)(frame.snapshots, frame.noise_var, frame=7).distorted(
        frame.distortion
    )
    found = as_received(LINK, found)[0]
    assert "echo" in frame.flags or np.allclose(found.paths.delay[:2], [0, delay], atol=0.2)
    error = db(wide.free_nmse(LINK, found.channel, wide.channel(LINK, paths)))
    assert error < found.expected_nmse_db + 3
