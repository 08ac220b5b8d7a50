import binascii

import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.air import frame
from gnuradio.rice.air.sync import FrameSync
from gnuradio.rice.air.transmitter import Transmitter
from hypothesis import given, settings
from hypothesis import strategies as st

LINK = rice.Link((4, 3))
LENGTH = rice.frame_length(LINK)


def stream(rng, frames=3, link=LINK, **faults):
    h = truth.channel(link, truth.separated(rng, 2))
    sent = np.vstack([Transmitter(link).frame(number) for number in range(frames)])
    return h, truth.over_the_air(rng, h, sent, **{"snr_db": 25, **faults})


def test_the_frame_is_as_the_manual_specifies():
    link, expected = rice.Link((3, 2), pilots=(6, 4), repeats=2, payload=5), []
    pilots = np.kron(link.sy, link.sx)
    body = (1 << 30 | link.fingerprint % 2**13 << 16 | 513).to_bytes(4, "big")
    data = bytes.fromhex("ae48668f") + body + binascii.crc_hqx(body, 0xFFFF).to_bytes(2, "big")
    x, y = [0, 4, 1, 5], [0, 2, 1, 3]
    for bit in f"{int.from_bytes(data, 'big'):080b}":
        for block in range(4):
            four = [pilots[:, 6 * y[(block + j) % 4] + x[j]] * (-1) ** int(bit) for j in range(4)]
            expected += four + [-column for column in four]
    tone = np.exp(2j * np.pi * (np.arange(48) - 23.5) / 24)
    for sign, order in (1, [*range(24)] * 2), (-1, [*range(24)][::-1] * 2):
        expected += [
            sign * pilots[:, c] * factor for c in order for factor in (*tone, *tone.conj())
        ]
    expected += [np.zeros(6)] * (5 + 16)
    sent = Transmitter(link).frame(513)
    assert np.allclose(sent, 0.7 * np.array(expected), atol=1e-6)
    assert abs(sent.sum(0)).max() < 1e-3


@pytest.mark.parametrize("snr_db", [0, 10, 35])
def test_found_on_imperfect_radios_and_as_good_as_perfect_sync(snr_db, rng):
    link, errors = rice.Link(), []
    estimator, sent = rice.Estimator(link, paths=2), Transmitter(link).frame(40000)
    for _ in range(100):
        h, offset, delay = (
            truth.channel(link, truth.scene(rng, 2)),
            *rng.uniform([-0.01, 0], [0.01, 99]),
        )
        samples = truth.over_the_air(rng, h, sent, snr_db, offset, delay, rng.choice([-20, 20]), 1)
        (found,) = FrameSync(link).push(samples)
        assert (found.number, found.flags) == (40000, ())
        assert abs(found.sample - delay) < 1 and abs(found.offset - offset) < 1e-5
        perfect = truth.observe(rng, link, h, snr_db + truth.db(4 * 36))
        both = estimator(found.snapshots, found.noise_var), estimator(*perfect)
        errors.append([truth.aligned_nmse(link.channel(e.paths), h) for e in both])
    ours, ideal = truth.db(np.median(errors, 0))
    assert ours < ideal + 1


@pytest.mark.parametrize("tx", [(10, 10), (8, 1), (2, 1)])
def test_found_from_every_direction(tx, rng):
    link = rice.Link(tx, 1)
    sent, steps = Transmitter(link).frame(0), np.arange(-6, 6) * np.pi / 6
    for wx in steps:
        for wy in steps[: 12 if tx[1] > 1 else 1]:
            h = truth.channel(link, rice.Paths(0, wx, wy, 1))
            assert len(FrameSync(link).push(truth.over_the_air(rng, h, sent, 0, 0.01, 5.5))) == 1


@pytest.mark.parametrize("repeats", [1, 32])
def test_noise_is_measured_and_repeats_lower_it(repeats, backend, rng):
    link = rice.Link((4, 3), repeats=repeats)
    h, samples = stream(rng, 1, link, snr_db=0, offset=-0.008, ppm=20, delay=3.5)
    (found,) = FrameSync(link, backend=backend).push(samples)
    clean, expected = 0.7 * truth.snapshots(link, h), 1 / (144 * repeats)
    assert found.noise_var / np.mean(abs(clean) ** 2) == pytest.approx(expected, 0.15)
    assert truth.aligned_nmse(found.snapshots, clean) == pytest.approx(expected, 0.4)


def test_delay_spread_leaves_the_angles_alone(rng):
    paths, sent = truth.separated(rng, 2), Transmitter(LINK).frame(0)
    rays = [
        truth.over_the_air(rng, truth.channel(LINK, paths[k]), sent, 40, delay=d)
        for k, d in enumerate([2.2, 5.6])
    ]
    (found,) = FrameSync(LINK).push(sum(rays))
    estimate = rice.Estimator(LINK, paths=2)(found.snapshots)
    assert np.allclose(np.sort(estimate.paths.omegas), np.sort(paths.omegas), atol=0.003)


def test_a_wide_offset_needs_the_setting(rng):
    h, samples = stream(rng, offset=0.07)
    narrow = FrameSync(LINK)
    assert narrow.push(samples) == [] and narrow.counts["no_pilots"] == 3
    for found in FrameSync(LINK, max_offset=0.08).push(samples):
        assert truth.aligned_nmse(found.snapshots, truth.snapshots(LINK, h)) < 1e-4


@pytest.mark.long
def test_nothing_is_found_in_1e8_samples_without_a_frame(rng):
    link, time = rice.Link(rx=1), np.arange(1 << 20)
    sync = FrameSync(link)
    for piece in range(96):
        hiss = rng.standard_normal(1 << 21, np.float32).view(np.complex64)
        tones = np.exp(1j * np.outer(rng.uniform(-3, 3, 2), time[: 1 << 14])).sum(0)
        kinds = [hiss, hiss + 100, np.tile(tones, 64), np.tile(tones, 64) + hiss, hiss, hiss]
        assert sync.push([kinds[piece % 6] if piece > 1 else 0 * hiss + piece]) == []
    assert sync.position > 1e8 and not any(sync.counts.values())


@settings(max_examples=15)
@given(st.lists(st.integers(1, 9000), min_size=1, max_size=5), st.sampled_from([1e-12, 1, 1e12]))
def test_neither_chunks_nor_scale_matter(sizes, scale):
    h, samples = stream(np.random.default_rng(1), 14, delay=0.0)
    cuts = np.cumsum(np.resize([*sizes, 50], 1000))
    sync, pieces = FrameSync(LINK), np.split(samples * scale, cuts[cuts < samples.shape[1]], 1)
    frames = [found for piece in pieces for found in sync.push(piece)]
    assert [(f.number, f.sample) for f in frames] == [(n, n * LENGTH) for n in range(14)]
    assert truth.aligned_nmse(frames[-1].snapshots, truth.snapshots(LINK, h)) < 1e-4


@pytest.mark.parametrize(
    "other",
    [rice.Link((3, 4)), rice.Link((4, 3), repeats=2), rice.Link((4, 3), tx_spacing=0.6)],
    ids=["array", "repeats", "spacing"],
)
def test_another_link_is_noticed(other, rng):
    sync = FrameSync(LINK)
    assert sync.push(stream(rng, link=other)[1]) == [] and sync.counts["other_link"] == 3


def damage(samples, kind):
    middle, start = samples[:, LENGTH : 2 * LENGTH], frame.PREAMBLE + 900
    if kind == "lost":
        return np.delete(samples, slice(LENGTH + start, LENGTH + start + 701), 1)
    if kind in ("nan", "early nan"):
        middle[2, start if kind == "nan" else 1500] = np.nan
    elif kind == "clip":
        np.clip(middle.view("f4"), -2, 2, out=middle.view("f4"))
    elif kind == "full scale":
        middle *= 1.04 / abs(middle[:, frame.PREAMBLE :].view("f4")).max()
        np.clip(middle.view("f4"), -1, 1, out=middle.view("f4"))
    elif kind == "mirror":
        middle[1] = middle[1].conj()
    elif kind == "jump":
        middle[1, start + 600 :] *= 1j
    return samples


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("nan", "non_finite"),
        ("early nan", "non_finite"),
        ("clip", "clipped"),
        ("full scale", "clipped"),
        ("mirror", "mirrored"),
        ("jump", "unsteady"),
        ("lost", "unsteady"),
    ],
)
def test_a_damaged_frame_is_dropped_or_flagged_and_the_next_is_sound(kind, cause, backend, rng):
    h, samples = stream(rng, offset=0.004)
    sync = FrameSync(LINK, backend=backend)
    sound = [found for found in sync.push(damage(samples, kind)) if not found.flags]
    assert [found.number for found in sound] == [0, 2] and sync.counts[cause] == 1
    assert truth.aligned_nmse(sound[1].snapshots, truth.snapshots(LINK, h)) < 1e-4


def test_port_maps_undo_the_cabling_of_a_non_square_array(rng):
    link = rice.Link((4, 3), tx_ports=rng.permutation(12), rx_ports=(2, 0, 3, 1))
    h, cabled = truth.channel(link, truth.separated(rng, 2)), np.zeros((4, 12), complex)
    cabled[np.ix_(link.rx_ports, link.tx_ports)] = h
    (found,) = FrameSync(link).push(truth.over_the_air(rng, cabled, Transmitter(link).frame(0)))
    assert truth.aligned_nmse(found.snapshots, truth.snapshots(link, h)) < 1e-9
