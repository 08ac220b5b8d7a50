"""Delays by any fraction of a sample, through a windowed sinc. Samples are [n, channels]."""

import numpy as np
from numpy.typing import NDArray

_HALF_TAPS, _PHASES = 8, 4096
_LAGS = np.arange(1 - _HALF_TAPS, _HALF_TAPS + 1)


def windowed_sinc(away: NDArray, half: int) -> NDArray:
    """It is 0 from `half` samples away on."""
    inside = np.maximum(1 - (away / half) ** 2, 0)
    return np.sinc(away) * np.i0(6 * np.sqrt(inside)) / np.i0(6) * (inside > 0)


def _taps(fraction: NDArray) -> NDArray:
    """[..., lags]: what gives the value this far after a sample, from its neighbours."""
    return windowed_sinc(_LAGS - fraction[..., None], _HALF_TAPS).astype(np.float32)


class Resampler:
    """Delays a stream and changes its rate."""

    def __init__(self, channels: int, delay: float, ratio: float) -> None:
        self._ratio = ratio
        self._held: NDArray = np.zeros((int(delay) + 2 * _HALF_TAPS, channels), np.complex64)
        self._time = len(self._held) - delay  # Of the next output, within `_held`.
        self._taps = _taps(np.arange(_PHASES + 1) / _PHASES)

    def __call__(self, samples: NDArray) -> NDArray:
        held = np.concatenate([self._held, samples.astype(np.complex64)])
        count = max(int(np.ceil((len(held) - _HALF_TAPS - self._time) / self._ratio - 1e-9)), 0)
        whole, fraction = np.divmod(self._time + self._ratio * np.arange(count), 1)
        taps = self._taps[np.rint(fraction * _PHASES).astype(int)]
        nearby = held.view(np.float32)[whole.astype(int)[:, None] + _LAGS]
        self._time += self._ratio * count
        done = int(self._time) - _HALF_TAPS
        self._held, self._time = held[done:], self._time - done
        return (taps[:, None] @ nearby)[:, 0].view(np.complex64)


class Skew:
    """Delays each channel by its own amount. The last few samples wait for the next call."""

    def __init__(self, delays: NDArray) -> None:
        self._groups = [(delay, np.flatnonzero(delays == delay)) for delay in np.unique(delays)]
        self._history = int(np.ceil(delays.max())) + _HALF_TAPS
        self._held: NDArray = np.zeros((self._history, len(delays)), np.complex64)

    def __call__(self, samples: NDArray) -> NDArray:
        held = np.concatenate([self._held, samples.astype(np.complex64)])
        count = max(len(held) - self._history - _HALF_TAPS, 0)
        out = np.zeros((count, held.shape[1]), np.complex64)
        for delay, channels in self._groups:
            whole, fraction = divmod(self._history - delay, 1)
            group = held[:, channels]
            taps = zip(_LAGS, _taps(np.array(fraction))) if fraction else [(0, 1)]
            out[:, channels] = sum(tap * group[int(whole) + lag :][:count] for lag, tap in taps)
        self._held = held[count:]
        return out
