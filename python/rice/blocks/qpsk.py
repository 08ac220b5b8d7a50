"""The blocks that send a known payload through the precoder, and measure what arrives."""

import numpy as np
from numpy.typing import NDArray

from ..air.faults import FAULTS
from ..air.qpsk import Qpsk
from ..air.reader import MAX_OFFSET, PPM
from ..air.sync import SETTLE, Frame, FrameSync
from ..model import checks
from ..model.link import Link
from .base import Block
from .listener import Listener
from .messages import symbols_pdu


class qpsk_source(Block):
    """The payload that `qpsk_meter` expects, over and over, on one port per stream."""

    def __init__(self, link: Link, streams: int = 1) -> None:
        self._payload = Qpsk(checks.instance("link", link, Link), streams).payload
        super().__init__(link, out_sig=[np.complex64] * streams)

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        places = (self.nitems_written(0) + np.arange(len(outputs[0]))) % len(self._payload)
        for port, stream in zip(outputs, self._payload.T):
            port[:] = stream[places]
        return 0, len(places)


class qpsk_meter(Listener):
    """Demodulates each frame's payload from Mr streams.

    `measurement` gives the EVM and the bit errors. `symbols` is a PDU for a constellation sink.
    The other settings are those of `receiver`.
    """

    # The receiver beside it reports these.
    quiet_about = tuple(FAULTS)

    def __init__(
        self,
        link: Link,
        streams: int = 1,
        max_offset: float = MAX_OFFSET,
        samp_rate: float = 1e6,
        frequency: float = 0.0,
        ppm: float = PPM,
    ) -> None:
        self._qpsk = Qpsk(checks.instance("link", link, Link), streams)
        sync = FrameSync(link, max_offset=max_offset, keep_payload=True, ppm=ppm)
        super().__init__(
            link, sync, samp_rate, frequency, SETTLE, outputs=["measurement", "symbols"]
        )

    def received(self, frame: Frame) -> None:
        assert frame.payload is not None
        symbols, evm_db, bits, errors = self._qpsk.measure(frame.payload)
        self.counts.update(bits=bits, errors=errors)
        fields = {"evm_db": evm_db, "bits": bits, "errors": errors, "ber": errors / bits}
        fields |= {"sample": frame.sample, "bytes": bits // 8 * (errors == 0)}
        self.publish("measurement", {"frame": frame.number, **fields})
        self.publish("symbols", symbols_pdu(symbols))
