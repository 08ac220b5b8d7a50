"""Stand-ins for gr-uhd's blocks that enforce their rules, and check calls against the real API."""

import queue
import re
import threading
import time
from typing import NamedTuple

import numpy as np
import pmt
import truth
from gnuradio import gr, soapy, uhd
from graphs import usrp_time

REAL = {"sink": uhd.usrp_sink, "source": uhd.usrp_source, "soapy": soapy.source}
TYPES = {"float": (int, float), "int": int, "str": str, "bool": bool}


def check_call(kind, name, args):
    """Fails unless some overload of the installed method takes these arguments."""
    for listed in re.findall(rf"{name}\(self: [\w.]+(.*)\) ->", getattr(REAL[kind], name).__doc__):
        wanted = re.findall(r", \w+: ([\w.]+)( = )?", listed)
        if sum(not default for _, default in wanted) <= len(args) <= len(wanted):
            names = (annotation.rpartition(".")[2] for annotation, _ in wanted)
            kinds = (
                TYPES.get(n.removeprefix("Supports").lower()) or getattr(uhd, n, ()) for n in names
            )
            if all(map(isinstance, args, kinds)):
                return
    raise AssertionError(f"usrp_{kind}.{name} does not take {args}")


class Model(NamedTuple):
    name: str
    clock: float | None  # A B2xx chooses its own.
    most_gain: dict
    spare_db: float  # The SNR of a sample is the transmit gain less this.


MODELS = {
    "n3xx": Model("n310", 125e6, {"sink": 65, "source": 75}, 5),
    "x4xx": Model("x410", 245.76e6, {"sink": 60, "source": 60}, 5),
    "addr0": Model("X310", 200e6, {"sink": 31.5, "source": 37.5}, -10),
    "": Model("B210", None, {"sink": 89.8, "source": 76}, 25),
}


class Device:
    """Keeps each board's time, and notes which channels were tuned under a command time."""

    def set_up(self, radios, kind, args):
        self.address = args[0]
        check_call(kind, "__init__", args)
        self.kind, self.channels, self.radios = kind, len(args[1].channels), radios
        self.model = next(model for key, model in MODELS.items() if key in args[0])
        self.zeros = [time.time()] * max(args[0].count("addr"), 1)
        self.faults, self.tuned, self.command_time, self.start_time = [], {}, None, None
        self.time_is_set, self.clock, self.gains = False, self.model.clock, {}
        assert self.channels <= 32
        radios.devices.append(self)
        return [np.complex64] * self.channels

    def now(self, board=0):
        return time.time() - self.zeros[board]

    @property
    def rate(self):
        """UHD takes the nearest that the master clock gives."""
        return self.clock / round(self.clock / self.wanted) if self.clock else self.wanted

    def start(self):
        if not self.clock and self.channels == 2:
            self.faults.append("the master clock was halved when streaming began")
        return True

    def __getattr__(self, name):
        if name in ("gateway", "kind") or hasattr(self.gateway, name):
            return super().__getattr__(name)

        def call(*args):
            check_call(self.kind, name, args)
            return self.act(name, *args)

        return call

    def act(self, name, value=None, *rest):
        seconds = value.get_real_secs() if isinstance(value, uhd.time_spec_t) else value
        answers = {
            "get_time_now": lambda: uhd.time_spec(self.now(value or 0)),
            "get_time_last_pps": lambda: uhd.time_spec(int(time.time()) - self.zeros[value or 0]),
            "get_usrp_info": lambda: {"mboard_id": self.model.name},
            "get_num_mboards": lambda: len(self.zeros),
            "get_samp_rate": lambda: self.rate,
        }
        if name in answers:
            return answers[name]()
        if name in ("set_time_now", "set_time_unknown_pps", "set_time_next_pps"):
            at = int(time.time()) + 1 if name.endswith("next_pps") else time.time()
            deaf = self.radios.without_pps if name.endswith("next_pps") else ()
            self.zeros = [z if b in deaf else at - seconds for b, z in enumerate(self.zeros)]
            self.time_is_set = True
        elif name == "set_clock_rate":
            assert not self.model.clock and 220e3 <= value <= 61.44e6 / self.channels
            self.faults += ["the master clock changed after the time was set"] * self.time_is_set
            self.clock = value
        elif name == "set_gain":
            assert 0 <= value <= self.model.most_gain[self.kind]
            self.gains[rest[0]] = value
        elif name.endswith("_command_time"):
            assert (value, *rest)[-1] == uhd.ALL_MBOARDS
            self.command_time = seconds if name.startswith("set") else None
            assert self.command_time is None or self.command_time > self.now() - 0.5
        elif name == "set_center_freq":
            self.frequency, self.tuned[rest[0]] = value, self.command_time
        elif name == "set_samp_rate":
            self.wanted = value
        elif name == "set_start_time":
            self.start_time = seconds
        return None

    def check(self):
        """Once the flowgraph has run."""
        assert self.faults == [] and self.command_time is None
        assert len(self.tuned) == self.channels and len(set(self.tuned.values()) - {None}) == 1
        assert None not in self.tuned.values()
        assert self.start_time > self.tuned[0] if self.kind == "source" else self.time_is_set


class Radios:
    """Every burst that the sinks take reaches the source, through `channel`.

    The sinks' channels are its columns, in the order in which the sinks were made.
    """

    def __init__(self, channel):
        self.channel, self.ether, self.devices = channel, queue.Queue(), []
        self.without_pps, self.ppm, self.halves, self.lock = (), 4, {}, threading.Lock()
        self.rng = np.random.default_rng(0)
        self.second = None  # The channel to a source whose address has `second` in it.
        self.to_second = queue.Queue()

    def install(self, monkeypatch):
        for name, kind in ("usrp_sink", Sink), ("usrp_source", Source):
            monkeypatch.setattr(uhd, name, lambda *args, kind=kind: kind(self, args))
        monkeypatch.setattr(soapy, "source", lambda *args: SoapySource(self, args))

    def send(self, sink, burst):
        if self.channel is None:
            return
        if burst.shape[1] < self.channel.shape[1]:
            with self.lock:
                parts = self.halves.setdefault(sink.when, {})
                parts[self.devices.index(sink)] = burst
            if len(parts) < 2 or len({len(part) for part in parts.values()}) > 1:
                return
            burst = np.hstack([parts[index] for index in sorted(parts)])
        self.ether.put((sink, burst))
        if self.second is not None:
            self.to_second.put((sink, burst))

    def hear(self, source, rate, frequency, gain):
        """[channels, n] samples. At another rate than the sink's, they hold no frame."""
        is_second = "second" in vars(source).get("address", "")
        ether, channel = (self.to_second, self.second) if is_second else (self.ether, self.channel)
        try:
            sink, burst = ether.get(timeout=0.1)
        except queue.Empty:
            return np.zeros((source.channels, 64))
        snr_db = sink.gains[0] - sink.model.spare_db
        offset, level = self.ppm * 1e-6 * frequency / rate, 10 ** ((snr_db - 30 + gain - 40) / 20)
        if abs(rate / sink.rate - 1) > 1e-4:
            burst = self.rng.permutation(burst)
        return level * truth.over_the_air(self.rng, channel, burst, snr_db, offset, 20.4, 5, 0.2)


class Sink(Device, gr.sync_block):
    def __init__(self, radios, args):
        gr.sync_block.__init__(self, "sink", self.set_up(radios, "sink", args), None)
        self.length_key, self.left, self.bursts = args[2], 0, []

    def work(self, inputs, outputs):
        tags = {str(t.key): t.value for t in self.get_tags_in_window(0, 0, 1)}
        if not self.left:
            if not (pmt.is_integer(tags.get(self.length_key, pmt.PMT_NIL)) and "tx_time" in tags):
                self.faults.append("samples outside a timed burst")
                return len(inputs[0])
            seconds, fraction = (pmt.tuple_ref(tags["tx_time"], i) for i in (0, 1))
            if not (pmt.is_uint64(seconds) and pmt.is_real(fraction)):
                self.faults.append("tx_time has the wrong types")
            self.left, self.parts = pmt.to_long(tags[self.length_key]), []
            self.when = sum(pmt.to_python(tags["tx_time"]))
            self.bursts.append((self.when, self.when - self.now(), pmt.to_long(tags["rice_frame"])))
        count = min(self.left, len(inputs[0]))
        if self.get_tags_in_window(0, 1, count):
            self.faults.append("a tag within a burst")
        self.parts.append(np.array(inputs)[:, :count].T)
        self.left -= count
        if not self.left:
            burst = np.vstack(self.parts)
            self.faults += ["clipping"] * int(abs(burst).max() > 1)
            self.radios.send(self, burst)
        return count


def hand_over(source, outputs, rate, frequency, gain):
    if not source.ready.size:
        source.ready = source.radios.hear(source, rate, frequency, gain)
    count = min(source.ready.shape[1], len(outputs[0]))
    for port, row in zip(outputs, source.ready):
        port[:count] = row[:count]
    source.ready = source.ready[:, count:]
    return count


class Source(Device, gr.sync_block):
    def __init__(self, radios, args):
        gr.sync_block.__init__(self, "source", None, self.set_up(radios, "source", args))
        self.ready = np.zeros((self.channels, 9))

    def work(self, inputs, outputs):
        if self.nitems_written(0) == 0:
            values = usrp_time(self.start_time), *map(pmt.from_double, (self.rate, self.frequency))
            for port in range(self.channels):
                for key, value in zip(("rx_time", "rx_rate", "rx_freq"), values):
                    self.add_item_tag(port, 0, pmt.intern(key), value)
        return hand_over(self, outputs, self.rate, self.frequency, self.gains[0])


class SoapySource(gr.sync_block):
    """One channel, and no tags."""

    def __init__(self, radios, args):
        gr.sync_block.__init__(self, "soapy", None, [np.complex64])
        self.radios, self.channels, self.ready, self.given = radios, 1, np.zeros((1, 9)), {}
        self.driver = args[0]

    def __getattr__(self, name):
        if name == "gateway" or hasattr(self.gateway, name):
            return super().__getattr__(name)
        assert hasattr(REAL["soapy"], name)
        return lambda channel, value=None: self.given.update({name: value}) or True

    def work(self, inputs, outputs):
        given = (self.given[f"set_{key}"] for key in ("sample_rate", "frequency", "gain"))
        return hand_over(self, outputs, *given)
