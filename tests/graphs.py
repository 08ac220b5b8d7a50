"""Helpers that run blocks among GNU Radio's own."""

import contextlib
import socket
import time

import numpy as np
import pmt
from gnuradio import blocks, gr


def tag(offset, key, value):
    made = gr.tag_t()
    made.offset, made.key, made.value = offset, pmt.intern(key), value
    return made


def usrp_time(seconds):
    return pmt.make_tuple(pmt.from_uint64(int(seconds)), pmt.from_double(seconds % 1))


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def free_ports(count):
    """The first of so many UDP ports in a row."""
    while True:
        first = free_port(socket.SOCK_DGRAM)
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            for port in range(first, first + count):
                stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)).bind(("127.0.0.1", port))
            return first


class Terminal(socket.socket):
    """Gathers the datagrams that come to a port of this host."""

    def __init__(self, port):
        super().__init__(type=socket.SOCK_DGRAM)
        self.bind(("127.0.0.1", port))
        self.setblocking(False)
        self._got = []

    @property
    def got(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                self._got.append(self.recv(65536))
        return self._got

    def send(self, port, packets):
        for packet in packets:
            self.sendto(packet, ("127.0.0.1", port))


def wait_until(condition, seconds=120):
    """The limit only ends a test that hangs."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


class Store:
    def __init__(self, graph, block, port):
        self.sink = blocks.message_debug()
        graph.msg_connect(block, port, self.sink, "store")

    def __len__(self):
        return self.sink.num_messages()

    def raw(self):
        return [self.sink.get_message(i) for i in range(len(self))]

    def all(self):
        return [pmt.to_python(message) for message in self.raw()]


class Graph(gr.top_block):
    def feed(self, samples, block, tags=(), chunk=0):
        for port, row in enumerate(np.asarray(samples, np.complex64)):
            source = blocks.vector_source_c(row, False, 1, list(tags))
            if chunk:
                source.set_max_noutput_items(chunk)
            self.connect(source, (block, port))

    def bus(self, source, sink, count):
        for port in range(count):
            self.connect((source, port), (sink, port))

    def store(self, block, port):
        return Store(self, block, port)

    def record(self, block, width):
        sink = blocks.vector_sink_c(width)
        self.connect(block, sink)
        return sink


def samples_of(sink, width):
    return np.array(sink.data(), np.complex64).reshape(-1, width)


def tags_of(sink, key):
    return {t.offset: t.value for t in sink.tags() if pmt.symbol_to_string(t.key) == key}


def post(block, port, message):
    block.to_basic_block()._post(pmt.intern(port), message)


def pdu(data, metadata=pmt.PMT_NIL):
    return pmt.cons(metadata, pmt.init_u8vector(len(data), list(data)))


def bytes_of(store):
    return [bytes(pmt.u8vector_elements(pmt.cdr(message))) for message in store.raw()]


def finish(block):
    """Tell a block what the scheduler does when its sender has finished."""
    post(block, "system", pmt.cons(pmt.intern("done"), pmt.from_long(1)))


def paths_of(message):
    from gnuradio import rice

    return rice.Paths(*(message[key] for key in ("omega_r", "omega_x", "omega_y", "gain")))


def message_of(paths, **more):
    keys = ("omega_r", "omega_x", "omega_y", "gain")
    return pmt.to_pmt({key: getattr(paths, key).copy() for key in keys} | more)


JUNK = [
    pmt.PMT_NIL,
    pmt.PMT_T,
    pmt.intern("hello"),
    pmt.from_double(float("nan")),
    pmt.cons(pmt.PMT_NIL, pmt.from_long(3)),
    pmt.cons(pmt.PMT_NIL, pmt.init_c32vector(1, [1j])),
    pmt.to_pmt({"omega_r": "x", "omega_x": 1, "omega_y": [1, "a"], "gain": None}),
    pmt.to_pmt(dict.fromkeys(["omega_r", "omega_x", "omega_y", "gain"], np.array([np.nan]))),
]
