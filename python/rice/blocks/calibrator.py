"""The block that calibrates or checks both arrays while the flowgraph runs."""

from numpy.typing import NDArray

from ..air.header import NUMBERS
from ..air.reader import MAX_OFFSET, PPM
from ..air.sync import SETTLE, Frame, FrameSync
from ..calibration.gains import Calibration
from ..calibration.sounding import SIDES, Sounding
from ..model import checks, textfile
from ..model.link import Link
from .base import log
from .listener import IDLE_GATHERING, Listener
from .messages import calibration_fields

GLANCE_SECONDS = 0.5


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
    distance:  of the reference, in metres; 0 for the far field, or for cables.
    The other settings are those of `receiver`.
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
        distance: float = 0.0,
        ppm: float = PPM,
    ) -> None:
        self._frequency = checks.number("frequency", frequency, 0, 1e13)
        self._reference = arrival, departure_x, departure_y, distance
        self._sounding = Sounding(checks.instance("link", link, Link), *self._reference, frequency)
        self._path, self._overwrite, self._check = path, bool(overwrite), bool(check)
        self._sides = checks.choice("sides", sides, SIDES)
        self._frames = checks.integer("frames", frames, 1, 10_000)
        self._earlier = (
            Calibration.load(path, frequency).fitted_to(link) if check and path else None
        )
        if path and not check:
            textfile.check_writable(path, overwrite)
        self._last_number, self._run, self._done = 0, 0, False
        sync = FrameSync(link, max_offset=max_offset, sounding=True, ppm=ppm)
        super().__init__(
            link, sync, samp_rate, frequency, SETTLE, outputs=["calibration", "status"]
        )

    def tuned(self, frequency: float) -> None:
        self._frequency = abs(frequency)
        self._sounding = self._new_sounding()

    def new_phases(self) -> None:
        self._sounding, self._done = self._new_sounding(), False

    def _new_sounding(self) -> Sounding:
        return Sounding(self.link, *self._reference, self._frequency)

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        """A transmitter sounds until it is calibrated, so air frames need only a glance."""
        self.is_live = bool(self._tags.time)
        foreign, (count, _) = self.counts["other_kind"], super().process(inputs, outputs)
        if self.is_live:
            self._sync.hurry()
            if self.counts["other_kind"] > foreign and not self._check:
                # The glance may begin within a payload, where a careful search takes long.
                self._sync.interrupt(None, skipped := round(GLANCE_SECONDS * self._tags.rate))
                self._sync.hurry(2 * skipped)
            self.gather(count, self._tags.rate, IDLE_GATHERING)
        return count, 0

    def received(self, frame: Frame) -> None:
        # A step backwards is a restarted transmitter.
        if frame.run != self._run or (frame.number - self._last_number) % NUMBERS > NUMBERS // 2:
            self.new_phases()
        self._last_number, self._run = frame.number, frame.run
        if self._done:
            return
        self._sounding.add(frame)
        if self._sounding.frames < self._frames:
            return
        sounding, self._sounding = self._sounding, self._new_sounding()
        try:
            state, text = self._judge(sounding) if self._check else self._calibrate(sounding, frame)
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

    def _calibrate(self, sounding: Sounding, last: Frame) -> tuple[str, str]:
        calibration = sounding.calibration(self._sides, self._frequency)
        self._done = True
        # Published first, so that a full disk does not lose the measurement.
        self.publish("calibration", calibration_fields(calibration) | {"sample": last.sample})
        if self._path:
            calibration.save(self._path, self._overwrite)
            self._overwrite = True
        said = f"calibrated at {sounding.snr_db:.0f} dB per port"
        return "calibrated", ". ".join([said, *sounding.notes(self._sides)])
