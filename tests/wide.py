"""The wideband and dual-polarised model, written from the manual without the code under test."""

import numpy as np
import truth
from gnuradio import rice


def offsets(link):
    half = link.subcarriers // 2
    return np.r_[-half:0, 1 : link.subcarriers - half + 1] if link.subcarriers else np.zeros(1, int)


def scene(rng, link, count, latest=None):
    paths, (sent, heard) = truth.separated(rng, count), link.polarisations
    gain = truth.noise(rng, (count, heard, sent)) + 0.5 if sent * heard > 1 else paths.gain
    delay = rng.permutation(np.linspace(0, link.prefix if latest is None else latest, count))
    return rice.Paths(*paths.omegas, gain, delay)


def channel(link, paths):
    (sent, heard), gains = link.polarisations, np.reshape(paths.gain, (len(paths), -1))
    turns = np.exp(-2j * np.pi * np.outer(offsets(link), paths.delay) / (link.fft_size or 1))
    layers = [
        [truth.channel(link, rice.Paths(*paths.omegas, gain * turn)) for gain in gains.T]
        for turn in turns
    ]
    h = np.array([np.block([layer[r * sent :][:sent] for r in range(heard)]) for layer in layers])
    return h if link.subcarriers else h[0]


def pilots(link, frame=0):
    numbers = frame * (link.subcarriers + 1) + offsets(link)
    signs = np.array([[1, 1], [1, -1]])[: link.polarisations[0], : link.polarisations[0]]
    each = np.array([np.kron(signs, truth.pilots(link, int(n))) for n in numbers])
    return each if link.subcarriers else each[0]


def observe(rng, link, h, snr_db, frame=0):
    clean = h @ pilots(link, frame)
    variance = np.mean(abs(clean) ** 2) / 10 ** (snr_db / 10)
    return clean + variance**0.5 * truth.noise(rng, clean.shape), variance


def free_nmse(link, estimate, h):
    """Up to one factor and one delay, which is found on ever finer grids."""
    estimate, best = np.reshape(estimate, h.shape), 0.0
    products = (estimate.conj() * h).reshape(len(offsets(link)), -1).sum(1)
    for span in 0.5 / 30.0 ** np.arange(5):
        tried = best + np.linspace(-span, span, 4001)
        best = tried[abs(np.exp(2j * np.pi * np.outer(tried, offsets(link))) @ products).argmax()]
    return truth.aligned_nmse((estimate.T * np.exp(-2j * np.pi * best * offsets(link))).T, h)


def over_the_air(rng, link, paths, sent, snr_db=None, **faults):
    """Each path is delayed ideally, and then all go through `truth.over_the_air`."""
    padded = np.pad(sent, ((8, 3 * link.fft_size), (0, 0)))
    flat = rice.Link(link.tx, link.rx, polarisations=link.polarisations)
    heard = sum(
        truth.delayed(channel(flat, paths[k]) @ padded.T, paths.delay[k]) for k in range(len(paths))
    )
    samples = truth.over_the_air(rng, np.eye(len(heard)), heard.T, None, **faults)
    if snr_db is not None:
        level = np.sqrt(np.mean(abs(heard[:, 8:][:, : len(sent) - 40]) ** 2))
        samples += (level * 10 ** (-snr_db / 20) * truth.noise(rng, samples.shape)).astype("c8")
    return samples


def sgcs(estimate, h):
    ours, true = (np.linalg.svd(m, full_matrices=False)[2][..., 0, :] for m in (estimate, h))
    return np.mean(abs((ours.conj() * true).sum(-1)) ** 2)
