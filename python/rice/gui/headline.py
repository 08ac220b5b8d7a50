"""The line of text above the plots."""

from ..air.faults import DROPS
from ..blocks.messages import field
from .inbox import Inbox
from .style import colour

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


def headline(inbox: Inbox) -> str:
    """As HTML. No text of a message gets into it."""
    users = inbox.users()
    if len(users) == 1:
        notes = [_state(inbox, users[0]), *_notes(inbox, users[0])]
    else:
        notes = [f'<b style="color:{colour(n)}">● user {n}</b> {_state(inbox, n)}' for n in users]
    if beam := inbox.latest("beam"):
        why, served = field(beam, "state"), len({*field(beam, "users", ())})
        steered = f"{served} served at once" if len(users) > 1 else "beam is steered"
        notes.append(f"feedback is {why}" if why in ("missing", "untrusted", "old") else steered)
    return " &nbsp;·&nbsp; ".join(notes)


def _state(inbox: Inbox, user: int) -> str:
    state = "locked" if inbox.latest("estimate", user) else "searching"
    status = inbox.latest("status", user)
    words, shade = STATES[field(status, "state") if status else state]
    return f'<span style="color:{shade}">{words}</span>'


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
        if (expected_db := field(estimate, "expected_nmse_db", None)) is not None:
            notes.append(f"expected NMSE {expected_db:.0f} dB")
        if not field(estimate, "trusted", True):
            notes.append(DOUBTS.get(doubt, "these paths are not trusted"))
    return notes
