"""The block that takes a radio's samples to estimates."""

import queue
import threading
import time
from typing import Any

from numpy.typing import NDArray

from ..air.sync import FAULTS, MAX_OFFSET, SETTLE, Frame, FrameSync
from ..calibration.gains import Calibration, as_calibration
from ..estimation.assessor import Assessor
from ..estimation.estimator import Estimator
from ..model.link import Link
from .listener import Listener
from .messages import estimate_fields, read_calibration

LIVE_QUEUE = 8
STATUS_SECONDS = 0.25
_COUNTS = ("frames", "untrusted", "busy", *FAULTS)


class receiver(Listener):
    """Finds air frames in Mr streams, and publishes `estimate` for each and `status` as it goes.

    paths:       how many to fit; None or 0 to find the count.
    live:        estimate on a thread of its own, and drop the oldest frames when that falls
                 behind. Set it for a radio; leave it for a file, which then loses nothing.
    calibration: a `Calibration` or its file.
    max_offset:  the largest frequency offset to expect, in cycles per sample.
    settle:      seconds to discard after a retune.
    samp_rate:   used until an `rx_rate` tag comes.
    warm_start:  let "ml" also try the paths of the frame before.
    track:       on a hopping link, fit the recent frames together, as `Tracker` does. `method` then
                 serves the first frame, and `paths` is the most to fit.
    """

    paces_senders = False

    def __init__(
        self,
        link: Link,
        method: str = "ml",
        paths: int | None = None,
        live: bool = False,
        calibration: Any = None,
        max_offset: float = MAX_OFFSET,
        settle: float = SETTLE,
        samp_rate: float = 1e6,
        backend: str = "auto",
        warm_start: bool = True,
        track: bool = True,
    ) -> None:
        self._assessor = Assessor(
            Estimator(link, method, paths or None, backend), warm_start, track
        )
        self._calibration = as_calibration(calibration)
        sync = FrameSync(link, self._calibration, max_offset, backend=backend)
        self._live, self._held_back = bool(live), 0
        self._worker: threading.Thread | None = None
        self._queue: queue.Queue[Frame | None] = queue.Queue(LIVE_QUEUE)
        self._last_sample, self._patience = -1, 0
        self._heard: tuple[str, int] = ("searching", 0)
        self._news: tuple = ()
        self._reported_at = 0.0
        handlers = {"calibration": lambda message: self._use(read_calibration(message))}
        super().__init__(link, sync, samp_rate, settle, handlers, ["estimate", "status"])

    @property
    def backend(self) -> str:
        return self._assessor.estimator.backend

    def set_method(self, method: str) -> None:
        with self.changing("the method"):
            self._assessor.set_method(method)

    def set_paths(self, paths: int | None) -> None:
        with self.changing("the path count"):
            self._assessor.set_paths(paths or None)

    def set_track(self, track: bool) -> None:
        with self.changing("the tracking"):
            self._assessor.set_track(track)

    def set_calibration(self, calibration: Any) -> None:
        with self.changing("the calibration"):
            self._use(as_calibration(calibration))

    def _use(self, calibration: Calibration | None) -> None:
        self._sync.set_calibration(calibration)
        self._calibration = calibration
        self.tuned(self._tuning.get("rx_freq", 0.0))

    def tuned(self, frequency: float) -> None:
        if self._calibration and (warning := self._calibration.frequency_warning(frequency)):
            self.complain("other_frequency", warning)

    def start(self) -> bool:
        self._held_back = 0
        if self._live:
            self._worker = threading.Thread(target=self._work_off_queue, daemon=True)
            self._worker.start()
        return super().start()

    def stop(self) -> bool:
        if self._worker:
            self._queue.put(None)
            self._worker.join()
            self._worker = None
        return super().stop()

    def _work_off_queue(self) -> None:
        while frame := self._queue.get():
            self._estimate(frame)
            self._queue.task_done()
        self._queue.task_done()

    def received(self, frame: Frame) -> None:
        if self._last_sample >= 0:
            self._patience = 4 * (frame.sample - self._last_sample)
        self._last_sample, self._heard = frame.sample, ("locked", self._sync.position)
        if not self._live:
            return self._estimate(frame)
        if self._queue.full():
            try:
                self._queue.get_nowait()
                self._queue.task_done()
                self.complain("busy", "dropped a frame; use a faster method, or fewer frames")
            except queue.Empty:
                pass
        return self._queue.put(frame)

    def _estimate(self, frame: Frame) -> None:
        try:
            estimate, method = self._assessor(
                frame.snapshots, frame.noise_var, frame.number, frame.flags, frame.distortion
            )
            self.counts["untrusted"] += not estimate.trusted
            fields = estimate_fields(self.link, estimate, frame.number, frame.sample)
            fields.update(method=method, offset=frame.offset, flags=",".join(frame.flags))
            self.publish("estimate", fields)
        except Exception as error:
            self.complain("failed", f"could not estimate a frame: {error!r}")

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        foreign = {cause: self.counts[cause] for cause in ("other_link", "other_kind")}
        count, seen, self._held_back = len(inputs[0]), self._held_back, 0
        self.listen(inputs, seen)
        for (cause, before), state in zip(foreign.items(), ("other_link", "sounding")):
            if self.counts[cause] > before and self.state != "locked":
                self._heard = state, self._sync.position
        self._report()
        # A sample left unread keeps the flowgraph running until the last estimate is out.
        if self._queue.unfinished_tasks:
            self._held_back = 1
            if count == seen:
                time.sleep(0.0005)
        return count - self._held_back, 0

    def _report(self) -> None:
        """Publish `status` when there is news, and otherwise every STATUS_SECONDS."""
        state, now = self.state, time.monotonic()
        doubt = self._assessor.doubt if state in ("locked", "uncalibrated") else ""
        news = state, doubt, self._faults_seen, self.counts["busy"]
        if news != self._news or now > self._reported_at + STATUS_SECONDS:
            self._news, self._reported_at = news, now
            counts = {key: self.counts[key] for key in _COUNTS}
            self.publish("status", {"state": state, "doubt": doubt, **counts})

    @property
    def state(self) -> str:
        """One of "searching", "locked", "uncalibrated", "sounding" and "other_link"."""
        state, position = self._heard
        # A lock lapses after a few of its frames' intervals, and any other state after a second.
        patience = self._patience if state == "locked" and self._patience else self._rate
        if self._sync.position - position > patience:
            return "searching"
        uncalibrated = state == "locked" and self._assessor.doubt == "uncalibrated"
        return "uncalibrated" if uncalibrated else state
