"""A reader of version 3 that follows docs/packets.md, and shares nothing with the codec."""

import math
from fractions import Fraction

import numpy as np
import wide
from gnuradio import rice
from hypothesis import given, settings
from hypothesis import strategies as st


class Fractional:
    def __init__(self, packet):
        count = 8 * (len(packet) - 4) - 7
        self.x = Fraction(int.from_bytes(packet[2:-2], "big") % 2**count, 2**count)

    def read(self, values, weight):
        weights = [*map(weight, values)]
        self.x *= sum(weights)
        for value, own in zip(values, weights):
            if self.x < own:
                self.x /= own
                return value
            self.x -= own
        raise AssertionError

    def uniform(self, count):
        value, self.x = divmod(self.x * count, 1)
        return value


def bell(a, w):
    return 2**20 * w // (w * w + a * a)


def omega(source, m, level, places):
    n = min(max(math.isqrt(10 * (m * m - 1) * 2**level // 3), m), 2**30)
    if n == 1:
        return 0.0
    if places:
        s = max(n.bit_length() - 7 - m.bit_length() // 2, 0)
        b = max((c := -(-n // 2**s)) // m, 1)
        v = {a % c: bell(a, b) + bell(a, max(b // 4, 1)) for a in range(-(c // 2), c - c // 2)}
        floor = sum(v.values()) // (4 * c) + 1
        near = [p * n // 2**30 >> s for p in places[:2] + places[2:][-6:]]
        h = source.read(range(c), lambda h: sum(v[(h - p) % c] + floor for p in near))
        cell = 2**s * h + source.uniform(min(2**s, n - 2**s * h))
    else:
        cell = source.uniform(n)
    places.append(-(-(2**30) * cell // n))
    return math.tau * (cell / n - (2 * cell >= n))


def gain_part(source, level, parts):
    g = math.isqrt(2 ** (level + 2)) + 1
    s = max(g.bit_length() - 7, 0)
    sigma = max((24 * 2**level >> 2 * s) // parts, 3)
    values = range(-(g >> s) - 1, (g >> s) + 1)
    h = source.read(values, lambda h: (1024 * sigma // (sigma + 4 * h * h)) ** 3 + 1)
    return 2**s * h + source.uniform(2**s)


def mixture(number):
    t, u = divmod(number + 10, 12)
    tilted = math.cos(np.pi * t / 12), math.sin(np.pi * t / 12) * np.exp(1j * np.pi * u / 6)
    return np.eye(2)[number] if number < 2 else np.array(tilted)


def channel_of(link, packet):
    source, (pt, pr), sizes = Fractional(packet), link.polarisations, (link.rx, *link.tx)
    count = source.read(range(401), lambda k: bell(k - 2, 4) + 1)
    mixed = mixture(source.uniform(62))[:, None] if pr == 2 and source.uniform(2) else None
    moving = source.read(range(2), lambda flag: 1 if flag else 3)
    axes, lists = (*sizes, link.subcarriers + 1, 11 if moving else 1), [[], [], [], [0], [0]]
    parts, channel = 2 * pt * (pr if mixed is None else 1), 0
    for wave in range(count):
        if not wave:
            level = source.read(range(36), lambda level: bell(level - 8, 4))
            e = source.read(range(-400, 401), lambda e, level=level: bell(e + 2 * level, 8) + 1)
        else:
            level -= source.read(range(level + 1), lambda d: 2**20 // (4 + count * d) ** 2 + 1)
        omegas = [omega(source, m, level, places) for m, places in zip(axes, lists)]
        steps = np.array([gain_part(source, level, parts) for _ in range(parts)], float)
        gain = 2 ** (e / 4) * steps.view(complex).reshape(-1, pt) * (1 if mixed is None else mixed)
        r, x, y = (np.exp(1j * w * (np.arange(m) - (m - 1) / 2)) for w, m in zip(omegas, sizes))
        matrix = np.kron(gain, np.outer(r, np.kron(y, x).conj()))
        channel += np.exp(-1j * omegas[3] * link.subcarrier_offsets)[:, None, None] * matrix
    return channel + np.zeros(link.channel_shape)


@settings(max_examples=40)
@given(
    st.sampled_from([(0, (2, 2)), (24, (1, 1)), (12, (1, 2)), (48, (2, 2))]),
    st.sampled_from([12, 16, 24, 48, 200]),
    st.integers(0, 999),
)
def test_version_3_can_be_read_by_the_manual_alone(kind, size, seed):
    rng, (subcarriers, polarisations) = np.random.default_rng(seed), kind
    link = rice.Link((4, 1 + seed % 3), 2, subcarriers=subcarriers, polarisations=polarisations)
    codec = rice.FeedbackCodec(link, size, beams=False)
    packet = codec.encode(wide.scene(rng, link, 1 + seed % 11))
    assert packet[0] >> 4 == 0xC
    assert np.allclose(channel_of(link, packet), codec.decode(packet).channel, atol=1e-9)
