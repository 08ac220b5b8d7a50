"""The line that says how each user is doing."""

import numpy as np

from ..air.faults import DROPS
from ..blocks.messages import field
from .inbox import Inbox
from .style import colour, tinted

STATES = {
    "searching": ("searching", "#f0b429"),
    "locked": ("locked", "#57d98d"),
    "uncalibrated": ("array looks uncalibrated", "#ff7b72"),
    "other_link": ("the transmitter uses another link", "#ff7b72"),
    "sounding": ("hearing sounding frames", "#79c0ff"),
}
DOUBTS = {
    "weak": "the signal is too weak for paths",
    "method": "this method or path count misses paths; try ml",
    "ambiguous": "too few pilots to tell the paths apart",
    "rich": "the channel is more than a few paths",
}


def status_line(inbox: Inbox) -> str:
    """As HTML. No text of a message gets into it."""
    users = inbox.users()
    if len(users) == 1:
        notes = [_state(inbox, users[0]), *_notes(inbox, users[0])]
    else:
        notes = [f"{tinted(f'● {n}', colour(n))} {_state(inbox, n)}" for n in users]
    if beam := inbox.latest("beam"):
        why, served = field(beam, "state"), len({*field(beam, "users", ())})
        steered = f"{served} served at once" if len(users) > 1 else "beam is steered"
        notes.append(f"feedback is {why}" if why in ("missing", "untrusted", "old") else steered)
    estimates = filter(None, (inbox.latest("estimate", user) for user in users))
    if any(field(estimate, "relative", False) for estimate in estimates):
        notes.append("angles are relative")
    return " &nbsp;·&nbsp; ".join(notes)


def _state(inbox: Inbox, user: int) -> str:
    state = "locked" if inbox.latest("estimate", user) else "searching"
    status = inbox.latest("status", user)
    words, shade = STATES[field(status, "state") if status else state]
    truth = inbox.latest("truth", user)
    is_hidden = truth and np.isnan(field(truth, "position", 0.0)).any()
    return tinted(words, shade) + ", out of sight" * bool(is_hidden)


def _notes(inbox: Inbox, user: int) -> list[str]:
    notes, doubt = [], ""
    if status := inbox.latest("status", user):
        doubt = field(status, "doubt", "")
        dropped = sum(field(status, cause, 0) for cause in (*DROPS, "busy"))
        notes += [f"{field(status, 'frames'):d} frames", f"{dropped:d} frames dropped"]
        notes += [
            f"{n:d} {flag}" for flag in ("clipped", "mirrored") if (n := field(status, flag, 0))
        ]
    if estimate := inbox.latest("estimate", user):
        if (snr_db := field(estimate, "snr_db", None)) is not None:
            notes.append(f"snapshots at {snr_db:.0f} dB")
        if not field(estimate, "trusted", True):
            notes.append(DOUBTS.get(doubt, "these paths are not trusted"))
    return notes
