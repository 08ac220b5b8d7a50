"""Between Python values and the plain PMTs that the blocks exchange. docs/blocks.md lists them."""

import cmath
import ctypes
import math
from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pmt
from numpy.typing import NDArray

from ..calibration.gains import Calibration
from ..estimation.estimate import Estimate, tracking_fields
from ..feedback.doppler import predicted
from ..feedback.envelope import Envelope
from ..model import checks
from ..model.link import Link
from ..model.paths import NO_PATHS, Paths, paths_of
from ..model.table import path_columns

symbol = cache(pmt.intern)
FRAME_TAG = symbol("rice_frame")
BARE_TAG = symbol("rice_bare")  # Beside it, where a wideband frame is only its pilots' values.
SHOWN_SYMBOLS = 256
PATH_KEYS = ("omega_r", "omega_x", "omega_y", "gain")
ANGLE_KEYS = ("arrival", "departure_x", "departure_y")

_MOST_LONG = 2 ** (8 * ctypes.sizeof(ctypes.c_long) - 1) - 1
_VECTORS = {"f": pmt.init_f64vector, "c": pmt.init_c64vector, "i": pmt.init_s32vector}


# Vectors from this length on are quicker to pass as bytes than as lists. A serialised
# vector ends with its values, big-endian.
_LONG, _SERIALISED = 64, np.dtype(">c16")


@lru_cache(16)
def _serialised_head(size: int) -> bytes:
    return pmt.serialize_str(pmt.make_c64vector(size, 0))[: -size * _SERIALISED.itemsize]


@lru_cache(64)
def _bytes_head(size: int) -> bytes:
    return pmt.serialize_str(pmt.make_u8vector(size, 0))[:-size]


def _vector(array: NDArray) -> Any:
    if array.size >= _LONG and array.dtype.kind == "c":
        values = array.astype(_SERIALISED).tobytes()
        return pmt.deserialize_str(_serialised_head(array.size) + values)
    return _VECTORS[array.dtype.kind](array.size, array.ravel().tolist())


def _integer(value: int) -> Any:
    """Where a C long has 32 bits, a count of samples outgrows it within minutes."""
    return pmt.from_long(value) if value <= _MOST_LONG else pmt.from_uint64(value)


_TO_PMT: dict[type, Callable] = {
    bool: pmt.from_bool,
    int: _integer,
    float: pmt.from_double,
    np.float64: pmt.from_double,
    str: pmt.intern,
    np.ndarray: _vector,
}
_FROM_PMT = (
    (pmt.is_f64vector, pmt.f64vector_elements),
    (pmt.is_c64vector, pmt.c64vector_elements),
    (pmt.is_bool, pmt.to_bool),
    (pmt.is_integer, pmt.to_long),
    (pmt.is_uint64, pmt.to_uint64),
    (pmt.is_real, pmt.to_double),
    (pmt.is_symbol, pmt.symbol_to_string),
)
_LISTS = ("ack", int), ("more_sinrs_db", float), ("signatures", int)  # Of an envelope.
_REQUIRED = object()
_TRUSTED_NMSE_DB = -15.0
_CALIBRATION_EXTRAS = (
    "tx_delay",
    "rx_delay",
    "tx_coupling",
    "rx_coupling",
    "tx_response",
    "rx_response",
    "expected_nmse_db",
)


def pack(fields: Mapping[str, Any]) -> Any:
    message = pmt.make_dict()
    # Each entry goes to the front, and a search starts there.
    for key, value in reversed([*fields.items()]):
        message = pmt.acons(symbol(key), _TO_PMT[type(value)](value), message)
    return message


def _entry(message: Any, key: str) -> Any:
    return pmt.dict_ref(message, symbol(key), pmt.PMT_NIL) if pmt.is_dict(message) else pmt.PMT_NIL


def has_field(message: Any, key: str) -> bool:
    return not pmt.is_null(_entry(message, key))


def field(message: Any, key: str, default: Any = _REQUIRED) -> Any:
    value = _entry(message, key)
    for fits, convert in _FROM_PMT:
        if fits(value):
            return convert(value)
    if not pmt.is_null(value):
        return pmt.to_python(value)
    if default is _REQUIRED:
        raise ValueError(f"it is not a dictionary with the key `{key}`")
    return default


def read_paths(link: Link, message: Any) -> Paths:
    *omegas, gain = columns = [field(message, key) for key in PATH_KEYS]
    if not link.is_plain:
        pairs = np.size(gain) == link.layers * np.size(omegas[0]) and link.layers > 1
        gain = np.reshape(gain, (-1, *link.gain_shape)) if pairs else gain
        return Paths(omegas[0], omegas[1], omegas[2], gain, field(message, "delay", None))
    # Uniform vectors come as lists of numbers, and need few checks.
    uniform = all(type(column) is list and len(column) == len(gain) for column in columns)
    if uniform and cmath.isfinite(sum(gain)) and math.isfinite(sum(map(sum, omegas))):
        return paths_of(np.array(omegas, float), np.array(gain, complex))
    return Paths(*columns)


class ChannelState(NamedTuple):
    """What a message says of a channel. One that holds only paths states no error."""

    paths: Paths
    channel: NDArray
    expected_nmse_db: float | None
    trusted: bool
    doppler: NDArray | None


def read_channel(link: Link, message: Any) -> NDArray:
    """The message's `channel`, or else that of its paths."""
    if (
        pmt.is_c64vector(vector := _entry(message, "channel"))
        and (size := pmt.length(vector)) >= _LONG
    ):
        data = pmt.serialize_str(vector)[-size * _SERIALISED.itemsize :]
        values = np.frombuffer(data, _SERIALISED).astype(complex)
    elif (values := field(message, "channel", None)) is None:
        return link.channel(read_paths(link, message))
    channel = checks.finite_array("channel", values)
    if channel.size != math.prod(link.channel_shape):
        raise ValueError(f"its channel has {channel.size} values, which does not suit {link}")
    return channel.reshape(link.channel_shape)


def read_report(link: Link, message: Any) -> ChannelState:
    paths = read_paths(link, message) if has_field(message, "gain") else NO_PATHS
    expected_db = field(message, "expected_nmse_db", None)
    if expected_db is not None:
        expected_db = checks.number("expected_nmse_db", expected_db)
    doppler = field(message, "doppler", None)
    if doppler is not None:
        doppler = checks.finite_array("doppler", doppler, float).reshape(len(paths))
    trusted = field(message, "trusted", True)
    return ChannelState(paths, read_channel(link, message), expected_db, trusted, doppler)


class Forecast(NamedTuple):
    sequence: int
    predict: Callable[[int], NDArray]  # The channel at a frame's number.
    expected_nmse_db: float


def read_forecast(link: Link, message: Any) -> Forecast:
    """Of feedback or an estimate. Paths that state no error count as good if they are trusted."""
    paths, channel, expected_db, trusted, doppler = read_report(link, message)
    then = checks.integer(
        "its frame", field(message, "sequence", field(message, "frame", 0)), 0, 2**63
    )

    def predict(number: int) -> NDArray:
        return (
            channel if doppler is None else predicted(link, channel, paths, doppler, number - then)
        )

    return Forecast(
        then, predict, _TRUSTED_NMSE_DB * trusted if expected_db is None else expected_db
    )


def estimate_fields(link: Link, estimate: Estimate, frame: int, sample: int) -> dict[str, Any]:
    paths = estimate.paths
    angles = link.angles(paths)
    observable = [name for name, size in zip(ANGLE_KEYS, link.elements) if size > 1]
    return {
        "frame": frame,
        "sample": sample,
        **path_columns(link, paths),
        "std_error": estimate.std_error,
        **{name: np.array([getattr(a, name) for a in angles], float) for name in observable},
        "visible": np.array([a.visible for a in angles], int),
        "trusted": estimate.trusted,
        "channel": estimate.channel,
        "expected_nmse_db": estimate.expected_nmse_db,
        "snr_db": estimate.snr_db,
        "residual": estimate.residual,
        "noise_var": estimate.noise_var,
        **tracking_fields(estimate),
    }


def to_pdu(data: bytes, metadata: Any = pmt.PMT_NIL) -> Any:
    if len(data) < _LONG:
        return pmt.cons(metadata, pmt.init_u8vector(len(data), list(data)))
    return pmt.cons(metadata, pmt.deserialize_str(_bytes_head(len(data)) + data))


def symbols_pdu(values: NDArray, metadata: Any = pmt.PMT_NIL) -> Any:
    """As many as a constellation sink needs."""
    shown = values.ravel()[:SHOWN_SYMBOLS].tolist()
    return pmt.cons(metadata, pmt.init_c32vector(len(shown), shown))


def from_pdu(message: Any) -> bytes:
    if not (pmt.is_pair(message) and pmt.is_u8vector(pmt.cdr(message))):
        raise ValueError("it is not a PDU of bytes")
    vector = pmt.cdr(message)
    size = pmt.length(vector)
    return (
        bytes(pmt.u8vector_elements(vector)) if size < _LONG else pmt.serialize_str(vector)[-size:]
    )


def envelope_fields(envelope: Envelope) -> dict[str, Any]:
    fields = {key: value for key, value in envelope._asdict().items() if value not in (None, ())}
    if fields["is_proven"]:
        del fields["is_proven"]
    return fields | {key: np.array([*fields[key]], kind) for key, kind in _LISTS if key in fields}


def read_envelope(message: Any) -> Envelope:
    levels = (field(message, key, None) for key in Envelope._fields[1:4])
    ack, more = field(message, "ack", None), field(message, "more_sinrs_db", ())
    envelope = Envelope(field(message, "user", 0), *levels)
    envelope = envelope._replace(is_proven=field(message, "is_proven", True))
    if (signatures := field(message, "signatures", None)) is not None:
        envelope = envelope._replace(signatures=bytes([*signatures]))
    return envelope._replace(ack=None if ack is None else bytes([*ack]), more_sinrs_db=(*more,))


def calibration_fields(calibration: Calibration) -> dict[str, Any]:
    given = {key: value for key, value in vars(calibration).items() if value is not None}
    return {k: np.array(v, int) if isinstance(v, tuple) else v for k, v in given.items()}


def read_calibration(message: Any) -> Calibration:
    return Calibration(
        tx_gain=field(message, "tx_gain", None),
        rx_gain=field(message, "rx_gain", None),
        tx=field(message, "tx", None),
        tx_ports=tuple(field(message, "tx_ports", ())),
        rx_ports=tuple(field(message, "rx_ports", ())),
        frequency=field(message, "frequency"),
        time=field(message, "time"),
        response_edge=field(message, "response_edge", 0.0),
        relative=field(message, "relative", False),
        **{key: field(message, key, None) for key in _CALIBRATION_EXTRAS},
    )
