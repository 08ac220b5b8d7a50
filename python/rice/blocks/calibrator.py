"""The block that calibrates or checks both arrays while the flowgraph runs."""

from ..air.sync import MAX_OFFSET, SETTLE, Frame, FrameSync
from ..calibration.gains import Calibration
from ..calibration.sounding import SIDES, Sounding
from ..model import checks, textfile
from ..model.link import Link
from .base import log
from .listener import Listener
from .messages import calibration_fields


class calibrator(Listener):
    """Measures every port from sounding frames that come over one known path.

    Once `frames` have come and no port is faulty, it saves the calibration and publishes it on
    `calibration`, for the transmitter and the receiver. It does so once for each run of sounding
    frames. The outcome, with any faulty ports, goes to `status` and to the log.

    path:      the file to write, if any; `overwrite` allows it to exist.
    sides:     "both", "tx" or "rx".
    arrival, departure_x, departure_y: the reference path in degrees; all 0 for a splitter.
    frequency: the carrier in Hz, used unless an `rx_freq` tag tells it.
    check:     write nothing, and report which ports have changed since the file was made.
    """

    def __init__(
        self,
        link: Link,
        path: textfile.FilePath = "",
        sides: str = "both",
        frames: int = 8,
        arrival: float = 0.0,
        departure_x: float = 0.0,
        departure_y: float = 0.0,
        frequency: float = 0.0,
        overwrite: bool = False,
        check: bool = False,
        max_offset: float = MAX_OFFSET,
        samp_rate: float = 1e6,
    ) -> None:
        self._angles = arrival, departure_x, departure_y
        self._sounding = Sounding(checks.instance("link", link, Link), *self._angles)
        self._path, self._overwrite, self._check = path, bool(overwrite), bool(check)
        self._sides = checks.choice("sides", sides, SIDES)
        self._frames = checks.integer("frames", frames, 1, 10_000)
        self._frequency = checks.number("frequency", frequency, 0, 1e13)
        self._earlier = (
            Calibration.load(path, frequency).fitted_to(link) if check and path else None
        )
        if path and not check:
            textfile.check_writable(path, overwrite)
        self._done_at: int | None = None  # The count of air frames when the last run ended.
        sync = FrameSync(link, max_offset=max_offset, sounding=True)
        super().__init__(link, sync, samp_rate, SETTLE, outputs=["calibration", "status"])

    def tuned(self, frequency: float) -> None:
        self._frequency, self._sounding = abs(frequency), Sounding(self.link, *self._angles)

    def received(self, frame: Frame) -> None:
        if self._done_at == self._sync.counts["other_kind"]:
            return
        self._sounding.add(frame)
        if self._sounding.frames < self._frames:
            return
        sounding, self._sounding = self._sounding, Sounding(self.link, *self._angles)
        try:
            state, text = self._judge(sounding) if self._check else self._calibrate(sounding)
        except (ValueError, OSError) as error:
            state, text = "faulty", str(error)
        if state == "faulty":
            self.complain(state, text)
        else:
            self.counts[state] += 1
            if self.counts[state] == 1 or not self._check:
                log.warning("%s: %s", self.name(), text)
        self.publish("status", {"state": state, "text": text, "snr_db": sounding.snr_db})

    def _judge(self, sounding: Sounding) -> tuple[str, str]:
        faults = sounding.faults(self._earlier)
        return ("faulty", ". ".join(faults)) if faults else ("sound", "every port is sound")

    def _calibrate(self, sounding: Sounding) -> tuple[str, str]:
        calibration = sounding.calibration(self._sides, self._frequency)
        self._done_at = self._sync.counts["other_kind"]
        # Published first, so that a full disk does not lose the measurement.
        self.publish("calibration", calibration_fields(calibration))
        if self._path:
            calibration.save(self._path, self._overwrite)
            self._overwrite = True
        return "calibrated", f"calibrated at {sounding.snr_db:.0f} dB per port"
