"""The two ends of a link that carries data, each as one hierarchical block."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from gnuradio import blocks, gr

from ..air.transmitter import AMPLITUDE
from ..data.backlog import MAX_DELAY, QUEUE_BYTES
from ..data.station import Service, Station
from ..model import checks, textfile
from ..model.link import Link
from ..uplink.plan import Uplink
from .base import Block
from .data_receiver import data_receiver
from .data_sender import data_sender
from .feedback import feedback_decoder, feedback_quantizer
from .lifetime import Composed
from .sender import SAMP_RATE
from .udp import udp_sink, udp_source
from .uplink_receiver import uplink_receiver
from .uplink_sender import UplinkSettings, uplink_sender

FEEDBACK_BYTES = 48
_SAMPLE = np.dtype(np.complex64).itemsize


def _signature(*sizes: int) -> Any:
    return gr.io_signature.makev(len(sizes), len(sizes), [*sizes] or [0])


def _array(count: int, vector: bool) -> list[int]:
    return [count * _SAMPLE] if vector else [_SAMPLE] * count


def _sent(packet: Any, timeout: float | None) -> tuple[bytes, float | None]:
    """The arguments of `send`, checked."""
    if not isinstance(packet, bytes | bytearray | memoryview):
        raise ValueError(f"a packet is bytes, not {type(packet).__name__}; encode it first")
    if timeout is not None:
        timeout = checks.number("timeout, in seconds,", timeout, 0, 1e9)
    return bytes(packet), timeout


def _suited(uplink: Uplink, link: Link) -> Uplink:
    if checks.instance("uplink", uplink, Uplink).link.fingerprint != link.fingerprint:
        raise ValueError(f"the uplink was made for {uplink.link}, not {link}; give both one link")
    return uplink


def _of_uplink(block: Block | None) -> Counter[str]:
    return Counter({f"uplink_{key}": n for key, n in [*block.counts.items()]} if block else {})


class base_station(Composed):
    """Sends pilots, and the PDUs on `data0`, `data1`, ... to the mobiles with those numbers.

    A PDU on `data` goes to the `user` in its metadata, or to user 0. It waits until that mobile has
    been heard. Feedback comes as PDUs on `feedback`, by UDP, or both. `status` says how each user
    is doing, `decoded` has the feedback as `feedback_decoder` gives it, and `beam` each frame's
    weights. What a mobile does not acknowledge is sent again.

    users:       how many mobiles there can be, 1 to 8.
    modulation:  "auto" follows each user's SINR and losses; or "qpsk", "16qam", "64qam", "256qam".
    feedback_host, feedback_port: where to listen for UDP; a port of 0 for nowhere.
    key:         a file with the key that the mobiles sign their feedback with.
    max_lead:    with an emulator, wait while so many frames are unanswered; 0 never waits.
    max_age:     frames without feedback after which a user has left.
    queue_bytes: of each user's packets that wait. Further ones are dropped, and counted.
    streams:     the most for one user (its MIMO rank), 1 to 4. Each needs an antenna of the mobile.
    resend:      False sends each packet once.
    max_delay:   in seconds of air time, by `samp_rate`. A packet is dropped if it would wait longer
                 than this, and given up if its user's link is down for longer.
    byte_streams: gives each user an input of bytes, which are taken as fast as they can be sent and
                 resent until they arrive. The base station ends once all have ended and arrived.
    self_calibrate: learn the ports' gains from the mobiles, while no `calibration` is given.
    uplink:      an `Uplink`, whose antennas are further inputs. Feedback then comes over the air,
                 and the mobiles' packets are PDUs on `uplink_data` and `uplink_data0`, ...
    codec:       a feedback codec of your own, which the mobiles have too, or its "FILE.py:NAME".
    The other settings are those of `pilot_source`.
    """

    def __init__(
        self,
        link: Link,
        users: int = 1,
        modulation: str = "auto",
        feedback_host: str = "127.0.0.1",
        feedback_port: int = 0,
        key: textfile.FilePath = "",
        max_lead: int = 0,
        max_age: int = 10,
        queue_bytes: int = QUEUE_BYTES,
        streams: int = 1,
        resend: bool = True,
        max_delay: float = MAX_DELAY,
        byte_streams: bool = False,
        self_calibrate: bool = False,
        uplink: Uplink | None = None,
        codec: Any = None,
        **settings: Any,
    ) -> None:
        if uplink:
            settings["period"] = settings.get("period") or _suited(uplink, link).period
            is_even = settings["period"] == uplink.period and settings.get("timing") != "burst"
            if users > uplink.users or not is_even:
                raise ValueError(
                    f"this uplink needs users={uplink.users} or fewer, period={uplink.period}, and "
                    "frames that are a stream or timed"
                )
            max_age = max(max_age, 4 * uplink.cycle)
        service = Service(users, modulation, max_age, queue_bytes, streams, resend, max_delay)
        station, host = Station(link, service), feedback_host or "0.0.0.0"
        self.sender = data_sender(
            link, station, max_lead, byte_streams, bool(self_calibrate), **settings
        )
        self.decoder = feedback_decoder(link, key, host if feedback_port else "", codec)
        vector, inlets = bool(settings.get("vector", True)), self.sender.inlets
        super().__init__(
            "rice_base_station",
            _signature(*[1] * len(inlets), *[_SAMPLE] * (uplink.antennas if uplink else 0)),
            _signature(*_array(self.sender.port_count, vector)),
        )
        for port, inlet in enumerate(inlets):
            self.connect((self, port), inlet)
        self.link = link
        self.port_count = self.sender.port_count
        self.timed_rate = self.sender.timed_rate
        for port in range(1 if vector else self.port_count):
            self.connect((self.sender, port), (self, port))
        names = ["data", *(f"data{n}" for n in range(users))]
        for name in *names, "calibration", "async_msgs":
            self.pass_in(name, self.sender)
        self.pass_in("feedback", self.decoder, "packet")
        for name in "status", "beam":
            self.pass_out(name, self.sender)
        self.pass_out("decoded", self.decoder, "feedback")
        self.msg_connect(self.decoder, "feedback", self.sender, "feedback")
        # No message takes this way. GNU Radio ends a block without streams along with its sender.
        self.msg_connect(self.sender, "end", self.decoder, "packet")
        if feedback_port:
            socket = udp_source(feedback_port, host)
            self.msg_connect(socket, "pdus", self.decoder, "packet")
            self.msg_connect(self.sender, "end", socket, "end")
        self.uplink: uplink_receiver | None = None
        if uplink:
            clock, rate = self.sender.air_clock, settings.get("samp_rate", SAMP_RATE)
            self.uplink = uplink_receiver(uplink, rate, self.sender.is_live, clock if key else None)
            self.sender.listen_by(self.uplink, self.decoder)
            self.decoder.check_by(clock)
            for antenna in range(uplink.antennas):
                self.connect((self, len(inlets) + antenna), (self.uplink, antenna))
            self.msg_connect(self.uplink, "feedback", self.decoder, "packet")
        for name in names:
            self.pass_out(f"uplink_{name}", self.uplink, name)

    @property
    def counts(self) -> Counter[str]:
        """Of frames, packets, drops and refused feedback."""
        return self.sender.counts + self.decoder.counts + _of_uplink(self.uplink)

    def send(self, packet: bytes, user: int = 0, timeout: float | None = 0.0) -> bool:
        """Queue a packet of up to 65000 bytes, from any thread and also before the start.

        It waits up to `timeout` seconds for room, or with None for as long as the flowgraph runs.
        A packet that finds none is counted as dropped, and gives False.
        """
        packet, timeout = _sent(packet, timeout)
        return self.sender.queue(packet, user, timeout)

    def set_modulation(self, modulation: str) -> None:
        with self.sender.changing("the modulation"):
            self.sender.station.set_modulation(modulation)

    def set_framing(self, framing: str) -> None:
        self.sender.set_framing(framing)

    def set_amplitude(self, amplitude: float) -> None:
        self.sender.set_amplitude(amplitude)

    def set_calibration(self, calibration: Any) -> None:
        self.sender.set_calibration(calibration)

    def set_clock(self, clock: Callable[[], float]) -> None:
        self.sender.set_clock(clock)


class mobile(Composed):
    """Estimates the channel, feeds it back, and gives its user's packets as PDUs on `data`.

    Feedback goes out as PDUs on `feedback`, and by UDP too if there is a port. `measurement` and
    `symbols` tell of each frame's data. `estimate`, `status` and `accuracy` are the receiver's.

    user:      this mobile's number, 0 to 7.
    max_bytes: of a feedback packet, beside its envelope.
    feedback_host, feedback_port: those of the base station; a port of 0 for no UDP.
    key:       a file with the key that the base station has too.
    vector:    one vector port for all antennas, or else a port for each.
    beams:     as for `feedback_quantizer`.
    byte_stream: also gives the packets' bytes on an output. For a base station with `byte_streams`,
               that ends with its input, and the mobile with the base station.
    acknowledge: False for a base station whose gr-rice is too old to read acknowledgements.
    uplink:    an `Uplink`. One more output then sends the feedback, and the PDUs on `uplink_data`.
               It has timed bursts if the mobile is `live`, and otherwise runs beside the input.
    uplink_ports: 2 adds a silent output, for a B210, which cannot send on one while two receive.
    amplitude, lead, queue_bytes, max_delay: of the uplink, as for `base_station`.
    codec:     as for `feedback_quantizer`.
    The other settings are those of `receiver`.
    """

    def __init__(
        self,
        link: Link,
        user: int = 0,
        max_bytes: int = FEEDBACK_BYTES,
        feedback_host: str = "127.0.0.1",
        feedback_port: int = 0,
        key: textfile.FilePath = "",
        vector: bool = False,
        beams: bool = True,
        byte_stream: bool = False,
        acknowledge: bool = True,
        uplink: Uplink | None = None,
        uplink_ports: int = 1,
        amplitude: float = AMPLITUDE,
        lead: float = 0.05,
        queue_bytes: int = QUEUE_BYTES,
        max_delay: float = MAX_DELAY,
        codec: Any = None,
        **settings: Any,
    ) -> None:
        if settings.get("payload_streams"):
            raise ValueError("a mobile has no payload_streams; use a receiver for your own modem")
        self.receiver = data_receiver(link, user, byte_stream, acknowledge, **settings)
        self.quantizer = feedback_quantizer(
            link, max_bytes, user=user, key=key, beams=beams, codec=codec
        )
        self.receiver.tell_of_gap = self.quantizer.repeat_with if acknowledge else None
        self.uplink: uplink_sender | None = None
        self.port_count, self.timed_rate = uplink_ports * bool(uplink), 0.0
        if uplink:
            if not acknowledge:
                raise ValueError("a mobile with an uplink acknowledges; leave acknowledge as it is")
            given = UplinkSettings(uplink_ports, amplitude, lead, queue_bytes, max_delay)
            rate, live = settings.get("samp_rate", SAMP_RATE), self.receiver.is_live
            self.uplink = uplink_sender(_suited(uplink, link), user, rate, live, given)
            self.receiver.uplink, self.timed_rate = self.uplink, rate * live
            self.quantizer.sign_by(self.uplink.air_clock)
        outputs = [1] * bool(byte_stream) + [_SAMPLE] * self.port_count
        super().__init__(
            "rice_mobile", _signature(*_array(link.rx_channels, vector)), _signature(*outputs)
        )
        self.pass_in("uplink_data", self.uplink, "data")
        self.pass_in("async_msgs", self.uplink)
        if self.uplink:
            for port in range(self.port_count):
                self.connect((self.uplink, port), (self, bool(byte_stream) + port))
            self.msg_connect(self.quantizer, "packet", self.uplink, "feedback")
        if self.receiver.outlet:
            self.connect(self.receiver.outlet, self)
        self.link, antennas = link, self
        if vector:
            self.connect(self, antennas := blocks.vector_to_streams(_SAMPLE, link.rx_channels))
        for port in range(link.rx_channels):
            self.connect((antennas, port), (self.receiver, port))
        self.pass_in("calibration", self.receiver)
        for name in *data_receiver.more_outputs, "estimate", "status", "accuracy":
            self.pass_out(name, self.receiver)
        self.msg_connect(self.receiver, "estimate", self.quantizer, "estimate")
        self.pass_out("feedback", self.quantizer, "packet")
        if feedback_port:
            self.msg_connect(
                self.quantizer, "packet", udp_sink(feedback_port, feedback_host), "pdus"
            )

    @property
    def counts(self) -> Counter[str]:
        """Of frames, packets, bytes, damaged frames, lost packets and faults."""
        faults = {k: n for k, n in [*self.quantizer.counts.items()] if k.startswith("plugin")}
        more = Counter(faults) + _of_uplink(self.uplink)
        return self.receiver.counts + more if more else self.receiver.counts

    def send(self, packet: bytes, timeout: float | None = 0.0) -> bool:
        """Queue a packet for the uplink, as `base_station.send` does for the downlink."""
        if not self.uplink:
            raise ValueError("this mobile cannot send; give both ends an Uplink")
        return self.uplink.queue(*_sent(packet, timeout))

    def set_clock(self, clock: Callable[[], float]) -> None:
        if self.uplink:
            self.uplink.device_clock.set(clock)

    @property
    def state(self) -> str:
        return self.receiver.state

    def set_method(self, method: str) -> None:
        self.receiver.set_method(method)

    def set_track(self, track: bool) -> None:
        self.receiver.set_track(track)

    def set_calibration(self, calibration: Any) -> None:
        self.receiver.set_calibration(calibration)

    def set_max_bytes(self, max_bytes: int) -> None:
        self.quantizer.set_max_bytes(max_bytes)
