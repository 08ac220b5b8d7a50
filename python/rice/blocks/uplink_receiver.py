"""The base station's receiver, which hears one mobile after another."""

import numpy as np
from numpy.typing import NDArray

from ..air.reader import MAX_OFFSET
from ..air.sync import SETTLE, Frame, FrameSync
from ..feedback.envelope import MAX_USERS, AirClock
from ..uplink.hearer import Hearer
from ..uplink.plan import Uplink
from .listener import Listener
from .messages import pack, to_pdu


class uplink_receiver(Listener):
    """A part of `base_station`, which documents it."""

    quiet_about = (*Listener.quiet_about, "silent")

    def __init__(
        self, uplink: Uplink, samp_rate: float, live: bool, clock: AirClock | None
    ) -> None:
        self.hearers = [Hearer(uplink, user, clock) for user in range(uplink.users)]
        self.is_live, self.position = live, 0
        sync = FrameSync(uplink.burst, max_offset=MAX_OFFSET, keep_payload=True)
        outputs = ["feedback", "data", *(f"data{user}" for user in range(uplink.users))]
        super().__init__(uplink.burst, sync, samp_rate, 0.0, SETTLE, outputs=outputs)

    def received(self, frame: Frame) -> None:
        number, user = divmod(frame.number, MAX_USERS)
        if user >= len(self.hearers) or frame.payload is None:
            return self.complain("other_user", f"user {user} has no slot; give all ends one Uplink")
        heard = self.hearers[user].hear(number, frame.payload)
        self.counts["damaged"] += heard.is_damaged
        self.counts["feedback"] += len(heard.feedback)
        self.counts["packets"] += len(heard.packets)
        self.counts["lost"] = sum(hearer.inbox.lost for hearer in self.hearers)
        for packet in heard.feedback:
            self.publish("feedback", to_pdu(packet))
        for packet in heard.packets:
            message = to_pdu(packet, pack({"user": user}))
            self.publish("data", message)
            self.publish(f"data{user}", message)
        return None

    def status(self) -> dict[str, NDArray]:
        sinrs_db = [np.nan if each.sinr_db is None else each.sinr_db for each in self.hearers]
        lost = [each.inbox.lost % 2**31 for each in self.hearers]
        return {"uplink_sinr_db": np.array(sinrs_db), "uplink_lost": np.array(lost)}

    def process(self, inputs: list[NDArray], outputs: list[NDArray]) -> tuple[int, int]:
        count, _ = super().process(inputs, outputs)
        self.position = self._sync.position
        self.counts.pop("missed", 0)  # The mobiles' frame numbers do not follow each other.
        if self.is_live:
            self.gather_frame(count)
        return count, 0
