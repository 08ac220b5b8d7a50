"""Stand-ins for gr-uhd's blocks that enforce their rules, and check calls against the real API."""

import queue
import re
import time

import numpy as np
import pmt
import truth
from gnuradio import gr, uhd
from graphs import usrp_time

REAL = {"sink": uhd.usrp_sink, "source": uhd.usrp_source}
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


class Device:
    """Keeps device time, and notes which channels were tuned under a command time."""

    def set_up(self, kind, args):
        check_call(kind, "__init__", args)
        self.kind, self.channels, self.zero = kind, len(args[1].channels), time.time()
        self.faults, self.tuned, self.command_time, self.start_time = [], {}, None, None
        self.time_is_set = False
        assert self.channels <= 32
        return [np.complex64] * self.channels

    def now(self):
        return time.time() - self.zero

    def __getattr__(self, name):
        if name in ("gateway", "kind") or hasattr(self.gateway, name):
            return super().__getattr__(name)

        def call(*args):
            check_call(self.kind, name, args)
            return self.act(name, *args)

        return call

    def act(self, name, value=None, *rest):
        seconds = value.get_real_secs() if isinstance(value, uhd.time_spec_t) else value
        if name == "get_time_now":
            return uhd.time_spec(self.now())
        if name == "get_time_last_pps":
            return uhd.time_spec(int(time.time()) - self.zero)
        if name in ("set_time_now", "set_time_unknown_pps", "set_time_next_pps"):
            at = int(time.time()) + 1 if name.endswith("next_pps") else time.time()
            self.zero, self.time_is_set = at - seconds, True
        elif name.endswith("_command_time"):
            assert (value, *rest)[-1] == uhd.ALL_MBOARDS
            self.command_time = seconds if name.startswith("set") else None
            assert self.command_time is None or self.command_time > self.now() - 0.5
        elif name == "set_center_freq":
            self.frequency, self.tuned[rest[0]] = value, self.command_time
        elif name == "set_samp_rate":
            self.rate = value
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
    """Every burst that the sink takes reaches the source, through `channel`."""

    def __init__(self, channel):
        self.channel, self.ether, self.devices = channel, queue.Queue(), []

    def install(self, monkeypatch):
        for name, kind in ("usrp_sink", Sink), ("usrp_source", Source):
            monkeypatch.setattr(uhd, name, lambda *args, kind=kind: kind(self, args))


class Sink(Device, gr.sync_block):
    def __init__(self, radios, args):
        gr.sync_block.__init__(self, "sink", self.set_up("sink", args), None)
        self.radios, self.length_key, self.left, self.bursts = radios, args[2], 0, []
        radios.devices.append(self)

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
            self.radios.ether.put(burst)
        return count


class Source(Device, gr.sync_block):
    def __init__(self, radios, args):
        gr.sync_block.__init__(self, "source", None, self.set_up("source", args))
        self.radios, self.rng, self.ready = (
            radios,
            np.random.default_rng(0),
            np.zeros((self.channels, 9)),
        )
        radios.devices.append(self)

    def work(self, inputs, outputs):
        if self.nitems_written(0) == 0:
            values = usrp_time(self.start_time), *map(pmt.from_double, (self.rate, self.frequency))
            for port in range(self.channels):
                for key, value in zip(("rx_time", "rx_rate", "rx_freq"), values):
                    self.add_item_tag(port, 0, pmt.intern(key), value)
        if not self.ready.size:
            try:
                burst = self.radios.ether.get(timeout=0.1)
                self.ready = truth.over_the_air(
                    self.rng, self.radios.channel, burst, 30, 0.004, 20.4, 5, 0.2
                )
            except queue.Empty:
                self.ready = np.zeros((self.channels, 64))
        count = min(self.ready.shape[1], len(outputs[0]))
        for port, row in zip(outputs, self.ready):
            port[:count] = row[:count]
        self.ready = self.ready[:, count:]
        return count
