"""A coherent start for the stock UHD blocks."""

import math
import time
from typing import Any

from gnuradio import uhd

from ..model import checks
from .base import log

TIME_SOURCES = ("internal", "pps", "utc", "keep")
TUNE_AHEAD = 0.1  # Seconds.
# After a read that times out, as gr-uhd's first does, the scheduler sleeps until a radio overflows.
RECEIVE_TIMEOUT = 1.5
RATE_TOLERANCE = 5e-6  # Less than oscillators differ by anyway.
# A B2xx's fastest master clock with two channels, and the largest ratio to the sample rate.
B2XX_CLOCK, B2XX_RATIO = 30.72e6, 256


def start_usrp(
    usrp: Any,
    frequency: Any,
    time_source: str = "pps",
    sender: Any = None,
    samp_rate: float = 0.0,
    lo_offset: float = 0.0,
) -> None:
    """Set the time of a USRP block's boards, and tune all channels at one instant.

    Call it before the flowgraph starts; in GRC, from a snippet in "Main - After Init".

    frequency:   in Hz, or a `uhd.tune_request`.
    time_source: "internal" for one board without PPS; "pps" for boards that share 10 MHz and PPS;
                 "utc" for boards on several hosts, whose PPS is GPS's and whose clocks follow NTP;
                 "keep" for a device whose other direction was started first.
    sender:      the timed `base_station`, `pilot_source` or `precoder` that feeds this sink.
    samp_rate:   the rate that the device must really run at; if 0, a timed sender's.
    lo_offset:   in Hz. Over half the sample rate moves the oscillator's leak out of the band.
    """
    request, lo_offset = frequency, checks.number("lo_offset", lo_offset, -1e9, 1e9)
    if not isinstance(frequency, uhd.tune_request_t):
        frequency = checks.number("frequency", frequency, 1, 1e13)
        request = uhd.tune_request(frequency, lo_offset) if lo_offset else frequency
    checks.choice("time_source", time_source, TIME_SOURCES)
    wanted = checks.number("samp_rate", samp_rate, 0, 1e10) or (sender.timed_rate if sender else 0)
    receives = usrp.output_signature().max_streams() > 0
    channels = (usrp.output_signature() if receives else usrp.input_signature()).max_streams()
    if sender and sender.port_count != channels:
        raise ValueError(
            f"the link sends on {sender.port_count} ports ({sender.link}), but this USRP block has "
            f"{channels} channels; use a link file that was made for this array"
        )
    if time_source != "keep":
        _fix_master_clock(usrp, wanted)
    _check_rate(usrp, wanted)
    _set_time(usrp, time_source)

    def now() -> float:
        return usrp.get_time_now().get_real_secs()

    usrp.set_command_time(uhd.time_spec(now() + TUNE_AHEAD), uhd.ALL_MBOARDS)
    for channel in range(channels):
        usrp.set_center_freq(request, channel)
    usrp.clear_command_time(uhd.ALL_MBOARDS)
    time.sleep(2 * TUNE_AHEAD)
    if receives:
        # The start is left to gr-uhd, which times it. A time set here might be past by then.
        usrp.set_recv_timeout(RECEIVE_TIMEOUT)
    if sender:
        sender.set_clock(now)


def _fix_master_clock(usrp: Any, wanted: float) -> None:
    """Left to itself, a B2xx changes it when streaming starts, which retunes and rescales time."""
    if not dict(usrp.get_usrp_info() or {}).get("mboard_id", "").upper().startswith("B2"):
        return
    rate = wanted or usrp.get_samp_rate()
    # A power of two between the rates keeps the half-band filters in use.
    ratio = 2 ** max(math.floor(math.log2(B2XX_CLOCK / rate) + 1e-9), 0)
    usrp.set_clock_rate(float(rate * min(ratio, B2XX_RATIO)), uhd.ALL_MBOARDS)
    usrp.set_samp_rate(float(rate))


def _check_rate(usrp: Any, wanted: float) -> None:
    real = usrp.get_samp_rate()
    if wanted and real and abs(real / wanted - 1) > RATE_TOLERANCE:
        raise ValueError(
            f"the USRP runs at {real:.9g} samples a second, since it cannot make {wanted:.9g}, and "
            "no frame would be found; give both ends a rate that divides their master clocks, such "
            "as 7.68e6, with master_clock_rate=122.88e6 in an N310's arguments, or 184.32e6 in an "
            "X310's"
        )


def _set_time(usrp: Any, time_source: str) -> None:
    if time_source == "internal":
        usrp.set_time_now(uhd.time_spec(0.0), uhd.ALL_MBOARDS)
    elif time_source == "pps":
        usrp.set_time_unknown_pps(uhd.time_spec(0.0))
    elif time_source == "utc":
        _check_boards(usrp, _set_utc(usrp))


def _set_utc(usrp: Any) -> int:
    """Returns the second that the boards were to take at a PPS edge, once that has passed."""
    last, deadline = usrp.get_time_last_pps().get_real_secs(), time.monotonic() + 1.5
    while usrp.get_time_last_pps().get_real_secs() == last:
        if time.monotonic() > deadline:
            raise ValueError(
                "the USRP sees no PPS; connect it, and set the time source to external"
            )
        time.sleep(0.02)
    edge = time.time()
    if abs(edge - round(edge)) > 0.25:
        log.warning("PPS is far from this host's full second, so hosts may disagree on the time")
    usrp.set_time_next_pps(uhd.time_spec(round(edge) + 1, 0.0))
    time.sleep(1.1)
    return round(edge) + 1


def _check_boards(usrp: Any, second: int) -> None:
    """UHD does not compare the boards here, and one with another time would hold its bursts."""
    for board in range(usrp.get_num_mboards() or 1):
        expected = usrp.get_time_now(0).get_real_secs() if board else second + 1
        seconds = usrp.get_time_now(board).get_real_secs()
        # Asking takes a moment, and a board that missed the edge is off by a second or more.
        if abs(seconds - expected) > (0.5 if board else 3):
            raise ValueError(
                f"board {board} reads {seconds:.1f} s, not about {expected:.1f}, so it missed the "
                "PPS; check its PPS cable, and that its time source is external"
            )
