"""Calibrates a transmit array with no reference, from its channels at unknown places.

The ports' gains stay while the paths change, and the right gains leave few plane waves everywhere.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..air.lags import MAX_TX_DELAY
from ..model import checks
from ..model.link import Link
from ..model.paths import energy, hermitian
from ..model.ports import present_channels
from .band_delays import without_delays
from .waves import LEAST_MISFIT, WaveFit, element_places

MOST_PLACES, MOST_PORTS = 64, 1024
DEAD = 0.02  # Of the usual power, over all places.
MOST_SIGNATURES = 4  # Of one place and polarisation.
# Two places count as one if their covariances are so alike, plus the second over the count of
# ports, since few ports are alike by chance. With more, a slow walk's error is understated.
SAME_PLACE, CHANCE_LIKENESS = 0.6, 0.8
ELEMENTS_PER_WAVE, MOST_WAVES = 5, 12
# Starts are compared with few waves, and the best are followed to the end; on a small array, all.
MOST_STARTS, FIRST_WAVES, FOLLOWED_STARTS = 6, 2, 2
STEPS, LAST_STEPS, FLATTENING_STEPS, DELAY_ROUNDS = 6, 20, 10, 3
# Delays are kept if they take away this share of what the waves leave without them.
DELAYS_WORTH = 0.3
# The waves that are left out are no noise, and are partly taken for gains.
ERROR_MARGIN = 3.0
MOST_RAMPS = 6  # That are tried between two polarisations.
WAVE_PRICE = 8.0  # In nats for each unit of a fit's complexity.
DOUBT_NATS = 12.0  # With so much more cost, a fit is e times less likely.


class Ports(NamedTuple):
    """By element."""

    gain: NDArray
    delay: NDArray | None  # In samples.
    nmse: float  # Of the gains, beside a common factor and a ramp.

    def fields(self, link: Link) -> dict[str, Any]:
        """The arguments of `Calibration`."""
        order = np.argsort(link.tx_ports)
        return {
            "tx_gain": self.gain[order],
            "tx": link.tx,
            "tx_ports": link.tx_ports,
            "tx_delay": None if self.delay is None else self.delay[order],
            "relative": True,
            "expected_nmse_db": 10 * math.log10(self.nmse + 1e-30),
        }


def signatures_of(link: Link, channel: NDArray, most: int = MOST_SIGNATURES) -> NDArray:
    """[most, Pt*Mx*My]: the orthogonal mixtures of a channel's rows that hold most of it."""
    rows = channel.reshape(-1, link.tx_channels) / abs(channel).max()
    if is_tall := len(rows) > link.tx_channels:
        rows = hermitian(rows)
    powers, mixtures = np.linalg.eigh(rows @ hermitian(rows))
    found = hermitian(mixtures[:, ::-1][:, :most])
    found = found * np.sqrt(abs(powers[::-1][:most, None])) if is_tall else found @ rows
    return np.pad(found / math.sqrt(energy(found)), ((0, most - len(found)), (0, 0)))


def distinct(places: Sequence[NDArray]) -> list[int]:
    """Those of these signatures that are not much like a later one's.

    Gains can fit any one signature exactly, so its repetition would pass for a proof of them.
    """
    rows = np.array(places)
    overlaps = np.array([energy(rows @ hermitian(own), (1, 2)) for own in rows])
    sizes = np.sqrt(overlaps.diagonal())
    alike = overlaps / np.outer(sizes, sizes) > SAME_PLACE + CHANCE_LIKENESS / rows.shape[-1]
    kept: list[int] = []
    for place in reversed(range(len(rows))):
        kept += [place] * (not alike[place, kept].any())
    return kept[::-1]


def begun(link: Link, places: Sequence[NDArray], log_gain: NDArray) -> WaveFit:
    """A fit without waves, of [rows, Pt*Mx*My] signatures for each place."""
    rows = np.reshape(places, (len(places), -1, link.polarisations[0], link.tx_count))
    rows = rows.swapaxes(1, 2) * link.tx_present
    # Each polarisation has mixtures of its own that are orthogonal.
    rows = hermitian(np.linalg.eigh(rows @ hermitian(rows))[1]) @ rows
    floor = np.full(rows.shape[:-1], LEAST_MISFIT / link.tx_count)
    by_side = log_gain.reshape(-1, link.tx_count)
    return WaveFit(link, rows, floor, by_side, np.zeros((len(places), 0, 2)))


def wave_count(link: Link) -> int:
    return min(max(int(link.tx_present.sum()) // ELEMENTS_PER_WAVE, 1), MOST_WAVES)


def grown(fit: WaveFit, waves: int, with_gains: bool = True) -> WaveFit:
    while fit.omegas.shape[1] < min(waves, wave_count(fit.link)):
        fit = fit.with_another_wave().descended(STEPS, with_gains)
    return fit


def _flattest(signatures: NDArray, levels: NDArray) -> NDArray:
    """The phases of the mixture whose magnitudes are most like `levels`, as one wave's are."""
    mixture, onto = signatures[0], np.linalg.pinv(signatures, 0.05) @ signatures
    for _ in range(FLATTENING_STEPS):
        mixture = levels * np.exp(1j * np.angle(mixture)) @ onto
    return np.angle(mixture)


def best_fits(link: Link, places: Sequence[NDArray], rival: WaveFit | None = None) -> list[WaveFit]:
    """The best fit, and after it the others that were finished.

    Each start takes one place to be a single wave. A `rival` is one more, which has waves.
    """
    levels = np.sqrt(energy(np.array(places), (0, 1)))
    phases = [np.zeros(len(levels)), *(_flattest(rows, levels) for rows in places[-MOST_STARTS:])]
    starts = [grown(begun(link, places, 1j * phase), FIRST_WAVES) for phase in phases]
    followed = FOLLOWED_STARTS if wave_count(link) > FIRST_WAVES else len(starts)
    fits = [*map(_finished, sorted(starts, key=_cost_of)[:followed] + ([rival] if rival else []))]
    best = min(fits, key=_cost_of)
    ramps = _with_other_ramps(best)
    best = min([best, *ramps], key=_priced)
    return [best, *(fit for fit in fits + ramps if fit is not best)]


def _finished(fit: WaveFit) -> WaveFit:
    return grown(fit, MOST_WAVES).descended(LAST_STEPS)


def _with_other_ramps(fit: WaveFit) -> list[WaveFit]:
    """Fits from the likeliest ramps between two polarisations.

    A start may take another wave in each polarisation, and no descent undoes that.
    """
    if len(fit.log_gain) == 1:
        return []
    ramps = fit.likely_ramps()[:MOST_RAMPS] @ element_places(fit.link)
    gains = (fit.log_gain - 1j * np.outer([0, 1], ramp) for ramp in ramps)
    return [_finished(fit.moved(log_gain, fit.omegas[:, :0])) for log_gain in gains]


def _priced(fit: WaveFit) -> float:
    """Spare waves serve a wrong ramp as well as the right one, unless their use has a price."""
    return fit.cost + WAVE_PRICE * fit.complexity


def _cost_of(fit: WaveFit) -> float:
    return fit.cost


def gains_of(fit: WaveFit, like: NDArray | None = None) -> NDArray:
    """With mean power 1, and the ramp that brings them nearest to `like`, or to equal gains."""
    link, gain = fit.link, np.exp(fit.log_gain)
    change = gain * (1 if like is None else like.reshape(gain.shape).conj()) * link.tx_present
    ramp = begun(link, [change.reshape(1, -1)], np.zeros(link.tx_channels, complex))
    ramp = ramp.with_another_wave().descended(STEPS, False)
    turn = np.exp(1j * ramp.omegas[0, 0] @ element_places(link))
    gain = gain * turn * np.exp(-1j * np.angle((change * turn).sum(1, keepdims=True)))
    gain /= np.sqrt(np.mean(abs(gain[:, link.tx_present]) ** 2))
    return np.where(link.tx_present, gain, 1).ravel()


def error_of(fit: WaveFit, fits: Sequence[WaveFit]) -> float:
    """Of a fit that is the first of `fits`, or was refined from it."""
    return min(max(ERROR_MARGIN * fit.gain_error(), _doubt(*fits)), 1.0)


def _doubt(best: WaveFit, *others: WaveFit) -> float:
    """The error in the gains that nearly as good fits suggest."""
    gain = gains_of(best)
    apart = np.array([np.mean(abs(gains_of(fit, gain) - gain) ** 2) / 2 for fit in others])
    behind = np.maximum(np.array([_priced(fit) for fit in others]) - _priced(best), 0)
    return float(max(apart * np.exp(-behind / DOUBT_NATS)))


def ramp_towards(link: Link, channel: NDArray, omegas: NDArray) -> NDArray:
    """[Pt*Mx*My]: the gains that have moved its strongest wave from these two phase steps."""
    equal = np.zeros(link.tx_channels, complex)
    fit = grown(begun(link, [signatures_of(link, channel)], equal), MOST_WAVES, False)
    seen = fit.omegas[0, energy(fit.signatures @ fit.inverse, (0, 1, 2)).argmax()]
    return np.tile(np.exp(1j * (omegas - seen) @ element_places(link)), link.polarisations[0])


def checked(link: Link, channels: ArrayLike) -> NDArray:
    """[places, *channel_shape], from that or from one channel."""
    shape = checks.instance("link", link, Link).channel_shape
    given = checks.finite_array("channels", channels)
    given = given[None] if given.shape == shape else given
    if given.shape[1:] != shape or not 0 < len(given) <= MOST_PLACES:
        raise ValueError(
            f"{link} needs 1 to {MOST_PLACES} channels of shape {list(shape)}, "
            f"not {list(given.shape)}"
        )
    if link.tx_channels > MOST_PORTS:
        raise ValueError(f"over {MOST_PORTS} ports need a reference; use from_channels")
    present = present_channels(link)
    if not (peaks := abs(given * present).reshape(len(given), -1).max(1)).all():
        raise ValueError("a channel is all zeros; leave it out")
    given = (given.T / peaks).T * present
    levels = energy(given.reshape(-1, link.tx_channels), 0)
    usual = np.median(levels.reshape(-1, link.tx_count)[:, link.tx_present], 1)
    if len(dead := np.flatnonzero(present & (levels < DEAD * usual.repeat(link.tx_count)))):
        elements = ",".join(map(str, sorted({*(dead % link.tx_count).tolist(), *link.tx_missing})))
        raise ValueError(
            "tx elements are dead, or in a fade at every place; check their cables, add other "
            f"places, or go on without them: --tx-missing {elements}, or tx_missing"
        )
    return given


def learn(link: Link, channels: NDArray) -> Ports:
    """From [places, *channel_shape] channels, as `checked` gives them."""
    channels = channels[distinct([signatures_of(link, channel) for channel in channels])]
    fits = best_fits(link, [signatures_of(link, channel) for channel in channels])
    plain = fits[0]
    if link.subcarriers and (ports := _with_delays(link, channels, plain)):
        return ports
    return Ports(gains_of(plain), None, error_of(plain, fits))


def _turns(link: Link) -> NDArray:
    return math.tau * link.subcarrier_offsets / link.fft_size


def _with_delays(link: Link, channels: NDArray, plain: WaveFit) -> Ports | None:
    """Gains and delays, fitted in turn, if those clearly beat the plain fit."""
    present = present_channels(link)

    def advanced(delay: NDArray) -> NDArray:
        return channels * np.exp(1j * np.outer(_turns(link), delay))[:, None]

    rough = np.array([without_delays(link, channel)[2] for channel in channels])
    delay = np.median(rough - np.median(rough[:, present], 1, keepdims=True), 0) * present
    fits = best_fits(link, [signatures_of(link, channel) for channel in advanced(delay)])
    fit = fits[0]
    for _ in range(DELAY_ROUNDS):
        delay = delay + _delay_step(fit, advanced(delay))[0]
        places = [signatures_of(link, channel) for channel in advanced(delay)]
        fit = grown(begun(link, places, fit.log_gain), MOST_WAVES).descended(LAST_STEPS)
    left, before = _delay_step(fit, advanced(delay))[1], _delay_step(plain, channels)[1]
    delay = (delay - np.median(delay[present])) * present
    if np.ptp(delay) <= MAX_TX_DELAY and left < (1 - DELAYS_WORTH) * before:
        return Ports(gains_of(fit), delay, error_of(fit, fits))
    return None


def _delay_step(fit: WaveFit, channels: NDArray) -> tuple[NDArray, float]:
    """One Gauss-Newton step on all rows, and the geometric mean of what the places leave before."""
    link, count = fit.link, fit.link.tx_count
    rows = channels.reshape(len(channels), -1, link.polarisations[0], count).swapaxes(1, 2)
    model = rows @ fit.inverse @ fit.waves
    left = (rows - model) * link.tx_present
    shares = energy(left, (1, 2, 3)) / energy(rows, (1, 2, 3)) + LEAST_MISFIT
    weight = 1 / np.sqrt(shares * energy(rows, (1, 2, 3)))[:, None, None, None]
    jacobian = -1j * _turns(link).repeat(link.rx_channels)[:, None] * model * weight
    beside = np.eye(count) - fit.inverse @ fit.waves
    information = (hermitian(jacobian) @ jacobian * beside.conj()).real.sum(0)
    information += 1e-3 * information.diagonal(0, 1, 2).mean() * np.eye(count)
    pull = (jacobian.conj() * left * weight).real.sum((0, 2))
    return np.linalg.solve(information, pull[..., None]).ravel(), math.exp(np.log(shares).mean())
