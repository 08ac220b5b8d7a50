"""The wideband linear rival, beside dense algebra and an LMMSE that is told the delay profile."""

import numpy as np
import pytest
import truth
import wide
from gnuradio import rice
from gnuradio.rice.study import band_lmmse
from gnuradio.rice.study.band_lmmse import linear_over_band
from gnuradio.rice.study.toeplitz import ToeplitzInverse

LINKS = {
    "hopping": rice.Link((5, 4), 4, hopping=True, subcarriers=32),
    "fixed": rice.Link((4, 1), 4, subcarriers=33),
    "polarised": rice.Link((6, 1), 2, hopping=True, subcarriers=31, polarisations=(2, 2)),
}
POWERS = np.array([0.6, 0.3, 0.1])


def taps(link, first):
    """[F, 3]: echoes from `first` samples on, at no round delays."""
    delays = first + np.array([0, 2.3, 7.6])
    return np.exp(-2j * np.pi * np.outer(wide.offsets(link), delays) / link.fft_size) * POWERS**0.5


def told_the_profile(link, y, variance, echoes):
    pilots = wide.pilots(link)
    model = np.einsum("ft,fmp->fptm", echoes, pilots).reshape(y[:, 0].size, -1)
    normal = model.conj().T @ model + variance * np.eye(model.shape[1])
    gains = np.linalg.solve(normal, model.conj().T @ y.swapaxes(1, 2).reshape(len(model), -1))
    return np.einsum("ft,tmr->frm", echoes, gains.reshape(len(POWERS), link.tx_channels, -1))


def errors_db(rng, link, snr_db, first=0.0):
    """The mean NMSE of the rival, and of the best that a linear estimate can do."""
    echoes, errors = taps(link, first), []
    for gains in truth.noise(rng, (3, len(POWERS), *link.channel_shape[1:])):
        h = np.tensordot(echoes, gains, 1)
        y, variance = wide.observe(rng, link, h, snr_db)
        both = linear_over_band(link, y, variance), told_the_profile(link, y, variance, echoes)
        errors.append([truth.nmse(estimate, h) for estimate in both])
    return truth.db(np.mean(errors, 0))


@pytest.mark.parametrize("missing", [None, 0, 3])
def test_the_toeplitz_inverse_is_that_of_the_dense_matrix(rng, missing):
    count, size = 7, 3
    response = truth.noise(rng, (2 * count, size, size))
    lags = np.array(
        [sum(a @ b.conj().T for a, b in zip(response[d:], response)) for d in range(count)]
    )
    places = range(count)
    dense = np.block(
        [[lags[i - j] if i >= j else lags[j - i].conj().T for j in places] for i in places]
    )
    kept, expected = np.repeat(places, size) != missing, np.zeros_like(dense)
    expected[np.ix_(kept, kept)] = np.linalg.inv(dense[np.ix_(kept, kept)])
    inverse, values = (
        ToeplitzInverse(lags, [missing] * (missing is not None)),
        truth.noise(rng, (count, size, 2)),
    )
    assert np.allclose(inverse.solve(values).reshape(-1, 2), expected @ values.reshape(-1, 2))
    blocks = expected.reshape(count, size, count, size)
    assert np.allclose(inverse.diagonal_sums(), [np.trace(blocks, -d, 0, 2) for d in places])


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
@pytest.mark.parametrize(("snr_db", "first", "loss"), [(5, 0, 2), (5, -20.4, 2), (20, 13.7, 4)])
def test_it_comes_near_the_estimate_that_is_told_the_profile(rng, link, snr_db, first, loss):
    """At a high SNR, an echo between two taps takes both, and so twice the noise."""
    learnt, told = errors_db(rng, link, snr_db, first)
    assert told - 0.1 < learnt < told + loss


def test_a_band_too_large_to_solve_at_once_is_estimated_in_windows(rng, monkeypatch):
    link = rice.Link((6, 1), 2, hopping=True, subcarriers=101, polarisations=(2, 1))
    monkeypatch.setattr(band_lmmse, "MOST_WORK", 30**2 * link.pilot_rank**3)
    learnt, told = errors_db(rng, link, 20)
    # A window averages the noise of 30 subcarriers, and the whole band that of 101.
    assert 0 < learnt - told - truth.db(101 / 30) < 3


def test_no_noise_no_signal_and_any_scale(rng):
    link = LINKS["hopping"]
    h = np.tensordot(taps(link, 0), truth.noise(rng, (len(POWERS), *link.channel_shape[1:])), 1)
    y = h @ wide.pilots(link)
    assert truth.db(truth.nmse(linear_over_band(link, y, 0.0), h)) < -45
    assert not linear_over_band(link, 0 * y, 1.0).any()
    assert np.allclose(
        1e9 * linear_over_band(link, 1e-9 * y, 1e-19), linear_over_band(link, y, 0.1)
    )
