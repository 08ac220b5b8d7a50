"""The dashboard's plots, and what each takes from the latest messages."""

import math
from collections import defaultdict, deque
from functools import partial

import numpy as np
import pmt
from numpy.typing import NDArray

from ..blocks.as_sent import port_factors, streams_of, true_channel
from ..blocks.base import Pmt
from ..blocks.messages import field, read_channel, read_paths
from ..estimation.estimate import decibels
from ..feedback.precoding import beams, gain_db
from ..model.angles import phase_per_cosine
from ..model.band import aligned, nmse_up_to_timing
from ..model.labels import PathLabels
from ..model.link import Link
from ..model.paths import NO_PATHS, wrap
from .curves import DelayProfile, History
from .discs import ArrivalPlot, Constellations, Marks, SkyPlot
from .ground import GroundPlot, Place, place_of
from .inbox import Inbox
from .style import FAINT, METHODS, Plot, colour, levels_of

RATE_FRAMES = 16  # Over which the throughput is taken.
SYMBOL_FRAMES, MOST_IN_ROW = 6, 4
_ERRORS = {"found": "#4dd0e1", "fed back": "#ffffff", "expected": FAINT}


class Plots:
    def __init__(self, link: Link, inbox: Inbox, samp_rate: float, height: float) -> None:
        self._link, self._inbox, self._samp_rate, self._height = link, inbox, samp_rate, height
        # An axis of one element shows no direction, so its cosines are all drawn as 0.
        scales = phase_per_cosine(link.rx_spacing, link.tx_spacing)
        self._to_cosines = ((np.array(link.elements) > 1) / np.array(scales))[:, None]
        self._labels: dict[int, PathLabels] = defaultdict(partial(PathLabels, link))
        self._drawn: dict[tuple[str, int], Pmt] = {}
        self._marks: dict[int, tuple[Marks, Marks]] = {}
        self._symbols: dict[int, tuple[int, deque[NDArray]]] = {}  # With their mode.
        self.places: dict[int, Place] = {}
        self._is_stale, self._users = False, [0]

        self.ground, self.sky, self.arrivals = GroundPlot(), SkyPlot(link), ArrivalPlot()
        self.symbols, self.delays = Constellations(), DelayProfile(link)
        self.rate = History(
            "Sum rate, bit/s/Hz", 5, {m: shade for m, (_, shade) in METHODS.items()}
        )
        self.nmse = History("NMSE, dB", 10, _ERRORS)
        self.gain = History("Beam gain, dB", 2, {"achieved": "#ffffff", "perfect": FAINT})
        step = 10 ** round(math.log10(samp_rate / 2e6))
        self.throughput = History("Throughput, Mbit/s", step)
        self.snr, self.evm = History("SNR of the snapshots, dB", 5), History("EVM, dB", 5)
        self.histories = self.rate, self.gain, self.nmse, self.throughput, self.evm, self.snr
        self._rows: list[list[Plot]] = [
            [self.ground, self.sky, self.arrivals, self.symbols],
            [*self.histories[:4], self.delays, *self.histories[4:]],
        ]
        self.all = [plot for row in self._rows for plot in row]

    def rows(self) -> list[list[Plot]]:
        """Those that have something to show, as far as there is room."""
        rows = ([plot for plot in row if plot.has_content][:MOST_IN_ROW] for row in self._rows)
        return [row for row in rows if row]

    def _news(self, port: str, user: int) -> Pmt | None:
        """The latest message, unless it has been drawn."""
        message = self._inbox.latest(port, user)
        is_new, self._drawn[port, user] = message is not self._drawn.get((port, user)), message
        return message if is_new else None

    def take_frame(self, user: int) -> None:
        link, inbox, channel = self._link, self._inbox, None
        has_estimates = inbox.latest("estimate", user)
        if not (subject := self._news("estimate" if has_estimates else "beam", user)):
            return
        number, self._is_stale = field(subject, "frame", None), True
        truth = inbox.of_frame("truth", user, number)
        beam = inbox.of_frame("beam", 0, number) or inbox.latest("beam")
        true = true_channel(link, truth, beam) if truth else None
        if has_estimates:
            channel = read_channel(link, subject)
            self._take_paths(user, subject, truth)
            self.snr.add(user, max(field(subject, "snr_db", np.nan), -20))
            self.nmse.add("expected", field(subject, "expected_nmse_db", None))
            self._compare(user, channel, true)
        if beam:
            self._take_beam(user, beam, truth, channel if true is None else true)

    def _take_paths(self, user: int, estimate: Pmt, truth: Pmt | None) -> None:
        paths, true = read_paths(self._link, estimate), NO_PATHS
        if truth and field(truth, "gain", None) is not None:
            true = read_paths(self._link, truth)
            true = true[levels_of(true.magnitude) > 0]
        errors = np.reshape(field(estimate, "std_error", np.zeros(3 * len(paths))), (3, -1))
        errors = np.nan_to_num(errors, posinf=0) * abs(self._to_cosines)
        is_alone = len(self._inbox.users()) == 1
        labels = self._labels[user].assign(paths) if is_alone else [user] * len(paths)
        found, real = (
            Marks(
                wrap(np.array(each.omegas)) * self._to_cosines,
                levels_of(each.magnitude),
                errors.clip(0, 1),
                [*map(colour, labels)],
            )
            for each in (paths, true)
        )
        self._marks[user] = found, real
        position = field(truth, "position", None) if truth else None
        height = self._height or (-position[1] if position is not None else 0)
        is_sound = field(estimate, "trusted", True) and not field(estimate, "relative", False)
        self.places[user] = place_of(found, is_sound, height, position)

    def _compare(self, user: int, channel: NDArray, true: NDArray | None) -> None:
        """With the emulator's truth, or else as a sounding frame has measured it."""
        if true is not None:
            self.nmse.add("found", decibels(nmse_up_to_timing(channel, true)))
        elif accuracy := self._news("accuracy", user):
            self.nmse.add("found", field(accuracy, "measured_nmse_db"))
        if self._link.subcarriers:
            self.delays.show_channel(user, channel)
            if true is not None:
                true = aligned(true, channel, self._link.subcarrier_offsets)
                self.delays.show_channel(user, true, True)

    def _take_beam(self, user: int, beam: Pmt, truth: Pmt | None, channel: NDArray | None) -> None:
        served, weights = streams_of(self._link, beam)
        is_shared = field(beam, "users", None) is not None
        if not (weights := weights[..., served == user] if is_shared else weights).any():
            return
        self.sky.set_beam(user, weights * port_factors(self._link, truth, beam)[:, None])
        if channel is not None and channel.any() and not is_shared:
            self.gain.add("achieved", gain_db(channel, weights))
            self.gain.add("perfect", gain_db(channel, beams(channel, "eigen", 1)))

    def take_feedback(self, user: int) -> None:
        if feedback := self._news("feedback", user):
            link, number = self._link, field(feedback, "sequence")
            if truth := self._inbox.of_frame("truth", user, number):
                true = true_channel(link, truth, self._inbox.of_frame("beam", 0, number))
                error = nmse_up_to_timing(read_channel(link, feedback), true)
                self.nmse.add("fed back", decibels(error))

    def take_data(self, user: int) -> None:
        if pdu := self._news("symbols", user):
            mode = field(pmt.car(pdu), "mode", 0)
            if user not in self._symbols or self._symbols[user][0] != mode:
                self._symbols[user] = mode, deque(maxlen=SYMBOL_FRAMES)
            self._symbols[user][1].append(np.array(pmt.c32vector_elements(pmt.cdr(pdu))))
            self._is_stale = True
        if not self._news("measurement", user):
            return
        first, *later = recent = self._inbox.all("measurement", user)[-RATE_FRAMES:]
        self.evm.add(user, field(recent[-1], "evm_db"))
        if (samples := field(recent[-1], "sample", 0) - field(first, "sample", 0)) > 0:
            bits = 8 * sum(field(measurement, "bytes", 0) for measurement in later)
            self.throughput.add(user, bits * self._samp_rate / samples / 1e6)

    def draw(self, users: list[int], now: float) -> None:
        for history in self.histories:
            history.redraw(now)
        self.nmse.name_lines()
        self.gain.name_lines()
        if not self._is_stale and users == self._users:
            return
        self._is_stale, self._users = False, users
        if marks := [self._marks[user] for user in users if user in self._marks]:
            found, true = (_together(side) for side in zip(*marks))
            self.sky.show_paths(found, true)
            if self._link.rx_line > 1:
                self.arrivals.show_paths(found, true)
        if self._link.tx[0] > 1:
            self.ground.show_places({u: self.places[u] for u in users if u in self.places})
        self.delays.keep_only(users)
        self.sky.show_beams(users)
        self.symbols.show_symbols(
            {u: np.concatenate(self._symbols[u][1]) for u in users if u in self._symbols}
        )


def _together(marks: tuple[Marks, ...]) -> Marks:
    cosines, levels, errors, colours = zip(*marks)
    return Marks(
        np.hstack(cosines),
        np.hstack(levels),
        np.hstack(errors),
        [c for each in colours for c in each],
    )
