"""The signal model, the bound and the radio's faults, written without the code under test."""

import numpy as np
from gnuradio import rice


def db(ratio):
    return 10 * np.log10(np.maximum(ratio, 1e-40))


def noise(rng, shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def channel(link, paths):
    r, y, x = np.ogrid[: link.rx, : link.tx[1], : link.tx[0]]
    total = np.zeros((link.rx, link.tx[1], link.tx[0]), complex)
    for wr, wx, wy, gain in zip(paths.omega_r, paths.omega_x, paths.omega_y, paths.gain):
        total += gain * np.exp(1j * (wr * r - wx * x - wy * y))
    return total.reshape(link.rx, -1)


def pilots(link, frame):
    """S of a frame, built from the symbols as docs/formats.md says."""
    axes = []
    for fixed, hop in zip((link.sx, link.sy), (17967, 25117)):
        (size, count), matrix = fixed.shape, np.array(fixed)
        turns = hop * frame * link.hopping * (np.arange(size) - size + 1) % 65536 / 65536
        symbols = fixed[:, count // 2 - 1] * np.exp(2j * np.pi * turns)
        for column, used in enumerate(range(size - count // 2 + 1, size + 1)):
            matrix[:used, column] = symbols[:used]
            matrix[:used, count // 2 + column] = symbols[:used][::-1].conj()
        axes.append(matrix)
    return np.kron(axes[1], axes[0])


def snapshots(link, h):
    return h @ np.kron(link.sy, link.sx)


def observe(rng, link, h, snr_db, reference=None):
    clean = snapshots(link, h)
    variance = np.mean(abs(clean if reference is None else reference) ** 2) / 10 ** (snr_db / 10)
    return clean + variance**0.5 * noise(rng, clean.shape), variance


def gains(rng, count):
    return (10**0.5 * np.exp(2j * np.pi * rng.random(count)) + noise(rng, count)) / 11**0.5


def scene(rng, count):
    direction = rng.normal(size=(3, count))
    x, y, _ = np.pi * direction / np.linalg.norm(direction, axis=0)
    return rice.Paths(
        np.pi * np.sin(rng.uniform(-1, 1, count) * np.pi / 3), x, y, gains(rng, count)
    )


def separated(rng, count):
    """Paths that differ clearly along every axis."""
    places = [rng.permutation(count) + rng.uniform(0.25, 0.75, count) for _ in range(3)]
    return rice.Paths(*(2 * np.pi * np.array(places) / count - np.pi), gains(rng, count))


def clusters(rng):
    """Six bundles of ten rays, each bundle 3 dB below the one before."""
    centres = np.repeat(scene(rng, 6).omegas, 10, 1)
    sizes = np.repeat(0.7 ** np.arange(6), 10)
    return rice.Paths(*centres + 0.15 * rng.normal(size=(3, 60)), sizes * noise(rng, 60))


def linear(link, y, variance, h):
    """LMMSE under a white prior, which is even told the channel's true power."""
    pilots = np.kron(link.sy, link.sx)
    load = variance / np.mean(abs(h) ** 2) * np.eye(link.pilot_count)
    return y @ np.linalg.solve(pilots.conj().T @ pilots + load, pilots.conj().T)


def beam_loss_db(estimate, h):
    beam = np.linalg.svd(estimate)[2][0].conj()
    return 2 * db(np.linalg.norm(h, 2) / np.linalg.norm(h @ beam))


def nmse(estimate, h):
    return np.sum(abs(estimate - h) ** 2) / np.sum(abs(h) ** 2)


def aligned_nmse(estimate, h):
    estimate, h = np.asarray(estimate, complex), np.asarray(h, complex)
    return (
        1 - abs(np.vdot(estimate, h)) ** 2 / np.vdot(h, h).real / np.vdot(estimate, estimate).real
    )


def bound(link, paths, variance):
    """The Cramér-Rao bound on the NMSE, from numerical derivatives."""
    point = np.concatenate([*paths.omegas, paths.gain.real, paths.gain.imag])

    def at(values):
        *omegas, re, im = values.reshape(5, -1)
        return channel(link, rice.Paths(*omegas, re + 1j * im))

    slopes = np.array([(at(point + d) - at(point - d)) / 2e-6 for d in 1e-6 * np.eye(len(point))])
    whole, seen = slopes.reshape(len(point), -1), snapshots(link, slopes).reshape(len(point), -1)
    fisher = 2 / variance * (seen.conj() @ seen.T).real
    error = np.trace(np.linalg.pinv(fisher, 1e-13) @ (whole.conj() @ whole.T).real)
    return error / np.sum(abs(at(point)) ** 2)


def port_errors(rng, count):
    return 10 ** (rng.uniform(-3, 3, count) / 20) * np.exp(2j * np.pi * rng.random(count))


def uncalibrated(rng, h):
    return h * np.outer(port_errors(rng, len(h)), port_errors(rng, h.shape[1]))


def over_the_air(rng, h, sent, snr_db=None, offset=0.0, delay=0.0, ppm=0.0, dc=0.0):
    """[Mr, n] samples, for [n, ports] sent. The delay is ideal: a phase ramp on the spectrum."""
    clean = h @ sent.T
    level = np.sqrt(np.mean(abs(clean[:, sent.any(1)]) ** 2))
    spectrum = np.fft.fft(clean, 64 * ((len(sent) + int(delay)) // 64 + 4))
    turn, time = 2j * np.pi * np.fft.fftfreq(spectrum.shape[1]), np.arange(spectrum.shape[1])
    spectrum, drift = spectrum * np.exp(-turn * delay), ppm * 1e-6 * time
    # A clock error is a slowly growing advance, for which a Taylor series is plenty.
    series = enumerate((1, 1, 2, 6) if ppm else (1,))
    samples = sum(np.fft.ifft(spectrum * turn**n) * drift**n / factorial for n, factorial in series)
    samples = samples * np.exp(2j * np.pi * (offset * time + rng.random()))
    samples += level * dc * np.exp(2j * np.pi * rng.random((len(h), 1)))
    if snr_db is not None:
        samples += level * 10 ** (-snr_db / 20) * noise(rng, samples.shape)
    return samples.astype(np.complex64)


def delayed(rows, samples):
    """Each row later by its own number of samples, whole or not. The end wraps to the start."""
    turn = -2j * np.pi * np.fft.fftfreq(rows.shape[1]) * np.reshape(samples, (-1, 1))
    return np.fft.ifft(np.fft.fft(rows) * np.exp(turn)).astype(np.complex64)


def spherical(link, wavelengths, x_degrees=0, y_degrees=0):
    """Line of sight between parallel arrays of half-wave spacing; it arrives at -x_degrees."""
    y, x = (index.ravel() - index.mean() for index in np.indices(link.tx[::-1]))
    u, v = np.sin(np.radians([x_degrees, y_degrees]))
    along = np.arange(link.rx)[:, None] - (link.rx - 1) / 2
    squares = (wavelengths * u + (along - x) / 2) ** 2 + (wavelengths * v - y / 2) ** 2
    distance = np.sqrt(squares + wavelengths**2 * (1 - u * u - v * v))
    return np.exp(-2j * np.pi * distance) * wavelengths / distance
