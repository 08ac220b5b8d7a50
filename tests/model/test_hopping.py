"""Hopping pilots: what they are, and that each frame is still the paper's."""

import json

import numpy as np
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.air.sync import FrameSync
from gnuradio.rice.air.transmitter import Transmitter
from hypothesis import given
from hypothesis import strategies as st

NUMBERS = st.integers(0, 2**16 - 1)


def pilots(link, frame):
    return link.snapshots(np.eye(link.tx_count), frame)


@given(st.integers(1, 9), st.integers(2, 9), st.sampled_from([4, 6]), NUMBERS)
def test_a_frame_has_the_fixed_pilots_of_symbols_times_a_ramp(mx, my, count, number):
    link = rice.Link((mx, my), 1, (min(count, max(2 * mx, 4)), 4), hopping=True)
    sent = pilots(link, number)
    assert np.allclose(sent, truth.pilots(link, number))
    assert np.allclose(abs(sent), abs(pilots(link, 0))) and np.allclose(abs(sent).max(), 1)
    assert np.array_equal(sent, pilots(link, number + 2**16))


def test_a_channel_of_one_column_is_not_spread_over_the_array():
    with pytest.raises(ValueError):
        rice.Link().snapshots(np.ones((4, 1)))


def test_a_link_without_hopping_does_not_hop():
    fixed, hopping = rice.Link(), rice.Link(hopping=True)
    assert np.allclose(pilots(fixed, 77), np.kron(fixed.sy, fixed.sx), 0, 1e-14)
    assert fixed != hopping and fixed.fingerprint & 0x1FFF != hopping.fingerprint & 0x1FFF


@pytest.mark.parametrize("tx", [(2, 1), (2, 2), (8, 1), (1, 16), (4, 4), (6, 4), (8, 8), (10, 10)])
@pytest.mark.parametrize("first", [0, 12345, 65530])
def test_any_run_with_three_pilots_an_element_is_within_5_db_of_orthogonal_pilots(tx, first):
    link = rice.Link(tx, hopping=True)
    frames = max(-(-3 * link.tx_count // link.pilot_count), 6)
    gains = np.linalg.svd(np.hstack([pilots(link, first + n) for n in range(frames)]))[1] ** 2
    assert len(gains) == link.tx_count and truth.db(np.mean(1 / gains) * np.mean(gains)) < 5


@pytest.mark.parametrize("method", ["rice", "ricer", "ml"])
def test_every_method_is_exact_on_each_frame_alone(method, backend, rng):
    link, numbers = rice.Link((7, 5), 4, hopping=True), [3, 65535, 40000]
    h, estimator = (
        truth.channel(link, truth.separated(rng, 3)),
        rice.Estimator(link, method, 3, backend),
    )
    frames = [h @ truth.pilots(link, number) for number in numbers]
    first = estimator(frames[0], frame=3)
    following = estimator.batch([h @ truth.pilots(link, n) for n in (65535, 0)], frame=65535)
    warm = estimator(frames[1], None, first, 65535)
    for found in first, warm, *estimator.batch(frames, frame=numbers), *following:
        assert truth.nmse(truth.channel(link, found.paths), h) < 1e-10
        assert truth.nmse(found.channel, h) < 1e-8


def test_two_hosts_send_what_a_late_receiver_expects(rng):
    link = rice.Link((3, 2), 2, tx_ports=(5, 0, 3, 1, 2, 4), hopping=True)
    hosts = [Transmitter(link, ports=ports) for ports in ((0, 1), (2, 3, 4, 5))]
    numbers, h = [65534, 65535, 0, 5], truth.noise(rng, (2, 6))
    sent = np.vstack([np.hstack([host.frame(n) for host in hosts]) for n in numbers])
    heard = truth.over_the_air(rng, h[:, np.argsort(link.tx_ports)], sent, 50, 0.002)
    frames = FrameSync(link).push(heard[:, 3000:])
    assert [frame.number for frame in frames] == numbers[1:]
    for frame in frames:
        assert truth.aligned_nmse(frame.snapshots, h @ truth.pilots(link, frame.number)) < 1e-5


def test_only_a_hopping_link_needs_version_2_of_the_file(tmp_path):
    for hopping in False, True:
        rice.Link((4, 2), hopping=hopping).save(path := tmp_path / f"{hopping}.txt")
        assert f"version = {1 + hopping}" in path.read_text()
        assert rice.Link.load(path) == rice.Link((4, 2), hopping=hopping)
    path.write_text(path.read_text().replace("= yes", "= often"))
    with pytest.raises(ValueError, match="yes or no"):
        rice.Link.load(path)
    with pytest.raises(ValueError, match="True or False"):
        rice.Link(hopping="no")


def test_the_golden_link_and_its_pilots(golden):
    link = rice.Link.load(golden / "link_v2.txt")
    stored = json.loads((golden / "hopping_v1.json").read_text())
    assert link == rice.Link((3, 2), 2, hopping=True) and link.fingerprint == stored["fingerprint"]
    assert link.to_text() == (golden / "link_v2.txt").read_text()
    for number, values in stored["pilots"].items():
        assert np.allclose(pilots(link, int(number)).ravel().view(float), values, atol=1e-5)
