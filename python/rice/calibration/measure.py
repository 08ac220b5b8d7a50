"""What one sounding frame shows of every port."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..air import frame as air
from ..air.demodulate import IMAGE, OWN, Pilots
from ..air.header import Header, link_id
from ..air.lags import MAX_TX_DELAY
from ..air.ofdm.layout import chirp
from ..air.reader import PilotReader, Reading
from ..air.sync import Frame
from ..air.transmitter import Transmitter
from ..model.link import Link
from ..model.paths import energy
from . import timing
from .band_delays import without_delays
from .responses import shapes

_TONES_REPEAT = 1 / (2 * air.TONE)  # The delay, in samples, that the tones cannot tell from none.


class Measurement(NamedTuple):
    """Transmit ports are in the order of the elements, and receive ports in that of the radio."""

    channel: NDArray  # [Mr, Mx*My], free of the ports' delays.
    images: NDArray  # The same from the mirrored tones.
    noise_var: float  # Of each of those values.
    mirrored_rx: NDArray
    swapped: bool  # Next to nothing is where it should be, and all is on the mirrored tones.
    rx_delay: NDArray  # In samples, with any amount in common.
    tx_delay: NDArray  # NaN where it could not be measured.
    stray_lag: int | None  # Of transmit ports that are far out of step, but too many to name.
    shapes: tuple[NDArray, ...] = ()  # Of both sides' frequency responses, on a wideband link.


@lru_cache(2)
def _unmixing(elements: int) -> NDArray:
    return air.sounding_matrix(elements).conj().T / elements


def least_squares(frame: Frame, link: Link) -> tuple[NDArray, float]:
    """The channel that a sounding frame gives, and the noise variance of its values."""
    return frame.snapshots @ _unmixing(link.tx_channels), frame.noise_var / link.tx_channels


def _of_band(frame: Frame, link: Link) -> Measurement:
    snapshots, verdict = frame.reading.heard.snapshots, frame.reading.verdict
    unmixing, mirrored = _unmixing(link.tx_channels), verdict.mirrored
    by_port = snapshots * ~mirrored[:, None] @ unmixing
    level, rx_delay, tx_delay = without_delays(link, by_port)
    channel = level.mean(0)
    turns = np.multiply.outer(link.subcarrier_offsets, np.add.outer(rx_delay, tx_delay))
    left = by_port - channel * np.exp(-1j * math.tau * turns / link.fft_size)
    # A mirrored port sends the conjugate of its code and of the chirp.
    images = left @ air.sounding_matrix(link.tx_channels) @ unmixing.conj()
    images *= chirp(link.subcarriers)[:, None, None] ** 2
    # What a port that is not heard seems to have is the best of all delays in noise.
    tx_delay[
        link.subcarriers * energy(channel, 0) < 20 * energy(left, (0, 1)) / link.subcarriers
    ] = np.nan
    return Measurement(
        channel=channel,
        images=without_delays(link, images)[0].mean(0),
        noise_var=float(np.median(verdict.noise_var)) / (link.tx_channels * link.subcarriers),
        mirrored_rx=mirrored,
        swapped=False,
        rx_delay=rx_delay - np.array(frame.holds),
        tx_delay=tx_delay,
        stray_lag=link.prefix if "echo" in frame.flags else None,
        shapes=shapes(level),
    )


def measure(frame: Frame, link: Link) -> Measurement:
    if link.subcarriers:
        return _of_band(frame, link)
    assert frame.samples is not None
    header = Header(frame.number, link_id(link), sounding=True)
    backwards = timing.turning_backwards(frame.samples, header, frame.reading.offset)
    if backwards.any():
        # What such an antenna hears is off the tones, and would be blamed on the transmitter.
        frame = frame._replace(samples=frame.samples * ~backwards[:, None])
        frame = frame._replace(reading=_read_again(frame, 0))
    reading, shift = frame.reading, 0
    lags, stray_lag = _whole_lags(frame, header, link)
    if 1 < (spread := _spread(lags)) <= MAX_TX_DELAY + 1:
        # Halfway between the first port and the last, the slots' guards have room for both.
        shift = round(np.nanmin(lags) + spread / 2)
        reading = _read_again(frame, shift)
    pilots, unmixing = reading.pilots, _unmixing(link.tx_channels)
    upper, lower = ((pilots.snapshots + sign * pilots.slopes) @ unmixing for sign in (1, -1))
    rx_angle, tx_angle = _delay_angles(upper.conj() * lower)

    per_sample = math.tau * air.TONE
    by_tones = tx_angle / per_sample + pilots.delay + shift
    repeats = np.nan_to_num(np.round((lags - by_tones) / _TONES_REPEAT))
    by_tones += _TONES_REPEAT * repeats
    turn = np.exp(1j * np.add.outer(rx_angle, tx_angle + np.pi * repeats))
    return Measurement(
        channel=(upper * turn + lower * turn.conj()) / 2,
        images=pilots.images @ unmixing.conj(),
        noise_var=float(reading.verdict.noise_var.mean()) / link.tx_channels,
        mirrored_rx=reading.verdict.mirrored | backwards,
        swapped=bool(pilots.power[:, IMAGE].sum() > 10 * pilots.power[:, OWN].sum()),
        rx_delay=rx_angle / per_sample - np.array(frame.holds),
        tx_delay=np.where(np.isfinite(lags) & (spread <= MAX_TX_DELAY + 1), by_tones, lags),
        stray_lag=stray_lag,
    )


def _spread(lags: NDArray) -> float:
    return float(np.ptp(lags[np.isfinite(lags)])) if np.isfinite(lags).any() else 0.0


def _strongest_beam(pilots: Pilots) -> NDArray:
    return np.linalg.svd(pilots.snapshots, full_matrices=False)[0][:, 0].conj()


def _whole_lags(frame: Frame, header: Header, link: Link) -> tuple[NDArray, int | None]:
    assert frame.samples is not None
    reading, samples = frame.reading, frame.samples
    if not reading.verdict.flags:
        samples = np.hstack([samples[:, : air.PREAMBLE], reading.samples])
    stream = _strongest_beam(reading.pilots) @ samples
    stream = (stream - stream.mean()) * np.exp(-1j * reading.offset * np.arange(len(stream)))
    stream -= stream.mean()
    # Ports that are out of step pass for noise.
    noise_var = air.WINDOW * float(reading.pilots.cell_noise.min()) * (not reading.verdict.flags)
    lags = timing.near_lags(stream, link.tx_channels, noise_var)
    both = timing.two_preambles(stream, header)
    if both is None or (apart := abs(both[0] - both[1])) < timing.FAR_FROM:
        return lags, None
    if link.tx_channels > timing.MAX_FAR_ELEMENTS:
        return np.zeros(link.tx_channels), apart
    sent = Transmitter(link, "sounding").frame(frame.number)[:, link.tx_ports]
    return timing.far_lags(stream, sent, both), None


def _read_again(frame: Frame, shift: int) -> Reading:
    assert frame.samples is not None
    padded = np.pad(frame.samples, ((0, 0), (air.SLOT, air.SLOT)))
    samples = padded[:, air.SLOT + shift :][:, : frame.samples.shape[1]]
    return PilotReader(None).at(samples, frame.reading.offset, 1)


def _delay_angles(products: NDArray) -> tuple[NDArray, NDArray]:
    """By how much each receive and each transmit port turns the upper tone back."""
    rx = np.angle(products @ products[energy(products, 1).argmax()].conj())
    return rx / 2, np.angle(np.exp(-1j * rx) @ products) / 2
