"""A coherent start for the stock UHD blocks."""

import time
from typing import Any

from gnuradio import uhd

from ..model import checks
from .base import log

TIME_SOURCES = ("internal", "pps", "utc", "keep")
TUNE_AHEAD, START_AHEAD = 0.1, 1.0  # Seconds.


def start_usrp(usrp: Any, frequency: float, time_source: str = "pps", sender: Any = None) -> None:
    """Set the time of a USRP block's boards, tune all channels at one instant, and time the start.

    Call it before the flowgraph starts; in GRC, from a snippet in "Main - After Init".

    time_source: "internal" for one board without PPS; "pps" for boards that share 10 MHz and PPS;
                 "utc" for boards on several hosts, whose PPS is GPS's and whose clocks follow NTP;
                 "keep" for a device whose other direction was started first.
    sender:      the timed `pilot_source` or `precoder` that feeds this sink.
    """
    checks.number("frequency", frequency, 1, 1e13)
    if checks.choice("time_source", time_source, TIME_SOURCES) == "internal":
        usrp.set_time_now(uhd.time_spec(0.0), uhd.ALL_MBOARDS)
    elif time_source == "pps":
        usrp.set_time_unknown_pps(uhd.time_spec(0.0))
    elif time_source == "utc":
        _set_utc(usrp)

    def now() -> float:
        return usrp.get_time_now().get_real_secs()

    receives = usrp.output_signature().max_streams() > 0
    streams = usrp.output_signature() if receives else usrp.input_signature()
    usrp.set_command_time(uhd.time_spec(now() + TUNE_AHEAD), uhd.ALL_MBOARDS)
    for channel in range(streams.max_streams()):
        usrp.set_center_freq(frequency, channel)
    usrp.clear_command_time(uhd.ALL_MBOARDS)
    time.sleep(2 * TUNE_AHEAD)
    if receives:
        usrp.set_start_time(uhd.time_spec(now() + START_AHEAD))
    if sender:
        sender.set_clock(now)


def _set_utc(usrp: Any) -> None:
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
