"""The code and its decoder, against a plain encoder and an exact decoder that are written here."""

import heapq

import numpy as np
import pytest
import truth
from gnuradio.rice import native
from gnuradio.rice.data import code, qam


def output(history):
    """802.11's polynomials, 133 and 171 in octal, whose highest bit takes the newest data bit."""
    return [(history & polynomial).bit_count() % 2 for polynomial in (0o133, 0o171)]


def plainly_encoded(block):
    history, coded = 0, []
    for bit in [*np.unpackbits(np.frombuffer(block, np.uint8)).tolist(), *[0] * 6]:
        history = history >> 1 | bit << 6
        coded += output(history)
    return np.array(coded)


def best_metric(soft):
    """Of any path through the whole trellis, in double precision."""
    signs, metrics = 2 * np.array([*map(output, range(128))]) - 1, np.r_[0, [-np.inf] * 63]
    for pair in soft.reshape(-1, 2):
        metrics = (np.tile(metrics, 2) + signs @ pair).reshape(64, 2).max(1)
    return metrics[0]


def in_order(count, bits, rate):
    size = code.capacity(count * bits, rate)
    sources = code.punctured(size, rate, count * bits).reshape(count, bits)
    return code.Mapping(sources, np.zeros(count, np.uint8), size)


def test_the_code_is_the_one_of_the_manual(backend):
    values = code.encode(in_order(38, 2, (1, 2)), b"rice", native.kernels(backend))
    assert (values.view(np.float32) > 0).tolist() == plainly_encoded(b"rice").tolist()


@pytest.mark.parametrize(
    "rate, distance", [((1, 4), 20), ((1, 2), 10), ((2, 3), 6), ((3, 4), 5), ((5, 6), 4)]
)
def test_each_rate_has_its_best_free_distance(rate, distance):
    times_sent = np.bincount(code.SENT[rate], minlength=2 * rate[0]).reshape(-1, 2)
    heap, seen = [(0, phase, 64) for phase in range(rate[0])], set()
    while (entry := heapq.heappop(heap))[2]:
        weight, phase, history = entry
        if (phase, history) not in seen:
            seen.add((phase, history))
            weight += times_sent[phase] @ output(history)
            for bit in 0, 64:
                heapq.heappush(heap, (weight, (phase + 1) % rate[0], history >> 1 | bit))
    assert entry[0] == distance


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_soft_bits_are_the_ratios_of_the_nearest_points_of_a_gray_constellation(rng, bits):
    points, words = qam.points(bits), np.arange(2**bits)[:, None] >> np.arange(bits) & 1
    apart = abs(points[:, None] - points)
    first, second = np.nonzero(np.isclose(apart, apart[apart > 0].min()))
    assert np.isclose(np.mean(abs(points) ** 2), 1)
    assert ((words[first] != words[second]).sum(1) == 1).all()
    values, precisions = 1.2 * truth.noise(rng, 200), rng.uniform(0, 30, 200)
    costs = (abs(values[:, None] - points) ** 2 * precisions[:, None])[..., None]
    zero, one = (np.where(words == bit, costs, np.inf).min(1) for bit in (0, 1))
    assert np.allclose(qam.soft_bits(values, precisions, bits), zero - one, atol=1e-4)
    assert np.allclose(qam.nearest(values.astype("F"), bits), points[costs[..., 0].argmin(1)])


@pytest.mark.parametrize("is_faded", [False, True])
@pytest.mark.parametrize("bits, rate, snr_db", [(2, (1, 2), 1), (4, (3, 4), 11), (8, (5, 6), 24)])
def test_the_decoder_finds_a_path_as_likely_as_an_exact_one(
    rng, backend, bits, rate, snr_db, is_faded
):
    """At these SNRs many blocks are damaged, and the best path is far from plain."""
    mapping, kernels, shortfalls = in_order(2400 // bits, bits, rate), native.kernels(backend), []
    for _ in range(5):
        values = code.encode(mapping, rng.bytes(mapping.size), kernels)
        precisions = 10 ** (snr_db / 10) * rng.exponential(3, len(values)) ** is_faded
        heard = values + truth.noise(rng, len(values)) / np.sqrt(precisions)
        used, soft = mapping.sources < code.UNUSED, np.zeros(16 * mapping.size + 12)
        soft[mapping.sources[used]] = qam.soft_bits(heard, precisions, bits)[used]
        found = plainly_encoded(code.decode(mapping, heard, precisions, kernels))
        shortfalls.append((best_metric(soft) - soft @ (2 * found - 1)) / 2)
    assert min(shortfalls) > -1e-6 and max(shortfalls) < 0.8  # In nats, over the whole block.
