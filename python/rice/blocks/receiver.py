"""The block that takes a radio's samples to estimates."""

import math
import threading
import time
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..air.faults import FAULTS
from ..air.reader import MAX_OFFSET, PPM
from ..air.sync import SETTLE, Frame, FrameSync
from ..calibration.gains import Calibration, as_calibration
from ..calibration.measure import least_squares
from ..estimation import accuracy
from ..estimation.assessor import Draft
from ..estimation.estimate import Estimate
from ..estimation.timing import as_received
from ..model.link import Link
from .base import Pmt, log
from .estimating import Estimating
from .level_meter import LevelMeter
from .listener import Listener
from .messages import estimate_fields, field, read_calibration
from .payloads import Payloads
from .status_printer import describe
from .worker import Worker

STATUS_SECONDS = 0.25
SILENCE_SECONDS = 1.0  # Without samples, after which a lock lapses.
_STORED = (
    "the calibration is from before this start. Most radios get new phases at each start, and "
    "angles are then wrong; calibrate again, unless yours are known to keep theirs"
)
_COUNTS = ("frames", "untrusted", "busy", "plugin_failed", "plugin_slow", *FAULTS)


class receiver(Listener, Estimating):
    """Finds air frames in Mr streams, and publishes `estimate` for each and `status` as it goes.

    `snapshots` has each frame's, for an estimator of your own. `accuracy` measures an estimate
    against the sounding frame that follows it, if the transmitter has `sounding_every` set.

    paths:       how many to fit; None or 0 to find the count.
    live:        estimate on a thread of its own, and only the newest frames when that is too
                 slow for all. Set it for a radio; leave it for a file, which then loses nothing.
    calibration: a `Calibration` or its file. A retune or a restart makes it void.
    max_offset:  the largest frequency offset to expect, in cycles per sample.
    settle:      seconds to discard after a retune.
    samp_rate:   used until an `rx_rate` tag comes.
    warm_start:  let "ml" also try the paths of the frame before.
    track:       on a hopping link, fit the recent frames together, as `Tracker` does. `method` then
                 serves the first frame, and `paths` is the most to fit.
    frequency:   the carrier in Hz, used until an `rx_freq` tag comes; 0 if it is not known.
    ppm:         how far apart the two radios' oscillators may be. With the carrier and the rate,
                 this raises `max_offset` as far as is needed.
    payload_streams: so many outputs carry each frame's payload, for a modem of your own. It is free
                 of DC and the frequency offset, and the antennas are combined for the most power.
                 Its first value has the tags `rice_frame` and `packet_len`.
    needs_calibration: the antennas' ports have phases of their own, as a radio's do. Until there is
                 a calibration, no paths are trusted, and the state is "uncalibrated".
    estimator:   a function of your own in place of `method`, or its "FILE.py:NAME".
    """

    paces_senders = False
    keeps_payload = False
    more_outputs: tuple[str, ...] = ()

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
        frequency: float = 0.0,
        ppm: float = PPM,
        payload_streams: int = 0,
        needs_calibration: bool = False,
        estimator: Any = None,
    ) -> None:
        self.estimate_by(link, method, paths, backend, warm_start, track, estimator)
        self._payloads = Payloads(link, payload_streams)
        self._calibration = as_calibration(calibration)
        sync = FrameSync(
            link,
            self._calibration,
            max_offset,
            keep_payload=self.keeps_payload or payload_streams > 0,
            backend=backend,
            ppm=ppm,
            references=True,
        )
        sync.validity.is_needed = bool(needs_calibration) and (
            link.rx_array == "linear" and link.rx_channels > 1
        )
        self._stored = self._calibration  # Until a radio shows that it has been started since.
        self.is_live, self._held_back = bool(live), 0
        self._worker: Worker | None = None
        self._last_sample, self._patience = -1, 0
        self._last: tuple[int, Estimate] | None = None  # And the number of its frame.
        self._gives_snapshots = False
        self._heard: tuple[str, int] = ("searching", 0)
        self._news: tuple = ()
        self._reported_at, self._fed_at, self._stopped = 0.0, math.inf, threading.Event()
        self._meter, self._logged = LevelMeter(link.rx_channels), ""
        handlers = {"calibration": self._on_calibration}
        outputs = "estimate", "status", "snapshots", "accuracy", *self.more_outputs
        super().__init__(
            link,
            sync,
            samp_rate,
            frequency,
            settle,
            handlers,
            outputs,
            [np.complex64] * payload_streams,
        )
        self.tuned(frequency)

    def set_calibration(self, calibration: Any) -> None:
        with self.changing("the calibration"):
            self._use(as_calibration(calibration))

    def _on_calibration(self, message: Pmt) -> None:
        made_at = field(message, "sample", None)
        self._use(read_calibration(message), None if made_at is None else int(made_at))

    def _use(self, calibration: Calibration | None, made_at: int | None = None) -> None:
        self._sync.set_calibration(calibration, made_at)
        self._calibration = calibration
        self.tuned(self._tags.frequency)

    def tuned(self, frequency: float) -> None:
        if self._calibration and (warning := self._calibration.frequency_warning(frequency)):
            self.complain("other_frequency", warning)
        elif self._stored and self._stored is self._calibration and "rx_freq" in self._tags.tuning:
            self._stored = None
            log.warning("%s: %s", self.name(), _STORED)

    def start(self) -> bool:
        self._held_back, self._fed_at = 0, time.monotonic()
        self._gives_snapshots = self.has_subscribers("snapshots")
        # The kernels let other threads run, so a second core can estimate while this one receives.
        if self.is_live or self._assessor.is_native:
            self._worker = Worker(self._work_off, lambda: self._assessor.can_draft, self.is_live)
        self._stopped.clear()
        threading.Thread(target=self._watch_for_silence, daemon=True).start()
        return super().start()

    def _watch_for_silence(self) -> None:
        """The scheduler does not call a block that gets no samples."""
        while not self._stopped.wait(STATUS_SECONDS):
            if time.monotonic() > self._fed_at + SILENCE_SECONDS:
                self._heard = "searching", 0
                self._report()

    def stop(self) -> bool:
        self._stopped.set()
        if self._worker:
            self._worker.finish()
            self._count_dropped(self._worker)
            self._worker = None
        return super().stop()

    def received(self, frame: Frame) -> None:
        if not frame.is_reference:
            self._note(frame)
        if not self._worker:
            self._estimate(frame)

    def received_all(self, frames: list[Frame]) -> None:
        super().received_all(frames)
        if self._worker and frames:
            self._worker.give([frame._replace(payload=None) for frame in frames])

    def _count_dropped(self, worker: Worker) -> None:
        if dropped := worker.take_dropped():
            advice = "no data is lost for that; a faster method would estimate more of them"
            self.complain("busy", f"only the newest frames are estimated, and {advice}", dropped)

    def _work_off(self, frames: list[Frame]) -> None:
        """Threads lose time whenever they take turns in Python, so first do all that needs none."""
        wanted = [(f.snapshots, f.noise_var, f.number) for f in frames if not f.is_reference]
        drafts = iter(self._assessor.drafts(wanted))
        with self.turn() if self._assessor.can_draft else nullcontext():
            for frame in frames:
                self._estimate(frame, None if frame.is_reference else next(drafts))
        if self.is_live and self._worker:
            # An estimate that would only wait in a queue is better made of a newer frame.
            self.wait_for("estimate", len(frames) - 1)
            self._count_dropped(self._worker)

    def _note(self, frame: Frame) -> None:
        if self._last_sample >= 0:
            self._patience = 4 * (frame.sample - self._last_sample)
        self._last_sample, self._heard = frame.sample, ("locked", self._sync.position)
        self._payloads.add(frame)
        if self._gives_snapshots:
            keys = ("sample", "snapshots", "noise_var", "offset")
            flags = frame.flags + ("burst",) * bool(frame.missing)
            fields = {"frame": frame.number, "flags": ",".join(flags)}
            self.publish("snapshots", fields | {key: getattr(frame, key) for key in keys})

    def _measure(self, frame: Frame) -> None:
        if self._last and self._last[0] == frame.number:
            estimate, (channel, noise_var) = self._last[1], least_squares(frame, self.link)
            found = accuracy.against(estimate.channel, channel, noise_var, frame.distortion)
            fields = {"frame": frame.number, "expected_nmse_db": estimate.expected_nmse_db}
            fields |= {key: value for key, value in self.about(None).items() if key == "user"}
            self.publish("accuracy", {**fields, **found._asdict(), "channel": channel})

    def _estimate(self, frame: Frame, draft: Draft | None = None) -> None:
        try:
            if frame.is_reference:
                self._measure(frame)
                return
            if self._doubts_own_ports() and "uncalibrated" not in frame.flags:
                frame = frame._replace(flags=(*frame.flags, "uncalibrated"))
            heard = frame.snapshots, frame.noise_var, frame.number, frame.flags, frame.distortion
            estimate, method = self._assessor(*heard, draft, frame.missing)
            estimate = as_received(self.link, estimate)[0]
            self._last = frame.number, estimate
            self.counts["untrusted"] += not estimate.trusted
            fields = estimate_fields(self.link, estimate, frame.number, frame.sample)
            fields.update(method=method, offset=frame.offset, flags=",".join(frame.flags))
            fields |= {"relative": True} if self.is_relative else {}
            self.publish("estimate", fields | self.about(frame))
        except Exception as error:
            self.complain("failed", f"could not estimate a frame: {error!r}")

    @property
    def is_relative(self) -> bool:
        """Whether the transmitter was calibrated without a reference."""
        return bool(self._calibration and self._calibration.relative)

    def _doubts_own_ports(self) -> bool:
        """Where there was no reference for the far end, there has been none for this one."""
        return self.is_relative and self.link.rx_line > 1 and not self._sync.validity.has_own

    def about(self, frame: Frame | None) -> dict[str, Any]:
        """What a subclass adds to a frame's estimate, or with None to the status."""
        return {}

    def is_busy(self) -> bool:
        """Whether something is still to come of the frames that have been found."""
        return bool(self._payloads or self._worker and self._worker.is_busy)

    def needs_input(self) -> bool:
        return not self._payloads

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        if self._payloads:
            return 0, self._payloads.hand_over(self, outputs)
        foreign = {cause: self.counts[cause] for cause in ("other_link", "other_kind")}
        count, seen, self._held_back = len(inputs[0]), self._held_back, 0
        self._meter.add(inputs)
        self._fed_at = math.inf  # A long call is no silence.
        self.listen(inputs, seen)
        for (cause, before), state in zip(foreign.items(), ("other_link", "sounding")):
            if self.counts[cause] > before and self.state != "locked":
                self._heard = state, self._sync.position
        self._fed_at = time.monotonic()
        self._report()
        # A sample left unread keeps the flowgraph running until the last estimate is out.
        self._held_back = int(self.is_busy())
        if self.is_live and not self._payloads:
            self.gather_frame(count - seen)
        elif self._held_back and count == seen and not self._payloads:
            time.sleep(0.0005)
        return count - self._held_back, 0

    def _report(self) -> None:
        """Publish `status` when there is news, and otherwise every STATUS_SECONDS."""
        state, now = self.state, time.monotonic()
        doubt = {"locked": self._assessor.doubt, "uncalibrated": state}.get(state, "")
        doubt = "uncalibrated" if state == "locked" and self._doubts_own_ports() else doubt
        # A radio may have the same fault in every frame, and has no time to tell of each.
        news = state, doubt, self._faults_seen * (not self.is_live), bool(self.counts["busy"])
        if news != self._news or now > self._reported_at + STATUS_SECONDS:
            self._news, self._reported_at = news, now
            counts = {key: self.counts[key] for key in _COUNTS} | self.about(None)
            levels = self._meter.take_db()
            if state != self._logged:
                self._logged = state
                log.info("%s: %s", self.name(), describe(state, levels.tolist()))
            self.publish("status", {"state": state, "doubt": doubt, "level_db": levels, **counts})

    @property
    def state(self) -> str:
        """One of "searching", "locked", "uncalibrated", "sounding" and "other_link"."""
        state, position = self._heard
        # A lock lapses after a few of its frames' intervals, and any other state after a second.
        patience = self._patience if state == "locked" and self._patience else self._tags.rate
        if self._sync.position - position > patience:
            return "searching"
        uncalibrated = self._assessor.doubt == "uncalibrated" or self._sync.validity.void
        return "uncalibrated" if state == "locked" and uncalibrated else state
