import numpy as np
import pytest
import truth
import wide
from gnuradio import rice
from gnuradio.rice.study.bound import nmse_bound
from hypothesis import given, settings
from hypothesis import strategies as st

HOLED = rice.Link((8, 8), 4, (6, 6), rx_array="any", tx_missing=(5, 42))


def on_a_circle(rng, link, count=3):
    """The channel of a circular mobile, with zeros where the elements are missing."""
    one, h = rice.Link(link.tx, 1, subcarriers=link.subcarriers), 0
    paths, around = wide.scene(rng, one, count), 2 * np.pi * np.arange(link.rx) / link.rx
    for k in range(count):
        heard = np.exp(2.2j * np.cos(rng.uniform(0, 7) - around))
        h = h + heard[:, None] * wide.channel(one, paths[k])
    h[..., list(link.tx_missing)] = 0
    return h


def test_a_circular_mobile_and_two_holes_give_three_paths_in_40_bytes(rng):
    estimator, codec, errors = rice.Estimator(HOLED), rice.FeedbackCodec(HOLED, 40), []
    for _ in range(12):
        h = on_a_circle(rng, HOLED)
        found = estimator(*wide.observe(rng, HOLED, h, 30))
        got = codec.decode(codec.encode(found))
        errors.append(
            (found.paths.gain.shape == (3, 4, 1) and got.trusted, truth.nmse(got.channel, h))
        )
        assert not found.channel[:, [5, 42]].any() and not got.channel[:, [5, 42]].any()
        assert all(angles.arrival is None for angles in HOLED.angles(found.paths))
    assert np.mean(errors, 0)[0] > 0.85 and truth.db(np.median(errors, 0)[1]) < -30


@pytest.mark.parametrize(
    "link",
    [
        rice.Link((5, 4), 6, (6, 6), rx_array="any", tx_missing=(0, 4, 15, 19)),
        rice.Link((4, 4), 3, hopping=True, subcarriers=12, rx_array="any", tx_missing=(6,)),
        rice.Link((64, 1), 3, (24, 1), rx_array="any"),
    ],
    ids=str,
)
def test_both_back_ends_are_exact_without_noise(rng, link, backend):
    h = on_a_circle(rng, link, 2)
    found = rice.Estimator(link, backend=backend)(h @ wide.pilots(link))
    assert len(found.paths) == 2 and truth.db(truth.nmse(found.channel, h)) < -70


@settings(max_examples=8)
@given(st.sets(st.integers(0, 35), min_size=1, max_size=6), st.integers(0, 10**6))
def test_more_snr_is_never_worse_and_the_bound_is_near(holes, seed):
    link, rng = rice.Link((6, 6), 3, (6, 6), tx_missing=tuple(holes)), np.random.default_rng(seed)
    h = truth.channel(link, paths := truth.separated(rng, 2))
    h[:, list(holes)] = 0
    errors = []
    for snr_db in 15, 35, 60:
        y, noise_var = truth.observe(rng, link, h, snr_db)
        errors.append(truth.nmse(rice.Estimator(link)(y, noise_var).channel, h))
        assert 0.1 < errors[-1] / nmse_bound(link, paths, noise_var) < 5
    assert errors == sorted(errors, reverse=True)


@pytest.mark.parametrize(
    ("tx", "missing", "said"),
    [
        ((8, 8), range(1, 64, 2), "look the same"),
        ((4, 4), (1, 3, 4, 6, 9, 11, 12, 14), "look the same"),
        ((4, 2), range(4, 8), "look the same"),
        ((64, 1), (63,), "waste a pilot"),
    ],
)
def test_holes_that_hide_a_direction_leave_no_path_trusted(rng, tx, missing, said):
    link = rice.Link(tx, 4, tx_missing=tuple(missing))
    with pytest.warns(UserWarning, match=said):
        estimator = rice.Estimator(link)
    for angles in rng.uniform(-50, 50, (3, 3)):
        y = link.snapshots(truth.channel(link, link.paths(*angles)))
        assert not estimator(y + 0.01 * truth.noise(rng, y.shape), 1e-4).trusted


def test_the_tracker_gains_on_such_a_link(rng):
    link = rice.Link((6, 6), 3, hopping=True, rx_array="any", tx_missing=(7, 20))
    tracker, h, errors = rice.Tracker(link), on_a_circle(rng, link), []
    for frame in range(10):
        y, noise_var = wide.observe(rng, link, h * np.exp(7j * rng.random()), 20, frame)
        errors.append(
            truth.db(truth.aligned_nmse((found := tracker(y, frame, noise_var)).channel, h))
        )
    assert errors[-1] < min(errors[0] - 5, -30) and len(found.paths) == 3 and found.trusted


@pytest.mark.parametrize("method", ["rice", "ricer"])
@pytest.mark.parametrize("odd", [{"rx_array": "any"}, {"tx_missing": (3,)}])
def test_a_method_that_cannot_serve_says_so(method, odd):
    with pytest.raises(ValueError, match="use method 'ml'"):
        rice.Estimator(rice.Link(**odd), method)


def test_a_packet_is_only_for_a_link_with_the_same_holes(rng):
    packet = rice.FeedbackCodec(HOLED).encode(HOLED.paths(10, 20, 30))
    with pytest.raises(rice.PacketError):
        rice.FeedbackCodec(rice.Link((8, 8), 4, (6, 6), rx_array="any", tx_missing=(5,))).decode(
            packet
        )
